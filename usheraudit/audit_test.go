package usheraudit_test

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/usheraudit"
)

type actorKey struct{}

// withActor adds what it finds in the context, and panics if told to.
type withActor struct{ slog.Handler }

func (h withActor) Handle(ctx context.Context, record slog.Record) error {
	if actor, _ := ctx.Value(actorKey{}).(string); actor == "panic" {
		panic("in the handler")
	} else if actor != "" {
		record.Add("actor", actor)
	}
	record.Time = time.Time{}
	return h.Handler.Handle(ctx, record)
}

// audited returns an engine on which ana may read posts, and a function that takes the lines logged so far.
func audited(t *testing.T, options ...usheraudit.Option) (*usher.Engine, func() []string) {
	var out strings.Builder
	hooks := usheraudit.Hooks(slog.New(withActor{slog.NewJSONHandler(&out, nil)}), options...)
	engine, err := usher.New(usher.NewMemoryAdapter(), usher.WithHooks(hooks), usher.WithLogger(slog.New(slog.DiscardHandler)))
	require.NoError(t, err)
	require.NoError(t, engine.Admin().Apply(t.Context(), usher.Document{
		Roles:    []usher.Role{{ID: "viewer", Permissions: []usher.Permission{{Action: "read", Resource: "post"}}}},
		Subjects: []usher.Subject{{ID: "ana", Assignments: []usher.Assignment{{Role: "viewer"}}}},
	}))
	out.Reset()
	return engine, func() []string {
		defer out.Reset()
		return strings.FieldsFunc(out.String(), func(r rune) bool { return r == '\n' })
	}
}

func request(action string) usher.Request {
	return usher.Request{
		Subject: "ana", Action: action, Scope: "acme", Environment: usher.Attributes{"ip": "192.0.2.1"},
		Resource: usher.Resource{Type: "post", ID: "1", Attributes: usher.Attributes{"salary": 9007199254740993}},
	}
}

func TestDecisionsAreLoggedWithTheContextAndWithoutValues(t *testing.T) {
	const (
		about   = `"resourceType":"post","resourceId":"1","scope":"acme",`
		allowed = `{"level":"INFO","msg":"usher decision","allowed":true,"subject":"ana","action":"read",` + about + `"reason":"allowed","policy":"rbac","rule":"viewer","actor":"x"}`
		denied  = `{"level":"INFO","msg":"usher decision","allowed":false,"subject":"ana","action":"edit",` + about + `"reason":"nothing-allowed","actor":"x"}`
		failed  = `{"level":"WARN","msg":"usher decision","allowed":false,"subject":"ana",` + about + `"reason":"error","error":"usher: invalid request: the action is missing","actor":"x"}`
	)
	for _, c := range []struct {
		options []usheraudit.Option
		want    []string
	}{{nil, []string{allowed, denied, failed}}, {[]usheraudit.Option{usheraudit.WithDenialsOnly()}, []string{denied, failed}}} {
		engine, lines := audited(t, c.options...)
		for _, action := range []string{"read", "edit", ""} {
			_, _ = engine.Check(context.WithValue(t.Context(), actorKey{}, "x"), request(action))
		}
		assert.Equal(t, c.want, lines())
	}
}

func TestValuesAreLoggedOnRequest(t *testing.T) {
	engine, lines := audited(t, usheraudit.WithAttributes())
	r := request("read")
	_, _ = engine.Check(t.Context(), r)
	assert.Contains(t, lines()[0], `"attributes":{"salary":9007199254740993},"environment":{"ip":"192.0.2.1"}`)
	r.Environment["load"] = math.NaN()
	_, _ = engine.Check(t.Context(), r)
	assert.Contains(t, lines()[0], `"environment":"not logged: `)
}

func TestOnlyCommittedChangesAreLogged(t *testing.T) {
	engine, lines := audited(t, usheraudit.WithDenialsOnly(), usheraudit.WithAttributes())
	for _, outcome := range []error{errors.New("roll back"), nil} {
		err := engine.Admin().Batch(context.WithValue(t.Context(), actorKey{}, "root"), func(ctx context.Context, tx *usher.Admin) error {
			require.NoError(t, tx.AssignRole(ctx, "ben", "viewer", usher.InScope("acme"), usher.Until(time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC))))
			require.NoError(t, tx.SetAttributes(ctx, "ben", usher.Attributes{"salary": 1}))
			return outcome
		})
		require.ErrorIs(t, err, outcome)
	}
	assert.Equal(t, []string{
		`{"level":"INFO","msg":"usher change","kind":"assign-role","subject":"ben","role":"viewer","scope":"acme","until":"2200-01-01T00:00:00Z","actor":"root"}`,
		`{"level":"INFO","msg":"usher change","kind":"set-attributes","subject":"ben","actor":"root"}`,
	}, lines())
}

func TestAPanicInTheHandlerChangesNoDecision(t *testing.T) {
	engine, _ := audited(t)
	for action, want := range map[string]bool{"read": true, "edit": false} {
		decision, err := engine.Check(context.WithValue(t.Context(), actorKey{}, "panic"), request(action))
		require.NoError(t, err)
		assert.Equal(t, want, decision.Allowed)
	}
}
