package usher

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/usher-authz/usher/internal/decide"
	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/printable"
)

// Explanation is a decision and how it came about. It shows rules and attribute values, so it is for those who
// may see them. It prints as a tree and marshals as JSON.
type Explanation struct {
	Decision Decision      `json:"decision"`
	Roles    []string      `json:"roles"`    // the active ones, sorted
	Policies []PolicyTrace `json:"policies"` // all of them, "rbac" included, by ID

	Groups []string    `json:"groups,omitempty"` // all that the subject reaches, sorted
	Scopes []string    `json:"scopes,omitempty"` // the resource's
	Ways   []RoleTrace `json:"ways,omitempty"`   // to each of Roles, in the same order
}

// RoleTrace tells one way in which the subject holds a role.
type RoleTrace struct {
	Role string `json:"role"`
	// Groups leads from one that the subject is in to the one that has the assignment. It is empty if the assignment is
	// the subject's own.
	Groups     []string   `json:"groups,omitempty"`
	Assignment Assignment `json:"assignment"`
	// InheritedBy is the active role that inherits this one. It is empty if this is the role of the assignment.
	InheritedBy string `json:"inheritedBy,omitempty"`
}

// PolicyTrace tells what a policy made of a request.
type PolicyTrace struct {
	ID        string    `json:"id"`
	Algorithm Algorithm `json:"algorithm"`
	// Skipped is the list of targets that did not match: "actions", "resources" or "roles". It is empty if the
	// policy applies.
	Skipped string `json:"skipped,omitempty"`
	// Effect and Rule are of the rule that the algorithm picked. They are empty if the policy abstains.
	Effect Effect `json:"effect,omitempty"`
	Rule   string `json:"rule,omitempty"`
	// Rules are those that match the action and the resource type, in the algorithm's order of preference. In
	// "rbac" they are the permissions of the active roles, each under its role's ID.
	Rules []RuleTrace `json:"rules,omitempty"`
}

// RuleTrace tells whether a rule fired.
type RuleTrace struct {
	ID        string          `json:"id"`
	Effect    Effect          `json:"effect"`
	Fired     bool            `json:"fired"`
	Scope     string          `json:"scope,omitempty"` // that a permission is limited to
	Condition *ConditionTrace `json:"condition,omitempty"`
}

// ConditionTrace tells what a condition came to.
type ConditionTrace struct {
	Result string `json:"result"` // "true", "false" or "unknown"

	Group      string           `json:"group,omitempty"` // "all", "any" or "none"; empty for a leaf
	Conditions []ConditionTrace `json:"conditions,omitempty"`

	Field      string   `json:"field,omitempty"`
	FieldValue any      `json:"fieldValue,omitempty"` // nil if it is missing
	Operator   Operator `json:"operator,omitempty"`
	Reference  string   `json:"reference,omitempty"` // the field that Value was read from, if any
	Value      any      `json:"value,omitempty"`
}

// Explain decides a request with the very code that [Engine.Check] runs, and then tries every policy, rule and
// condition on the same inputs to show why. It is much slower than Check, and does not call [Hooks.OnDecision].
func (e *Engine) Explain(ctx context.Context, request Request) (Explanation, error) {
	if err := e.options.schema.admit(&request); err != nil {
		return Explanation{}, err
	}
	var in eval.Input
	reach, err := e.prepareOnce(ctx, &request, &in, toExplain)
	if err != nil {
		return Explanation{}, err
	}
	defer reach.release()
	rules := reach.rules
	x := Explanation{
		Decision: rules.decision(rules.Decide(&in), &in), Roles: in.ActiveRoles(),
		Groups: slices.Sorted(slices.Values(in.Groups())), Scopes: cloneList(request.Resource.Scopes),
	}
	for _, way := range reach.Ways(&in, rules.Roles) {
		x.Ways = append(x.Ways, RoleTrace{way.Role, way.Groups, Assignment{way.Assigned, way.Scope, way.Until}, way.Heir})
	}
	for _, policy := range rules.Explain(&in) {
		x.Policies = append(x.Policies, tracePolicy(policy, &in))
	}
	return x, nil
}

func tracePolicy(policy decide.Applied, in *eval.Input) PolicyTrace {
	trace := PolicyTrace{ID: policy.ID, Algorithm: Algorithm(policy.Algorithm), Skipped: policy.Skipped}
	for _, rule := range policy.Rules {
		tried := RuleTrace{ID: rule.ID, Effect: Allow, Fired: rule.Fired(in), Scope: rule.Scope, Condition: traceCondition(rule.Condition, in)}
		if rule.Deny {
			tried.Effect = Deny
		}
		if trace.Rules = append(trace.Rules, tried); tried.Fired && trace.Effect == "" {
			trace.Effect, trace.Rule = tried.Effect, tried.ID
		}
	}
	return trace
}

func traceCondition(n *eval.Node, in *eval.Input) *ConditionTrace {
	if n == nil {
		return nil
	}
	result, _ := n.Eval(in)
	trace := &ConditionTrace{Result: result.String()}
	if n.Children != nil {
		trace.Group = n.Op.String()
		for _, child := range n.Children {
			trace.Conditions = append(trace.Conditions, *traceCondition(child, in))
		}
		return trace
	}
	trace.Field, trace.FieldValue = n.Field.String(), n.Field.Describe(in)
	trace.Operator, trace.Value = Operator(n.Op.String()), n.Literal()
	if n.Reference != nil {
		trace.Reference, trace.Value = n.Reference.String(), n.Reference.Describe(in)
	}
	return trace
}

// String returns the explanation as an indented tree. It shows the ways to the roles if there are groups or scopes.
func (x Explanation) String() string {
	var b strings.Builder
	b.WriteString(x.Decision.String())
	if len(x.Groups) > 0 {
		b.WriteString("\ngroups: " + show(x.Groups))
	}
	if len(x.Scopes) > 0 {
		b.WriteString("\nresource scopes: " + show(x.Scopes))
	}
	b.WriteString("\nactive roles: " + show(x.Roles))
	for i := 0; i < len(x.Ways) && len(x.Groups)+len(x.Scopes) > 0; i++ {
		x.Ways[i].print(&b)
	}
	for _, p := range x.Policies {
		fmt.Fprintf(&b, "\npolicy %q (%s): ", p.ID, p.Algorithm)
		noun := "rule"
		if p.ID == decide.RBACID {
			noun = "role"
		}
		switch {
		case p.Skipped != "":
			fmt.Fprintf(&b, "does not apply: it targets other %s", p.Skipped)
		case p.Rules == nil:
			fmt.Fprintf(&b, "abstains: no %s matches the action and resource type", strings.Replace(noun, "role", "active role", 1))
		case p.Effect == "":
			b.WriteString("abstains")
		default:
			fmt.Fprintf(&b, "%s, by %s %q", p.Effect, noun, p.Rule)
		}
		for _, r := range p.Rules {
			r.print(&b, noun)
		}
	}
	return b.String()
}

func (r RoleTrace) print(b *strings.Builder) {
	fmt.Fprintf(b, "\n  role %q: ", r.Role)
	if r.InheritedBy != "" {
		fmt.Fprintf(b, "inherited by role %q", r.InheritedBy)
		return
	}
	b.WriteString("assigned")
	if r.Assignment.Scope != "" {
		fmt.Fprintf(b, " in scope %q", r.Assignment.Scope)
	}
	if !r.Assignment.Until.IsZero() {
		b.WriteString(" until " + r.Assignment.Until.Format(time.RFC3339))
	}
	b.WriteString(" to ")
	for _, group := range slices.Backward(r.Groups) {
		fmt.Fprintf(b, "%q, which has ", group)
	}
	b.WriteString("the subject")
}

func (r RuleTrace) print(b *strings.Builder, noun string) {
	fmt.Fprintf(b, "\n  %s %q (%s", noun, r.ID, r.Effect)
	if r.Scope != "" {
		fmt.Fprintf(b, " in scope %q", r.Scope)
	}
	if r.Fired {
		b.WriteString("): fired")
	} else {
		b.WriteString("): did not fire")
	}
	if r.Condition != nil {
		r.Condition.print(b, "    ")
	}
}

func (c ConditionTrace) print(b *strings.Builder, indent string) {
	fmt.Fprintf(b, "\n%s%s: %s", indent, c.Result, c.Group)
	for _, child := range c.Conditions {
		child.print(b, indent+"  ")
	}
	if c.Group != "" {
		return
	}
	fmt.Fprintf(b, "%s (%s) %s", printable.Name(c.Field), show(c.FieldValue), c.Operator)
	if c.Reference != "" {
		fmt.Fprintf(b, " %s (%s)", printable.Name(c.Reference), show(c.Value))
	} else if c.Value != nil {
		b.WriteString(" " + show(c.Value))
	}
}

func show(v any) string {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	if v == nil || encoder.Encode(v) != nil {
		return "missing"
	}
	return printable.Escape(strings.TrimSuffix(text.String(), "\n"))
}
