package usher

import (
	"time"

	"github.com/usher-authz/usher/internal/cache"
)

// Stats tells what each cache, the bus and polling have done since the engine was made.
type Stats struct {
	Policies CacheStats `json:"policies"`
	Roles    CacheStats `json:"roles"`
	RBAC     CacheStats `json:"rbac"` // its loads come from the roles, not from the adapter; with roles on demand it equals Roles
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

// BusStats tells how the bus is doing. It is zero if there is none.
type BusStats struct {
	Live     bool   `json:"live"`     // the subscription is confirmed and has not failed since
	Sent     uint64 `json:"sent"`     // events that the broker took
	Received uint64 `json:"received"` // from others, and from the bus itself when it may have missed one
	Failed   uint64 `json:"failed"`   // tries to publish; each is made again
	Queued   int    `json:"queued"`   // events that are not sent yet
}

// PollStats tells of the queries for changes, whether a poll, a load, Sync or a strong check made them.
type PollStats struct {
	Queries     uint64    `json:"queries"`
	Failed      uint64    `json:"failed"`
	LastSuccess time.Time `json:"lastSuccess,omitzero"` // when it began
	Revision    Revision  `json:"revision"`             // up to which the caches know of every change
}

// The tallies of hits that took no lock.
const (
	plainHits = iota // of the rules and one subject, so that most checks count once
	ruleHits
	subjectHits
	roleHits // on demand
)

// Stats returns the engine's figures.
func (e *Engine) Stats() Stats {
	c := e.caches
	plain := c.hits.Sum(plainHits)
	hits := plain + c.hits.Sum(ruleHits)
	poll := c.keeper.LogStats()
	stats := Stats{Bus: e.bus.stats(), Poll: PollStats{poll.Queries, poll.Failed, poll.LastSuccess, Revision(c.keeper.Seen())}}
	c.keeper.Locked(func() {
		stats.Policies, stats.Roles, stats.RBAC = statsOf(c.policies, hits), statsOf(c.roles, hits), statsOf(c.rbac, hits)
		stats.Subjects = statsOf(c.subjects, plain+c.hits.Sum(subjectHits))
		if c.onDemand != nil {
			stats.Roles = statsOf(c.onDemand.cache, c.hits.Sum(roleHits))
			stats.RBAC = stats.Roles
		}
	})
	return stats
}

func statsOf[V any](c *cache.Cache[V], lockFreeHits uint64) CacheStats {
	n := &c.Counts
	return CacheStats{n.Hits.Load() + lockFreeHits, n.Misses.Load(), n.Loads, n.LoadErrors, n.Evictions, c.Len()}
}
