package decide

import (
	"cmp"
	"slices"
	"time"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/graph"
	"github.com/usher-authz/usher/internal/strmap"
)

// Subject is a subject's attributes and assignments and, once it is resolved, the roles that those give it. What every
// check reads comes first, to share a cache line.
type Subject struct {
	generation uint64 // of the Roles that it was resolved with; 0 before that
	timed      bool
	count      uint8
	more       *moreRoles
	few        [3]eval.Held // the first count are the roles that it holds everywhere, unless there are more
	attributes eval.Attributes
	assigned   []Assignment // longest-lived first; kept to resolve again when the roles are reloaded
}

// moreRoles is the roles of a subject that holds many, or some in a scope.
type moreRoles struct {
	everywhere []eval.Held
	scoped     strmap.Map[[]eval.Held] // each list includes those of the scopes above
}

// Assignment gives a subject a role in a scope, for some time.
type Assignment struct {
	role, scope string
	until       int64 // Unix nanoseconds
}

// NewAssignment returns an assignment. An empty scope is everywhere, and a zero time for ever.
func NewAssignment(role, scope string, until time.Time) Assignment {
	// UnixNano alone would wrap around outside the years 1678 to 2262.
	switch seconds := until.Unix(); {
	case until.IsZero(), seconds >= eval.Forever/int64(time.Second):
		return Assignment{role, scope, eval.Forever}
	case seconds < 0:
		return Assignment{role, scope, 0}
	}
	return Assignment{role, scope, until.UnixNano()}
}

// NewSubject returns a subject that is not resolved yet. It keeps the slice, and the values of the attributes.
func NewSubject(assignments []Assignment, attributes map[string]any) Subject {
	timed := slices.ContainsFunc(assignments, func(a Assignment) bool { return a.until != eval.Forever })
	if timed {
		slices.SortFunc(assignments, func(a, b Assignment) int { return cmp.Compare(b.until, a.until) })
	}
	return Subject{timed: timed, attributes: eval.NewAttributes(attributes), assigned: assignments}
}

// Timed reports whether one of the assignments ends, so that a check needs the time.
func (s *Subject) Timed() bool { return s.timed }

// ResolvedWith reports whether the subject can be checked against these roles.
func (s *Subject) ResolvedWith(roles *Roles) bool { return s.generation == roles.generation }

// Clone returns a copy that can be resolved again while others read s.
func (s *Subject) Clone() Subject {
	clone := *s
	clone.assigned = slices.Clone(s.assigned)
	return clone
}

// Resolve works out the roles that the assignments give the subject, inherited ones included.
func (s *Subject) Resolve(roles *Roles) {
	s.generation, s.count, s.more = roles.generation, 0, nil
	type reached struct {
		role  int32
		scope string
	}
	var walk graph.Walk[reached] // the first visit has the latest end
	reach := func(role int32, scope string) {
		if scope, active := narrower(scope, roles.scopes[role], roles.RBAC.separator); active {
			walk.Add(reached{role, scope})
		}
	}
	for i, a := range s.assigned {
		if role, exists := roles.Numbers[a.role]; exists {
			s.assigned[i].role = roles.IDs[role] // one copy serves all
			reach(role, a.scope)
		}
		for at, ok := walk.Next(); ok; at, ok = walk.Next() {
			s.hold(at.scope, eval.Held{Role: at.role, Until: a.until})
			for _, parent := range roles.parents[at.role] {
				reach(parent, at.scope)
			}
		}
	}

	if sortHeld(s.few[:s.count]); s.more == nil {
		return
	}
	s.more.everywhere = sortHeld(append(s.more.everywhere, s.few[:s.count]...))
	for scope, held := range s.more.scoped.All {
		for above := range eval.Above(scope, roles.RBAC.separator) {
			if wider := s.more.scoped.Get(above); wider != nil {
				*held = append(*held, *wider...)
			}
		}
		*held = sortHeld(*held)
	}
}

// Fill gives the input the subject's attributes, and the roles that it holds in the input's scope. It must be resolved
// with those roles.
func (s *Subject) Fill(in *eval.Input, roles *Roles) {
	in.Attributes, in.Roles, in.Held[0] = s.attributes, &roles.Roles, s.few[:s.count]
	if more := s.more; more != nil {
		in.Held[0], in.Held[1] = more.everywhere, more.in(in.Scope, roles.RBAC.separator)
	}
}

// narrower returns the scope that covers just what both a and b cover, if there is one.
func narrower(a, b, separator string) (string, bool) {
	if eval.Covers(b, a, separator) {
		return a, true
	}
	return b, eval.Covers(a, b, separator)
}

func (s *Subject) hold(scope string, held eval.Held) {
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
