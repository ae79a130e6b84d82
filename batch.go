package usher

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
)

// This file runs the writes that admin.go describes, alone or as a batch.

// write is one change in its three steps.
type write struct {
	change     Change
	mentions   func() []mention // of roles that it may leave missing; for after it is done, and nil for none
	validate   func() error
	store      func() error
	invalidate func()
}

// outcome is what is told of a write once it has committed.
type outcome struct {
	change   Change
	mentions []mention
}

func (w *write) outcome() outcome {
	if w.mentions == nil {
		return outcome{change: w.change}
	}
	return outcome{w.change, w.mentions()}
}

func (w *write) send() error { return wrap(w.store(), "%v", w.change) }

// do runs a write.
func (a *Admin) do(ctx context.Context, w write) error {
	if a.batch != nil {
		return a.step(func() error { return a.batch.add(w) })
	}
	e := a.engine
	if err := e.mayWrite(ctx); err != nil {
		return err
	}
	f := footprintOf(w.change)
	err := e.caches.admit(ctx, f)
	if err != nil {
		return err
	}
	if f.whole == 0 {
		err = e.commit(w, f)
	} else {
		err = e.exclusively(ctx, func() error { return e.commit(w, f) })
	}
	if err == nil {
		e.committed(ctx, w.outcome())
	}
	return err
}

// commit runs a write that is not part of a batch.
func (e *Engine) commit(w write, f *footprint) error {
	if err := w.validate(); err != nil {
		return err
	}
	if err := e.caches.begin(f); err != nil {
		return err
	}
	defer e.caches.end(f)
	defer e.relay.send(w.change.event())
	defer w.invalidate() // also after an error or a panic
	return w.send()
}

// exclusively runs fn while no other batch, and no other write of a role or policy, is running.
func (e *Engine) exclusively(ctx context.Context, fn func() error) error {
	if err := e.definitions.acquire(ctx); err != nil {
		return wrap(err, "waiting for a turn to write")
	}
	defer e.definitions.release()
	return fn()
}

// batch is one try at a batch.
type batch struct {
	stepping sync.Mutex // held during each call on tx, which then has the fields below to itself
	graph    roleGraph  // the roles as the transaction has them, once they were needed
	outcomes []outcome
	clears   []func()
	sealed   *footprint // announced, and not yet ended

	joined bool         // it is an attempt of Join, in which the service may roll back to a savepoint, so graph stays nil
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

	if err := e.caches.admit(ctx, &footprint{whole: allParts}); err != nil {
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
		return wrap(err, "batch")
	})
	if err != nil {
		return err
	}
	e.committed(ctx, b.outcomes...)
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
	f := footprintOf()
	for _, o := range b.outcomes {
		f.add(o.change)
	}
	if err := tx.engine.caches.begin(f); err != nil {
		return err
	}
	b.sealed = f
	return nil
}

// settle invalidates all that the batch wrote, committed or not, and publishes it if it may have been.
func (b *batch) settle(e *Engine) {
	for _, invalidate := range b.clears {
		invalidate()
	}
	if b.sealed != nil {
		e.relay.send(b.events()...)
		e.caches.end(b.sealed)
	}
	b.clears, b.sealed = nil, nil
}

func (b *batch) events() []Event {
	events := make([]Event, len(b.outcomes))
	for i, o := range b.outcomes {
		events[i] = o.change.event()
	}
	return events
}

func (b *batch) add(w write) error {
	if err := w.validate(); err != nil {
		return err
	}
	b.outcomes, b.clears = append(b.outcomes, w.outcome()), append(b.clears, w.invalidate)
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
			return none, wrap(failed, "the batch is aborted")
		}
	}
	if a.engine.caches.closed() {
		a.batch.fail(errClosed)
		return none, errClosed
	}
	return fn()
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
