package usherotel_test

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/usherotel"
)

// store takes 5 ms for a subject, and fails for one.
type store struct{ *usher.MemoryAdapter }

func (s store) GetSubject(ctx context.Context, id string) (usher.Subject, error) {
	if time.Sleep(5 * time.Millisecond); id == "private-broken" {
		return usher.Subject{}, errors.New("the row holds private-value")
	}
	return s.MemoryAdapter.GetSubject(ctx, id)
}

// newEngine lets "private-ana" read posts. Nobody may burn one unless its owner's team is known to be another than "eng".
func newEngine(t testing.TB, hooks usher.Hooks) *usher.Engine {
	engine, err := usher.New(store{usher.NewMemoryAdapter()}, usher.WithHooks(hooks), usher.WithLogger(slog.New(slog.DiscardHandler)))
	require.NoError(t, err)
	t.Cleanup(func() { _ = engine.Close() })
	document, err := usher.ParseDocument([]byte(`{
		"roles": [{"id": "viewer", "permissions": [{"action": "read", "resource": "post"}]}],
		"policies": [{"id": "fire", "rules": [{"id": "eng", "effect": "deny", "actions": ["burn"], "resources": ["post"],
			"conditions": {"field": "resource.attributes.owner.team", "operator": "eq", "value": "eng"}}]}],
		"subjects": [{"id": "private-ana", "assignments": [{"role": "viewer"}]}]}`))
	require.NoError(t, err)
	require.NoError(t, engine.Admin().Apply(t.Context(), document))
	return engine
}

func newTelemetry(t testing.TB, options ...usherotel.Option) *usherotel.Telemetry {
	telemetry, err := usherotel.New(options...)
	require.NoError(t, err)
	return telemetry
}

func request(subject, action string) usher.Request {
	return usher.Request{Subject: subject, Action: action, Resource: usher.Resource{Type: "post"}}
}

// unsampled returns a context with a span that the SDK has chosen not to sample.
func unsampled(t testing.TB) context.Context {
	ctx, span := sdktrace.NewTracerProvider(sdktrace.WithSampler(sdktrace.NeverSample())).Tracer("test").Start(t.Context(), "call")
	require.True(t, span.SpanContext().IsValid())
	return ctx
}
