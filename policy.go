package usher

import (
	"cmp"
	"slices"
	"time"

	"github.com/usher-authz/usher/internal/cache"
	"github.com/usher-authz/usher/internal/decide"
	"github.com/usher-authz/usher/internal/eval"
)

// Role is a named set of permissions.
type Role struct {
	ID          string `json:"id"`
	Name        string `json:"name,omitempty" decode:"nullable"`
	Description string `json:"description,omitempty" decode:"nullable"`
	// Scope limits where the role is active. Empty or "*" is everywhere.
	Scope string `json:"scope,omitempty" decode:"absent=everywhere"`
	// Inherits names the roles that are active wherever this one is.
	Inherits    []string     `json:"inherits,omitempty" decode:"nullable"`
	Permissions []Permission `json:"permissions,omitempty" decode:"nullable"`
	Metadata    Attributes   `json:"metadata,omitempty"`
}

// Permission allows an action on a resource type. Both are patterns: "*", a prefix such as "billing:*",
// "storage.*" or "docs/*", or else an exact name.
type Permission struct {
	Action   string `json:"action"`
	Resource string `json:"resource"`
	// Scope limits where the permission holds. Empty or "*" is everywhere.
	Scope string `json:"scope,omitempty" decode:"absent=everywhere"`
	// Conditions must be true for the permission to hold. Nil is true.
	Conditions *Condition `json:"conditions,omitempty"`
}

// Policy is a set of rules that allows a request, denies it, or abstains. A request is denied if any policy
// denies it, and else allowed if any policy or role allows it.
type Policy struct {
	ID          string    `json:"id"` // any but "rbac"
	Name        string    `json:"name,omitempty" decode:"nullable"`
	Description string    `json:"description,omitempty" decode:"nullable"`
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
	Description string     `json:"description,omitempty" decode:"nullable"`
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

// policySet is every policy, compiled. Its rules are numbered in the order of their policies' IDs.
type policySet struct {
	*decide.Policies
	decisions []Decision // that each rule makes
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

	set := &policySet{Policies: new(decide.Policies)}
	for _, p := range policies {
		algorithm := cmp.Or(p.Algorithm, DenyOverrides)
		policy := &decide.Policy{
			ID: p.ID, Algorithm: string(algorithm), Rules: make([]decide.Rule, len(p.Rules)),
			Actions: slices.Clone(p.Targets.Actions), Resources: slices.Clone(p.Targets.Resources),
			Roles: slices.Clone(p.Targets.Roles),
		}
		for i, r := range algorithm.rank(p.Rules) {
			policy.Rules[i] = decide.Rule{
				ID: r.ID, Trigger: decide.Trigger{Deny: r.Effect == Deny, Condition: c.compiled[r.Conditions]},
				Actions: slices.Clone(r.Actions), Resources: slices.Clone(r.Resources),
			}
			decision := Decision{Reason: DeniedByRule, Policy: p.ID, Rule: r.ID}
			if r.Effect == Allow {
				decision.Allowed, decision.Reason = true, AllowedByRule
			}
			set.decisions = append(set.decisions, decision)
		}
		set.Add(policy)
	}
	set.Finish()
	return set, nil
}

// roleSet is every role, compiled, and numbered in the order of their IDs.
type roleSet struct {
	*decide.Roles
	decisions []Decision // that each role makes
}

// compileRoles validates what an adapter listed and turns each permission into an allow rule of the RBAC policy.
func compileRoles(listed []Role, separator string) (*roleSet, error) {
	roles, ids := byID(listed), make([]string, len(listed))
	c := newStoreChecker()
	for i, role := range roles {
		c.role(role, i > 0 && role.ID == ids[i-1])
		ids[i] = role.ID
	}
	if err := c.err(); err != nil {
		return nil, err
	}

	set := &roleSet{decide.NewRoles(ids, separator), make([]Decision, len(roles))}
	for i, role := range roles {
		set.Define(i, role.Scope, role.Inherits)
		for _, p := range role.Permissions {
			set.Grant(i, p.Action, p.Resource, p.Scope, c.compiled[p.Conditions])
		}
		set.decisions[i] = allowedByRole(role.ID)
	}
	set.Finish()
	return set, nil
}

func allowedByRole(id string) Decision {
	return Decision{Allowed: true, Reason: AllowedByRule, Policy: decide.RBACID, Rule: id}
}

// ruleSet is the policies and roles that one check decides by. One that checks share never changes.
type ruleSet struct {
	decide.Rules
	began          time.Duration // when the older of the two loads did
	usesNow        bool
	byRule, byRole []Decision // with roles on demand the latter is nil, and each check has a ruleSet of its own
	byAnyRole      Decision   // for that check to fill in

	policyEntry *cache.Entry[*policySet]
	roleEntry   *cache.Entry[*roleSet]
}

var nothingAllowed Decision

// readyDecision returns the decision for a verdict, but for its blame. Decisions are made when rules are compiled: one
// that is put together field by field stalls the processor each time it is copied on its way out.
func (r *ruleSet) readyDecision(v decide.Verdict) *Decision {
	switch {
	case v.Role != decide.None && r.byRole == nil:
		r.byAnyRole = allowedByRole(r.Roles.IDs[v.Role])
		return &r.byAnyRole
	case v.Role != decide.None:
		return &r.byRole[v.Role]
	case v.Rule != decide.None:
		return &r.byRule[v.Rule]
	}
	return &nothingAllowed
}

// decision returns the whole decision for a verdict on that input.
func (r *ruleSet) decision(v decide.Verdict, in *eval.Input) Decision {
	d := *r.readyDecision(v)
	if v.Blamed != nil {
		cause, found := v.Blamed.Blame(in)
		d.Unknown, d.Cause, d.Found = v.Blamed.String(), Cause(cause), found
	}
	return d
}
