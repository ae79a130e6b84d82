package decide

import (
	"slices"
	"strings"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/index"
)

// Explain returns every policy by ID, the RBAC policy included, each with its rules that match the request.
func (r *Rules) Explain(in *eval.Input) []Applied {
	matching := r.matching(in, view{})
	all, matching := []Applied{matching[0]}, matching[1:]
	for _, policy := range r.Policies.list {
		if len(matching) > 0 && matching[0].ID == policy.ID {
			all, matching = append(all, matching[0]), matching[1:]
		} else {
			all = append(all, Applied{ID: policy.ID, Algorithm: policy.Algorithm, Skipped: policy.skipped(in)})
		}
	}
	slices.SortFunc(all, func(a, b Applied) int { return strings.Compare(a.ID, b.ID) })
	return all
}

// skipped names the first of the policy's targets that the request is not among, if any.
func (p *Policy) skipped(in *eval.Input) string {
	switch {
	case len(p.Actions) > 0 && !index.Matches(p.Actions, in.Action):
		return "actions"
	case len(p.Resources) > 0 && !index.Matches(p.Resources, in.Type):
		return "resources"
	case !p.targetsSubject(in):
		return "roles"
	}
	return ""
}

// Actions returns, sorted, the actions that the roles and policies name for a resource type. A wildcard names none.
func (r *Rules) Actions(resource string) []string {
	actions := slices.Concat(r.RBAC.actionsOn(resource), r.Policies.actionsOn(resource))
	slices.Sort(actions)
	return slices.Compact(actions)
}
