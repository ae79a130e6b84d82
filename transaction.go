package usher

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"github.com/usher-authz/usher/internal/coherence"
	"github.com/usher-authz/usher/internal/errs"
	"github.com/usher-authz/usher/internal/graph"
)

// This file runs several writes as one transaction: the adapter's in Batch, and the service's own in Join.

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

// Join lets the service write roles and policies inside a transaction of its own, so that "create the document and
// make its author the owner" is one commit. fn holds the whole transaction, from its beginning to its commit. in
// takes an adapter that writes through the transaction, such as sqlstore's store.Tx(tx), and returns an Admin for it.
//
// That Admin validates as usual, but never commits, rolls back or retries. After a failed write it refuses every
// call, and Join fails even if fn goes on. Calling in with another transaction begins a new attempt, as a retry loop
// does; with the same one it continues the attempt. Adapters are told apart with ==, so do not wrap one
// transaction anew for each write.
//
// However fn ends, the engine then invalidates and publishes all that was written, so a check that begins after Join
// has returned sees it. A check inside fn does not. [Hooks.OnChange] hears of the last attempt, and only if Join
// succeeds. So fn must return an error if it did not commit. Returning nil while the transaction is still open is an
// error, where the adapter is [Joinable].
//
// Pass on the context that fn is given: with that, a write through the engine's own Admin is an error, and with another
// it may wait for the transaction for ever.
func (a *Admin) Join(ctx context.Context, fn func(ctx context.Context, in func(tx Adapter) *Admin) error) error {
	if a.batch != nil {
		return a.step(func() error { return errNestedJoin })
	}
	e := a.engine
	if err := e.mayWrite(ctx); err != nil {
		return err
	}
	if fn == nil {
		return invalid("call", "Join has a nil function")
	}
	j := &joining{engine: e, attempts: map[Adapter]*Admin{}}
	if err := j.run(ctx, fn); err != nil {
		return err
	}
	if j.last != nil {
		e.report(ctx, j.last.batch.writes...)
	}
	return nil
}

var (
	errNestedJoin = invalid("call", "Join cannot be part of a Batch or of another Join")
	errStillOpen  = invalid("call", "the transaction is still open: commit it inside Join's function, or the caches cannot follow it")
)

// askTimeout bounds the question whether a transaction is open. One that has ended answers at once.
const askTimeout = 5 * time.Second

// joining is one call of Join. Each attempt is a batch that the service commits.
type joining struct {
	engine *Engine
	outer  batch // is over when the function is, and fails if that misuses the engine

	mu       sync.Mutex
	attempts map[Adapter]*Admin
	last     *Admin
}

func (j *joining) run(ctx context.Context, fn func(context.Context, func(Adapter) *Admin) error) error {
	// For the caches this is a write made elsewhere, so its footprint is empty until it ends. Close waits for it all the same.
	underWay, err := j.engine.caches.keeper.Begin()
	if err != nil {
		return err
	}
	defer underWay.End()
	defer j.announce(underWay) // also after an error or a panic

	err = func() error {
		defer j.close()
		return fn(context.WithValue(ctx, batchKey{j.engine}, &j.outer), j.in)
	}()
	if _, misused := j.outer.state(); err != nil || misused != nil || j.last == nil {
		return cmp.Or(err, misused)
	}
	if _, failed := j.last.batch.state(); failed != nil {
		return failed
	}
	asking, cancel := context.WithTimeout(context.WithoutCancel(ctx), askTimeout)
	defer cancel()
	for tx, admin := range j.attempts {
		if tx, ok := tx.(Joinable); ok && admin.batch.writes != nil && tx.InTransaction(asking) {
			return errStillOpen
		}
	}
	return nil
}

func (j *joining) in(tx Adapter) *Admin {
	j.mu.Lock()
	defer j.mu.Unlock()
	admin := &Admin{engine: j.engine, store: tx, batch: &batch{joined: true}}
	switch over, _ := j.outer.state(); {
	case over:
		admin.batch.close()
		return admin
	case isNil(tx):
		admin.batch.fail(invalid("adapter", "it is nil"))
	case !reflect.ValueOf(tx).Comparable():
		admin.batch.fail(invalid("adapter", "a %T cannot be told from another with ==: give Join a pointer to it", tx))
	case j.attempts[tx] != nil:
		admin = j.attempts[tx]
	default:
		j.attempts[tx] = admin
	}
	j.last = admin
	return admin
}

// close waits for the calls that are under way, and refuses later ones.
func (j *joining) close() {
	j.mu.Lock()
	j.outer.close()
	j.mu.Unlock()
	for _, admin := range j.attempts {
		admin.batch.close()
	}
}

// announce covers every attempt: one that seemed to fail may have committed.
func (j *joining) announce(underWay *coherence.Write) {
	var events []Event
	for _, admin := range j.attempts {
		// Or a check under a hold would keep what it read before the commit, and pair it with a later write.
		underWay.Widen(admin.batch.footprint(j.engine.caches)...)
		events = append(events, admin.batch.events()...)
	}
	j.engine.announce(events...)
}
