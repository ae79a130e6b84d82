package cluster

import (
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

// newEngine has a TTL that no test outlasts, so only the mechanism under test can make it see a change.
func newEngine(t testing.TB, store usher.Adapter, options ...usher.Option) *usher.Engine {
	t.Helper()
	engine, err := usher.New(store, append(options, usher.WithCacheTTL(time.Hour), usher.WithLogger(slog.New(slog.DiscardHandler)))...)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, engine.Close()) })
	return engine
}

var onDemand = usher.WithRolesOnDemand(100)

// inBothModes returns an engine that loads all roles, and one that loads them on demand. Side by side, they share the
// database and the waiting, which take most of a test's time.
func inBothModes(t testing.TB, store usher.Adapter, options ...usher.Option) []*usher.Engine {
	t.Helper()
	return []*usher.Engine{newEngine(t, store, options...), newEngine(t, store, append(options, onDemand)...)}
}

var asEditor = usher.Assignment{Role: "editor"}

// seed makes u an editor.
func seed[A usher.Adapter](t testing.TB, store A) A {
	t.Helper()
	require.NoError(t, store.SaveRole(t.Context(), usher.Role{ID: "editor", Permissions: []usher.Permission{{Action: "update", Resource: "post"}}}))
	require.NoError(t, store.AssignRole(t.Context(), "u", asEditor))
	return store
}

func update(subject string) usher.Request {
	return usher.Request{Subject: subject, Action: "update", Resource: usher.Resource{Type: "post"}}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	require.Eventually(t, holds, 30*time.Second, 2*time.Millisecond, what)
}

// converges waits until each engine gives that answer for u.
func converges(t testing.TB, want bool, engines ...*usher.Engine) {
	t.Helper()
	for _, engine := range engines {
		eventually(t, "the engine stays stale", func() bool {
			decision, err := engine.Check(t.Context(), update("u"))
			return err == nil && decision.Allowed == want
		})
	}
}
