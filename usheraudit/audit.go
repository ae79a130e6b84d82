// Package usheraudit writes an engine's decisions and committed changes to a [slog.Logger].
//
//	engine, err := usher.New(store, usher.WithHooks(usheraudit.Hooks(logger)))
//
// Each record is logged with the caller's context, so that a handler can add a request ID or who made a change.
// The caller waits for the handler, and as everywhere in slog, a handler's error is dropped.
package usheraudit

import (
	"cmp"
	"context"
	"encoding/json"
	"log/slog"
	"slices"

	"github.com/usher-authz/usher"
)

// Option sets what is logged.
type Option func(*log)

// WithDenialsOnly leaves out the decisions that allow. Failed checks deny, so they stay, and so do changes.
func WithDenialsOnly() Option { return func(l *log) { l.denialsOnly = true } }

// WithAttributes adds each request's resource attributes and environment, which may be personal data.
func WithAttributes() Option { return func(l *log) { l.attributes = true } }

type log struct {
	logger                  *slog.Logger
	denialsOnly, attributes bool
}

// Hooks returns the hooks that write the log. A nil logger is [slog.Default].
//
// The messages are "usher decision" and "usher change", at level Info; a check that failed is at Warn.
func Hooks(logger *slog.Logger, options ...Option) usher.Hooks {
	l := &log{logger: cmp.Or(logger, slog.Default())}
	for _, option := range options {
		option(l)
	}
	return usher.Hooks{OnDecision: l.decision, OnChange: l.change}
}

func (l *log) decision(ctx context.Context, request usher.Request, decision usher.Decision, err error) {
	level, reason := slog.LevelInfo, decision.Reason.String()
	if err != nil {
		level, reason = slog.LevelWarn, "error"
	}
	if l.denialsOnly && decision.Allowed || !l.logger.Enabled(ctx, level) {
		return
	}
	attrs := append(make([]slog.Attr, 0, 18), slog.Bool("allowed", decision.Allowed))
	attrs = appendText(attrs, [][2]string{
		{"subject", request.Subject}, {"action", request.Action}, {"resourceType", request.Resource.Type},
		{"resourceId", request.Resource.ID}, {"scope", request.Scope},
	})
	attrs = appendList(attrs, "resourceScopes", request.Resource.Scopes)
	if request.As == nil {
		attrs = appendList(attrs, "groups", request.Groups)
	} else { // its groups are in no store, so only the log can tell of them later
		attrs = append(appendList(attrs, "groups", request.As.Groups, request.Groups), slog.Bool("brought", true))
	}
	attrs = appendText(attrs, [][2]string{
		{"reason", reason}, {"policy", decision.Policy}, {"rule", decision.Rule},
		{"unknown", decision.Unknown}, {"cause", decision.Cause.String()}, {"found", decision.Found},
	})
	if err != nil {
		attrs = append(attrs, slog.String("error", err.Error()))
	}
	if l.attributes {
		attrs = appendValues(attrs, "attributes", request.Resource.Attributes)
		attrs = appendValues(attrs, "environment", request.Environment)
	}
	l.logger.LogAttrs(ctx, level, "usher decision", attrs...)
}

func (l *log) change(ctx context.Context, change usher.Change) {
	attrs := appendText(nil, [][2]string{
		{"kind", string(change.Kind)}, {"policy", change.Policy}, {"subject", change.Subject}, {"group", change.Group},
		{"role", change.Role}, {"scope", change.Scope},
	})
	if !change.Until.IsZero() {
		attrs = append(attrs, slog.Time("until", change.Until))
	}
	l.logger.LogAttrs(ctx, slog.LevelInfo, "usher change", attrs...)
}

func appendText(attrs []slog.Attr, pairs [][2]string) []slog.Attr {
	for _, pair := range pairs {
		if pair[1] != "" {
			attrs = append(attrs, slog.String(pair[0], pair[1]))
		}
	}
	return attrs
}

// appendList joins the lists in a copy, since a handler may keep the record after the caller has changed them.
func appendList(attrs []slog.Attr, key string, lists ...[]string) []slog.Attr {
	if items := slices.Concat(lists...); len(items) > 0 {
		return append(attrs, slog.Any(key, items))
	}
	return attrs
}

// appendValues encodes at once, since a handler may keep the record after the caller has changed its map.
func appendValues(attrs []slog.Attr, key string, values usher.Attributes) []slog.Attr {
	if len(values) == 0 {
		return attrs
	}
	data, err := json.Marshal(values)
	if err != nil {
		return append(attrs, slog.String(key, "not logged: "+err.Error()))
	}
	return append(attrs, slog.Any(key, json.RawMessage(data)))
}
