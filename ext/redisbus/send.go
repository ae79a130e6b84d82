package redisbus

import (
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/usher-authz/usher/ext/internal/detach"
	"github.com/usher-authz/usher/ext/internal/hearing"
)

func (b *Bus) send(ctx context.Context, message []byte) error {
	return b.sendThrough(ctx, b.client, message)
}

func (b *Bus) sendThrough(ctx context.Context, client redis.UniversalClient, message []byte) error {
	return naming("PUBLISH", detach.Call(ctx, func() error { return client.Publish(ctx, b.channel, message).Err() }))
}

// probe sends through the other masters of a cluster, in turn. The channel's own master would hand the probe back even
// if it were cut off from the rest and had been replaced.
func (b *Bus) probe(ctx context.Context, message []byte) error {
	cluster, ok := b.client.(*redis.ClusterClient)
	if !ok {
		return b.send(ctx, message)
	}
	var mu sync.Mutex
	var masters []*redis.Client
	// This also reloads the client's map of the cluster, so the next subscription finds the master of today.
	err := cluster.ForEachMaster(ctx, func(_ context.Context, master *redis.Client) error {
		mu.Lock()
		defer mu.Unlock()
		masters = append(masters, master)
		return nil
	})
	if err != nil {
		return err
	}
	own, err := cluster.MasterForKey(ctx, b.channel)
	if err != nil {
		return err
	}
	if masters = slices.DeleteFunc(masters, func(c *redis.Client) bool { return c == own }); len(masters) == 0 {
		return b.send(ctx, message)
	}
	slices.SortFunc(masters, func(a, b *redis.Client) int { return strings.Compare(a.Options().Addr, b.Options().Addr) })
	return b.sendThrough(ctx, masters[b.probes.Add(1)%uint64(len(masters))], message)
}

// refused reports whether an ACL forbids the command or the channel, or the command has been renamed away.
func refused(err error) bool {
	return err != nil && (redis.HasErrorPrefix(err, "NOPERM") || redis.HasErrorPrefix(err, "unknown command"))
}

func naming(command string, err error) error {
	if refused(err) || redis.HasErrorPrefix(err, "READONLY") {
		return &hearing.Refusal{Right: command, Err: err}
	}
	return err
}
