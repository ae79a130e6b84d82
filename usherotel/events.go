package usherotel

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"

	"github.com/usher-authz/usher"
)

func (t *Telemetry) addWait(span trace.Span, took time.Duration) {
	span.AddEvent("usher.wait", trace.WithAttributes(attribute.Float64("usher.wait.duration", took.Seconds())), trace.WithAttributes(t.engine...))
}

func (t *Telemetry) addDecision(span trace.Span, result result, request *usher.Request, decision *usher.Decision, err error) {
	attrs := append(make([]attribute.KeyValue, 0, 18),
		attribute.Bool("usher.allowed", decision.Allowed), text("usher.result", result.String()),
		text("usher.action", request.Action), text("usher.resource.type", request.Resource.Type),
		text("usher.policy", decision.Policy), text("usher.rule", decision.Rule),
		text("usher.unknown", decision.Unknown), text("usher.cause", decision.Cause.String()), text("error.type", kindOf(err)))
	if t.ids {
		subject := request.Subject
		if subject == "" && request.As != nil {
			subject = request.As.ID
		}
		attrs = append(attrs, text("usher.subject", subject), text("usher.resource.id", request.Resource.ID), text("usher.scope", request.Scope))
	}
	if t.attributes {
		attrs = append(attrs, text("usher.found", decision.Found), // it may be a key from the request or the subject
			text("usher.resource.attributes", asJSON(request.Resource.Attributes)), text("usher.environment", asJSON(request.Environment)))
	}
	if err != nil && t.ids && t.attributes {
		attrs = append(attrs, text("usher.error", err.Error()))
	}
	attrs = slices.DeleteFunc(append(attrs, t.engine...), func(kv attribute.KeyValue) bool {
		return kv.Value.Type() == attribute.STRING && kv.Value.AsString() == ""
	})
	span.AddEvent("usher.decision", trace.WithAttributes(attrs...))
}

// text mends what is not UTF-8, for which an OTLP exporter would drop the whole batch of spans.
func text(key attribute.Key, value string) attribute.KeyValue {
	return key.String(strings.ToValidUTF8(value, "\uFFFD"))
}

// kindOf tells what went wrong without the error's text, which may name the subject or quote a value.
func kindOf(err error) string {
	switch {
	case err == nil:
		return ""
	case errors.Is(err, usher.ErrClosed):
		return "closed"
	case errors.Is(err, context.Canceled):
		return "canceled"
	case errors.Is(err, context.DeadlineExceeded):
		return "timeout"
	case errors.Is(err, usher.ErrInvalid):
		return "invalid"
	}
	return "store"
}

func asJSON(values usher.Attributes) string {
	if len(values) == 0 {
		return ""
	}
	data, err := json.Marshal(values)
	if err != nil {
		return "not recorded: " + err.Error()
	}
	return string(data)
}
