package redisbus_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher/ext/internal/brokers"
	"github.com/usher-authz/usher/ext/internal/bustest"
	"github.com/usher-authz/usher/ext/internal/hearing"
	"github.com/usher-authz/usher/ext/internal/proxy"
	"github.com/usher-authz/usher/ext/redisbus"
)

const channel = "iam:invalidate"

var deaf = hearing.ErrDeaf.Error()

func TestOnServersOfItsOwn(t *testing.T) {
	bustest.Together(t, map[string]func(*testing.T){
		"ARingIsHeardAfterAShardRecovers":    aRingIsHeardAfterAShardRecovers,
		"ASentinelFailoverIsNoticed":         aSentinelFailoverIsNoticed,
		"AClusterFailoverIsNoticed":          aClusterFailoverIsNoticed,
		"WithoutPingItStaysLiveUntilSilence": withoutPingItStaysLiveUntilSilence,
		"WithoutPublishItListens":            withoutPublishItListens,
		"WithoutSubscribeItSaysSo":           withoutSubscribeItSaysSo,
	})
}

func closing[C redis.UniversalClient](t *testing.T, client C) C {
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func connect(t *testing.T, addr string) *redis.Client {
	return closing(t, redis.NewClient(&redis.Options{Addr: addr}))
}

func spaced(addr string) string { return strings.Replace(addr, ":", " ", 1) }

func aRingIsHeardAfterAShardRecovers(t *testing.T) {
	shards := map[string]*brokers.Process{}
	a, b := brokers.StartRedis(t, ""), brokers.StartRedis(t, "")
	shards[a.Addr], shards[b.Addr] = a, b
	ring := closing(t, redis.NewRing(&redis.RingOptions{
		Addrs: map[string]string{"a": a.Addr, "b": b.Addr}, HeartbeatFrequency: 50 * time.Millisecond, DialerRetries: 1,
	}))
	owner, err := ring.GetShardClientForKey(channel)
	require.NoError(t, err)
	shards[owner.Options().Addr].Stop()
	bustest.Eventually(t, "the shard is left out", func() bool { return ring.Len() == 1 })
	i := bustest.Start(t, redisbus.New(ring)).Becomes(true)

	shards[owner.Options().Addr].Restart()
	i.Fails(deaf)
	i.Hears(redisbus.New(owner))
}

func aSentinelFailoverIsNoticed(t *testing.T) {
	// Sentinel closes the subscriptions on the old master when it makes that a replica. Here it never gets to.
	old := brokers.StartRedis(t, "user default on nopass ~* &* +@all -slaveof -replicaof")
	next := connect(t, brokers.StartRedis(t, "replicaof "+spaced(old.Addr)).Addr)
	bustest.Eventually(t, "the replica is up", func() bool { return strings.Contains(next.Info(t.Context()).Val(), "master_link_status:up") })
	sentinel := brokers.StartRedis(t, "sentinel monitor main "+spaced(old.Addr)+" 1", "--sentinel")
	client := closing(t, redis.NewFailoverClient(&redis.FailoverOptions{MasterName: "main", SentinelAddrs: []string{sentinel.Addr}}))
	i := bustest.Start(t, redisbus.New(client)).Becomes(true)

	operator := connect(t, sentinel.Addr)
	bustest.Eventually(t, "the failover begins", func() bool { return operator.Do(t.Context(), "sentinel", "failover", "main").Err() == nil })
	i.Fails(deaf)
	i.Hears(redisbus.New(next))
}

// node is a server in a cluster. The other nodes reach it through a proxy.
type node struct {
	*redis.Client
	server *brokers.Process
	peers  *proxy.Proxy
}

func startNode(t *testing.T) node {
	server := brokers.StartRedis(t, "cluster-enabled yes\ncluster-port $SPARE\ncluster-node-timeout 2000")
	n := node{connect(t, server.Addr), server, proxy.Start(t, "127.0.0.1:"+server.Spare)}
	n.announce(t, port(n.peers.Addr()))
	return n
}

func (n node) announce(t *testing.T, peersPort string) {
	require.NoError(t, n.ConfigSet(t.Context(), "cluster-announce-bus-port", peersPort).Err())
}

func (n node) meet(t *testing.T, other node, peersPort string) {
	require.NoError(t, n.Do(t.Context(), "cluster", "meet", "127.0.0.1", port(other.server.Addr), peersPort).Err())
}

func port(addr string) string { return strings.TrimPrefix(addr, "127.0.0.1:") }

// The channel's master is cut off from the other nodes and replaced, but its clients still reach it.
func aClusterFailoverIsNoticed(t *testing.T) {
	ctx := t.Context()
	old, next, other := startNode(t), startNode(t), startNode(t)
	nodes := []node{old, next, other}
	require.NotZero(t, old.ClusterKeySlot(ctx, channel).Val())
	require.NoError(t, other.ClusterAddSlots(ctx, 0).Err())
	require.NoError(t, old.Do(ctx, "cluster", "addslotsrange", 1, 16383).Err())
	for k, n := range nodes {
		peer := nodes[(k+1)%len(nodes)]
		n.meet(t, peer, port(peer.peers.Addr()))
	}
	bustest.Eventually(t, "the replica knows its master", func() bool { return next.ClusterReplicate(ctx, old.ClusterMyID(ctx).Val()).Err() == nil })
	for _, n := range nodes {
		bustest.Eventually(t, "the nodes agree", func() bool {
			known := n.ClusterNodes(ctx).Val()
			return strings.Count(known, " connected") == 3 && strings.Contains(known, "slave") && strings.Contains(known, " 1-16383") && strings.Contains(known, "connected 0")
		})
	}
	client := closing(t, redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{old.server.Addr, other.server.Addr}}))
	i := bustest.Start(t, redisbus.New(client)).Becomes(true)
	i.Hears(redisbus.New(other.Client))

	for _, n := range nodes {
		n.peers.Down()
	}
	next.announce(t, next.server.Spare)
	other.announce(t, other.server.Spare)
	next.meet(t, other, other.server.Spare)
	require.NoError(t, next.Do(ctx, "cluster", "failover", "takeover").Err())
	i.Fails(deaf)
	i.Hears(redisbus.New(next.Client))
}

// restricted returns a bus whose user lacks one command, its network, and a bus whose user lacks none.
func restricted(t *testing.T, command string) (bus *redisbus.Bus, network *proxy.Proxy, other *redisbus.Bus) {
	server := brokers.StartRedis(t, fmt.Sprintf("user app on >secret &%s +publish +subscribe +ping -%s", channel, command))
	network = proxy.Start(t, server.Addr)
	client := closing(t, redis.NewClient(&redis.Options{Addr: network.Addr(), Username: "app", Password: "secret"}))
	return redisbus.New(client), network, redisbus.New(connect(t, server.Addr))
}

func withoutPingItStaysLiveUntilSilence(t *testing.T) {
	bus, network, _ := restricted(t, "ping")
	i := bustest.Start(t, bus).Becomes(true)
	i.Stays(true)
	i.WarnedOnce("PING")
	network.Silence()
	i.Fails(deaf)
}

func withoutPublishItListens(t *testing.T) {
	bus, _, publisher := restricted(t, "publish")
	bustest.ListensOnly(t, bus, "PUBLISH", publisher)
}

func withoutSubscribeItSaysSo(t *testing.T) {
	bus, _, _ := restricted(t, "subscribe")
	i := bustest.Start(t, bus)
	i.Stays(false)
	i.WarnedOnce("SUBSCRIBE")
}
