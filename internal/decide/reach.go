package decide

import (
	"fmt"
	"slices"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/graph"
	"github.com/usher-authz/usher/internal/strmap"
)

// How far a subject's groups may go.
const (
	MaxGroups = 10_000
	MaxLevels = 32
)

// Why a subject's groups cannot be followed.
var (
	ErrTooManyGroups = fmt.Errorf("it reaches more than %d groups", MaxGroups)
	ErrTooDeep       = fmt.Errorf("its groups are nested more than %d deep", MaxLevels)
)

// GroupID is the ID of a group, ready to be looked up.
type GroupID = strmap.Hashed

// Reach is a subject with all the groups that it reaches. It is made anew for each check, from parts that are shared,
// and can be used again so that a check allocates nothing. The zero Reach is ready.
type Reach struct {
	Members []*Subject // the subject, and then a group for each of Groups

	wide     eval.Wide
	ids      []GroupID // of the same groups as in wide
	via      []int32   // for each group, the place of the member that first named it
	named    graph.Walk[string]
	covering []strmap.Hashed
	tried    graph.Walk[int32]
	families [][]eval.Held
	held     []eval.Held

	found   foundRoles
	counted []eval.Held // the numbers from 0 up, held for ever
}

// Reset forgets all that the reach refers to.
func (r *Reach) Reset() {
	clear(r.Members)
	clear(r.wide.Groups)
	clear(r.covering)
	clear(r.ids)
	r.ids = r.ids[:0]
	r.Members, r.wide, r.via, r.covering = r.Members[:0], eval.Wide{Groups: r.wide.Groups[:0]}, r.via[:0], r.covering[:0]
	clear(r.families)
	r.families = r.families[:0]
	r.named.Reset()
	if len(r.found.ids) > 0 {
		r.found.reset()
	}
}

// Follow finds the groups that the subject reaches, with some further ones of its own, a level at a time. fetch
// appends the group of each ID to Members, in order.
func (r *Reach) Follow(subject *Subject, further []string, fetch func(ids []GroupID) error) error {
	r.Members = append(r.Members, subject)
	for _, id := range further {
		r.name(0, strmap.Hash(id))
	}
	for level, followed := 1, 0; ; level++ {
		for ; followed < len(r.Members) && len(r.wide.Groups) <= MaxGroups; followed++ {
			for _, id := range r.Members[followed].groups() {
				r.name(followed, id.Value())
			}
		}
		switch next := r.ids[len(r.Members)-1:]; {
		case len(next) == 0:
			return nil
		case len(r.wide.Groups) > MaxGroups:
			return ErrTooManyGroups
		case level > MaxLevels:
			return ErrTooDeep
		default:
			if err := fetch(next); err != nil {
				return err
			}
		}
	}
}

func (r *Reach) name(member int, group GroupID) {
	if r.named.Add(group.String()) {
		r.ids, r.wide.Groups, r.via = append(r.ids, group), append(r.wide.Groups, group.String()), append(r.via, int32(member))
	}
}

// Timed reports whether an assignment of one of the members ends.
func (r *Reach) Timed() bool { return slices.ContainsFunc(r.Members, (*Subject).Timed) }

// Fill gives the input the subject's attributes and groups, the resource's scopes, and the roles that are active. The
// members must be resolved with those roles. The input then refers to r.
func (r *Reach) Fill(in *eval.Input, roles *Roles, scopes []string) {
	if subject := r.Members[0]; subject.ready && len(r.Members) == 1 && len(scopes) == 0 {
		subject.Fill(in, roles)
		return
	}
	r.wide.Scopes, r.held = scopes, r.held[:0]
	in.Attributes, in.Roles, in.Wide = r.Members[0].attributes, &roles.Roles, &r.wide

	r.coverAll(in.Scope, scopes, roles.RBAC.separator)
	r.tried.Reset()
	for _, member := range r.Members {
		if member.more == nil {
			r.try(member.few[:member.count], in.Now)
			continue
		}
		if member.everywhere {
			r.try(member.more.everywhere.assigned, in.Now)
		}
		for i := range r.covering {
			if there := member.heldIn(&r.covering[i]); there != nil {
				r.try(there.assigned, in.Now)
			}
		}
	}
	r.activate(in, roles)
}

// activate gives the input the roles that were tried and are active, with what they inherit. Most often that is one or
// two families, which serve as they are.
func (r *Reach) activate(in *eval.Input, roles *Roles) {
	for role, ok := r.tried.Next(); ok; role, ok = r.tried.Next() {
		if family := roles.family(role); family != nil {
			r.families = append(r.families, family)
		} else if in.CoveredBy(roles.scopes[role], roles.RBAC.separator) {
			r.held = append(r.held, eval.Held{Role: role, Until: eval.Forever})
			for _, parent := range roles.parents[role] {
				r.tried.Add(parent)
			}
		}
	}
	if len(r.held) == 0 && len(r.families) <= len(in.Held) {
		copy(in.Held[:], r.families)
		return
	}
	largest := 0 // it need not be copied
	for i, family := range r.families {
		if len(family) > len(r.families[largest]) {
			largest = i
		}
	}
	for i, family := range r.families {
		if i == largest {
			in.Held[1] = family
		} else {
			r.held = append(r.held, family...)
		}
	}
	in.Held[0] = sortHeld(r.held)
}

func (r *Reach) coverAll(scope string, scopes []string, separator string) {
	r.cover(scope, separator)
	for _, scope := range scopes {
		r.cover(scope, separator)
	}
}

// cover adds the scopes in which an assignment covers the given one.
func (r *Reach) cover(scope, separator string) {
	if scope == "" {
		return
	}
	r.covering = append(r.covering, strmap.Hash(scope))
	for above := range eval.Above(scope, separator) {
		if above != "" && r.covering[0].String() != above { // most often they all begin with the request's tenant
			r.covering = append(r.covering, strmap.Hash(above))
		}
	}
}

func (r *Reach) try(assigned []eval.Held, now int64) {
	for _, held := range assigned {
		if now < held.Until {
			r.tried.Add(held.Role)
		}
	}
}
