package usher

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/usher-authz/usher/internal/eval"
)

// Subject is who acts: a user, a service account, an API key.
type Subject struct {
	ID          string       `json:"id"`
	Assignments []Assignment `json:"assignments,omitempty"`
	Attributes  Attributes   `json:"attributes,omitempty"`
}

// Assignment gives a subject a role. A subject has at most one for each role and scope.
type Assignment struct {
	Role  string    `json:"role"`
	Scope string    `json:"scope,omitempty"` // empty is everywhere
	Until time.Time `json:"until,omitzero"`  // zero is for ever
}

func compareAssignments(a, b Assignment) int {
	return cmp.Or(strings.Compare(a.Role, b.Role), strings.Compare(a.Scope, b.Scope))
}

// resolved is a subject as the cache holds it.
type resolved struct {
	generation uint64 // of the role set that everywhere and scoped come from; 0 before the first
	everywhere []eval.Held
	scoped     map[string][]eval.Held // each list includes those of the scopes above
	timed      bool                   // an assignment ends
	attributes eval.Attributes
	assigned   []assigned // longest-lived first; kept to resolve again when the roles are reloaded
}

type assigned struct {
	role, scope string
	until       int64
}

// unresolved returns s with no role resolved yet. It shares the values of the attributes.
func unresolved(s Subject) resolved {
	r := resolved{attributes: eval.NewAttributes(s.Attributes), assigned: make([]assigned, len(s.Assignments))}
	for i, a := range s.Assignments {
		r.assigned[i] = assigned{a.Role, a.Scope, unixNanos(a.Until)}
		r.timed = r.timed || r.assigned[i].until != eval.Forever
	}
	if r.timed {
		slices.SortFunc(r.assigned, func(a, b assigned) int { return cmp.Compare(b.until, a.until) })
	}
	return r
}

// unixNanos converts an Until. UnixNano alone would wrap around outside the years 1678 to 2262.
func unixNanos(until time.Time) int64 {
	switch seconds := until.Unix(); {
	case until.IsZero(), seconds >= eval.Forever/int64(time.Second):
		return eval.Forever
	case seconds < 0:
		return 0
	}
	return until.UnixNano()
}

// resolve returns s with the roles that its assignments give it, inherited ones included.
func (s resolved) resolve(roles *roleSet) resolved {
	s.generation, s.everywhere, s.scoped = roles.generation, nil, nil
	type reach struct {
		role  int32
		scope string
	}
	seen := map[reach]bool{} // the first visit has the latest end, and a cycle ends here
	pending := make([]reach, 0, 8)
	for _, a := range s.assigned {
		if role, exists := roles.Numbers[a.role]; exists {
			pending = append(pending, reach{role, a.scope})
		}
		for len(pending) > 0 {
			at, active := pending[len(pending)-1], false
			pending = pending[:len(pending)-1]
			if at.scope, active = narrower(at.scope, roles.scopes[at.role], roles.rbac.Separator); !active || seen[at] {
				continue
			}
			seen[at] = true
			s.hold(at.scope, eval.Held{Role: at.role, Until: a.until})
			for _, parent := range roles.parents[at.role] {
				pending = append(pending, reach{parent, at.scope})
			}
		}
	}

	s.everywhere = sortHeld(s.everywhere)
	for scope, held := range s.scoped {
		for above := range eval.Above(scope, roles.rbac.Separator) {
			held = append(held, s.scoped[above]...)
		}
		s.scoped[scope] = sortHeld(held)
	}
	return s
}

// narrower returns the scope that covers just what both a and b cover, if there is one.
func narrower(a, b, separator string) (string, bool) {
	if eval.Covers(b, a, separator) {
		return a, true
	}
	return b, eval.Covers(a, b, separator)
}

func (s *resolved) hold(scope string, held eval.Held) {
	if scope == "" {
		s.everywhere = append(s.everywhere, held)
		return
	}
	if s.scoped == nil {
		s.scoped = map[string][]eval.Held{}
	}
	s.scoped[scope] = append(s.scoped[scope], held)
}

// sortHeld sorts by role, and keeps the latest end of each.
func sortHeld(held []eval.Held) []eval.Held {
	slices.SortFunc(held, func(a, b eval.Held) int {
		return cmp.Or(cmp.Compare(a.Role, b.Role), cmp.Compare(b.Until, a.Until))
	})
	return slices.CompactFunc(held, func(a, b eval.Held) bool { return a.Role == b.Role })
}

// heldIn returns the roles that s holds in a scope, beyond those that it holds everywhere.
func (s *resolved) heldIn(scope, separator string) []eval.Held {
	held := s.scoped[scope]
	if held == nil {
		for above := range eval.Above(scope, separator) {
			if nearer := s.scoped[above]; nearer != nil {
				held = nearer
			}
		}
	}
	return held
}
