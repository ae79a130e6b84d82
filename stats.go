package usher

import "github.com/usher-authz/usher/internal/cache"

// Stats tells what each cache, the bus and polling have done since the engine was made.
type Stats struct {
	Policies CacheStats `json:"policies"`
	Roles    CacheStats `json:"roles"`
	RBAC     CacheStats `json:"rbac"` // its loads come from the roles, not from the adapter
	Subjects CacheStats `json:"subjects"`
	Bus      BusStats   `json:"bus"`
	Poll     PollStats  `json:"poll"`
}

// CacheStats tells what one cache has done.
type CacheStats struct {
	Hits       uint64 `json:"hits"`
	Misses     uint64 `json:"misses"`
	Loads      uint64 `json:"loads"` // begun; concurrent misses share one
	LoadErrors uint64 `json:"loadErrors"`
	Evictions  uint64 `json:"evictions"` // to make room; not expiry or invalidation
	Size       int    `json:"size"`      // entries now, expired ones included
}

// Stats returns the engine's figures.
func (e *Engine) Stats() Stats {
	c := e.caches
	hits := c.hits.Sum()
	viewHits := hits + c.viewHits.Sum()
	bus, poll := e.relay.status(), c.follower.status()
	c.mu.Lock()
	defer c.mu.Unlock()
	return Stats{
		Policies: statsOf(c.policies, viewHits),
		Roles:    statsOf(c.roles, viewHits),
		RBAC:     statsOf(c.rbac, viewHits),
		Subjects: statsOf(c.subjects, hits),
		Bus:      bus, Poll: poll,
	}
}

func statsOf[V any](c *cache.Cache[V], lockFreeHits uint64) CacheStats {
	n := c.Counts
	return CacheStats{n.Hits + lockFreeHits, n.Misses, n.Loads, n.LoadErrors, n.Evictions, c.Len()}
}
