package usher

import (
	"context"
	"sync"
	"time"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/index"
)

// Engine answers checks from an adapter's roles, policies and subjects, which it caches. It is safe for
// concurrent use. Make one with [New] and keep it for the life of the process.
type Engine struct {
	caches  *caches
	hooks   hooks
	admin   Admin
	relay   *relay
	polling sync.WaitGroup
	closing sync.Once
	// definitions lets one writer of roles or policies, or one batch, run at a time. Each is validated against
	// the others: two saves could close a cycle, or a policy target a role that is being deleted.
	definitions semaphore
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
	e := &Engine{caches: newCaches(adapter, o), hooks: o.hooks}
	e.admin = Admin{engine: e, store: adapter}
	if o.hasBus {
		e.relay = startRelay(o.bus, e.caches, o.hooks.logger)
	}
	if o.polls {
		e.polling.Go(func() { e.caches.follower.poll(o.pollInterval) })
	}
	return e, nil
}

// Admin returns the way to change roles, policies and subjects so that the next check sees it.
func (e *Engine) Admin() *Admin { return &e.admin }

// Check decides a request. A denial is not an error. Errors are an invalid request, a failed load, invalid
// stored data, a context that ended while the check waited, and a closed engine; with one, the decision denies.
func (e *Engine) Check(ctx context.Context, request Request) (Decision, error) {
	var in eval.Input
	v, err := e.gather(ctx, &request, &in)
	if err != nil {
		e.hooks.decided(ctx, &request, Decision{}, err)
		return Decision{}, err
	}
	decision, blamed := v.decide(&in)
	if blamed == nil && e.hooks.onDecision == nil {
		return *decision, nil
	}
	whole := decision.blaming(blamed, &in)
	e.hooks.decided(ctx, &request, whole, nil)
	return whole, nil
}

// gather fills in all that the request is decided on, and returns the rules to decide it by.
func (e *Engine) gather(ctx context.Context, request *Request, in *eval.Input) (*view, error) {
	return e.gatherNth(ctx, 0, request, in)
}

// gatherNth is gather for one of a call's requests. The first one's strong query began after the call did, so it
// serves them all.
func (e *Engine) gatherNth(ctx context.Context, n int, request *Request, in *eval.Input) (*view, error) {
	if !request.valid() {
		return nil, request.fault()
	}
	if e.caches.strong && n == 0 {
		if _, err := e.caches.follower.catchUp(ctx, 0); err != nil {
			return nil, err
		}
	}
	v := e.caches.view.Load()
	subject, now := e.caches.hit(v, request.Subject)
	if subject == nil {
		var err error
		if v, subject, err = e.caches.fetch(ctx, request.Subject); err != nil {
			return nil, err
		}
		now = time.Now().UnixNano()
	}
	v.fill(in, request, subject, now)
	return v, nil
}

func (v *view) fill(in *eval.Input, request *Request, subject *resolved, now int64) {
	in.Subject, in.Action, in.Scope = request.Subject, request.Action, request.Scope
	in.Type, in.ID, in.Resource = request.Resource.Type, request.Resource.ID, request.Resource.Attributes
	in.Environment, in.Now = request.Environment, now
	in.Attributes, in.Roles, in.Held[0] = subject.attributes, &v.roles.Roles, subject.few[:subject.count]
	if more := subject.more; more != nil {
		in.Held[0], in.Held[1] = more.everywhere, more.in(request.Scope, v.rbac.Separator)
	}
}

// decide names the lowest policy that denies, else the lowest that allows, and the field to blame if a deny fired
// on unknown. Decisions are made when rules are compiled: one that is put together here, field by field, stalls
// the processor each time it is copied on its way out.
func (v *view) decide(in *eval.Input) (*Decision, *eval.Field) {
	decision := &nothingAllowed
	if len(v.policies.decisions) > 0 {
		if rule, blamed := v.policies.Decide(in); rule != index.None {
			if decision = &v.policies.decisions[rule]; !decision.Allowed || rule < v.policies.beforeRBAC {
				return decision, blamed
			}
		}
	}
	if role := v.rbac.Decide(in); role != index.None {
		return &v.roles.decisions[role], nil
	}
	return decision, nil
}

func (v *view) decision(in *eval.Input) Decision {
	decision, blamed := v.decide(in)
	return decision.blaming(blamed, in)
}

// CheckAll decides each request as [Engine.Check] does, in order; a write may land between two of them. On an
// error it returns no decisions, and names the request's index. With strong consistency, all of them see each write
// that committed before the call began, for one query.
func (e *Engine) CheckAll(ctx context.Context, requests []Request) ([]Decision, error) {
	if e.caches.closed() {
		return nil, errClosed
	}
	decisions := make([]Decision, len(requests))
	for i := range requests {
		var in eval.Input
		v, err := e.gatherNth(ctx, i, &requests[i], &in)
		if err != nil {
			e.hooks.decided(ctx, &requests[i], Decision{}, err)
			return nil, wrap(err, "request %d", i)
		}
		decisions[i] = v.decision(&in)
	}
	for i := range requests { // only now, so that no hook hears of an allow that the caller never got
		e.hooks.decided(ctx, &requests[i], decisions[i], nil)
	}
	return decisions, nil
}

// CheckAs decides a request for a subject that the caller brings, such as from a verified token. Nothing that
// is stored about the subject is read, so a revoke does not reach it. request.Subject is empty or subject.ID.
func (e *Engine) CheckAs(ctx context.Context, subject Subject, request Request) (Decision, error) {
	if request.Subject == "" {
		request.Subject = subject.ID
	}
	decision, err := e.checkAs(ctx, subject, &request)
	e.hooks.decided(ctx, &request, decision, err)
	return decision, err
}

func (e *Engine) checkAs(ctx context.Context, subject Subject, request *Request) (Decision, error) {
	if request.Subject != subject.ID {
		return Decision{}, invalid("request", "it is for %.80q, but the subject given is %.80q", request.Subject, subject.ID)
	}
	if !request.valid() {
		return Decision{}, request.fault()
	}
	var c checker
	if c.assignedScopes(subject); c.err() != nil {
		return Decision{}, c.err()
	}
	v, err := e.caches.definitions(ctx)
	if err != nil {
		return Decision{}, err
	}
	var in eval.Input
	brought := unresolved(subject)
	brought.resolve(v.roles)
	v.fill(&in, request, &brought, time.Now().UnixNano())
	return v.decision(&in), nil
}

// Preload fills the caches with the policies, the roles and the given subjects. Call it at start-up to find an
// unreachable store or invalid stored data before the first request does.
func (e *Engine) Preload(ctx context.Context, subjectIDs ...string) error {
	for i, id := range subjectIDs {
		if !validSubjectID(id) {
			return invalid("subject", "the ID at index %d %s", i, nameFault(id))
		}
	}
	_, err := e.caches.definitions(ctx)
	for i := 0; i < len(subjectIDs) && err == nil; i++ {
		_, _, err = e.caches.fetch(ctx, subjectIDs[i])
	}
	return err
}

// Close empties the caches, cancels the loads under way, and stops polling. With a bus, it first spends up to some
// seconds sending the events that are still queued, and returns an error if any are left. From then on checks and
// [Admin] return [ErrClosed]. It leaves the adapter open, and may be called more than once.
func (e *Engine) Close() (err error) {
	e.closing.Do(func() {
		err = e.relay.close(e.caches.close())
		e.polling.Wait()
	})
	return err
}
