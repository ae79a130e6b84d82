// Package slips plants one slip at a time in the examples' policies, and tests that their schemas report each.
package slips

import (
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/policyfile"
)

// planter changes a document in place, calls try, and puts back what was there.
type planter struct {
	// try is given the path of the slip, and the word that was meant, if there is one.
	try func(path, slip, meant string)
}

// misspellings returns the name with each letter changed, with each in the other case, and as a plural.
func misspellings(name string) (slips []string) {
	for i, letter := range []byte(name) {
		if 'a' <= letter && letter <= 'z' {
			slips = append(slips, name[:i]+string('a'+(letter-'a'+1)%26)+name[i+1:], name[:i]+string(letter-'a'+'A')+name[i+1:])
		}
	}
	if stem, isPattern := strings.CutSuffix(name, ":*"); isPattern {
		return append(slips, stem+"s:*")
	} else if name != "*" {
		return append(slips, name+"s")
	}
	return nil
}

func (p planter) misspell(path, name string, set func(string)) {
	for _, slip := range misspellings(name) {
		set(slip)
		p.try(path, slip, name)
	}
	set(name)
}

func (p planter) name(path string, name *string) {
	p.misspell(path, *name, func(slip string) { *name = slip })
}

func (p planter) names(path string, names []string) {
	for i := range names {
		p.name(fmt.Sprintf("%s[%d]", path, i), &names[i])
	}
}

// attribute misspells the key of a field or a reference, if it has one.
func (p planter) attribute(path, field string, set func(string)) {
	if strings.Contains(field, ".attributes.") || strings.Contains(field, "environment.") {
		key := strings.LastIndex(field, ".") + 1
		p.misspell(path, field[key:], func(slip string) { set(field[:key] + slip) })
	}
}

func (p planter) condition(path string, c *usher.Condition) {
	if c == nil {
		return
	}
	for key, members := range map[string][]*usher.Condition{"all": c.All, "any": c.Any, "none": c.None} {
		for i, member := range members {
			p.condition(fmt.Sprintf("%s.%s[%d]", path, key, i), member)
		}
	}
	p.attribute(path+".field", c.Field, func(slip string) { c.Field = slip })
	sound := *c
	var wrongKinds []usher.Condition
	switch value := c.Value.(type) {
	case bool:
		wrongKinds = []usher.Condition{{Value: fmt.Sprint(value)}, {Value: 1}, {Value: "$subject.id"}, {Operator: usher.OpContains, Value: value}}
	case string:
		p.attribute(path+".value", value, func(slip string) { c.Value = slip })
		wrongKinds = []usher.Condition{{Value: true}, {Value: 1}, {Value: "$subject.roles"}, {Operator: usher.OpGt, Value: 1}, {Operator: usher.OpContains, Value: value}}
	case []any:
		wrongKinds = []usher.Condition{{Value: []any{1}}, {Value: []any{true}}, {Operator: usher.OpGt, Value: 1}}
		for i := 0; i < len(value) && c.Field == "subject.roles"; i++ {
			p.misspell(fmt.Sprintf("%s.value[%d]", path, i), value[i].(string), func(slip string) { value[i] = slip })
		}
	}
	for _, wrong := range wrongKinds {
		key := ".value"
		if c.Value = wrong.Value; wrong.Operator != "" {
			key, c.Operator = ".operator", wrong.Operator
		}
		p.try(path+key, fmt.Sprintf("%s %#v", c.Operator, c.Value), "")
		*c = sound
	}
}

func (p planter) document(d *usher.Document) {
	for i, role := range d.Roles {
		p.names(fmt.Sprintf("roles[%d].inherits", i), role.Inherits)
		for j := range role.Permissions {
			path, permission := fmt.Sprintf("roles[%d].permissions[%d]", i, j), &role.Permissions[j]
			p.name(path+".action", &permission.Action)
			p.name(path+".resource", &permission.Resource)
			p.condition(path+".conditions", permission.Conditions)
		}
	}
	for i, policy := range d.Policies {
		path := fmt.Sprintf("policies[%d]", i)
		p.names(path+".targets.actions", policy.Targets.Actions)
		p.names(path+".targets.resources", policy.Targets.Resources)
		p.names(path+".targets.roles", policy.Targets.Roles)
		for j, rule := range policy.Rules {
			path := fmt.Sprintf("%s.rules[%d]", path, j)
			p.names(path+".actions", rule.Actions)
			p.names(path+".resources", rule.Resources)
			p.condition(path+".conditions", rule.Conditions)
		}
	}
	for i, subject := range d.Subjects {
		for j := range subject.Assignments {
			p.name(fmt.Sprintf("subjects[%d].assignments[%d].role", i, j), &subject.Assignments[j].Role)
		}
	}
}

func TestEachPlantedSlipIsReportedAtItsPlaceWithTheWordThatWasMeant(t *testing.T) {
	for example, patterns := range map[string][]string{"service": {"policy", "people.yaml"}, "drive": {"rules.yaml"}} {
		files := os.DirFS("../../" + example)
		schema, err := policyfile.LoadSchema(files, "schema.yaml")
		require.NoError(t, err)
		document, err := policyfile.Load(files, patterns...)
		require.NoError(t, err)
		// Neither example has targets or names a role in a condition, so each gets a policy that does.
		first := document.Roles[0].Permissions[0]
		document.Policies = append(slices.Clip(document.Policies), usher.Policy{
			ID: "further", Targets: usher.Targets{Actions: []string{first.Action}, Resources: []string{first.Resource}, Roles: []string{"viewer"}},
			Rules: []usher.Rule{{
				ID: "deny", Effect: usher.Deny, Actions: []string{"*"}, Resources: []string{"*"}, Conditions: usher.In("subject.roles", []any{"editor"}),
			}},
		})
		apply := func(options ...usher.Option) error {
			engine, err := usher.New(usher.NewMemoryAdapter(), append(options, usher.WithLogger(slog.New(slog.DiscardHandler)))...)
			require.NoError(t, err)
			defer engine.Close()
			return engine.Admin().Apply(t.Context(), document)
		}

		planted, refusedAnyway := 0, 0
		planter{func(path, slip, meant string) {
			if planted++; apply() != nil {
				refusedAnyway++
			}
			var invalid *usher.ValidationError
			require.ErrorAs(t, apply(usher.WithSchema(schema)), &invalid, "%s: %s at %s", example, slip, path)
			require.Len(t, invalid.Problems, 1, "%s: %s at %s", example, slip, path)
			assert.Equal(t, path, invalid.Problems[0].Path)
			if meant != "" {
				assert.Contains(t, invalid.Problems[0].Message, fmt.Sprintf("(did you mean %q?)", meant))
			}
		}}.document(&document)

		require.NoError(t, apply(usher.WithSchema(schema)), "with every slip taken back")
		assert.Greater(t, planted, 200)
		t.Logf("%s: %d slips, of which %d are refused without a schema too", example, planted, refusedAnyway)
	}
}
