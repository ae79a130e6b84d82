package coherence

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"github.com/usher-authz/usher/internal/errs"
)

// claim tells the readers and loads that are busy with a key whether it has been dropped since they began. It lasts
// little longer than they do, so nothing is kept for the keys that were ever seen. All of it needs the lock.
type claim struct {
	table   *table
	id      string
	holders int
	void    bool
	load    *load // the latest, while it is under way

	// For DropNaming:
	value entry   // that its holders have taken, if any
	mixed bool    // they have taken others too
	loads []*load // that are under way, oldest first
	one   [1]*load
}

// load is one key's part in a read of the store, shared by the readers who want that key. entry or err is set before
// done is closed.
type load struct {
	claim    *claim
	flight   *flight // nil until it is sent, and if a reader runs the load itself
	began    time.Duration
	took     time.Duration
	waiters  int
	refresh  bool
	repeat   bool                // another load of its flight has the same key, and counts for both
	dropped  map[string]struct{} // the names that were dropped while it was under way
	outdated bool                // its value has one of them
	beaten   bool                // another load of its claim was kept first, and may have read later
	done     chan struct{}       // nil until someone has to wait
	entry    entry
	err      error
}

// claim returns the claim on an ID. Release it once.
func (t *table) claim(id string) *claim {
	c := t.claims[id]
	if c == nil {
		c = &claim{table: t, id: id}
		c.loads = c.one[:0]
		t.claims[id] = c
	}
	c.holders++
	return c
}

// void voids the claim on an ID. Its load is out of reach from now on, so it is neither joined nor kept.
func (t *table) void(id string) {
	if c := t.claims[id]; c != nil {
		c.void = true
		delete(t.claims, id)
		if l := c.load; t.large && l != nil && l.waiters == 0 {
			l.abandon() // or the next would wait for it
		}
	}
}

// take notes a value that a holder of the claim gets.
func (c *claim) take(e entry) { c.value, c.mixed = e, c.mixed || c.value != nil && c.value != e }

// maxDropped bounds the names that a load remembers.
const maxDropped = 100

// survives reports whether the claim can stay when the values that have a name are dropped.
func (c *claim) survives(name string) bool {
	for _, l := range c.loads {
		if l.dropped == nil {
			l.dropped = map[string]struct{}{}
		}
		if l.dropped[name] = struct{}{}; len(l.dropped) > maxDropped {
			return false
		}
	}
	if c.mixed {
		return false
	}
	return c.value == nil || !c.table.hasName(c.value, func(its string) bool { return its == name })
}

// missedDrop reports whether the load's value has a name that was dropped meanwhile.
func (l *load) missedDrop() bool {
	return l.dropped != nil && l.claim.table.hasName(l.entry, func(its string) bool { _, dropped := l.dropped[its]; return dropped })
}

func (t *table) hasName(e entry, wanted func(string) bool) bool {
	for name := range t.values.names(e) {
		if wanted(name) {
			return true
		}
	}
	return false
}

// release gives the claim back, with the load that was joined through it, if any.
func (c *claim) release(joined *load) {
	if joined != nil {
		joined.waiters--
		if joined.waiters == 0 && !joined.worthFinishing() {
			joined.abandon() // or readers with short deadlines would pile up calls on a store that is already slow
		}
	}
	if c.holders--; c.holders > 0 || c.void {
		return
	}
	c.value, c.mixed = nil, false
	// The last claim to be given back stays, for a table of one key would make and forget it at every miss.
	t := c.table
	if last := t.last; last != nil && last != c && last.holders == 0 && !last.void {
		delete(t.claims, last.id)
	}
	t.last = c
}

// worthFinishing reports whether a load should go on with nobody waiting for it. If names are dropped more often than a
// load ends, each is followed by another before it does, so the oldest goes on too.
func (l *load) worthFinishing() bool {
	c := l.claim
	return !c.void && c.table.ttl > 0 && (c.load == l || l.dropped != nil && slices.Index(c.loads, l) == 0)
}

// join returns the load under way, if it is fresh for a reader that began then, and no name has been dropped beside it.
// Otherwise it returns a new one, which the caller must board or run.
func (c *claim) join(began time.Duration) (l *load, isNew bool) {
	if ttl := c.table.ttl; c.load != nil && ttl > 0 && began-c.load.began < ttl && c.load.dropped == nil {
		if c.load.waiters++; c.load.done == nil {
			c.load.done = make(chan struct{})
		}
		return c.load, false
	}
	c.holders++ // the load has a claim of its own, since it goes on if its readers leave
	c.load = &load{claim: c, began: c.table.keeper.Now(), waiters: 1}
	c.loads = append(c.loads, c.load)
	return c.load, true
}

// runHere is for a load that a reader runs itself.
func (l *load) runHere() {
	t := l.claim.table
	var e entry
	t.keeper.visit(t.keeper.ctx, func() (err error) {
		e, err = t.values.read(t.keeper.ctx, l.claim.id, l.began)
		return err
	}, func(err error) { l.finish(e, err) })
}

var errGoexit = errors.New("the adapter ended its goroutine")

// visit reads the store, and calls finish with whatever came of that.
func (k *Keeper) visit(ctx context.Context, read func() error, finish func(error)) {
	err := errGoexit
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("the adapter panicked: %v", r)
			k.config.Logger.Error("usher: the adapter panicked", "panic", r, "stack", string(debug.Stack()))
		}
		finish(err)
	}()
	err = k.following(ctx, read)
}

// finish hands the result to the readers who wait for it. The cache keeps it too, unless its claim is void, or it grew
// so old that a later load has begun.
func (l *load) finish(e entry, err error) {
	c, t := l.claim, l.claim.table
	k := t.keeper
	switch {
	case err == nil:
		l.entry = e
	case l.repeat:
		l.err = l.flight.loads[0].err
	default:
		l.err = c.failed(err)
	}
	if k.config.OnLoad != nil {
		l.took = k.Now() - l.began
	}

	k.mu.Lock()
	defer k.mu.Unlock()
	if err != nil && !l.repeat {
		t.counts.LoadErrors++
	}
	if l.outdated = err == nil && l.missedDrop(); err == nil && !l.outdated {
		if c.take(e); !c.void && !k.makeWayFor(Key{t.kind, c.id}) {
			t.void(c.id)
		}
		if !c.void && !l.beaten && (c.load == l || l.dropped != nil) {
			for _, other := range c.loads {
				other.beaten = true
			}
			t.values.store(c.id, e)
		}
	}
	l.end()
}

func (l *load) end() {
	c := l.claim
	if c.load == l {
		c.load = nil
	}
	c.loads = slices.DeleteFunc(c.loads, func(other *load) bool { return other == l })
	if c.release(nil); l.done != nil {
		close(l.done)
	}
}

// report tells the owner of a load that has finished. It comes last, so that no other reader waits for it.
func (l *load) report() {
	t := l.claim.table
	if t.keeper.config.OnLoad != nil && !l.repeat {
		t.keeper.config.OnLoad(t.name, l.took, l.err)
	}
	if l.refresh && l.err != nil && !errors.Is(l.err, context.Canceled) {
		t.keeper.config.Logger.Warn("usher: a refresh failed", "error", l.err)
	}
}

func (c *claim) failed(err error) error { return errs.Wrap(err, "loading %s", c.table.describe(c.id)) }
