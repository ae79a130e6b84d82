package usher

import (
	"sync/atomic"
	"time"

	"github.com/usher-authz/usher/internal/cache"
)

// maxRefreshes bounds the subjects that are being refreshed at once, to leave the store room for real misses.
const maxRefreshes = 32

// WithRefreshAhead reloads an entry in the background when a check uses it in the last quarter of its TTL, so that
// subjects in steady use, and the roles and policies, never make a check wait for the store. Nothing is served
// past its TTL: if a refresh fails or is late, the entry expires as usual. At most 32 subjects are refreshed at once.
func WithRefreshAhead() Option { return func(o *options) { o.refreshAhead = true } }

// refresh starts a load for each of the entries that is due. subject may be nil.
func (c *caches) refresh(v *view, subject *cache.Entry[resolved], age time.Duration) {
	refresh(c, c.policySource(), v.policyEntry, age, &c.definitionRefreshes)
	refresh(c, c.roleSource(), v.roleEntry, age, &c.definitionRefreshes)
	if subject != nil {
		refresh(c, c.subjectSource(subject.Key()), subject, age, &c.subjectRefreshes)
	}
}

// refresh is an ordinary load that nobody waits for, so an invalidation voids it like any other. Each entry gets
// one try, and only the check that wins it takes the lock.
func refresh[V any](c *caches, from source[V], entry *cache.Entry[V], age time.Duration, running *atomic.Int32) {
	if age-entry.Began < c.dueAge || running.Load() >= maxRefreshes || !entry.Elect() {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if running.Load() >= maxRefreshes {
		entry.Resign()
		return
	}
	if from.key == "" || from.cache.Peek(from.key) != entry {
		return
	}
	claim := from.cache.Claim(from.key)
	load, isNew := from.cache.Join(claim, age, c.age())
	defer from.cache.Release(claim, load)
	if !isNew {
		return
	}
	running.Add(1)
	from.start(c, load, func() {
		running.Add(-1)
		if <-load.Done; load.Err != nil && !c.closed() {
			c.hooks.logger.Warn("usher: a refresh failed", "error", load.Err)
		}
	})
}
