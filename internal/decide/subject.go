package decide

import (
	"cmp"
	"slices"
	"time"
	"unique"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/graph"
	"github.com/usher-authz/usher/internal/strmap"
)

// Subject is the attributes, assignments and groups of a subject or a group and, once it is resolved, the roles that
// those assignments give it. What every check reads comes first, to share a cache line.
//
// The roles are kept in two forms. [Reach] works with those that are assigned, and adds what they inherit at each check.
// That serves every request. But most have one scope and no group, and for those a subject has ready lists of all that
// is active, unless they would take too much memory.
type Subject struct {
	generation        uint64 // of the Roles that it was resolved with; 0 before that
	timed             bool
	ready             bool
	everywhere        bool  // more has assignments without a scope
	count, groupCount uint8 // the latter stops at two
	more              *moreRoles
	// Following groups is mostly waiting for memory, and these two spare most visits to more.
	oneGroup   [1]unique.Handle[GroupID] // one copy of an ID serves all members
	sieve      strmap.Sieve              // of the scopes in more
	few        [3]eval.Held              // unless there is more, the first count are all the roles that it holds, and none has a scope
	attributes eval.Attributes
	assigned   []Assignment // longest-lived first; kept to resolve again when the roles are reloaded
}

// moreRoles is the rest of a subject that has many roles, or some in a scope, or groups.
type moreRoles struct {
	scoped     strmap.Map[heldRoles]
	everywhere heldRoles
	groups     []unique.Handle[GroupID] // if there are several
	isGroup    bool
}

// heldRoles is the roles in one scope.
type heldRoles struct {
	assigned []eval.Held
	ready    []eval.Held // all that are active there, sorted; in a scope, but for those that are active everywhere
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

// NewSubject returns a subject that is not resolved yet. It keeps the assignments, and the values of the attributes.
func NewSubject(assignments []Assignment, groups []string, attributes map[string]any) Subject {
	s := Subject{attributes: eval.NewAttributes(attributes), assigned: assignments}
	if s.timed = slices.ContainsFunc(assignments, func(a Assignment) bool { return a.until != eval.Forever }); s.timed {
		slices.SortFunc(assignments, func(a, b Assignment) int { return cmp.Compare(b.until, a.until) })
	}
	if s.groupCount = uint8(min(len(groups), 2)); s.groupCount == 1 {
		s.oneGroup[0] = unique.Make(strmap.Hash(groups[0]))
	} else if s.groupCount > 1 {
		s.more = &moreRoles{groups: make([]unique.Handle[GroupID], len(groups))}
		for i, id := range groups {
			s.more.groups[i] = unique.Make(strmap.Hash(id))
		}
	}
	return s
}

// NewGroup is NewSubject for a group. It gets no ready lists, since its members cannot use them.
func NewGroup(assignments []Assignment, groups []string, attributes map[string]any) Subject {
	s := NewSubject(assignments, groups, attributes)
	if s.more == nil {
		s.more = new(moreRoles)
	}
	s.more.isGroup = true
	return s
}

// Timed reports whether one of the assignments ends, so that a check needs the time.
func (s *Subject) Timed() bool { return s.timed }

// ResolvedWith reports whether the subject can be checked against these roles.
func (s *Subject) ResolvedWith(roles *Roles) bool { return s.generation == roles.generation }

// Ready reports whether [Subject.Fill] can be used, for a request with no further groups or scopes.
func (s *Subject) Ready() bool { return s.ready }

func (s *Subject) groups() []unique.Handle[GroupID] {
	if s.groupCount < 2 {
		return s.oneGroup[:s.groupCount]
	}
	return s.more.groups
}

// Clone returns a copy that can be resolved again while others read s.
func (s *Subject) Clone() Subject {
	clone := *s
	clone.assigned = slices.Clone(s.assigned)
	return clone
}

// Resolve works out the roles that the assignments give the subject.
func (s *Subject) Resolve(roles *Roles) {
	groups, isGroup := s.groups(), s.more != nil && s.more.isGroup
	s.generation, s.count, s.more, s.sieve, s.everywhere = roles.generation, 0, nil, 0, false
	if roles.onDemand {
		if len(groups) > 1 {
			s.more = &moreRoles{groups: groups}
		}
		s.indexByScope()
		return
	}
	if s.ready = len(groups) == 0 && !isGroup && s.makeReady(roles); !s.ready {
		s.count, s.more = 0, &moreRoles{isGroup: isGroup}
		if len(groups) > 1 {
			s.more.groups = groups
		}
	} else if s.more == nil {
		return
	}
	for i, a := range s.assigned {
		if role, exists := roles.Numbers[a.role]; exists {
			s.assigned[i].role = roles.IDs[role] // one copy serves all
			in := s.more.at(a.scope)
			in.assigned = append(in.assigned, eval.Held{Role: role, Until: a.until})
		}
	}
	s.everywhere = len(s.more.everywhere.assigned) > 0
	for scope, in := range s.more.scoped.All {
		if s.sieve.Add(scope); slices.Equal(in.assigned, in.ready) {
			in.assigned = in.ready
		}
	}
}

// heldIn returns the roles that are assigned in just that scope, or nil. The subject must have more.
func (s *Subject) heldIn(scope *strmap.Hashed) *heldRoles {
	if !s.sieve.MayHave(scope) {
		return nil
	}
	return s.more.scoped.Find(scope)
}

func (m *moreRoles) at(scope string) *heldRoles {
	if scope == "" {
		return &m.everywhere
	}
	return m.scoped.At(scope)
}

// makeReady fills in the ready lists, unless they would be many times the size of the assignments. The roles that are
// active everywhere do not count, since each stands once.
func (s *Subject) makeReady(roles *Roles) bool {
	room := 256 + 16*len(s.assigned)
	type reached struct {
		role  int32
		scope string
	}
	var walk graph.Walk[reached] // the first visit has the latest end
	reach := func(role int32, scope string) {
		scope, active := narrower(scope, roles.scopes[role], roles.RBAC.separator)
		if scope != "" && s.more == nil {
			s.more = new(moreRoles) // even if it is not active in any one scope, it may be on a resource that has two
		}
		if active && walk.Add(reached{role, scope}) && scope != "" {
			room--
		}
	}
	for i, a := range s.assigned {
		if role, exists := roles.Numbers[a.role]; exists {
			if s.assigned[i].role = roles.IDs[role]; !s.shareFamily(roles, role, a) {
				reach(role, a.scope)
			}
		}
		for at, ok := walk.Next(); ok; at, ok = walk.Next() {
			if room < 0 {
				return false
			}
			room -= s.hold(at.scope, eval.Held{Role: at.role, Until: a.until})
			for _, parent := range roles.parents[at.role] {
				reach(parent, at.scope)
			}
		}
	}

	if sortHeld(s.few[:s.count]); s.more == nil {
		return true
	}
	s.more.everywhere.ready = sortHeld(append(s.more.everywhere.ready, s.few[:s.count]...))
	for scope, in := range s.more.scoped.All {
		for above := range eval.Above(scope, roles.RBAC.separator) {
			if wider := s.more.scoped.Get(above); wider != nil {
				if room -= len(in.ready) + len(wider.ready); room < 0 {
					return false
				}
				in.ready = append(in.ready, wider.ready...)
			}
		}
		in.ready = sortHeld(in.ready)
	}
	return true
}

// Fill gives the input the subject's attributes, and the roles that it holds in the input's scope. It must be Ready,
// and resolved with those roles.
func (s *Subject) Fill(in *eval.Input, roles *Roles) {
	in.Attributes, in.Roles, in.Held[0] = s.attributes, &roles.Roles, s.few[:s.count]
	if more := s.more; more != nil {
		in.Held[0], in.Held[1] = more.everywhere.ready, more.readyIn(in.Scope, roles.RBAC.separator)
	}
}

// narrower returns the scope that covers just what both a and b cover, if there is one.
func narrower(a, b, separator string) (string, bool) {
	if eval.Covers(b, a, separator) {
		return a, true
	}
	return b, eval.Covers(a, b, separator)
}

// shareFamily lets the first role in a scope take no room of its own, if it is held for ever.
func (s *Subject) shareFamily(roles *Roles, role int32, a Assignment) bool {
	if a.scope == "" || a.until != eval.Forever || len(roles.parents[role]) == 0 || s.more != nil && s.more.scoped.Get(a.scope) != nil {
		return false
	}
	family := roles.family(role)
	if family != nil {
		if s.more == nil {
			s.more = new(moreRoles)
		}
		s.more.at(a.scope).ready = family // it is full, so adding to it makes a copy
	}
	return family != nil
}

// hold adds a role to a ready list, and returns how many roles in a scope it had to copy for that.
func (s *Subject) hold(scope string, held eval.Held) (copied int) {
	if scope == "" && int(s.count) < len(s.few) {
		s.few[s.count] = held
		s.count++
		return 0
	}
	if s.more == nil {
		s.more = new(moreRoles)
	}
	in := s.more.at(scope)
	if scope != "" && len(in.ready) == cap(in.ready) {
		copied = len(in.ready)
	}
	in.ready = append(in.ready, held)
	return copied
}

// sortHeld sorts by role, and keeps the latest end of each. It does not write to a list that is so already.
func sortHeld(held []eval.Held) []eval.Held {
	sorted := true
	for i := 1; i < len(held) && sorted; i++ {
		sorted = held[i-1].Role < held[i].Role
	}
	if sorted {
		return held
	}
	slices.SortFunc(held, func(a, b eval.Held) int {
		return cmp.Or(cmp.Compare(a.Role, b.Role), cmp.Compare(b.Until, a.Until))
	})
	return slices.CompactFunc(held, func(a, b eval.Held) bool { return a.Role == b.Role })
}

// readyIn returns the list of the nearest scope that covers the given one. It includes those of the scopes above.
func (m *moreRoles) readyIn(scope, separator string) (held []eval.Held) {
	if exact := m.scoped.Get(scope); exact != nil && exact.ready != nil {
		return exact.ready
	}
	for above := range eval.Above(scope, separator) {
		if nearer := m.scoped.Get(above); nearer != nil && nearer.ready != nil {
			held = nearer.ready
		}
	}
	return held
}
