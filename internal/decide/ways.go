package decide

import (
	"slices"
	"strings"
	"time"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/graph"
)

// Way is how a subject comes to hold a role.
type Way struct {
	Role string
	// Groups leads from one that the subject is in to the one that has the assignment. It is empty if that is the
	// subject's own.
	Groups          []string
	Assigned, Scope string
	Until           time.Time
	Heir            string // the active role that inherits Role, unless Role is the one assigned
}

// Ways returns, by role, one way to each role that is active in the input, which r has filled. A role that is assigned
// is given as that, by way of the fewest groups.
func (r *Reach) Ways(in *eval.Input, roles *Roles) (ways []Way) {
	var walk graph.Walk[int32] // it visits in the order of ways
	add := func(role int32, way Way) {
		if way.Role = roles.IDs[role]; in.HasRole(way.Role) && walk.Add(role) {
			ways = append(ways, way)
		}
	}
	for place, member := range r.Members {
		var groups []string
		for ; place > 0; place = int(r.via[place-1]) {
			groups = append(groups, r.wide.Groups[place-1])
		}
		slices.Reverse(groups)
		for _, a := range member.assigned {
			if role, exists := roles.Numbers[a.role]; exists && in.Now < a.until && in.CoveredBy(a.scope, roles.RBAC.separator) {
				way := Way{Groups: groups, Assigned: a.role, Scope: a.scope}
				if a.until != eval.Forever {
					way.Until = time.Unix(0, a.until).UTC()
				}
				add(role, way)
			}
		}
	}
	for i := 0; i < len(ways); i++ {
		role, _ := walk.Next()
		way := ways[i]
		way.Heir = way.Role
		for _, parent := range roles.parents[role] {
			add(parent, way)
		}
	}
	slices.SortFunc(ways, func(a, b Way) int { return strings.Compare(a.Role, b.Role) })
	return ways
}
