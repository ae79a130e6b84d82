package usher

import (
	"context"
	"sync"

	"github.com/usher-authz/usher/internal/decide"
	"github.com/usher-authz/usher/internal/errs"
	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/problems"
	"github.com/usher-authz/usher/internal/semaphore"
)

// Engine answers checks from an adapter's roles, policies and subjects, which it caches. It is safe for
// concurrent use. Make one with [New] and keep it for the life of the process.
type Engine struct {
	adapter Adapter
	options options
	caches  *caches
	admin   Admin
	bus     *busLink // nil without a bus
	polling sync.WaitGroup
	closing sync.Once
	// exclusive lets one writer of roles or policies, or one batch, run at a time. Each is validated against the
	// others: two saves could close a cycle, or a policy target a role that is being deleted.
	exclusive semaphore.Lock
}

// New returns an engine over the adapter. It never waits for the store or the broker; see [Engine.Preload].
func New(adapter Adapter, options ...Option) (*Engine, error) {
	if isNil(adapter) {
		return nil, invalid("adapter", "it is nil; NewMemoryAdapter makes a simple one")
	}
	o, err := newOptions(options)
	if err != nil {
		return nil, err
	}
	if _, ok := adapter.(Versioned); !ok && o.follows() {
		return nil, unsupported("polling or strong consistency", "Versioned", adapter)
	}
	if _, ok := adapter.(RoleGetter); !ok && o.rolesOnDemand {
		return nil, unsupported("WithRolesOnDemand", "RoleGetter", adapter)
	}
	e := &Engine{adapter: adapter, options: o, caches: newCaches(adapter, o)}
	e.admin = Admin{engine: e, store: adapter}
	if o.hasBus {
		e.bus = linkBus(o.bus, e.caches.invalidate, o.hooks.logger)
	}
	if o.polls {
		e.polling.Go(func() { e.caches.keeper.Poll(o.pollInterval) })
	}
	return e, nil
}

// Admin returns the way to change roles, policies and subjects so that the next check sees it.
func (e *Engine) Admin() *Admin { return &e.admin }

// Check decides a request. A denial is not an error. Errors are an invalid request, a failed load, invalid
// stored data, a context that ended while the check waited, and a closed engine; with one, the decision denies.
func (e *Engine) Check(ctx context.Context, request Request) (Decision, error) {
	if err := e.options.schema.admit(&request); err != nil {
		e.options.hooks.decided(ctx, &request, &Decision{}, err)
		return Decision{}, err
	}
	var in eval.Input
	var reach *reach
	rules := e.caches.rules.Load()
	if e.options.strong || !e.caches.hit(rules, &request, &in) { // most checks are such a hit, and take no lock
		var decision Decision
		if !e.options.strong && e.caches.decideOnDemand(rules, &request, &in, &decision) {
			e.options.hooks.decided(ctx, &request, &decision, nil)
			return decision, nil
		}
		var err error
		var w wait
		reach, err = e.prepare(ctx, &request, &in, e.options.strong, toDecide, &w)
		if e.options.hooks.waited(ctx, &w); err != nil {
			e.options.hooks.decided(ctx, &request, &Decision{}, err)
			return Decision{}, err
		}
		rules = reach.rules
	}
	verdict := rules.Decide(&in)
	if reach == nil && verdict.Blamed == nil {
		ready := rules.readyDecision(verdict)
		e.options.hooks.decided(ctx, &request, ready, nil)
		return *ready, nil
	}
	decision := rules.decision(verdict, &in)
	reach.release()
	e.options.hooks.decided(ctx, &request, &decision, nil)
	return decision, nil
}

// prepare fills in all that any request is decided on, from the caches or the store. With catchUp it first asks the store
// what has changed. Release the result once the input has been used.
func (e *Engine) prepare(ctx context.Context, request *Request, in *eval.Input, catchUp bool, why purpose, w *wait) (*reach, error) {
	if err := request.validate(); err != nil {
		return nil, err
	}
	if catchUp {
		if _, err := e.caches.catchUp(ctx, 0, w); err != nil {
			return nil, err
		}
	}
	return e.caches.gather(ctx, request, in, why, w)
}

// prepareOnce is prepare for a call that waits for nothing else.
func (e *Engine) prepareOnce(ctx context.Context, request *Request, in *eval.Input, why purpose) (*reach, error) {
	var w wait
	defer e.options.hooks.waited(ctx, &w)
	return e.prepare(ctx, request, in, e.options.strong, why, &w)
}

// CheckAll decides each request as [Engine.Check] does, in order; a write may land between two of them. On an
// error it returns no decisions, and names the request's index. With strong consistency, all of them see each write
// that committed before the call began, for one query.
func (e *Engine) CheckAll(ctx context.Context, requests []Request) ([]Decision, error) {
	if e.caches.closed() {
		return nil, errClosed
	}
	decisions := make([]Decision, len(requests))
	var w wait
	for i, request := range requests {
		var in eval.Input
		rules, catchUp := e.caches.rules.Load(), e.options.strong && i == 0
		var reach *reach
		err := e.options.schema.admit(&request)
		if err == nil {
			if !catchUp && e.caches.hit(rules, &request, &in) {
				decisions[i] = rules.decision(rules.Decide(&in), &in)
				continue
			}
			if !catchUp && e.caches.decideOnDemand(rules, &request, &in, &decisions[i]) {
				continue
			}
			reach, err = e.prepare(ctx, &request, &in, catchUp, toDecide, &w)
		}
		if err != nil {
			e.options.hooks.waited(ctx, &w)
			e.options.hooks.decided(ctx, &request, &Decision{}, err)
			return nil, errs.Wrap(err, "request %d", i)
		}
		decisions[i] = reach.rules.decision(reach.rules.Decide(&in), &in)
		reach.release()
	}
	e.options.hooks.waited(ctx, &w)
	for i, request := range requests { // only now, so that no hook hears of an allow that the caller never got
		if request.As != nil {
			request.Subject = request.As.ID
		}
		e.options.hooks.decided(ctx, &request, &decisions[i], nil)
	}
	return decisions, nil
}

// CheckAs decides a request for a subject that the caller brings, such as from a verified token. Nothing that is stored
// about the subject is read, so a revoke does not reach it; its groups are read and cached as usual. request.Subject is
// empty or subject.ID, and request.As is nil.
func (e *Engine) CheckAs(ctx context.Context, subject Subject, request Request) (Decision, error) {
	if request.As != nil {
		err := invalid("request", "CheckAs is given a subject, and the request has one in As")
		e.options.hooks.decided(ctx, &request, &Decision{}, err)
		return Decision{}, err
	}
	request.As = &subject
	return e.Check(ctx, request)
}

// rulesAlone returns the policies and roles, for a call that brings its own subjects.
func (e *Engine) rulesAlone(ctx context.Context, w *wait) (*ruleSet, error) {
	if e.options.strong {
		if _, err := e.caches.catchUp(ctx, 0, w); err != nil {
			return nil, err
		}
	}
	return e.caches.currentRules(ctx, w)
}

// Preload fills the caches with the policies, the roles and the given subjects with their groups. With roles on
// demand, the roles are just those that the subjects hold. Call it at start-up to find an unreachable store or invalid
// stored data before the first request does. With a schema, it logs each of those policies and roles that does not fit.
func (e *Engine) Preload(ctx context.Context, subjectIDs ...string) error {
	for i, id := range subjectIDs {
		if !validSubjectID(id) {
			return invalid("subject", "the ID at index %d %s", i, problems.NameFault(id))
		}
	}
	var w wait
	defer e.options.hooks.waited(ctx, &w)
	_, err := e.rulesAlone(ctx, &w)
	held := set[string]{} // the roles that were loaded on demand
	for i := 0; i < len(subjectIDs) && err == nil; i++ {
		var r reach
		err = e.caches.miss(ctx, &r, &subjectRef{id: subjectIDs[i], where: decide.Where{AnyScope: true}}, &w)
		for _, role := range r.roles {
			held.add(role.Key())
		}
	}
	if err != nil || e.options.schema == nil {
		return err
	}
	return e.logMisfits(ctx, held)
}

// Close empties the caches, cancels the loads under way, and stops polling. With a bus, it first spends up to some
// seconds sending the events that are still queued, and returns an error if any are left. From then on checks and
// [Admin] return [ErrClosed]. It leaves the adapter open, and may be called more than once.
func (e *Engine) Close() (err error) {
	e.closing.Do(func() {
		err = e.bus.close(e.caches.keeper.Close())
		e.polling.Wait()
	})
	return err
}
