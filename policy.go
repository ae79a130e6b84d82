package usher

import (
	"cmp"
	"slices"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/index"
)

// rbacID is the ID of the synthetic policy that the roles become.
const rbacID = "rbac"

// Role is a named set of permissions.
type Role struct {
	ID          string `json:"id"`
	Name        string `json:"name,omitempty"`
	Description string `json:"description,omitempty"`
	// Scope limits where the role is active. Empty or "*" is everywhere.
	Scope string `json:"scope,omitempty"`
	// Inherits names the roles that are active wherever this one is.
	Inherits    []string     `json:"inherits,omitempty"`
	Permissions []Permission `json:"permissions,omitempty"`
	Metadata    Attributes   `json:"metadata,omitempty"`
}

// Permission allows an action on a resource type. Both are patterns: "*", a prefix such as "billing:*",
// "storage.*" or "docs/*", or else an exact name.
type Permission struct {
	Action   string `json:"action"`
	Resource string `json:"resource"`
	// Scope limits where the permission holds. Empty or "*" is everywhere.
	Scope string `json:"scope,omitempty"`
	// Conditions must be true for the permission to hold. Nil is true.
	Conditions *Condition `json:"conditions,omitempty"`
}

// Policy is a set of rules that allows a request, denies it, or abstains. A request is denied if any policy
// denies it, and else allowed if any policy or role allows it.
type Policy struct {
	ID          string    `json:"id"` // any but "rbac"
	Name        string    `json:"name,omitempty"`
	Description string    `json:"description,omitempty"`
	Algorithm   Algorithm `json:"algorithm,omitempty"`
	Targets     Targets   `json:"targets,omitzero"`
	Rules       []Rule    `json:"rules,omitempty"`
}

// Targets limits the requests that a policy applies to. Each list that is not empty must match.
type Targets struct {
	Actions   []string `json:"actions,omitempty"`   // patterns
	Resources []string `json:"resources,omitempty"` // patterns of resource types
	Roles     []string `json:"roles,omitempty"`     // one must be active in the request's scope
}

// Rule is tried when one of its action patterns and one of its resource type patterns match. An allow rule
// then fires if its condition is true. A deny rule fires unless its condition is false, so also when an
// attribute is missing.
type Rule struct {
	ID          string     `json:"id"` // unique in the policy
	Description string     `json:"description,omitempty"`
	Effect      Effect     `json:"effect"`
	Priority    int        `json:"priority,omitempty"` // counts only under HighestPriority
	Actions     []string   `json:"actions"`
	Resources   []string   `json:"resources"`
	Conditions  *Condition `json:"conditions,omitempty"` // nil is true
	Metadata    Attributes `json:"metadata,omitempty"`
}

// Effect is what a rule does when its policy picks it.
type Effect string

// The effects. A rule must name one.
const (
	Allow Effect = "allow"
	Deny  Effect = "deny"
)

// Algorithm is how a policy picks one of the rules that fire. Empty is DenyOverrides.
type Algorithm string

// The algorithms.
const (
	DenyOverrides   Algorithm = "deny-overrides"   // a deny if there is one, else an allow
	AllowOverrides  Algorithm = "allow-overrides"  // an allow if there is one, else a deny
	FirstMatch      Algorithm = "first-match"      // the first in written order
	HighestPriority Algorithm = "highest-priority" // the highest Priority; on a tie the earlier rule
)

// rank returns the rules in an order in which the first that fires is the one that the algorithm picks.
func (a Algorithm) rank(rules []Rule) []Rule {
	weight := func(r *Rule) int {
		switch {
		case a == HighestPriority:
			return r.Priority
		case a == DenyOverrides && r.Effect == Deny, a == AllowOverrides && r.Effect == Allow:
			return 1
		}
		return 0
	}
	ranked := slices.Clone(rules)
	slices.SortStableFunc(ranked, func(x, y Rule) int { return cmp.Compare(weight(&y), weight(&x)) })
	return ranked
}

// policySet is every policy, with the rules numbered in the order of their policies' IDs.
type policySet struct {
	index.Policies
	decisions  []Decision // that each rule makes
	beforeRBAC int32      // rules whose policy has a lower ID than "rbac"
}

// compilePolicies validates and indexes what an adapter listed. The result shares nothing with it.
func compilePolicies(listed []Policy) (*policySet, error) {
	policies := byID(listed)
	c := newStoreChecker()
	for i := range policies {
		c.policy(policies[i], i > 0 && policies[i].ID == policies[i-1].ID)
	}
	if err := c.err(); err != nil {
		return nil, err
	}

	compiled := new(policySet)
	for _, p := range policies {
		algorithm := cmp.Or(p.Algorithm, DenyOverrides)
		policy := &index.Policy{
			ID: p.ID, Algorithm: string(algorithm), Rules: make([]index.Rule, len(p.Rules)),
			Actions: slices.Clone(p.Targets.Actions), Resources: slices.Clone(p.Targets.Resources),
			Roles: slices.Clone(p.Targets.Roles),
		}
		for i, r := range algorithm.rank(p.Rules) {
			policy.Rules[i] = index.Rule{
				ID: r.ID, Trigger: index.Trigger{Deny: r.Effect == Deny, Condition: c.compiled[r.Conditions]},
				Actions: slices.Clone(r.Actions), Resources: slices.Clone(r.Resources),
			}
			decision := Decision{Reason: DeniedByRule, Policy: p.ID, Rule: r.ID}
			if r.Effect == Allow {
				decision.Allowed, decision.Reason = true, AllowedByRule
			}
			compiled.decisions = append(compiled.decisions, decision)
		}
		if compiled.Add(policy); p.ID < rbacID {
			compiled.beforeRBAC = int32(len(compiled.decisions))
		}
	}
	compiled.Finish()
	return compiled, nil
}

// roleSet is every role, numbered in the order of their IDs.
type roleSet struct {
	eval.Roles
	generation uint64 // tells it from the engine's other role sets, whose numbers differ
	scopes     []string
	parents    [][]int32
	decisions  []Decision // that each role makes
	// rbac is the roles as a policy. It is compiled with them and kept here, so that refilling the RBAC
	// policy cache costs nothing while the roles stay the same.
	rbac *index.RBAC
}

// compileRoles validates what an adapter listed and turns each permission into an allow rule of the RBAC policy.
func compileRoles(listed []Role, separator string) (*roleSet, error) {
	roles := byID(listed)
	set := &roleSet{
		Roles:  eval.Roles{IDs: make([]string, len(roles)), Numbers: make(map[string]int32, len(roles))},
		scopes: make([]string, len(roles)), parents: make([][]int32, len(roles)), decisions: make([]Decision, len(roles)),
		rbac: &index.RBAC{Separator: separator},
	}
	c := newStoreChecker()
	for i := range roles {
		c.role(roles[i], i > 0 && roles[i].ID == roles[i-1].ID)
		set.IDs[i], set.Numbers[roles[i].ID] = roles[i].ID, int32(i)
	}
	if err := c.err(); err != nil {
		return nil, err
	}

	for i, role := range roles {
		set.decisions[i] = Decision{Allowed: true, Reason: AllowedByRule, Policy: rbacID, Rule: role.ID}
		set.scopes[i] = starToEmpty(role.Scope)
		for _, id := range role.Inherits {
			if parent, exists := set.Numbers[id]; exists {
				set.parents[i] = append(set.parents[i], parent)
			}
		}
		for _, p := range role.Permissions {
			guard := index.Guard{Scope: starToEmpty(p.Scope), Condition: c.compiled[p.Conditions]}
			set.rbac.Grant(int32(i), p.Action, p.Resource, guard)
		}
	}
	set.rbac.Finish()
	return set, nil
}

func starToEmpty(scope string) string {
	if scope == "*" {
		return ""
	}
	return scope
}
