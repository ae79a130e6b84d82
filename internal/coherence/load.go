package coherence

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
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
}

// load is one read of the store, shared by the readers who want its key. entry or err is set before done is closed.
type load struct {
	claim   *claim
	began   time.Duration
	took    time.Duration
	waiters int
	cancel  func()        // nil if a reader runs the load itself
	done    chan struct{} // nil until someone has to wait
	entry   entry
	err     error
}

// claim returns the claim on an ID. Release it once.
func (t *table) claim(id string) *claim {
	c := t.claims[id]
	if c == nil {
		c = &claim{table: t, id: id}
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
	}
}

// release gives the claim back, with the load that was joined through it, if any.
func (c *claim) release(joined *load) {
	if joined != nil {
		joined.waiters--
		if useless := c.void || c.load != joined || c.table.ttl == 0; useless && joined.waiters == 0 && joined.cancel != nil {
			joined.cancel() // or readers with short deadlines would pile up calls on a store that is already slow
		}
	}
	if c.holders--; c.holders > 0 || c.void {
		return
	}
	// The last claim to be given back stays, for a table of one key would make and forget it at every miss.
	t := c.table
	if last := t.last; last != nil && last != c && last.holders == 0 && !last.void {
		delete(t.claims, last.id)
	}
	t.last = c
}

// join returns the load under way, if it is fresh for a reader that began then. Otherwise it returns a new one, which
// the caller must start or run.
func (c *claim) join(began time.Duration) (l *load, isNew bool) {
	if ttl := c.table.ttl; c.load != nil && ttl > 0 && began-c.load.began < ttl {
		if c.load.waiters++; c.load.done == nil {
			c.load.done = make(chan struct{})
		}
		return c.load, false
	}
	c.holders++ // the load has a claim of its own, since it goes on if its readers leave
	c.load = &load{claim: c, began: c.table.keeper.Now(), waiters: 1}
	c.table.counts.Loads++
	return c.load, true
}

// start runs the load on a goroutine of its own, and then calls after. The load belongs to no reader: one that leaves
// does not fail the others, and the values in one reader's context never shape what all of them get.
func (l *load) start(after func()) {
	k := l.claim.table.keeper
	ctx, cancel := context.WithTimeout(k.ctx, k.config.LoadTimeout)
	l.cancel, l.done = cancel, make(chan struct{})
	go func() {
		defer after()
		defer cancel()
		// A store that ignores its context must not keep the readers, and every later one, waiting.
		stop := context.AfterFunc(ctx, func() {
			l.finish(nil, k.noAnswer(ctx))
			l.report()
		})
		l.run(ctx, func(e entry, err error) {
			if stop() {
				l.finish(e, err)
				l.report()
			}
		})
	}()
}

var errGoexit = errors.New("the adapter ended its goroutine")

// run reads the store, and calls finish with whatever came of that.
func (l *load) run(ctx context.Context, finish func(entry, error)) {
	t := l.claim.table
	var e entry
	err := errGoexit
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("the adapter panicked: %v", r)
			t.keeper.config.Logger.Error("usher: the adapter panicked", "panic", r, "stack", string(debug.Stack()))
		}
		finish(e, err)
	}()
	err = t.keeper.following(ctx, func() (err error) {
		e, err = t.values.read(ctx, l.claim.id, l.began)
		return err
	})
}

// finish hands the result to the readers who wait for it. The cache keeps it too, unless its claim is void or a later
// load has begun.
func (l *load) finish(e entry, err error) {
	c, t := l.claim, l.claim.table
	k := t.keeper
	if err != nil {
		l.err = c.failed(err)
	} else {
		l.entry = e
	}
	if k.config.OnLoad != nil {
		l.took = k.Now() - l.began
	}

	k.mu.Lock()
	defer k.mu.Unlock()
	if err != nil {
		t.counts.LoadErrors++
	} else if !c.void && !k.makeWayFor(Key{t.kind, c.id}) {
		t.void(c.id)
	}
	if c.load == l {
		if c.load = nil; err == nil && !c.void {
			t.values.store(c.id, e)
		}
	}
	if c.release(nil); l.done != nil {
		close(l.done)
	}
}

// report tells the owner of a load that has finished. It comes last, so that no other reader waits for it.
func (l *load) report() {
	if t := l.claim.table; t.keeper.config.OnLoad != nil {
		t.keeper.config.OnLoad(t.name, l.took, l.err)
	}
}

func (c *claim) failed(err error) error { return errs.Wrap(err, "loading %s", c.table.describe(c.id)) }
