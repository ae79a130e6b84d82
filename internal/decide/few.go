package decide

import (
	"slices"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/strmap"
)

// maxFew bounds the assignments of the subject, and the roles that it reaches.
const maxFew = 8

// Few is the short way with roles on demand, for a subject that has no groups and few roles. It decides as [Reach] does
// after FollowRoles. It can be used again and again, and meanwhile keeps its last roles alive.
type Few struct {
	named  [maxFew]string
	active [maxFew]*Role // sorted by ID
	ids    [maxFew]string
	roles  eval.Roles
}

// counted is the numbers from 0 up, held for ever.
var counted = func() (held [maxFew]eval.Held) {
	for i := range held {
		held[i] = eval.Held{Role: int32(i), Until: eval.Forever}
	}
	return held
}()

// Fill gives the input the subject's attributes, and the roles that it holds in the input's scope and at its time. It
// fails if they are too many, or if get returns nil for one.
func (f *Few) Fill(in *eval.Input, s *Subject, separator string, get func(id string) *Role) (ok, usesNow bool) {
	if s.groupCount > 0 || len(s.assigned) > maxFew {
		return false, false
	}
	named, active := f.named[:0], 0
	for i := range s.assigned {
		if a := &s.assigned[i]; in.Now < a.until && eval.Covers(a.scope, in.Scope, separator) && !slices.Contains(named, a.role) {
			named = append(named, a.role)
		}
	}
	for i := 0; i < len(named); i++ {
		role := get(named[i])
		if role == nil {
			return false, false
		}
		if role.id == "" || !eval.Covers(role.scope, in.Scope, separator) {
			continue
		}
		for _, parent := range role.parents {
			if slices.Contains(named, parent) {
				continue
			}
			if len(named) == maxFew {
				return false, false
			}
			named = append(named, parent)
		}
		place := active
		for ; place > 0 && role.id < f.ids[place-1]; place-- {
			f.active[place], f.ids[place] = f.active[place-1], f.ids[place-1]
		}
		f.active[place], f.ids[place] = role, role.id
		active, usesNow = active+1, usesNow || role.usesNow
	}
	f.roles.IDs = f.ids[:active]
	in.Attributes, in.Roles, in.Held[0] = s.attributes, &f.roles, counted[:active]
	return true, usesNow
}

// Decide is [Rules.Decide] after Fill. The number of a role is its place in in.Roles.
func (f *Few) Decide(p *Policies, in *eval.Input) Verdict {
	rule := None
	if len(p.rules) > 0 {
		var blamed *eval.Field
		if rule, blamed = p.decide(in); p.settles(rule) {
			return Verdict{None, rule, blamed}
		}
	}
	permission := strmap.SieveOf(in.Type, in.Action)
	for i, role := range f.active[:len(f.roles.IDs)] {
		if role.allows(in, permission) {
			return Verdict{int32(i), rule, nil}
		}
	}
	return Verdict{None, rule, nil}
}
