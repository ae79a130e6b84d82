package usher

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"sync"
	"sync/atomic"

	"github.com/usher-authz/usher/internal/coherence"
	"github.com/usher-authz/usher/internal/errs"
	"github.com/usher-authz/usher/internal/graph"
)

// batch is one try at a batch.
type batch struct {
	stepping sync.Mutex    // held during each call on tx, which then has the fields below to itself
	roles    graph.Parents // as the transaction has them, once they were needed
	writes   []write
	commit   *coherence.Write // begun, and not yet ended

	joined bool         // it is an attempt of Join, in which the service may roll back to a savepoint, so roles stays nil
	nested atomic.Int32 // batches inside it that are running

	mu     sync.Mutex
	over   bool
	failed error
}

// batchKey finds the engine's batch in the callback's context.
type batchKey struct{ engine *Engine }

var (
	errOuterAdmin  = invalid("call", "inside a Batch or Join, write through its tx and not through the engine's Admin")
	errBatchOver   = invalid("call", "the Batch or Join that this tx belongs to is over")
	errStillNested = invalid("call", "the Batch's function returned while a nested one was running")
	errAbandoned   = errors.New("usher: a write in the batch panicked")
)

// Batch makes all the writes that fn makes through tx, or none. It needs a [Transactor].
//
// tx sees its own writes. A write that fails aborts the batch even if fn goes on, and tx.Batch joins it. Checks
// see the old state until the commit, and the whole new one after it; invalidation and hooks follow the commit.
//
// Keep fn short, since other writes may wait for it, and free of side effects, since an adapter may call it again
// after a deadlock. Pass on the context that it is given: with that, a write through the engine's own Admin is an
// error, and with another it may wait for this batch for ever.
func (a *Admin) Batch(ctx context.Context, fn func(ctx context.Context, tx *Admin) error) error {
	if fn == nil {
		fn = func(context.Context, *Admin) error { return invalid("call", "Batch has a nil function") }
	}
	if a.batch != nil {
		return a.nest(ctx, fn)
	}
	e := a.engine
	if err := e.mayWrite(ctx); err != nil {
		return err
	}
	transactor, ok := a.store.(Transactor)
	if !ok {
		return unsupported("Batch", "Transactor", a.store)
	}

	if err := e.caches.keeper.Admit(ctx, everything...); err != nil {
		return err
	}

	b := new(batch)
	err := e.exclusively(ctx, func() error {
		defer func() { b.settle(e) }() // also after an error or a panic
		var own error
		err := transactor.Transact(ctx, func(tx Adapter) error {
			b.settle(e) // an earlier try, whose commit failed
			b = new(batch)
			own = b.run(context.WithValue(ctx, batchKey{e}, b), &Admin{engine: e, store: tx, batch: b}, fn)
			return own
		})
		if own != nil && (err == nil || errors.Is(err, own)) {
			return own
		}
		return errs.Wrap(err, "batch")
	})
	if err != nil {
		return err
	}
	e.report(ctx, b.writes...)
	return nil
}

// nest runs a batch inside another.
func (a *Admin) nest(ctx context.Context, fn func(context.Context, *Admin) error) error {
	b := a.batch
	if err := a.step(func() error { b.nested.Add(1); return nil }); err != nil {
		return err
	}
	defer b.nested.Add(-1)
	err := b.guard(func() error { return fn(context.WithValue(ctx, batchKey{a.engine}, b), a) })
	_, failed := b.state() // inside Join, the service would otherwise go on to commit
	return cmp.Or(err, failed)
}

// run calls fn, and announces the commit that follows if it returns nil.
func (b *batch) run(ctx context.Context, tx *Admin, fn func(context.Context, *Admin) error) error {
	err := func() error {
		defer b.close()
		return fn(ctx, tx)
	}()
	if _, failed := b.state(); failed != nil || err != nil {
		return cmp.Or(err, failed)
	}
	c := tx.engine.caches
	if len(b.writes) == 1 && b.writes[0].change.Kind == RoleDeleted {
		b.commit, err = c.begin(&b.writes[0])
	} else {
		b.commit, err = c.keeper.Begin(b.footprint(c)...)
	}
	return err
}

func (b *batch) footprint(c *caches) (keys []coherence.Key) {
	for _, w := range b.writes {
		keys = append(keys, c.footprint(&w, w.events(), w.affected.all())...)
	}
	return keys
}

// settle invalidates all that the batch wrote, committed or not, and publishes it if it may have been.
func (b *batch) settle(e *Engine) {
	if b.commit == nil {
		e.caches.invalidate(b.events()...)
		return
	}
	e.announce(b.events()...)
	b.commit.End()
	b.commit = nil
}

func (b *batch) events() (events []Event) {
	for i := range b.writes {
		events = append(events, b.writes[i].events()...)
	}
	return events
}

func (b *batch) add(w write) error {
	if err := w.validate(); err != nil {
		return err
	}
	b.writes = append(b.writes, write{change: w.change, affected: w.affected, mentions: w.mentions})
	return w.send()
}

// step runs a call on tx that aborts the batch if it fails.
func (a *Admin) step(fn func() error) error {
	_, err := read(a, func() (struct{}, error) { return struct{}{}, a.batch.guard(fn) })
	return err
}

// read runs a call if the Admin can still be used.
func read[T any](a *Admin, fn func() (T, error)) (none T, err error) {
	if b := a.batch; b != nil {
		b.stepping.Lock()
		defer b.stepping.Unlock()
		if over, failed := b.state(); over {
			return none, errBatchOver
		} else if failed != nil {
			return none, errs.Wrap(failed, "the batch is aborted")
		}
	}
	if a.engine.caches.closed() {
		a.batch.fail(errClosed)
		return none, errClosed
	}
	return fn()
}

// readEach is read for a list. The loop's body may use the Admin, so in a batch the list is fetched under no lock.
func readEach[T any](a *Admin, open func() (iter.Seq2[T, error], error), describe func(error) error) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		list, err := read(a, open)
		if err == nil {
			for item, failed := range list {
				if err = describe(failed); err != nil {
					break
				} else if !yield(item, nil) {
					return
				}
			}
		}
		if err != nil {
			var none T
			yield(none, err)
		}
	}
}

// guard aborts the batch if fn fails, even if the caller ignores the error or recovers from the panic.
func (b *batch) guard(fn func() error) (err error) {
	err = errAbandoned
	defer func() { b.fail(err) }()
	return fn()
}

func (b *batch) fail(err error) {
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.failed = cmp.Or(b.failed, err)
}

func (b *batch) close() {
	b.stepping.Lock() // a call from another goroutine is in or out, never half
	defer b.stepping.Unlock()
	if b.nested.Load() > 0 {
		b.fail(errStillNested)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.over = true
}

func (b *batch) state() (over bool, failed error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.over, b.failed
}

// openBatch returns the batch whose callback ctx comes from, if it is still running.
func (e *Engine) openBatch(ctx context.Context) *batch {
	if b, ok := ctx.Value(batchKey{e}).(*batch); ok {
		if over, _ := b.state(); !over {
			return b
		}
	}
	return nil
}

// mayWrite refuses a write on a closed engine, and one that would wait for the batch that it is called from.
func (e *Engine) mayWrite(ctx context.Context) error {
	if b := e.openBatch(ctx); b != nil {
		b.fail(errOuterAdmin)
		return errOuterAdmin
	}
	if e.caches.closed() {
		return errClosed
	}
	return nil
}
