// Package lint finds likely slips in a valid document. It does not find every one.
package lint

import (
	"cmp"
	"fmt"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/eval"
)

type linter struct {
	roles     map[string]bool
	allowed   kinds
	groups    groups
	hasSchema bool
	warnings  []usher.Problem
	// What is being looked at.
	path, name string
}

func (l *linter) warn(below, format string, args ...any) {
	l.warnings = append(l.warnings, usher.Problem{Path: l.path + below, Message: l.name + ": " + fmt.Sprintf(format, args...)})
}

// Service is what is known of the service that uses a document.
type Service struct {
	Separator string // that nests scopes, if anything does
	HasSchema bool   // and the document fits it
}

// Check returns the warnings, each with its path in the document.
func Check(document usher.Document, service Service) []usher.Problem {
	l, separator := &linter{roles: map[string]bool{}, hasSchema: service.HasSchema}, service.Separator
	for _, role := range document.Roles {
		l.roles[role.ID] = true
	}
	l.allowed, l.groups = allowedIn(document), groupsIn(document)
	for i, role := range document.Roles {
		l.path, l.name = fmt.Sprintf("roles[%d]", i), fmt.Sprintf("role %q", role.ID)
		l.scope(role.Scope)
		l.swallowedScope(&role)
		for j, permission := range role.Permissions {
			l.path = fmt.Sprintf("roles[%d].permissions[%d]", i, j)
			l.scope(permission.Scope)
			l.patterns(".action", permission.Action)
			l.patterns(".resource", permission.Resource)
			if !scopeCovers(role.Scope, permission.Scope, separator) && !scopeCovers(permission.Scope, role.Scope, separator) {
				l.warn(".scope", "the permission can never fire: the role is not active in its scope %q", permission.Scope)
			}
			l.condition(permission.Conditions, usher.Allow)
		}
	}
	for i, policy := range document.Policies {
		l.path, l.name = fmt.Sprintf("policies[%d].targets", i), fmt.Sprintf("policy %q", policy.ID)
		l.patterns(".actions", policy.Targets.Actions...)
		l.patterns(".resources", policy.Targets.Resources...)
		shadows, targets := shadowsIn(&policy), kinds{namesOf(policy.Targets.Actions), namesOf(policy.Targets.Resources)}
		for j, rule := range policy.Rules {
			l.path, l.name = fmt.Sprintf("policies[%d].rules[%d]", i, j), fmt.Sprintf("policy %q, rule %q", policy.ID, rule.ID)
			l.rule(&policy, j, targets, shadows)
		}
	}
	for i, subject := range document.Subjects {
		for j, assignment := range subject.Assignments {
			l.path, l.name = fmt.Sprintf("subjects[%d].assignments[%d]", i, j), fmt.Sprintf("subject %q", subject.ID)
			l.scope(assignment.Scope)
		}
		for j, group := range subject.Groups {
			l.path, l.name = fmt.Sprintf("subjects[%d].groups[%d]", i, j), fmt.Sprintf("subject %q", subject.ID)
			l.group("", group)
		}
	}
	return l.warnings
}

func (l *linter) rule(policy *usher.Policy, j int, targets kinds, shadows *shadows) {
	rule := &policy.Rules[j]
	if !targets.actions.overlap(rule.Actions...) {
		l.warn(".actions", "it can never fire: the policy targets none of its actions")
	}
	if !targets.resources.overlap(rule.Resources...) {
		l.warn(".resources", "it can never fire: the policy targets none of its resources")
	}
	l.patterns(".actions", rule.Actions...)
	l.patterns(".resources", rule.Resources...)
	if rule.Effect == usher.Deny {
		l.denied(".actions", rule.Actions, l.allowed.actions)
		l.denied(".resources", rule.Resources, l.allowed.resources)
	}
	if policy.Algorithm == usher.FirstMatch && j > 0 && rule.Priority > policy.Rules[j-1].Priority {
		l.warn(".priority", "first-match goes by written order, and ignores its higher priority")
	}
	if other := shadows.over(j); other != nil {
		l.warn("", "it can never decide: rule %q has no condition, matches all that it does, and wins under %s",
			other.ID, cmp.Or(policy.Algorithm, usher.DenyOverrides))
	}
	l.condition(rule.Conditions, rule.Effect)
}

func scopeCovers(scope, other, separator string) bool {
	return scope == "*" || eval.Covers(scope, other, separator)
}
