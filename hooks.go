package usher

import (
	"context"
	"fmt"
	"log/slog"
	"runtime/debug"
	"time"
)

// Hooks observe an engine. The first two run on the caller's goroutine, with the caller's context, so they should
// be quick. None runs with a lock held. A panic in one is logged and changes nothing. Any may be nil.
type Hooks struct {
	// OnDecision is called with each result of Check, CheckAs and CheckAll, but not of Explain. It must not
	// change or keep the request's maps.
	OnDecision func(ctx context.Context, request Request, decision Decision, err error)
	// OnChange is called for each write through Admin that succeeded, once the caches know of it. For a batch
	// that is after the commit.
	OnChange func(ctx context.Context, change Change)
	// OnLoad is called after each load from the adapter, which belongs to no one caller. The cache is "policies",
	// "roles" or "subjects".
	OnLoad func(cache string, took time.Duration, err error)
}

// Change describes a write through [Admin]. Only the fields that its Kind has are set.
type Change struct {
	Kind    ChangeKind `json:"kind"`
	Policy  string     `json:"policy,omitempty"`
	Role    string     `json:"role,omitempty"`
	Subject string     `json:"subject,omitempty"`
	Group   string     `json:"group,omitempty"`
	Scope   string     `json:"scope,omitempty"`
	Until   time.Time  `json:"until,omitzero"`
}

// ChangeKind tells which method of [Admin] made a change.
type ChangeKind string

// The kinds of change.
const (
	PolicySaved    ChangeKind = "save-policy"
	PolicyDeleted  ChangeKind = "delete-policy"
	RoleSaved      ChangeKind = "save-role"
	RoleDeleted    ChangeKind = "delete-role"
	RoleAssigned   ChangeKind = "assign-role"
	RoleRevoked    ChangeKind = "revoke-role"
	AttributesSet  ChangeKind = "set-attributes"
	SubjectSaved   ChangeKind = "save-subject"
	SubjectDeleted ChangeKind = "delete-subject"
	MemberAdded    ChangeKind = "add-member"
	MemberRemoved  ChangeKind = "remove-member"
)

// String describes the change, as in: assign-role subject="user-1" role="editor".
func (c Change) String() string {
	s := string(c.Kind)
	for _, part := range [...][2]string{{"policy", c.Policy}, {"subject", c.Subject}, {"group", c.Group}, {"role", c.Role}, {"scope", c.Scope}} {
		if part[1] != "" {
			s += fmt.Sprintf(" %s=%q", part[0], part[1])
		}
	}
	if !c.Until.IsZero() {
		s += " until=" + c.Until.Format(time.RFC3339)
	}
	return s
}

type hooks struct {
	onDecision []func(context.Context, Request, Decision, error)
	onChange   []func(context.Context, Change)
	onLoad     []func(string, time.Duration, error)
	logger     *slog.Logger
}

func (h *hooks) add(more Hooks) {
	if more.OnDecision != nil {
		h.onDecision = append(h.onDecision, more.OnDecision)
	}
	if more.OnChange != nil {
		h.onChange = append(h.onChange, more.OnChange)
	}
	if more.OnLoad != nil {
		h.onLoad = append(h.onLoad, more.OnLoad)
	}
}

func (h *hooks) decided(ctx context.Context, request *Request, decision Decision, err error) {
	for _, hook := range h.onDecision {
		h.run(ctx, "OnDecision", func() { hook(ctx, *request, decision, err) })
	}
}

func (h *hooks) changed(ctx context.Context, change Change) {
	for _, hook := range h.onChange {
		h.run(ctx, "OnChange", func() { hook(ctx, change) })
	}
}

// loadHook returns the OnLoad hooks as one, or nil.
func (h *hooks) loadHook() func(string, time.Duration, error) {
	if h.onLoad == nil {
		return nil
	}
	return func(cache string, took time.Duration, err error) {
		for _, hook := range h.onLoad {
			h.run(context.Background(), "OnLoad", func() { hook(cache, took, err) })
		}
	}
}

func (h *hooks) run(ctx context.Context, name string, hook func()) {
	defer func() {
		if r := recover(); r != nil {
			h.logger.ErrorContext(ctx, "usher: a hook panicked", "hook", name, "panic", r, "stack", string(debug.Stack()))
		}
	}()
	hook()
}
