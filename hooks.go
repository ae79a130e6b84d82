package usher

import (
	"context"
	"fmt"
	"log/slog"
	"runtime/debug"
	"time"
)

// Hooks observe an engine. All but OnLoad run on the caller's goroutine, with the caller's context, so they should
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
	// OnWait is called if a call had to wait for the store: for a load, for a query of what has changed, or for a write
	// to end. It is called once, with the whole time, before OnDecision, and also if the call fails. Admin, Revision
	// and WhoCan always go to the store, and do not call it.
	OnWait func(ctx context.Context, took time.Duration)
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
	onWait     []func(context.Context, time.Duration)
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
	if more.OnWait != nil {
		h.onWait = append(h.onWait, more.OnWait)
	}
}

func (h *hooks) decided(ctx context.Context, request *Request, decision *Decision, err error) {
	for i := range h.onDecision {
		h.tellOfDecision(ctx, i, request, decision, err)
	}
}

// tellOfDecision is run without the closure, which a cached check would feel.
func (h *hooks) tellOfDecision(ctx context.Context, i int, request *Request, decision *Decision, err error) {
	returned := false
	defer func() {
		if !returned {
			h.logPanic(ctx, "OnDecision", recover())
		}
	}()
	h.onDecision[i](ctx, *request, *decision, err)
	returned = true
}

func (h *hooks) changed(ctx context.Context, change Change) {
	for _, hook := range h.onChange {
		h.run(ctx, "OnChange", func() { hook(ctx, change) })
	}
}

// wait adds up the time for which one call has waited for the store.
type wait struct {
	took     time.Duration
	happened bool // a coarse clock may show no time
}

func (w *wait) add(took time.Duration) { w.took, w.happened = w.took+took, true }

func (h *hooks) waited(ctx context.Context, w *wait) {
	if w.happened {
		h.tellOfWait(ctx, w.took)
	}
}

// tellOfWait is apart so that waited is inlined.
func (h *hooks) tellOfWait(ctx context.Context, took time.Duration) {
	for _, hook := range h.onWait {
		h.run(ctx, "OnWait", func() { hook(ctx, took) })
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
	defer func() { h.logPanic(ctx, name, recover()) }()
	hook()
}

func (h *hooks) logPanic(ctx context.Context, name string, recovered any) {
	if recovered != nil {
		h.logger.ErrorContext(ctx, "usher: a hook panicked", "hook", name, "panic", recovered, "stack", string(debug.Stack()))
	}
}
