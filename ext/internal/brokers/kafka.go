package brokers

import (
	"context"
	"net"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/kafkabus"
)

const partitions = 3

// clusters has one cluster for each test, so that a test's channels share a broker as they do on the others.
var clusters sync.Map

func cluster(t testing.TB) *kfake.Cluster {
	if c, ok := clusters.Load(t); ok {
		return c.(*kfake.Cluster)
	}
	c, err := kfake.NewCluster(kfake.NumBrokers(1))
	require.NoError(t, err)
	clusters.Store(t, c)
	t.Cleanup(func() {
		clusters.Delete(t)
		c.Close()
	})
	return c
}

func newKafka(t testing.TB) *Channel {
	fake := cluster(t)
	addr, name, ctx := fake.ListenAddrs()[0], freshName(), context.WithoutCancel(t.Context())
	connect := func(t testing.TB, opts ...kgo.Opt) *kgo.Client {
		client, err := kgo.NewClient(append(opts, kgo.SeedBrokers(addr), kgo.DisableClientMetrics())...)
		require.NoError(t, err)
		t.Cleanup(client.Close)
		return client
	}
	create := kmsg.NewPtrCreateTopicsRequest()
	create.Topics = []kmsg.CreateTopicsRequestTopic{{Topic: name, NumPartitions: partitions, ReplicationFactor: 1}}
	created, err := create.RequestWith(ctx, connect(t))
	require.NoError(t, err)
	require.Zero(t, created.Topics[0].ErrorCode)
	return &Channel{
		Name: name,
		Addr: addr,
		bus: func(_ testing.TB, addr string) (usher.Bus, func() error) {
			// The broker advertises its own address, which would lead around a proxy.
			dialer := kgo.Dialer(func(ctx context.Context, network, _ string) (net.Conn, error) {
				return new(net.Dialer).DialContext(ctx, network, addr)
			})
			return kafkabus.New([]string{addr}, kafkabus.WithChannel(name), kafkabus.WithClientOptions(dialer)), nil
		},
		publisher: func(t testing.TB) func([]byte) error {
			client := connect(t, kgo.ProducerLinger(0), kgo.DisableIdempotentWrite(),
				kgo.ProducerBatchCompression(kgo.NoCompression()), kgo.RecordPartitioner(kgo.RoundRobinPartitioner()))
			return func(message []byte) error {
				return client.ProduceSync(ctx, &kgo.Record{Topic: name, Value: message}).FirstErr()
			}
		},
		listen: func(t testing.TB, receive func([]byte)) {
			ends := map[int32]kgo.Offset{}
			for _, p := range fake.PartitionInfos(name) {
				ends[p.Partition] = kgo.NewOffset().At(p.HighWatermark)
			}
			client := connect(t, kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{name: ends}))
			go func() {
				for fetches := client.PollFetches(ctx); !fetches.IsClientClosed(); fetches = client.PollFetches(ctx) {
					fetches.EachRecord(func(record *kgo.Record) { receive(record.Value) })
				}
			}()
		},
	}
}
