package usher

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/strmap"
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

// resolved is a subject as the cache holds it. What every check reads comes first, to share a cache line.
type resolved struct {
	generation uint64 // of the role set that the held roles come from; 0 before the first
	timed      bool   // an assignment ends
	count      uint8
	more       *moreRoles
	few        [3]eval.Held // the first count are the roles that it holds everywhere, unless there are more
	attributes eval.Attributes
	assigned   []assigned // longest-lived first; kept to resolve again when the roles are reloaded
}

// moreRoles is the roles of a subject that holds many, or some in a scope.
type moreRoles struct {
	everywhere []eval.Held
	scoped     strmap.Map[[]eval.Held] // each list includes those of the scopes above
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

// fromStore checks what an adapter returned for id, and returns it unresolved, sharing nothing with it.
func fromStore(id string, stored Subject) (resolved, error) {
	var c checker
	c.assignedScopes(stored)
	if stored.ID != "" && stored.ID != id {
		c.fail("id", "the adapter returned it for %q: IDs must match byte for byte", id)
	}
	stored.Attributes = c.attributes("attributes", stored.Attributes, dropNil)
	return unresolved(stored), c.err()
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

// resolve sets the roles that the assignments give s, inherited ones included.
func (s *resolved) resolve(roles *roleSet) {
	s.generation, s.count, s.more = roles.generation, 0, nil
	type reach struct {
		role  int32
		scope string
	}
	seen := map[reach]bool{} // the first visit has the latest end, and a cycle ends here
	pending := make([]reach, 0, 8)
	for i, a := range s.assigned {
		if role, exists := roles.Numbers[a.role]; exists {
			pending, s.assigned[i].role = append(pending, reach{role, a.scope}), roles.IDs[role] // one copy serves all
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

	if sortHeld(s.few[:s.count]); s.more == nil {
		return
	}
	s.more.everywhere = sortHeld(append(s.more.everywhere, s.few[:s.count]...))
	for scope, held := range s.more.scoped.All {
		for above := range eval.Above(scope, roles.rbac.Separator) {
			if wider := s.more.scoped.Get(above); wider != nil {
				*held = append(*held, *wider...)
			}
		}
		*held = sortHeld(*held)
	}
}

// narrower returns the scope that covers just what both a and b cover, if there is one.
func narrower(a, b, separator string) (string, bool) {
	if eval.Covers(b, a, separator) {
		return a, true
	}
	return b, eval.Covers(a, b, separator)
}

func (s *resolved) hold(scope string, held eval.Held) {
	if scope == "" && int(s.count) < len(s.few) {
		s.few[s.count] = held
		s.count++
		return
	}
	if s.more == nil {
		s.more = new(moreRoles)
	}
	list := &s.more.everywhere
	if scope != "" {
		list = s.more.scoped.At(scope)
	}
	*list = append(*list, held)
}

// sortHeld sorts by role, and keeps the latest end of each.
func sortHeld(held []eval.Held) []eval.Held {
	slices.SortFunc(held, func(a, b eval.Held) int {
		return cmp.Or(cmp.Compare(a.Role, b.Role), cmp.Compare(b.Until, a.Until))
	})
	return slices.CompactFunc(held, func(a, b eval.Held) bool { return a.Role == b.Role })
}

// in returns the roles that are held in a scope, beyond those that are held everywhere.
func (m *moreRoles) in(scope, separator string) (held []eval.Held) {
	if exact := m.scoped.Get(scope); exact != nil {
		return *exact
	}
	for above := range eval.Above(scope, separator) {
		if nearer := m.scoped.Get(above); nearer != nil {
			held = *nearer
		}
	}
	return held
}
