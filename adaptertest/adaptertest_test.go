package adaptertest

import (
	"context"
	"iter"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

func TestMemoryAdapterConforms(t *testing.T) {
	Run(t, func(*testing.T) usher.Adapter { return usher.NewMemoryAdapter() })
}

func TestAdapterWithoutOptionalInterfacesConforms(t *testing.T) {
	Run(t, func(*testing.T) usher.Adapter { return struct{ usher.Adapter }{usher.NewMemoryAdapter()} })
}

type reader interface {
	ListPolicies(context.Context) ([]usher.Policy, error)
	ListRoles(context.Context) ([]usher.Role, error)
	GetSubject(context.Context, string) (usher.Subject, error)
}

func TestReadOnlyAdapterConforms(t *testing.T) {
	RunReadOnly(t, func(t *testing.T, contents usher.Document) usher.Adapter {
		store := usher.NewMemoryAdapter()
		(&kit{t, t.Context(), store, false}).save(contents)
		return struct {
			usher.ReadOnly
			reader
		}{reader: store}
	})
}

// faulty is a memory adapter with one of the faults that real stores have.
type faulty struct {
	*usher.MemoryAdapter
	fault string
}

func (f faulty) GetSubject(ctx context.Context, id string) (usher.Subject, error) {
	switch f.fault {
	case "ignores case":
		id = strings.ToLower(id)
	case "ignores trailing space":
		id = strings.TrimRight(id, " ")
	}
	s, err := f.MemoryAdapter.GetSubject(ctx, id)
	if n, ok := s.Attributes["odd"].(int64); ok && f.fault == "rounds integers" {
		s.Attributes["odd"] = float64(n)
	}
	if f.fault == "truncates times" {
		for i := range s.Assignments {
			s.Assignments[i].Until = s.Assignments[i].Until.Truncate(1000)
		}
	}
	return s, err
}

func (f faulty) RevokeRole(ctx context.Context, id string, a usher.Assignment) error {
	if err := f.MemoryAdapter.RevokeRole(ctx, id, a); f.fault != "hides a missed revoke" {
		return err
	}
	return ctx.Err()
}

func (f faulty) SetAttributes(ctx context.Context, id string, attributes usher.Attributes) error {
	if f.fault == "replaces attributes" {
		return f.SaveSubject(ctx, usher.Subject{ID: id, Attributes: attributes})
	}
	return f.MemoryAdapter.SetAttributes(ctx, id, attributes)
}

func (f faulty) Transact(ctx context.Context, fn func(usher.Adapter) error) error {
	if f.fault == "never rolls back" {
		return fn(f)
	}
	return f.MemoryAdapter.Transact(ctx, fn)
}

func (f faulty) ListSubjects(ctx context.Context) iter.Seq2[usher.Subject, error] {
	return func(yield func(usher.Subject, error) bool) {
		n := 0
		for s, err := range f.MemoryAdapter.ListSubjects(ctx) {
			if n++; n > 1000 && f.fault == "lists one page" || !yield(s, err) {
				return
			}
		}
	}
}

func (f faulty) Changes(ctx context.Context, since usher.Revision) ([]usher.Event, usher.Revision, error) {
	events, now, err := f.MemoryAdapter.Changes(ctx, since)
	if f.fault == "tells only the last change" && len(events) > 1 {
		events = events[len(events)-1:]
	}
	if f.fault == "trusts any revision" && since > now {
		events = nil
	}
	return events, now, err
}

type recorder struct{ failed, skipped atomic.Bool }

func (*recorder) Helper()                 {}
func (r *recorder) Errorf(string, ...any) { r.failed.Store(true) }
func (r *recorder) Fatalf(string, ...any) { r.failed.Store(true); runtime.Goexit() }
func (r *recorder) Skipf(string, ...any)  { r.skipped.Store(true); runtime.Goexit() }

// outcome runs the named cases, or all, and returns those that did not pass.
func outcome(t *testing.T, wrap func(*usher.MemoryAdapter) usher.Adapter, names ...string) (failed, skipped []string) {
	for _, c := range casesFor(wrap(nil)) {
		if names != nil && !slices.Contains(names, c.name) {
			continue
		}
		var r recorder
		var wg sync.WaitGroup
		wg.Go(func() { c.run(&kit{&r, t.Context(), wrap(usher.NewMemoryAdapter()), false}) })
		if wg.Wait(); r.failed.Load() {
			failed = append(failed, c.name)
		} else if r.skipped.Load() {
			skipped = append(skipped, c.name)
		}
	}
	return failed, skipped
}

func TestSuiteFindsFaults(t *testing.T) {
	failing := func(fault string, names ...string) []string {
		failed, _ := outcome(t, func(m *usher.MemoryAdapter) usher.Adapter { return faulty{m, fault} }, names...)
		return failed
	}
	require.Empty(t, failing("none"))
	for fault, name := range map[string]string{
		"ignores case":               "SubjectIDsMatchByteForByte",
		"ignores trailing space":     "SubjectIDsMatchByteForByte",
		"rounds integers":            "EveryFieldSurvives",
		"truncates times":            "EveryFieldSurvives",
		"hides a missed revoke":      "RevokeRoleRemovesExactlyOneAssignment",
		"replaces attributes":        "SetAttributesMergesTopLevelKeys",
		"never rolls back":           "ErrorRollsBack",
		"tells only the last change": "FollowerMissesNoConcurrentWrite",
		"trusts any revision":        "UnknownRevisionMeansAll",
		"lists one page":             "ListSubjectsYieldsEachOnceAndSharesNothing",
	} {
		assert.Contains(t, failing(fault, name), name, "an adapter that %s", fault)
	}
}
