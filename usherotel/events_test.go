package usherotel_test

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/codes"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/usherotel"
)

// event has an event's attributes, and its name under "".
type event = map[string]any

// traced runs a call in a span, on a fake clock, and returns the events that were exported with it.
func traced(t *testing.T, call func(context.Context, *usher.Engine), options ...usherotel.Option) (events []event) {
	synctest.Test(t, func(t *testing.T) {
		exporter := tracetest.NewInMemoryExporter()
		ctx, span := sdktrace.NewTracerProvider(sdktrace.WithSyncer(exporter)).Tracer("test").Start(t.Context(), "call")
		call(ctx, newEngine(t, newTelemetry(t, options...).Hooks()))
		span.End()
		time.Sleep(time.Second) // for a load that its caller has left

		spans := exporter.GetSpans()
		require.Len(t, spans, 1)
		assert.Equal(t, codes.Unset, spans[0].Status.Code, "the status is the caller's to set")
		for _, exported := range spans[0].Events {
			e := event{"": exported.Name}
			for _, kv := range exported.Attributes {
				e[string(kv.Key)] = kv.Value.AsInterface()
			}
			events = append(events, e)
		}
	})
	return events
}

func checks(requests ...usher.Request) func(context.Context, *usher.Engine) {
	return func(ctx context.Context, engine *usher.Engine) {
		for _, r := range requests {
			_, _ = engine.Check(ctx, r)
		}
	}
}

func decided(action, result string, more event) event {
	e := event{"": "usher.decision", "usher.allowed": result == "allowed", "usher.result": result, "usher.action": action, "usher.resource.type": "post"}
	maps.Copy(e, more)
	return e
}

func TestTheSpanHasEachDecisionAndEachWait(t *testing.T) {
	waited := event{"": "usher.wait", "usher.wait.duration": 0.005}
	assert.Equal(t, []event{
		waited,
		decided("read", "allowed", event{"usher.policy": "rbac", "usher.rule": "viewer"}),
		decided("edit\uFFFD", "nothing-allowed", nil),
		decided("burn", "denied-by-rule", event{"usher.policy": "fire", "usher.rule": "eng", "usher.unknown": "resource.attributes.owner.team", "usher.cause": "missing"}),
		waited,
		decided("read", "error", event{"error.type": "store"}),
	}, traced(t, checks(request("private-ana", "read"), request("private-ana", "edit\xff"), request("private-ana", "burn"), request("private-broken", "read"))))
}

func TestAnErrorIsRecordedByItsKind(t *testing.T) {
	var kinds []any
	for _, e := range traced(t, func(ctx context.Context, engine *usher.Engine) {
		brief, cancel := context.WithTimeout(ctx, time.Millisecond)
		defer cancel()
		checks(request("", "read"), request("ben", "read"))(brief, engine)
		ended, cancel := context.WithCancel(ctx)
		cancel()
		checks(request("eve", "read"))(ended, engine)
		_ = engine.Close()
		checks(request("eve", "read"))(ctx, engine)
	}, usherotel.WithEngineName("main")) {
		if assert.Equal(t, "main", e["usher.engine"]); e[""] == "usher.decision" {
			kinds = append(kinds, e["error.type"])
		}
	}
	assert.Equal(t, []any{"invalid", "timeout", "canceled", "closed"}, kinds)
}

func TestIDsAndValuesAreRecordedOnlyIfAskedFor(t *testing.T) {
	full := usher.Request{
		As: &usher.Subject{ID: "private-eve", Attributes: usher.Attributes{"pay": "never"}}, Groups: []string{"group:never"},
		Action: "burn", Scope: "private-tenant", Environment: usher.Attributes{"ip": "private-ip"},
		Resource: usher.Resource{Type: "post", ID: "private-post", Attributes: usher.Attributes{"owner.team": "private-team"}},
	}
	ids := []string{"usher.subject:private-eve", "usher.subject:private-broken", "usher.resource.id:private-post", "usher.scope:private-tenant"}
	values := []string{`usher.resource.attributes:{"owner.team":"private-team"}`, `usher.environment:{"ip":"private-ip"}`, "usher.found:owner.team"}
	errorText := []string{"usher.error:", "private-value"}
	withIDs, withValues := usherotel.WithIDs(), usherotel.WithAttributes()

	for _, c := range []struct {
		options      []usherotel.Option
		there, never [][]string
	}{
		{nil, nil, [][]string{{"private", "usher.found"}}},
		{[]usherotel.Option{withIDs}, [][]string{ids}, [][]string{values, errorText}},
		{[]usherotel.Option{withValues}, [][]string{values}, [][]string{ids, errorText, {"private-broken"}}},
		{[]usherotel.Option{withIDs, withValues}, [][]string{ids, values, errorText}, [][]string{{"never"}}},
	} {
		recorded := fmt.Sprint(traced(t, checks(full, request("private-broken", "read")), c.options...))
		for _, text := range slices.Concat(c.there...) {
			assert.Contains(t, recorded, text)
		}
		for _, text := range slices.Concat(c.never...) {
			assert.NotContains(t, recorded, text)
		}
	}
}

func TestACachedCheckAllocatesNothingOnASpanThatIsNotSampled(t *testing.T) {
	engine, ctx := newEngine(t, newTelemetry(t, usherotel.WithIDs(), usherotel.WithAttributes()).Hooks()), unsampled(t)
	for action, allowed := range map[string]bool{"read": true, "edit": false} {
		var decision usher.Decision
		assert.Zero(t, testing.AllocsPerRun(100, func() { decision, _ = engine.Check(ctx, request("private-ana", action)) }))
		assert.Equal(t, allowed, decision.Allowed)
	}
}
