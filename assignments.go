package usher

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/usher-authz/usher/internal/errs"
	"github.com/usher-authz/usher/internal/eval"
)

// Holding is an assignment with the subject or group that has it.
type Holding struct {
	Subject string    `json:"subject"`
	Role    string    `json:"role"`
	Scope   string    `json:"scope,omitempty"`
	Until   time.Time `json:"until,omitzero"`
}

func compareHoldings(a, b Holding) int {
	return cmp.Or(strings.Compare(a.Scope, b.Scope), strings.Compare(a.Subject, b.Subject), strings.Compare(a.Role, b.Role))
}

// AssignmentQuery picks assignments for [Admin.Assignments]. It has either Scopes or AnyScope.
type AssignmentQuery struct {
	Scopes   []string // exactly these, such as a document and its folders
	Below    bool     // and the scopes below them; see [WithScopeSeparator]
	AnyScope bool     // all assignments, also those that have no scope
	Role     string   // empty matches any
	After    Holding  // the last one of the page before
}

// Assignments yields who has which role, by scope, subject and role in byte order, and stops after an error. It
// includes those that have ended. A group is listed, and its members are not. It needs an [AssignmentStore].
func (a *Admin) Assignments(ctx context.Context, query AssignmentQuery) iter.Seq2[Holding, error] {
	return readEach(a, func() (iter.Seq2[Holding, error], error) {
		store, ok := a.store.(AssignmentStore)
		if !ok {
			return nil, unsupported("Assignments", "AssignmentStore", a.store)
		}
		if err := validate(func(c *checker) { c.assignmentQuery(&query) }); err != nil {
			return nil, err
		}
		ranges := []ScopeRange{{Prefix: true}}
		if !query.AnyScope {
			ranges = a.engine.scopeRanges(query.Below, query.Scopes...)
		}
		return func(yield func(Holding, error) bool) {
			for _, within := range ranges {
				if within.Scope < query.After.Scope && !within.Contains(query.After.Scope) {
					continue // it is all on earlier pages
				}
				for holding, err := range store.Assignments(ctx, within, query.Role, query.After) {
					if holding.Until = holding.Until.UTC(); !yield(holding, err) || err != nil {
						return
					}
				}
			}
		}, nil
	}, func(err error) error { return errs.Wrap(err, "reading the assignments") })
}

// scopeRanges returns, in order, ranges that do not overlap.
func (e *Engine) scopeRanges(below bool, scopes ...string) (ranges []ScopeRange) {
	var all []ScopeRange
	for _, scope := range scopes {
		all = append(all, ScopeRange{Scope: scope})
		// With a separator such as "::", nothing is below "a:", since "a:::b" is cut after "a".
		if separator := e.options.separator; below && separator != "" && eval.Covers(scope, scope+separator, separator) {
			all = append(all, ScopeRange{scope + separator, true})
		}
	}
	slices.SortFunc(all, func(a, b ScopeRange) int { return strings.Compare(a.Scope, b.Scope) })
	for _, next := range all {
		switch last := len(ranges) - 1; {
		case last < 0 || !ranges[last].Contains(next.Scope):
			ranges = append(ranges, next)
		case next.Prefix:
			ranges[last].Prefix = true
		}
	}
	return ranges
}

// RevokeScope removes every assignment in a scope and below it, as when a document or a tenant is deleted, and returns
// how many there were. It is one atomic write, and [Hooks.OnChange] hears of each assignment. Finding none is no error.
// It needs an [AssignmentStore].
func (a *Admin) RevokeScope(ctx context.Context, scope string) (int, error) {
	fault := validate(func(c *checker) { c.givenScope("scope", noIndex, scope) })
	return a.revokeAll(ctx, "RevokeScope", scope, fault, func(ctx context.Context, store AssignmentStore) ([]Holding, error) {
		return store.RevokeScopes(ctx, a.engine.scopeRanges(true, scope))
	})
}

// PurgeEnded removes the assignments that are past their Until, and returns how many there were. They allow nothing in
// any case, so this only frees their room. [Hooks.OnChange] hears of each as a revoke that has an Until. It needs an
// [AssignmentStore].
func (a *Admin) PurgeEnded(ctx context.Context) (int, error) {
	return a.revokeAll(ctx, "PurgeEnded", "", nil, func(ctx context.Context, store AssignmentStore) ([]Holding, error) {
		return store.PurgeEnded(ctx, time.Now().UTC())
	})
}

// revokeAll runs a write that finds the assignments to remove by itself. Without a scope, they are those that ended.
func (a *Admin) revokeAll(ctx context.Context, call, scope string, fault error, revoke func(context.Context, AssignmentStore) ([]Holding, error)) (int, error) {
	store, ok := a.store.(AssignmentStore)
	if !ok {
		fault = unsupported(call, "AssignmentStore", a.store)
	}
	holders := new(affected)
	err := a.do(ctx, write{
		affected: holders,
		validate: func() error { return fault },
		store: func() error {
			return holders.find(ctx, func(ctx context.Context) error {
				removed, err := revoke(ctx, store)
				slices.SortFunc(removed, compareHoldings)
				for _, h := range removed {
					if scope != "" {
						h.Until = time.Time{}
					}
					holders.revoked = append(holders.revoked, Change{Kind: RoleRevoked, Subject: h.Subject, Role: h.Role, Scope: h.Scope, Until: h.Until.UTC()})
				}
				if scope == "" {
					return errs.Wrap(err, "purging ended assignments")
				}
				return errs.Wrap(err, "revoking scope %q", scope)
			})
		},
	})
	if err != nil {
		return 0, err
	}
	return len(holders.revoked), nil
}
