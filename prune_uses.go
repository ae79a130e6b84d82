package usher

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/usher-authz/usher/internal/errs"
	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/graph"
)

// roleUses finds what still depends on the roles that are to be pruned.
type roleUses struct {
	doomed set[string]
	force  bool
	schema bool // the engine has one, so no condition may name a role that does not exist

	held    set[string]       // the doomed roles that are assigned or inherited
	through map[string]string // for a role that stays, one of those that inherits it: its holders may lose both

	refusals, warnings []Problem
	retargeted         []Policy             // that stay, without the roles in their targets
	mentions           map[string][]mention // in denies, by role
}

// maxRefusals is the most problems that a ValidationError has. Warnings have no limit, since any may be about a deny.
const maxRefusals = 1000

// refuse notes a use that Force does not override. The path is empty unless the use is in the document.
func (u *roleUses) refuse(path, fact, remedy string) {
	if len(u.refusals) < maxRefusals {
		u.refusals = append(u.refusals, Problem{Path: path, Message: fact + ": " + remedy})
	}
}

// unlessForced notes a use that Force overrides, with that outcome.
func (u *roleUses) unlessForced(path, fact, remedy, outcome string) {
	if u.force {
		u.warnings = append(u.warnings, Problem{Path: path, Message: fact + ": " + outcome})
	} else {
		u.refuse(path, fact, remedy+" first, or force the deletion")
	}
}

func (u *roleUses) describe(role string) string {
	if heir := u.through[role]; heir != "" {
		return fmt.Sprintf("role %q, which some have through role %q, which is to be deleted", role, heir)
	}
	return fmt.Sprintf("role %q, which is to be deleted", role)
}

// followParents finds the roles that subjects may lose with the held ones. Without Force, they lose none.
func (u *roleUses) followParents(all []Role) {
	if !u.force {
		return
	}
	parents := graph.Parents{}
	addRoles(parents, all...)
	var walk graph.Walk[string]
	for _, held := range slices.Sorted(maps.Keys(u.held)) {
		walk.Add(held)
		for role, more := walk.Next(); more; role, more = walk.Next() {
			if !u.doomed.has(role) {
				u.through[role] = held
			}
			for _, parent := range parents[role] {
				walk.Add(parent)
			}
		}
	}
}

func (u *roleUses) inDocument(d *Document) {
	named := func(role, kind, id, verb, path string, at ...any) {
		if u.doomed.has(role) {
			u.refuse(fmt.Sprintf(path, at...), fmt.Sprintf("%s %q %s %s", kind, id, verb, u.describe(role)), "define that role too, or take it out here")
		}
	}
	for i, role := range d.Roles {
		for j, parent := range role.Inherits {
			named(parent, "role", role.ID, "inherits", "roles[%d].inherits[%d]", i, j)
		}
		u.inPermissions(&role, i)
	}
	for i, policy := range d.Policies {
		for j, target := range policy.Targets.Roles {
			named(target, "policy", policy.ID, "targets", "policies[%d].targets.roles[%d]", i, j)
		}
		u.inDenyTargets(&policy, fmt.Sprintf("policies[%d].targets.roles", i))
		u.inRules(&policy, i)
	}
	for i, subject := range d.Subjects {
		for j, assignment := range subject.Assignments {
			named(assignment.Role, "subject", subject.ID, "is assigned", "subjects[%d].assignments[%d].role", i, j)
		}
	}
}

// inHeirs and inStored look at the roles and policies that stay, though the document lacks them.

func (u *roleUses) inHeirs(roles []Role) {
	for _, role := range roles {
		for _, parent := range role.Inherits {
			if u.doomed.has(parent) {
				u.held.add(parent)
				u.unlessForced("", fmt.Sprintf("role %q inherits %s", role.ID, u.describe(parent)), "change it", "it loses that parent")
			}
		}
	}
}

func (u *roleUses) inStored(roles []Role, policies []Policy) {
	for _, role := range roles {
		u.inPermissions(&role, noIndex)
	}
	for _, policy := range policies {
		u.inTargets(policy)
		u.inDenyTargets(&policy, "")
		u.inRules(&policy, noIndex)
	}
}

// inTargets takes the roles out of a policy's targets. Left there, they would make an export that cannot be applied, and
// bring a later role of the same name under the policy.
func (u *roleUses) inTargets(policy Policy) {
	others := without(policy.Targets.Roles, u.doomed.has)
	if len(others) == len(policy.Targets.Roles) {
		return
	}
	outcome := "the role leaves its targets"
	if policy.denies() {
		outcome += ", so " + denyIsOff
	}
	for _, role := range policy.Targets.Roles {
		switch fact := fmt.Sprintf("policy %q targets %s", policy.ID, u.describe(role)); {
		case !u.doomed.has(role):
		case len(others) == 0:
			u.refuse("", fact, "with no role left it would apply to everyone, so change or delete the policy first")
		default:
			u.unlessForced("", fact, "change the policy", outcome)
		}
	}
	policy.Targets.Roles = others
	u.retargeted = append(u.retargeted, policy)
}

// inDenyTargets is for the targets that stay, and that some subjects may lose all the same.
func (u *roleUses) inDenyTargets(policy *Policy, path string) {
	for _, role := range policy.Targets.Roles {
		if u.through[role] != "" && policy.denies() {
			u.unlessForced(path, fmt.Sprintf("policy %q targets %s", policy.ID, u.describe(role)), "change the policy", denyIsOff)
		}
	}
}

const denyIsOff = "it no longer denies those who lose the role"

func (p *Policy) denies() bool {
	return slices.ContainsFunc(p.Rules, func(r Rule) bool { return r.Effect == Deny })
}

// inPermissions and inRules take the place in the document, or noIndex.

func (u *roleUses) inPermissions(role *Role, place int) {
	for i, p := range role.Permissions {
		u.inCondition(p.Conditions, Allow, func() (string, string) {
			return fmt.Sprintf("role %q, in its permission to %q %q,", role.ID, p.Action, p.Resource), conditionPath("roles", place, "permissions", i)
		})
	}
}

func (u *roleUses) inRules(policy *Policy, place int) {
	for i, rule := range policy.Rules {
		u.inCondition(rule.Conditions, rule.Effect, func() (string, string) {
			return fmt.Sprintf("policy %q, in rule %q,", policy.ID, rule.ID), conditionPath("policies", place, "rules", i)
		})
	}
	for _, m := range policy.mentions() {
		u.mentions[m.role] = append(u.mentions[m.role], m)
	}
}

func conditionPath(list string, place int, part string, i int) string {
	if place == noIndex {
		return ""
	}
	return fmt.Sprintf("%s[%d].%s[%d].conditions", list, place, part, i)
}

func (u *roleUses) inCondition(condition *Condition, effect Effect, where func() (owner, path string)) {
	if condition == nil {
		return
	}
	tests, room := map[string]roleTests{}, eval.MaxParts
	condition.testsOfRoles(false, eval.MaxNesting, &room, tests)
	for _, role := range slices.Sorted(maps.Keys(tests)) {
		if !u.doomed.has(role) && u.through[role] == "" {
			continue
		}
		owner, path := where()
		switch fact := owner + " names " + u.describe(role); {
		case u.schema && u.doomed.has(role):
			u.refuse(path, fact, "with a schema that role must exist, so change the condition first")
		case effect == Allow && tests[role].lacks:
			u.refuse(path, fact, "it would then also allow those who lose the role, so change the condition first")
		case effect == Deny && tests[role].has:
			u.unlessForced(path, fact, "change the condition", denyIsOff)
		case u.doomed.has(role):
			u.unlessForced(path, fact, "change the condition", "from now on nobody has that role")
		}
	}
}

// roleTests says whether a condition asks that the subject has a role, that it lacks it, both or neither.
type roleTests struct{ has, lacks bool }

// testsOfRoles adds the roles that the condition names to found. The condition is a clone, but may be invalid.
func (c *Condition) testsOfRoles(negated bool, depth int, room *int, found map[string]roleTests) {
	if *room--; c == nil || depth < 0 || *room < 0 {
		return
	}
	for i, member := range slices.Concat(c.None, c.All, c.Any) {
		member.testsOfRoles(negated != (i < len(c.None)), depth-1, room, found)
	}
	negated = negated != (c.Operator == OpNotContains || c.Operator == OpNin)
	leaf, roomForLeaf := Condition{Field: c.Field, Value: c.Value}, 1
	leaf.eachRole(0, &roomForLeaf, func(role string) {
		tests := found[role]
		if c.Operator != OpSubsetOf { // which is the same with and without a role that it lists
			tests.has, tests.lacks = tests.has || !negated, tests.lacks || negated
		}
		found[role] = tests
	})
}

// inAssignments passes over the assignments that have ended, and over the subjects that the document replaces.
func (u *roleUses) inAssignments(ctx context.Context, call string, store Adapter, saved []Subject) error {
	holders, replaced, now := map[string]set[string]{}, set[string]{}, time.Now()
	for _, subject := range saved {
		replaced.add(subject.ID)
	}
	for h, err := range u.holdings(ctx, call, store) {
		if err != nil {
			return err
		}
		if u.doomed.has(h.Role) && !replaced.has(h.Subject) && (h.Until.IsZero() || h.Until.After(now)) {
			if holders[h.Role] == nil {
				holders[h.Role] = set[string]{}
			}
			holders[h.Role].add(h.Subject)
		}
	}
	for _, role := range slices.Sorted(maps.Keys(holders)) {
		u.held.add(role)
		who := fmt.Sprintf("%q", slices.Min(slices.Collect(maps.Keys(holders[role]))))
		if more := len(holders[role]) - 1; more > 0 {
			who += fmt.Sprintf(" and %d more", more)
		}
		u.unlessForced("", fmt.Sprintf("role %q, which is to be deleted, is assigned to %s", role, who), "revoke it", "it is revoked")
	}
	return nil
}

// holdings yields at least the assignments of the doomed roles.
func (u *roleUses) holdings(ctx context.Context, call string, store Adapter) iter.Seq2[Holding, error] {
	return func(yield func(Holding, error) bool) {
		switch store := store.(type) {
		case AssignmentStore:
			for role := range u.doomed {
				for h, err := range store.Assignments(ctx, ScopeRange{Prefix: true}, role, Holding{}) {
					if !yield(h, errs.Wrap(err, "reading the assignments")) {
						return
					}
				}
			}
		case SubjectLister:
			for subject, err := range store.ListSubjects(ctx) {
				if err != nil {
					yield(Holding{}, errs.Wrap(err, "reading the subjects"))
					return
				}
				for _, a := range subject.Assignments {
					if !yield(Holding{subject.ID, a.Role, a.Scope, a.Until}, nil) {
						return
					}
				}
			}
		default:
			yield(Holding{}, unsupported(call, "AssignmentStore or SubjectLister", store))
		}
	}
}
