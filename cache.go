package usher

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/usher-authz/usher/internal/cache"
	"github.com/usher-authz/usher/internal/index"
)

// The keys of the caches that hold one entry.
const allKey, rbacKey = "all", rbacID

// caches is the four caches. They hold inputs, never decisions, and together they always hold what the store
// held at one moment: writes.go has the argument.
type caches struct {
	// A hit reads these and takes no lock.
	view     atomic.Pointer[view] // nil unless the policies, roles and RBAC policy are all cached
	subjects *cache.Cache[resolved]
	base     time.Time      // entries are dated from it, on the monotonic clock
	hits     *cache.Counter // on all four caches at once
	viewHits *cache.Counter // on all but the subjects
	dueAge   time.Duration  // from which an entry is refreshed; the TTL if none is
	options

	adapter     Adapter
	follower    *follower // nil unless the adapter is Versioned
	inMemory    bool
	ctx         context.Context // ends with the engine
	cancel      context.CancelFunc
	generations atomic.Uint64

	definitionRefreshes, subjectRefreshes atomic.Int32 // under way

	mu       sync.Mutex // guards what follows, and all changes to view and subjects
	policies *cache.Cache[*policySet]
	roles    *cache.Cache[*roleSet]
	rbac     *cache.Cache[*index.RBAC]
	writes   set[*footprint]
	holds    set[*hold]
}

// view is the policies and roles that one check decides by. It never changes.
type view struct {
	policies *policySet
	roles    *roleSet
	rbac     *index.RBAC
	began    time.Duration // of the older load
	usesNow  bool

	policyEntry *cache.Entry[*policySet]
	roleEntry   *cache.Entry[*roleSet]
}

func newView(policies *cache.Entry[*policySet], roles *cache.Entry[*roleSet]) *view {
	return &view{
		policies: policies.Value, roles: roles.Value, rbac: roles.Value.rbac, policyEntry: policies, roleEntry: roles,
		began:   min(policies.Began, roles.Began),
		usesNow: policies.Value.UsesNow || roles.Value.rbac.UsesNow,
	}
}

func newCaches(adapter Adapter, o options) *caches {
	c := &caches{
		policies: cache.New[*policySet](1, o.ttl),
		roles:    cache.New[*roleSet](1, o.ttl),
		rbac:     cache.New[*index.RBAC](1, o.ttl),
		subjects: cache.New[resolved](o.maxSubjects, o.ttl),

		adapter: adapter, options: o, base: time.Now(), hits: cache.NewCounter(), viewHits: cache.NewCounter(),
		writes: set[*footprint]{}, holds: set[*hold]{},
	}
	if c.dueAge = o.ttl; o.refreshAhead {
		c.dueAge -= o.ttl / 4
	}
	if store, ok := adapter.(Versioned); ok {
		c.follower = &follower{store: store, caches: c}
	}
	if _, ok := adapter.(*MemoryAdapter); ok {
		c.inMemory = !o.follows()
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	return c
}

func (c *caches) age() time.Duration { return time.Since(c.base) }

// hit returns the subject if it and v, the view that the caller has just read, are cached and fresh. now is the
// time in Unix nanoseconds, or 0 if nothing depends on it.
func (c *caches) hit(v *view, subjectID string) (subject *resolved, now int64) {
	entry := c.subjects.Get(subjectID)
	// Since v was read, a deny may have been saved, a role granted and the subject loaded again. Reading the
	// view once more shows that the two were in the caches together.
	if v == nil || entry == nil || c.view.Load() != v || entry.Value.generation != v.roles.generation {
		return nil, 0
	}
	var age time.Duration
	if v.usesNow || entry.Value.timed {
		t := time.Now()
		age, now = t.Sub(c.base), t.UnixNano()
	} else {
		age = c.age() // half the cost: it leaves the wall clock alone
	}
	if oldest := age - min(v.began, entry.Began); oldest >= c.ttl {
		return nil, 0
	} else if oldest >= c.dueAge {
		c.refresh(v, entry, age)
	}
	c.hits.Inc()
	return &entry.Value, now
}

// definitions returns the policies and roles alone.
func (c *caches) definitions(ctx context.Context) (*view, error) {
	if c.strong {
		if _, err := c.follower.catchUp(ctx, 0); err != nil {
			return nil, err
		}
	}
	if v, age := c.view.Load(), c.age(); v != nil && age-v.began < c.ttl {
		c.refresh(v, nil, age)
		c.viewHits.Inc()
		return v, nil
	}
	v, _, err := c.fetch(ctx, "")
	return v, err
}

// fetch returns what a check needs, loading what is not cached. With an empty ID it leaves out the subject.
func (c *caches) fetch(ctx context.Context, subjectID string) (*view, *resolved, error) {
	start := c.age()
	got, err := c.collect(ctx, subjectID, start)
	if err == nil && got.outdated {
		got, err = c.collect(ctx, subjectID, start)
	}
	if err == nil && got.outdated {
		got, err = c.collectHolding(ctx, subjectID, start)
	}
	if err != nil {
		return nil, nil, err
	}
	v := newView(got.policies, got.roles)
	subject := c.resolveAgain(got.subject, v.roles)
	if c.refreshAhead {
		c.refresh(v, subject, start)
	}
	if subject == nil {
		return v, nil, nil
	}
	return v, &subject.Value, nil
}

// collected is what one try brought in.
type collected struct {
	policies *cache.Entry[*policySet]
	roles    *cache.Entry[*roleSet]
	subject  *cache.Entry[resolved]
	outdated bool // one of them was invalidated meanwhile, so they may not belong together
}

// collect takes each input from its cache or from a load. The loads run side by side.
func (c *caches) collect(ctx context.Context, subjectID string, start time.Duration) (got collected, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed() {
		return got, errClosed
	}
	var policies input[*policySet]
	var roles input[*roleSet]
	var subject input[resolved]
	policies.want(ctx, c, c.policySource(), start)
	roles.want(ctx, c, c.roleSource(), start)
	c.rbac.Lookup(rbacKey, start)
	if subjectID != "" {
		subject.want(ctx, c, c.subjectSource(subjectID), start)
	}

	c.mu.Unlock()
	if subject.own {
		subject.call(c.ctx, c, subject.load, func() bool { return true })
	}
	if got.policies, err = policies.wait(ctx); err == nil {
		if got.roles, err = roles.wait(ctx); err == nil {
			got.subject, err = subject.wait(ctx)
		}
	}
	c.mu.Lock()

	got.outdated = policies.outdated() || roles.outdated() || subject.outdated()
	policies.release()
	roles.release()
	subject.release()
	if c.closed() {
		err = errClosed
	}
	return got, err
}

// resolveAgain resolves a subject in memory if the roles are not those that it was resolved with.
func (c *caches) resolveAgain(old *cache.Entry[resolved], roles *roleSet) *cache.Entry[resolved] {
	if old == nil || old.Value.generation == roles.generation {
		return old
	}
	entry := &cache.Entry[resolved]{Began: old.Began, Value: old.Value}
	entry.Value.assigned = slices.Clone(old.Value.assigned)
	entry.Value.resolve(roles)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.subjects.Replace(old, entry)
	return entry
}

// publish refills the RBAC policy cache, and lets hits see newly loaded policies or roles.
func (c *caches) publish() {
	policies, roles := c.policies.Peek(allKey), c.roles.Peek(allKey)
	if roles == nil {
		return
	}
	if rbac := c.rbac.Peek(rbacKey); rbac == nil || rbac.Value != roles.Value.rbac {
		// It is dated like the roles. Dated now, it would outlive them by up to a TTL.
		c.rbac.Put(rbacKey, &cache.Entry[*index.RBAC]{Began: roles.Began, Value: roles.Value.rbac})
		c.rbac.Counts.Loads++
	}
	if policies != nil {
		c.view.Store(newView(policies, roles))
	}
}

// clear empties whole caches, and voids the loads that would fill them. The caller holds the lock.
func (c *caches) clear(parts part) {
	if parts&definitionParts != 0 {
		c.view.Store(nil)
		c.rbac.Clear()
	}
	if parts&policiesPart != 0 {
		c.policies.Clear()
	}
	if parts&rolesPart != 0 {
		c.roles.Clear()
	}
	if parts&subjectsPart != 0 {
		c.subjects.Clear()
	}
}

func (c *caches) closed() bool { return c.ctx.Err() != nil }

// close returns a channel for the end of each write that is under way.
func (c *caches) close() (writes []<-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cancel()
	c.clear(allParts)
	for f := range c.writes {
		writes = append(writes, f.ended)
	}
	return writes
}
