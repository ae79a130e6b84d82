package redisbus

import (
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"
)

// detour picks the master that a probe goes through in a cluster. The subscription's own would hand the probe back
// even if it were cut off from the rest and had been replaced. A nil detour is for a client of any other kind.
type detour struct {
	cluster *redis.ClusterClient

	mu      sync.Mutex
	home    string // the address of the subscription's master, whatever the client has learnt since
	via     string // and of the last probe's
	pending string // that probe, until it is heard
}

// subscribing notes where the client is about to subscribe.
func (d *detour) subscribing(ctx context.Context, channel string) error {
	if d == nil {
		return nil
	}
	master, err := d.cluster.MasterForKey(ctx, channel)
	if err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.home = master.Options().Addr
	return nil
}

func (d *detour) heard(message string) {
	if d == nil {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if message == d.pending {
		d.pending = ""
	}
}

// pick keeps to one master for as long as probes come back through it, since another may be the one that is cut off.
func (d *detour) pick(ctx context.Context, probe string) (redis.UniversalClient, error) {
	var others []*redis.Client
	// This also reloads the client's map of the cluster, so that the next subscription finds the new master.
	err := d.cluster.ForEachMaster(ctx, func(_ context.Context, master *redis.Client) error {
		d.mu.Lock()
		defer d.mu.Unlock()
		if master.Options().Addr != d.home {
			others = append(others, master)
		}
		return nil
	})
	if err != nil || len(others) == 0 {
		return d.cluster, err
	}
	slices.SortFunc(others, func(a, b *redis.Client) int { return strings.Compare(a.Options().Addr, b.Options().Addr) })

	d.mu.Lock()
	defer d.mu.Unlock()
	next := others[max(0, slices.IndexFunc(others, func(c *redis.Client) bool {
		return c.Options().Addr > d.via || c.Options().Addr == d.via && d.pending == ""
	}))]
	d.via, d.pending = next.Options().Addr, probe
	return next, nil
}
