package decide

import (
	"slices"
	"sync/atomic"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/graph"
)

// Roles is every role, numbered in the order of their IDs.
type Roles struct {
	eval.Roles
	generation uint64 // tells it from all other sets of roles, whose numbers differ
	onDemand   bool   // it has none, and stands for those that are
	scopes     []string
	parents    [][]int32
	families   []atomic.Pointer[[]eval.Held] // each made when it is first needed
	familyRoom atomic.Int64
	// RBAC is their permissions as a policy. It is compiled with them, so it costs nothing while they stay the same.
	RBAC *RBAC
}

var generations atomic.Uint64

// NewRoles numbers some sorted IDs. Define the roles in that order, and then call Finish.
func NewRoles(ids []string, separator string) *Roles {
	r := &Roles{
		Roles: eval.Roles{IDs: ids, Numbers: make(map[string]int32, len(ids))}, generation: generations.Add(1),
		scopes: make([]string, len(ids)), parents: make([][]int32, len(ids)), RBAC: &RBAC{separator: separator},
	}
	r.families = make([]atomic.Pointer[[]eval.Held], len(ids))
	r.familyRoom.Store(1<<16 + 16*int64(len(ids)))
	for i, id := range ids {
		r.Numbers[id] = int32(i)
	}
	return r
}

// Define limits a role to a scope, and names its parents. One that does not exist is left out.
func (r *Roles) Define(role int, scope string, parents []string) {
	r.scopes[role] = starToEmpty(scope)
	for _, id := range parents {
		if parent, exists := r.Numbers[id]; exists {
			r.parents[role] = append(r.parents[role], parent)
		}
	}
}

// Grant gives a permission to the role that was defined last.
func (r *Roles) Grant(role int, action, resource, scope string, condition *eval.Node) {
	r.RBAC.grant(int32(role), action, resource, guard{starToEmpty(scope), Trigger{Condition: condition}})
}

// Finish makes the roles ready for use.
func (r *Roles) Finish() { r.RBAC.finish() }

var noFamily []eval.Held

// family returns a role with all that it inherits, sorted and held for ever, to be read and not changed. All subjects
// share it. It is nil if one of those roles has a scope, or if families have used up their room, as in a long chain.
func (r *Roles) family(role int32) []eval.Held {
	if known := r.families[role].Load(); known != nil {
		return *known
	}
	return r.makeFamily(role)
}

func (r *Roles) makeFamily(role int32) []eval.Held {
	var family []eval.Held
	var walk graph.Walk[int32]
	walk.Add(role)
	for at, ok := walk.Next(); ok; at, ok = walk.Next() {
		if r.scopes[at] != "" || int64(len(family)) >= r.familyRoom.Load() {
			r.families[role].Store(&noFamily)
			return nil
		}
		family = append(family, eval.Held{Role: at, Until: eval.Forever})
		for _, parent := range r.parents[at] {
			walk.Add(parent)
		}
	}
	r.familyRoom.Add(-int64(len(family)))
	family = slices.Clip(sortHeld(family))
	r.families[role].Store(&family)
	return family
}

func starToEmpty(scope string) string {
	if scope == "*" {
		return ""
	}
	return scope
}
