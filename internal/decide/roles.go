package decide

import (
	"sync/atomic"

	"github.com/usher-authz/usher/internal/eval"
)

// Roles is every role, numbered in the order of their IDs.
type Roles struct {
	eval.Roles
	generation uint64 // tells it from all other sets of roles, whose numbers differ
	scopes     []string
	parents    [][]int32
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

func starToEmpty(scope string) string {
	if scope == "*" {
		return ""
	}
	return scope
}
