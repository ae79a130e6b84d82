package cache

import "time"

// A Claim tells the checks and loads that are busy with a key whether it has been invalidated since they
// began. It lasts only as long as they do, so nothing is kept for the keys that were ever seen.
type Claim[V any] struct {
	key     string
	holders int
	void    bool
	load    *Load[V] // the latest, while it is under way
}

// Void reports whether the key was invalidated after the claim was made.
func (c *Claim[V]) Void() bool { return c.void }

// A Load is one read of the store. Entry or Err is set before Done is closed.
type Load[V any] struct {
	Began time.Duration
	Done  chan struct{}
	Entry *Entry[V]
	Err   error
	// Cancel, if set, is called when nobody waits for the load any more and the cache will not keep it.
	Cancel  func()
	claim   *Claim[V]
	waiters int
}

// Void reports whether the key was invalidated after the load began.
func (l *Load[V]) Void() bool { return l.claim.void }

// Claim returns the claim on key. Release it once.
func (c *Cache[V]) Claim(key string) *Claim[V] {
	claim := c.claims[key]
	if claim == nil {
		claim = &Claim[V]{key: key}
		c.claims[key] = claim
	}
	claim.holders++
	return claim
}

// Release gives a claim back, with the load that was joined through it, if any.
func (c *Cache[V]) Release(claim *Claim[V], joined *Load[V]) {
	if joined != nil {
		joined.waiters--
		if useless := claim.void || claim.load != joined || c.ttl == 0; useless && joined.waiters == 0 && joined.Cancel != nil {
			joined.Cancel() // or callers with short deadlines would pile up calls on a store that is already slow
		}
	}
	if claim.holders--; claim.holders == 0 && !claim.void {
		delete(c.claims, claim.key)
	}
}

// Void voids the claim on key. Its load is out of reach from now on, so it is neither joined nor kept.
func (c *Cache[V]) Void(key string) {
	if claim := c.claims[key]; claim != nil {
		claim.void = true
		delete(c.claims, key)
	}
}

// Join returns the claim's load if a check that began at start may use it. Otherwise it returns a new one that
// begins now, which the caller must run and Finish.
func (c *Cache[V]) Join(claim *Claim[V], start, now time.Duration) (load *Load[V], isNew bool) {
	if claim.load != nil && c.Fresh(claim.load.Began, start) {
		claim.load.waiters++
		return claim.load, false
	}
	claim.holders++
	claim.load = &Load[V]{Began: now, Done: make(chan struct{}), claim: claim, waiters: 1}
	c.Counts.Loads++
	return claim.load, true
}

// Finish ends a load whose Entry or Err is set, and reports whether the cache kept the entry. It does not if
// the key was invalidated or a later load has begun.
func (c *Cache[V]) Finish(load *Load[V]) (kept bool) {
	claim := load.claim
	if claim.load == load {
		claim.load = nil
		kept = load.Err == nil && !claim.void
	}
	if kept {
		c.Put(claim.key, load.Entry)
	}
	if load.Err != nil {
		c.Counts.LoadErrors++
	}
	c.Release(claim, nil)
	close(load.Done)
	return kept
}

// Claims returns the number of keys that a check or a load is busy with.
func (c *Cache[V]) Claims() int { return len(c.claims) }
