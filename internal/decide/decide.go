// Package decide applies compiled roles and policies to a request, in three ways:
//
//   - [Rules.Decide] finds the rule that decides, and tries no more rules than it must.
//   - [Rules.Explain] tries them all, to show why.
//   - [Rules.Partial] tries them without the resource, and returns what is left to ask about it.
//
// All three find rules through the same indexes, try them in the same order, and go by [Trigger.Fires]: an allow fires
// if its condition is true, and a deny unless it is false. Package eval has the conditions.
package decide

import (
	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/index"
)

// RBACID is the ID of the synthetic policy that the roles become.
const RBACID = "rbac"

// None is above the number of every role and rule.
const None = index.None

// Rules is all that requests are decided by.
type Rules struct {
	Policies *Policies
	Roles    *Roles
	RBAC     *RBAC // of those roles
}

// Trigger is what makes a rule fire once it is tried.
type Trigger struct {
	Condition *eval.Node
	Deny      bool
}

// Fires reports whether the rule fires once it is tried, and the field to blame if its condition is unknown.
func (t *Trigger) Fires(in *eval.Input) (bool, *eval.Field) {
	truth, blamed := t.Condition.Eval(in)
	return truth == eval.True || t.Deny && truth == eval.Unknown, blamed
}

// passesAt is Fires turned round: the one truth of the condition at which an allow fires, or a deny does not.
func (t *Trigger) passesAt() eval.Truth {
	if t.Deny {
		return eval.False
	}
	return eval.True
}

// Verdict names what decided a request: a role that allows it, else a rule, else neither.
type Verdict struct {
	Role, Rule int32       // their numbers, or None
	Blamed     *eval.Field // if the rule is a deny that fired on unknown
}

// Decide names the lowest policy that denies, else the lowest that allows, the RBAC policy among them.
func (r *Rules) Decide(in *eval.Input) Verdict {
	rule := None
	if p := r.Policies; len(p.rules) > 0 {
		var blamed *eval.Field
		if rule, blamed = p.decide(in); p.settles(rule) {
			return Verdict{None, rule, blamed}
		}
	}
	return Verdict{r.RBAC.decide(in, &in.Held), rule, nil}
}

// settles reports whether a rule that has fired comes before any role.
func (p *Policies) settles(rule int32) bool {
	return rule != None && (p.rules[rule].Deny || rule < p.beforeRBAC)
}

// Applied is a policy as one request meets it.
type Applied struct {
	ID, Algorithm string
	Skipped       string    // the targets that did not match: "actions", "resources" or "roles"; empty if it applies
	Rules         []Matched // in the order that the policy tries them
	roles         []string  // that it targets
}

// Matched is a rule that matches a request's action and resource type. In the RBAC policy it is a permission of an
// active role, under that role's ID.
type Matched struct {
	Trigger
	ID         string
	Scope      string // that a permission is limited to
	outOfScope bool
}

// Fired reports whether the rule fires for the request that it matched.
func (m *Matched) Fired(in *eval.Input) bool {
	fires, _ := m.Fires(in)
	return fires && !m.outOfScope
}

// matching returns the RBAC policy, and then each policy that applies to the request and has a rule that matches it.
func (r *Rules) matching(in *eval.Input, v view) []Applied {
	return r.Policies.appendMatching([]Applied{r.RBAC.matching(in)}, in, v)
}
