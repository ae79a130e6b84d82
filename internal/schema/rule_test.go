package schema

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/problems"
)

type condition eval.Written[condition]

var abbreviations = strings.NewReplacer("R.", "resource.attributes.", "S.", "subject.attributes.")

func leaf(field, operator string, value any) *condition {
	if text, ok := value.(string); ok {
		value = abbreviations.Replace(text)
	}
	return &condition{Field: abbreviations.Replace(field), Operator: operator, Value: value}
}

func all(members ...*condition) *condition { return &condition{All: members} }

// patterns reads "ACTION... on TYPE...".
func patterns(text string) Patterns {
	actions, resources, _ := strings.Cut(text, " on ")
	return Patterns{strings.Fields(actions), strings.Fields(resources)}
}

// misfits checks a rule with its targets. The only role is "guest".
func misfits(t *testing.T, s *Schema, r Rule, c *condition) (found []string) {
	var report problems.List
	if c != nil {
		r.Condition = eval.Compile(c, func(c *condition) eval.Written[condition] { return eval.Written[condition](*c) }, nil, &report)
		require.Empty(t, report.Found)
	}
	checker := Checker{s, &report, func(key string, i int, id string) {
		if id != "guest" {
			report.FailAt(key, i, "no role %s", id)
		}
	}}
	report.Enter("targets", problems.NoIndex)
	checker.Targets(r.Targets)
	report.Leave()
	checker.Rule(&r)
	for _, p := range report.Found {
		found = append(found, p.Path+": "+p.Message)
	}
	return found
}

// expect wants one report that has the text, or none if that is empty.
func expect(t *testing.T, want string, found []string, row int) {
	t.Helper()
	if want == "" {
		assert.Empty(t, found, "row %d", row)
	} else if assert.Len(t, found, 1, "row %d: %s", row, want) {
		assert.Contains(t, found[0], want, "row %d", row)
	}
}

func TestEachPatternMustMatchSomething(t *testing.T) {
	s := sample(t)
	for i, c := range [][3]string{ // the rule, its targets, the report
		{"* on *"}, {"read delete on doc folder"}, {"share:* pay on doc billing.*"}, {"* on *", "delete on doc"}, {"read on doc folder", " on folder"},
		{"read on doc Folder", "", `resources[1]: unknown resource type "Folder" (did you mean "folder"?)`},
		{"pay on biling.*", "", `resources[0]: the pattern "biling.*" matches no resource type (did you mean "billing.*"?)`},
		{"read deletes on *", "", `actions[1]: unknown action "deletes" for type "billing.invoice" or the 2 others (did you mean "delete"?)`},
		{"pay on doc folder", "", `actions[0]: unknown action "pay" for type "doc" or "folder" (use one of: delete, read, share:viewer)`},
		{"shares:* on doc", "", `actions[0]: the pattern "shares:*" matches no action for type "doc" (did you mean "share:*"?)`},
		{"delete on *", " on folder", `actions[0]: unknown action "delete" for type "folder"`},
		{"read on doc", " on docs", `targets.resources[0]: unknown resource type "docs"`},
		{"read on doc", "raed on ", `targets.actions[0]: unknown action "raed"`},
		{"read on folder", "delete on folder", `targets.actions[0]: unknown action "delete"`},
		{"read on doc", " on folder", "resources: the rule never applies"},
		{"read on doc", "delete on ", "actions: the rule never applies"},
	} {
		expect(t, c[2], misfits(t, s, Rule{Patterns: patterns(c[0]), Targets: patterns(c[1])}, nil), i)
	}
}

func TestEachSideOfALeafMustBeDeclaredAndSuitItsOperator(t *testing.T) {
	s := sample(t)
	for i, c := range []struct {
		leaf *condition
		want string
	}{
		{leaf("R.owner", "eq", "$subject.id"), ""}, {leaf("R.owner", "before", "2030-01-01"), ""}, {leaf("R.due", "eq", "2030-01-01"), ""},
		{leaf("R.due", "after", "$environment.now"), ""}, {leaf("R.depth", "lte", "$S.level"), ""}, {leaf("R.tags", "contains", 1), ""},
		{leaf("R.owner", "in", "$subject.groups"), ""}, {leaf("R.tags", "subset_of", "$S.teams"), ""}, {leaf("R.size", "in", []int{}), ""},
		{leaf("R.labels.a.b", "gt", 1), ""}, {leaf("R.size", "eq", "$R.labels.a"), ""}, {leaf("R.labels", "exists", nil), ""},
		{leaf("environment.ip", "in_cidr", []string{"10.0.0.0/8"}), ""}, {leaf(`environment["http.agent"]`, "matches", "a"), ""},
		{leaf("R.rank", "gt", 1), ""}, {leaf("R.rank", "starts_with", "a"), ""}, // each suits one of the types
		{leaf("action", "in", []string{"read", "delete"}), ""}, {leaf("action", "starts_with", "sh"), ""}, {leaf("resource.type", "neq", "doc"), ""},
		{leaf("subject.roles", "contains", "guest"), ""}, {leaf("subject.roles", "contains", "$R.owner"), ""},

		{leaf("R.Owner", "exists", nil), `conditions.field: unknown attribute "Owner" of type "doc" or "folder" (did you mean "owner"?)`},
		{leaf("R.size", "lt", "$S.levels"), `conditions.value: unknown attribute "levels" of the subject (did you mean "level"?)`},
		{leaf("environment.http.agent", "exists", nil), `(did you mean environment["http.agent"]?)`},
		{leaf("R.tags[0]", "exists", nil), `(did you mean "tags"?)`},
		{leaf("R.owner.id", "exists", nil), `resource.attributes.owner.id leads nowhere: "owner" is a string, not a map`},
		{leaf("R.hold", "eq", "true"), "conditions.value: resource.attributes.hold is a bool and the value is a string, so they never match"},
		{leaf("R.owner", "nin", []int{1}), "the value is a list of numbers"},
		{leaf("R.due", "neq", "soon"), "is a time and the value is a string"},
		{leaf("R.rank", "eq", true), "is a number and the value is a bool"},
		{leaf("resource.id", "eq", 42), "resource.id is a string and the value is a number"},
		{leaf("R.size", "in", "$subject.roles"), "subject.roles is a list of strings"},
		{leaf("subject.roles", "contains", 1), "they never match"},
		{leaf("R.size", "eq", "$R.depth"), "no type has both"},
		{leaf("R.owner", "gt", 1), `conditions.operator: resource.attributes.owner is a string, which "gt" cannot test`},
		{leaf("R.owner", "contains", "a"), `"contains" cannot test`},
		{leaf("R.labels", "eq", "a"), "is a map"},
		{leaf("R.due", "in_cidr", "10.0.0.0/8"), "is a time"},
		{leaf("subject.roles", "eq", "guest"), `(did you mean "contains"?)`},
		{leaf("R.size", "gt", "$R.owner"), `conditions.value: resource.attributes.owner is a string, which "gt" cannot take as its value`},
		{leaf("action", "in", []string{"read", "remove"}), `conditions.value[1]: unknown action "remove"`},
		{leaf("resource.type", "eq", "docs"), `conditions.value: unknown resource type "docs"`},
		{all(leaf("scope", "exists", nil), leaf("subject.roles", "in", []string{"guest", "gust"})), "conditions.all[1].value[1]: no role gust"},
	} {
		expect(t, c.want, misfits(t, s, Rule{Patterns: patterns("* on doc folder")}, c.leaf), i)
	}
}

func TestADenyMustSayWhatHappensWithoutAnOptionalAttribute(t *testing.T) {
	s, held, large := sample(t), leaf("R.hold", "eq", true), leaf("R.size", "gt", 9)
	for i, c := range []struct {
		rule, targets string
		condition     *condition
		want          string
	}{
		{"* on doc", "", large, ""},
		{"* on doc", "", all(leaf("R.hold", "exists", nil), held), ""},
		{"* on doc", "", &condition{Any: []*condition{held, leaf("R.hold", "not_exists", nil)}}, ""},
		{"* on doc", "", leaf("environment.now", "after", "$R.due"), ""},
		{"* on doc folder", "", leaf("R.owner", "neq", "$scope"), ""},
		{"* on *", " on doc", large, ""},
		{"delete on *", "", large, ""}, // no other type has that action
		{"* on *", "delete on ", large, ""},
		{"* on doc", "", held, "conditions: resource.attributes.hold is optional"},
		{"* on doc", "", all(leaf("environment.ip", "exists", nil), held), "hold is optional"},
		{"* on doc", "", leaf("R.owner", "in", "$S.teams"), "subject.attributes.teams is optional"},
		{"* on doc", "", leaf("R.labels.locked", "eq", true), "labels.locked is a key of a map"},
		{"read on *", "", large, `size is not declared for type "folder"`},
		{"pay on *", "", large, `unknown attribute "size" of type "billing.invoice"`},
		// One slip makes one report.
		{"read on docs", "", large, `unknown resource type "docs"`},
		{"delet on *", "", large, `unknown action "delet"`},
		{"* on doc", "", all(leaf("R.hld", "exists", nil), held), `unknown attribute "hld"`},
	} {
		expect(t, c.want, misfits(t, s, Rule{Patterns: patterns(c.rule), Targets: patterns(c.targets), Deny: true}, c.condition), i)
	}
	assert.Empty(t, misfits(t, s, Rule{Patterns: patterns("* on doc")}, held), "an allow needs no guard")
}
