package decide

import (
	"iter"
	"slices"
	"strings"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/graph"
	"github.com/usher-authz/usher/internal/strmap"
)

// With roles on demand, no set has them all. Each is compiled alone, and each check finds those that it reaches and
// numbers them for itself. From there on it is decided as any other.

// Role is one role, compiled alone. The zero Role stands for one that does not exist.
type Role struct {
	id, scope string
	parents   []string
	usesNow   bool
	sieve     strmap.Sieve // of its permissions, which spares most visits to them; full if one has a star
	grants    RBAC         // in which it has the number 0
}

// Define makes r a role that is limited to a scope and has those parents. Grant it permissions, and then call Finish.
func (r *Role) Define(id, scope string, parents []string, separator string) {
	*r = Role{id: id, scope: starToEmpty(scope), parents: parents, grants: RBAC{separator: separator}}
}

// Grant gives the role a permission.
func (r *Role) Grant(action, resource, scope string, condition *eval.Node) {
	r.grants.grant(0, action, resource, guard{starToEmpty(scope), Trigger{Condition: condition}})
	r.sieve |= strmap.SieveOf(resource, action)
}

// Finish makes the role ready for use.
func (r *Role) Finish() {
	r.grants.grants.Link(func(h *holders) {
		if slices.Equal(h.list, unguarded) {
			h.list = unguarded
		}
	})
	if r.usesNow = r.grants.UsesNow; r.grants.grants.HasWild() {
		r.sieve = ^strmap.Sieve(0)
	}
}

// unguarded is what most permissions of such a role come to. One copy serves all.
var unguarded = []grant{{}}

// itself is what such a role takes for the roles that are held.
var itself = [2][]eval.Held{{{Until: eval.Forever}}}

// allows is given the sieve of the input's type and action.
func (r *Role) allows(in *eval.Input, permission strmap.Sieve) bool {
	return r.sieve&permission == permission && r.grants.decide(in, &itself) != None
}

// Parents yields the IDs of the roles that it inherits directly.
func (r *Role) Parents() iter.Seq[string] { return slices.Values(r.parents) }

// RolesOnDemand returns what stands for all roles where there is no such set. Subjects are resolved with it as usual.
func RolesOnDemand(separator string) *Roles {
	r := NewRoles(nil, separator)
	r.onDemand = true
	return r
}

// Roles yields the role of each of the subject's assignments.
func (s *Subject) Roles() iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, a := range s.assigned {
			if !yield(a.role) {
				return
			}
		}
	}
}

// fewAssignments are quicker to try one by one than to look up by scope.
const fewAssignments = 4

// indexByScope is Resolve for roles on demand. In place of a role's number it keeps that of the assignment.
func (s *Subject) indexByScope() {
	if len(s.assigned) <= fewAssignments {
		return
	}
	if s.more == nil {
		s.more = new(moreRoles)
	}
	for i, a := range s.assigned {
		in := s.more.at(a.scope)
		in.assigned = append(in.assigned, eval.Held{Role: int32(i), Until: a.until})
		if a.scope != "" {
			s.sieve.Add(a.scope)
		}
	}
}

// Where tells which of a subject's roles a request can use.
type Where struct {
	Scope    string
	Scopes   []string // the resource's
	AnyScope bool     // it needs the others too
}

func (w *Where) coveredBy(scope, separator string) bool {
	return w.AnyScope || eval.Covers(scope, w.Scope, separator) ||
		slices.ContainsFunc(w.Scopes, func(inner string) bool { return eval.Covers(scope, inner, separator) })
}

// foundRoles is the roles on demand of one check.
type foundRoles struct {
	named  graph.Walk[string]
	ids    []string // those that were named, in order
	all    []*Role  // one for each of them
	active []*Role
	ends   int64 // of the assignments that named them, the first to end

	roles Roles // the active ones, numbered
	rbac  RBAC
}

func (f *foundRoles) reset() {
	f.named.Reset()
	clear(f.ids)
	clear(f.all)
	clear(f.active)
	clear(f.roles.IDs)
	f.ids, f.all, f.active, f.roles.IDs = f.ids[:0], f.all[:0], f.active[:0], f.roles.IDs[:0]
}

func (f *foundRoles) name(role string) {
	if f.named.Add(role) {
		f.ids = append(f.ids, role)
	}
}

func (f *foundRoles) try(a *Assignment, now int64) {
	if now < a.until {
		f.ends = min(f.ends, a.until)
		f.name(a.role)
	}
}

// FollowRoles finds the roles that the members hold there and now, and those that they inherit, a level at a time.
// fetch calls AddRole for each ID, in order. The members must be resolved with roles.
func (r *Reach) FollowRoles(roles *Roles, where *Where, now int64, fetch func(ids []string) error) error {
	f, separator := &r.found, roles.RBAC.separator
	f.ends = eval.Forever
	for _, member := range r.Members {
		if len(member.assigned) > fewAssignments && !where.AnyScope {
			r.tryIndexed(member, where, separator, now)
			continue
		}
		for i := range member.assigned {
			if a := &member.assigned[i]; where.coveredBy(a.scope, separator) {
				f.try(a, now)
			}
		}
	}
	for level := 0; level < len(f.ids); {
		if err := fetch(f.ids[level:]); err != nil {
			return err
		}
		for ; level < len(f.all); level++ {
			if role := f.all[level]; role.id != "" && where.coveredBy(role.scope, separator) {
				f.active = append(f.active, role)
				for _, parent := range role.parents {
					f.name(parent)
				}
			}
		}
	}
	return nil
}

func (r *Reach) tryIndexed(member *Subject, where *Where, separator string, now int64) {
	if len(r.covering) == 0 {
		r.coverAll(where.Scope, where.Scopes, separator)
	}
	try := func(in *heldRoles) {
		for _, held := range in.assigned {
			r.found.try(&member.assigned[held.Role], now)
		}
	}
	try(&member.more.everywhere)
	for i := range r.covering {
		if there := member.heldIn(&r.covering[i]); there != nil {
			try(there)
		}
	}
}

// AddRole is for the function that FollowRoles is given.
func (r *Reach) AddRole(role *Role) { r.found.all = append(r.found.all, role) }

// RolesUseNow reports whether a condition in one of the roles that were found needs the time.
func (r *Reach) RolesUseNow() bool {
	return slices.ContainsFunc(r.found.active, func(role *Role) bool { return role.usesNow })
}

// RolesEnded reports whether an assignment that FollowRoles went by has ended since.
func (r *Reach) RolesEnded(now int64) bool { return len(r.found.ids) > 0 && now >= r.found.ends }

// FillFound is Fill after FollowRoles. It returns the roles to decide by, which r owns.
func (r *Reach) FillFound(in *eval.Input, roles *Roles, scopes []string) *Roles {
	f := &r.found
	if len(f.active) > 1 {
		slices.SortFunc(f.active, func(a, b *Role) int { return strings.Compare(a.id, b.id) })
	}
	for i, role := range f.active {
		if f.roles.IDs = append(f.roles.IDs, role.id); i == len(r.counted) {
			r.counted = append(r.counted, eval.Held{Role: int32(i), Until: eval.Forever})
		}
	}
	f.roles.RBAC, f.rbac.separator, f.rbac.parts = &f.rbac, roles.RBAC.separator, f.active
	r.wide.Scopes = scopes
	in.Attributes, in.Roles, in.Wide, in.Held[0] = r.Members[0].attributes, &f.roles.Roles, &r.wide, r.counted[:len(f.active)]
	return &f.roles
}

// FillLinked is FillFound for those who ask how the roles hang together, or who have followed them in any scope.
func (r *Reach) FillLinked(in *eval.Input, roles *Roles, scopes []string) *Roles {
	found := r.FillFound(in, roles, scopes)
	linked := NewRoles(slices.Clone(found.IDs), roles.RBAC.separator)
	linked.RBAC.parts = found.RBAC.parts
	for i, role := range linked.RBAC.parts {
		linked.Define(i, role.scope, role.parents)
	}
	r.tried.Reset()
	for _, member := range r.Members {
		for _, a := range member.assigned {
			if role, exists := linked.Numbers[a.role]; exists && in.Now < a.until && in.CoveredBy(a.scope, roles.RBAC.separator) {
				r.tried.Add(role)
			}
		}
	}
	in.Roles, in.Held[0], r.held = &linked.Roles, nil, r.held[:0]
	r.activate(in, linked)
	return linked
}

// lowestPart is decide for roles that were compiled alone.
func (r *RBAC) lowestPart(in *eval.Input) int32 {
	lowest, permission := None, strmap.SieveOf(in.Type, in.Action)
	for _, list := range &in.Held {
		for _, held := range list {
			if held.Role < lowest && r.parts[held.Role].allows(in, permission) {
				lowest = held.Role
			}
		}
	}
	return lowest
}
