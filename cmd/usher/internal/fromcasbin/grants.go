package fromcasbin

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/casbin/casbin/v2/constant"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/problems"
)

// maxGrants is about what fits in the largest document. Groups of objects multiply the rows.
const maxGrants = 1_000_000

// builder puts the document together.
type builder struct {
	*translation
	byID    map[string]*usher.Role
	held    map[string][]usher.Assignment
	matters map[string]map[string]bool // for each role, the domains in which holding it makes a difference
	policy  usher.Policy
	seen    map[string]bool // the ways that have been granted
	grants  int
}

func (t *translation) build() {
	b := &builder{translation: t, byID: map[string]*usher.Role{}, held: map[string][]usher.Assignment{},
		matters: map[string]map[string]bool{}, policy: usher.Policy{ID: "casbin"}, seen: map[string]bool{}}
	if t.Ordered() {
		b.policy.Algorithm = usher.FirstMatch
	}
	if t.effect == constant.DenyOverrideEffect {
		b.policy.Rules = []usher.Rule{{ID: "allow-the-rest", Effect: usher.Allow, Actions: []string{"*"}, Resources: []string{"*"}}}
		t.warnings.add(place("the effect"), "as in Casbin, anybody may do whatever no row denies")
	}
	for _, r := range t.rules {
		if effect, counts := t.effectOf(r); counts {
			for _, w := range r.ways {
				b.grant(r, w, effect)
			}
		}
		if b.grants > maxGrants {
			t.refusals.add(r, "with their groups spelt out, the rows up to here make over %d grants; take the groups of objects "+
				"out, and write them by hand as the scopes of a resource", maxGrants)
			return
		}
	}
	b.assignRoles()

	for _, id := range slices.Sorted(maps.Keys(b.byID)) {
		t.document.Roles = append(t.document.Roles, *b.byID[id])
	}
	if b.policy.Rules != nil {
		t.document.Policies = []usher.Policy{b.policy}
	}
	for _, id := range slices.Sorted(maps.Keys(b.held)) {
		t.document.Subjects = append(t.document.Subjects, usher.Subject{ID: id, Assignments: distinct(b.held[id])})
	}
}

// effectOf returns a row's effect, and whether the model heeds it.
func (t *translation) effectOf(r rule) (usher.Effect, bool) {
	effect := usher.Allow
	if column := slices.Index(t.columns, "eft"); column >= 0 {
		effect = usher.Effect(r.Values[column])
	}
	switch {
	case effect != usher.Allow && effect != usher.Deny:
		t.warnings.add(r, "Casbin ignores a row whose effect is not just allow or deny, so it was left out")
	case effect == usher.Deny && t.effect == constant.AllowOverrideEffect, effect == usher.Allow && t.effect == constant.DenyOverrideEffect:
		t.warnings.add(r, "the model's effect ignores %s rows, so it was left out", effect)
	default:
		return effect, true
	}
	return effect, false
}

func (w way) key(effect usher.Effect) string {
	key := []byte(effect)
	for _, t := range w {
		key = strconv.AppendBool(append(key, byte(t.field)), t.role)
		for _, text := range append([]string{t.Prefix, t.Regexp}, t.Names...) {
			key = strconv.AppendQuote(key, text)
		}
	}
	return string(key)
}

// grant makes permissions of a way if a role can hold it, and else a rule.
func (b *builder) grant(r rule, w way, effect usher.Effect) {
	key := w.key(effect)
	if b.seen[key] {
		return
	}
	b.seen[key] = true
	if effect == usher.Deny && len(w) > 0 && !slices.ContainsFunc(w, func(t test) bool { return !t.fixed }) {
		b.warnings.add(r, "the matcher lets %q match every row, so as in Casbin this row is a deny on all of that", w[0].written)
	}
	only, _ := w.onlyScope()
	for _, t := range w {
		if t.role {
			b.role(t.written)
			b.matter(t.written, only)
		}
	}
	actions, resources := w.takePatterns(action), w.takePatterns(resource)
	if effect == usher.Allow && !b.Ordered() {
		if holder, ok := w.take(b.holds); ok {
			b.permit(b.role(holder.Names[0]), w, actions, resources)
			return
		}
	}
	b.grants += max(len(actions), len(resources))
	b.policy.Rules = append(b.policy.Rules, usher.Rule{
		ID: fmt.Sprintf("%s-%d", effect, len(b.policy.Rules)+1), Description: strings.TrimSpace(r.text()),
		Effect: effect, Actions: actions, Resources: resources, Conditions: w.condition(effect),
	})
}

// holds reports whether a test names a role. In a model without roles, each subject of a row gets one of its own.
func (b *builder) holds(t test) bool {
	return t.role || b.roles == "" && t.field == subject && !t.fixed && len(t.Names) == 1 && problems.NameFault(t.Names[0]) == ""
}

func (b *builder) permit(role *usher.Role, w way, actions, resources []string) {
	scopes := w.takeNames(scope)
	if scopes == nil {
		scopes = []string{everywhere}
	}
	if b.grants += len(scopes) * len(resources) * len(actions); b.grants > maxGrants {
		return
	}
	condition := w.condition(usher.Allow)
	for _, scope := range scopes {
		for _, resource := range resources {
			for _, action := range actions {
				role.Permissions = append(role.Permissions, usher.Permission{Action: action, Resource: resource, Scope: scope, Conditions: condition})
			}
		}
	}
}

func distinct[T comparable](items []T) []T {
	seen := map[T]bool{}
	return slices.DeleteFunc(items, func(item T) bool {
		repeated := seen[item]
		seen[item] = true
		return repeated
	})
}
