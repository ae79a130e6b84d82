package usher_test

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

var quiet = usher.WithLogger(slog.New(slog.DiscardHandler))

// stage is a memory adapter that counts its calls and lets a test stop them, before or after they reach the
// store. A call is named like "ListRoles" or "GetSubject u"; a batch's commit is "Commit".
type stage struct {
	*usher.MemoryAdapter
	mu     sync.Mutex
	calls  map[string]int
	script map[string][]func(context.Context) error // for the next calls of each name, one each
	always map[string]func(context.Context) error
}

func (s *stage) at(ctx context.Context, point string) error {
	s.mu.Lock()
	s.calls[point]++
	act := s.always[point]
	if next := s.script[point]; len(next) > 0 {
		act, s.script[point] = next[0], next[1:]
	}
	s.mu.Unlock()
	if act == nil {
		return nil
	}
	return act(ctx)
}

func (s *stage) around(ctx context.Context, name string, call func() error) error {
	if err := s.at(ctx, "before "+name); err != nil {
		return err
	}
	if err := call(); err != nil {
		return err
	}
	return s.at(ctx, "after "+name)
}

// once runs act at the next call that comes to a point, such as "after GetSubject u".
func (s *stage) once(point string, act func(context.Context) error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.script[point] = append(s.script[point], act)
}

func (s *stage) each(point string, act func(context.Context) error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.always[point] = act
}

// pause stops the next call at a point. resume lets it go on, and waits until all is quiet again.
func (s *stage) pause(point string) (resume func()) {
	gate := make(chan struct{})
	s.once(point, func(context.Context) error { <-gate; return nil })
	return func() { close(gate); synctest.Wait() }
}

func (s *stage) count(name string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.calls["before "+name]
}

func (s *stage) ListPolicies(ctx context.Context) (list []usher.Policy, err error) {
	err = s.around(ctx, "ListPolicies", func() (err error) { list, err = s.MemoryAdapter.ListPolicies(ctx); return err })
	return list, err
}

func (s *stage) ListRoles(ctx context.Context) (list []usher.Role, err error) {
	err = s.around(ctx, "ListRoles", func() (err error) { list, err = s.MemoryAdapter.ListRoles(ctx); return err })
	return list, err
}

// GetRoles passes the points of ListRoles, so that a test can stage either mode, and then those of each role.
func (s *stage) GetRoles(ctx context.Context, ids []string) (list []usher.Role, err error) {
	err = s.around(ctx, "ListRoles", func() (err error) {
		return s.around(ctx, "GetRoles "+strings.Join(ids, " "), func() error { list, err = s.MemoryAdapter.GetRoles(ctx, ids); return err })
	})
	return list, err
}

func (s *stage) DeleteRole(ctx context.Context, id string) error {
	return s.around(ctx, "DeleteRole", func() error { return s.MemoryAdapter.DeleteRole(ctx, id) })
}

func (s *stage) GetSubject(ctx context.Context, id string) (subject usher.Subject, err error) {
	err = s.around(ctx, "GetSubject "+id, func() (err error) { subject, err = s.MemoryAdapter.GetSubject(ctx, id); return err })
	return subject, err
}

func (s *stage) SavePolicy(ctx context.Context, p usher.Policy) error {
	return s.around(ctx, "SavePolicy", func() error { return s.MemoryAdapter.SavePolicy(ctx, p) })
}

func (s *stage) DeletePolicy(ctx context.Context, id string) error {
	return s.around(ctx, "DeletePolicy", func() error { return s.MemoryAdapter.DeletePolicy(ctx, id) })
}

func (s *stage) SaveRole(ctx context.Context, r usher.Role) error {
	return s.around(ctx, "SaveRole", func() error { return s.MemoryAdapter.SaveRole(ctx, r) })
}

func (s *stage) AssignRole(ctx context.Context, id string, a usher.Assignment) error {
	return s.around(ctx, "AssignRole", func() error { return s.MemoryAdapter.AssignRole(ctx, id, a) })
}

func (s *stage) RevokeRole(ctx context.Context, id string, a usher.Assignment) error {
	return s.around(ctx, "RevokeRole", func() error { return s.MemoryAdapter.RevokeRole(ctx, id, a) })
}

func (s *stage) Changes(ctx context.Context, since usher.Revision) (events []usher.Event, now usher.Revision, err error) {
	err = s.around(ctx, "Changes", func() (err error) { events, now, err = s.MemoryAdapter.Changes(ctx, since); return err })
	return events, now, err
}

func (s *stage) Transact(ctx context.Context, fn func(usher.Adapter) error) error {
	err := s.MemoryAdapter.Transact(ctx, func(tx usher.Adapter) error {
		if err := fn(tx); err != nil {
			return err
		}
		return s.at(ctx, "before Commit")
	})
	if err != nil {
		return err
	}
	return s.at(ctx, "after Commit")
}

// rig is an engine over a stage in which "u" is an editor, who may update posts.
type rig struct {
	*usher.Engine
	*stage
	t     testing.TB
	ctx   context.Context
	admin *usher.Admin

	onDemand bool // in staged
}

var (
	editor   = usher.Role{ID: "editor", Permissions: []usher.Permission{{Action: "update", Resource: "post"}}}
	denyAll  = policyOf("freeze", usher.Deny, nil)
	asEditor = usher.Assignment{Role: "editor"}
)

func policyOf(id string, effect usher.Effect, condition *usher.Condition) usher.Policy {
	return usher.Policy{ID: id, Rules: []usher.Rule{
		{ID: "rule", Effect: effect, Actions: []string{"*"}, Resources: []string{"*"}, Conditions: condition},
	}}
}

func update(subject string) usher.Request {
	return usher.Request{Subject: subject, Action: "update", Resource: usher.Resource{Type: "post"}}
}

func newEngine(t testing.TB, adapter usher.Adapter, options ...usher.Option) *usher.Engine {
	t.Helper()
	engine, err := usher.New(adapter, append([]usher.Option{quiet}, options...)...)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, engine.Close()) })
	return engine
}

func newRig(t testing.TB, options ...usher.Option) *rig {
	t.Helper()
	s := &stage{
		MemoryAdapter: usher.NewMemoryAdapter(), calls: map[string]int{},
		script: map[string][]func(context.Context) error{}, always: map[string]func(context.Context) error{},
	}
	engine := newEngine(t, s, options...)
	r := &rig{engine, s, t, t.Context(), engine.Admin(), false}
	r.must(s.MemoryAdapter.SaveRole(r.ctx, editor))
	r.must(s.MemoryAdapter.AssignRole(r.ctx, "u", asEditor))
	return r
}

var allRolesAtOnce = quiet // the default mode has no option

// inBothModes runs a test with all roles loaded at once, and with roles on demand.
func inBothModes(t *testing.T, test func(t *testing.T, mode usher.Option)) {
	t.Helper()
	test(t, allRolesAtOnce)
	t.Run("on demand", func(t *testing.T) { test(t, usher.WithRolesOnDemand(3)) })
}

// staged runs a test in both modes on a fake clock, where a goroutine that is left behind is a failure.
func staged(t *testing.T, test func(t *testing.T, r *rig), options ...usher.Option) {
	t.Helper()
	stagedOnce(t, test, options...)
	t.Run("on demand", func(t *testing.T) { stagedOnDemand(t, test, options...) })
}

func stagedOnce(t *testing.T, test func(t *testing.T, r *rig), options ...usher.Option) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, newRig(t, options...)) })
}

func stagedOnDemand(t *testing.T, test func(t *testing.T, r *rig), options ...usher.Option) {
	t.Helper()
	stagedOnce(t, func(t *testing.T, r *rig) {
		r.onDemand = true
		test(t, r)
	}, append([]usher.Option{usher.WithRolesOnDemand(100)}, options...)...)
}

func (r *rig) must(err error) {
	r.t.Helper()
	require.NoError(r.t, err)
}

func (r *rig) decide(request usher.Request) usher.Decision {
	r.t.Helper()
	decision, err := r.Check(r.ctx, request)
	r.must(err)
	return decision
}

func (r *rig) allowed(subject string) bool {
	r.t.Helper()
	return r.decide(update(subject)).Allowed
}

// call is something that runs on a goroutine of its own.
type call struct {
	done    chan struct{}
	allowed bool
	err     error
}

// start runs fn until it has returned or is blocked.
func start(fn func() error) *call {
	return startCall(func(c *call) { c.err = fn() })
}

func startCall(fn func(*call)) *call {
	c := &call{done: make(chan struct{})}
	go func() { defer close(c.done); fn(c) }()
	synctest.Wait()
	return c
}

func (r *rig) startCheck(ctx context.Context, subject string) *call {
	return startCall(func(c *call) {
		var decision usher.Decision
		decision, c.err = r.Check(ctx, update(subject))
		c.allowed = decision.Allowed
	})
}

func (c *call) finished() bool {
	synctest.Wait()
	select {
	case <-c.done:
		return true
	default:
		return false
	}
}

// result requires that the call has succeeded by now, and returns whether it allowed.
func (c *call) result(t *testing.T) bool {
	t.Helper()
	require.True(t, c.finished(), "the call is still waiting")
	require.NoError(t, c.err)
	return c.allowed
}

// failure requires that the call has failed by now.
func (c *call) failure(t *testing.T) error {
	t.Helper()
	require.True(t, c.finished(), "the call is still waiting")
	require.Error(t, c.err)
	require.False(t, c.allowed)
	return c.err
}
