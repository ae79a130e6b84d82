package usher

import (
	"cmp"
	"context"
	"reflect"
	"sync"
	"time"

	"github.com/usher-authz/usher/internal/coherence"
)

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
