package lint_test

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/cmd/usher/internal/lint"
	"github.com/usher-authz/usher/internal/measure"
)

const x, y = "resource.attributes.x", "environment.y"

func warnings(t *testing.T, document usher.Document, separator string) (text string) {
	t.Helper()
	data, err := json.Marshal(document)
	require.NoError(t, err)
	document, err = usher.ParseDocument(data)
	require.NoError(t, err)
	for _, warning := range lint.Check(document, lint.Service{Separator: separator}) {
		text += warning.String() + "\n"
	}
	return text
}

func rule(id string, effect usher.Effect, action string, c *usher.Condition) usher.Rule {
	return usher.Rule{ID: id, Effect: effect, Actions: []string{action}, Resources: []string{"post"}, Conditions: c}
}

func only(effect usher.Effect, c *usher.Condition) usher.Document {
	return usher.Document{Roles: []usher.Role{{ID: "admin"}}, Policies: []usher.Policy{{ID: "p", Rules: []usher.Rule{rule("r", effect, "read", c)}}}}
}

func expect(t *testing.T, want, got string, what any) {
	t.Helper()
	if want == "" {
		assert.Empty(t, got, "%+v", what)
	} else {
		assert.Contains(t, got, want, "%+v", what)
	}
}

func TestUnguardedDenies(t *testing.T) {
	for c, want := range map[*usher.Condition]string{
		usher.Eq(x, true):                                           `policies[0].rules[0].conditions: policy "p", rule "r": it also denies when ` + x,
		usher.Eq("subject.id", "$"+y):                               y,
		usher.All(usher.Exists(x), usher.Eq(x, "$"+y)):              y,
		usher.Any(usher.Exists(x), usher.Eq(x, 1)):                  x,
		usher.All(usher.Exists(x), usher.Eq(x+".deep", 1)):          x + ".deep",
		usher.None(usher.Eq(x, 1)):                                  x,
		usher.All(usher.Eq(x, 1), usher.Exists(x)):                  "",
		usher.Any(usher.NotExists(x), usher.Eq(x, 1)):               "",
		usher.None(usher.NotExists(x), usher.Eq(x, 1)):              "",
		usher.All(usher.Exists(x), usher.None(usher.Lt(x, 1))):      "",
		usher.After("environment.now", "2030-01-01"):                "",
		usher.Eq("subject.id", "$$"+x):                              "",
		usher.All(usher.Exists(`environment["y"]`), usher.Eq(y, 1)): "",
		usher.All(usher.Exists(x), usher.Eq(x+`["a.b"]`, 1)):        x + `["a.b"]`,
		usher.Eq(`environment["a.b"]`, 1):                           `environment["a.b"] is missing`,
		usher.Contains("subject.roles", "admin"):                    "",
		usher.In("subject.roles", []string{"admin", "root"}):        `there is no role "root"`,
	} {
		expect(t, want, warnings(t, only(usher.Deny, c), ""), c)
	}
	assert.Empty(t, warnings(t, only(usher.Allow, usher.Eq(x, true)), ""))
}

func TestSlipsThatSwitchADenyOff(t *testing.T) {
	for c, want := range map[*usher.Condition]string{
		usher.Eq("resource.id", "subject.id"):       `write "$subject.id"`,
		usher.In("resource.id", []int{41}):          "resource.id is text",
		usher.Eq("subject.roles", "admin"):          `use "contains"`,
		usher.Contains("subject.id", "an"):          "subject.id is not a list",
		usher.Eq("resource.id", "subject.ideas"):    "",
		usher.Eq("resource.id", `environment["a"]`): `for the field, write`,
		usher.Eq("resource.id", "/users/:id"):       `":id" is plain text`,
		usher.In("action", []string{"a - b"}):       "indented too far",
		usher.Exists(x + `."a.b"`):                  "or quotes are part",
		usher.Matches("resource.id", "^a{2}$"):      "",
		usher.Exists(x + "[0].a"):                   `the brackets or quotes are part of the key "x[0]"`,
		usher.Exists(x + `["a"][0]`):                `the brackets or quotes are part of the key "a[0]"`,
		usher.Eq("action", "$"+x+"['a']"):           `the brackets or quotes are part of the key "x['a']"`,
		usher.Exists(x + `["a[0]"]`):                "",
	} {
		expect(t, want, warnings(t, only(usher.Deny, c), ""), c)
	}
	for denied, want := range map[[2]string]string{
		{"delete", "posts"}: `did you mean "post"?`, {"delete", "Post"}: `did you mean "post"?`, {"delete", "post/*"}: `did you mean "post"?`,
		{"delet", "post"}: `did you mean "delete"?`, {"delete", "invoice"}: "which nothing allows", {"read, delete", "post"}: "comma and all",
		{"delete", "/users/:id"}: `"/users/:id" matches only itself: ":id"`, {"delete", "{id}"}: "matches only itself", {"get|put", "post"}: "bar and all",
		{"get - put", "post"}: "indented too far", {"post:archive", "post"}: "", {"archive", "post"}: "", {"set", "*"}: "",
	} {
		expect(t, want, warnings(t, usher.Document{
			Roles: []usher.Role{{ID: "r", Permissions: []usher.Permission{
				{Action: "*", Resource: "post"}, {Action: "delete", Resource: "post"}, {Action: "get", Resource: "post"},
			}}},
			Policies: []usher.Policy{{ID: "p", Rules: []usher.Rule{{ID: "d", Effect: usher.Deny, Actions: denied[:1], Resources: denied[1:]}}}},
		}, ""), denied)
	}
	urgent := rule("d", usher.Deny, "read", nil)
	urgent.Priority = 100
	found := warnings(t, usher.Document{
		Policies: []usher.Policy{{ID: "p", Algorithm: usher.FirstMatch, Rules: []usher.Rule{rule("a", usher.Allow, "read", usher.Exists(x)), urgent}}},
		Subjects: []usher.Subject{{ID: "s", Assignments: []usher.Assignment{{Role: "r", Scope: "acme/*"}}}},
	}, "/")
	assert.Contains(t, warnings(t, usher.Document{Roles: []usher.Role{{ID: "r", Name: "Clerk scope:acme"}}}, ""), "is a comma missing?")
	assert.Contains(t, found, "ignores its higher priority")
	assert.Contains(t, found, "subjects[0].assignments[0].scope")
}

func TestRulesThatCanNeverFire(t *testing.T) {
	allow, deny := rule("a", usher.Allow, "post:read", nil), rule("d", usher.Deny, "post:*", nil)
	urgent := allow
	urgent.Priority = 1
	for want, policies := range map[string][]usher.Policy{
		"targets none of its actions":   {{Targets: usher.Targets{Actions: []string{"user:*"}}, Rules: []usher.Rule{deny}}},
		"targets none of its resources": {{Targets: usher.Targets{Resources: []string{"posts"}}, Rules: []usher.Rule{deny}}},
		`rule "a": it can never decide: rule "d"`: {
			{Rules: []usher.Rule{allow, deny}},
			{Algorithm: usher.FirstMatch, Rules: []usher.Rule{deny, allow}},
			{Algorithm: usher.HighestPriority, Rules: []usher.Rule{deny, allow}},
		},
		`rule "d": it can never decide`: {{Algorithm: usher.AllowOverrides, Rules: []usher.Rule{deny, rule("a", usher.Allow, "*", nil)}}},
		"cannot all be true": {
			only(usher.Allow, usher.All(usher.Gte(y, 17), usher.Lt(y, 9))).Policies[0],
			only(usher.Deny, usher.All(usher.After("environment.now", "2031-01-01"), usher.Before("environment.now", "2030-01-01T00:00:00Z"))).Policies[0],
		},
		"": {
			{Targets: usher.Targets{Actions: []string{"post:read"}, Resources: []string{"*"}}, Rules: []usher.Rule{deny}},
			{Algorithm: usher.FirstMatch, Rules: []usher.Rule{allow, deny}},
			{Algorithm: usher.HighestPriority, Rules: []usher.Rule{deny, urgent}},
			{Algorithm: usher.AllowOverrides, Rules: []usher.Rule{allow, deny}},
			{Rules: []usher.Rule{allow, rule("d", usher.Deny, "*", usher.Exists(x))}},
		},
	} {
		for _, policy := range policies {
			policy.ID = "p"
			expect(t, want, warnings(t, usher.Document{Policies: []usher.Policy{policy}}, ""), policy)
		}
	}
	scoped := usher.Document{Roles: []usher.Role{{ID: "r", Scope: "acme", Permissions: []usher.Permission{{Action: "a", Resource: "b", Scope: "acme/eu"}}}}}
	assert.Contains(t, warnings(t, scoped, ""), "roles[0].permissions[0].scope")
	assert.Empty(t, warnings(t, scoped, "/"))
}

func randomCondition(r *rand.Rand, depth int) *usher.Condition {
	if n := r.IntN(3); depth > 0 && r.IntN(4) > 0 {
		group := []func(...*usher.Condition) *usher.Condition{usher.All, usher.All, usher.Any, usher.None}[r.IntN(4)]
		members := []*usher.Condition{randomCondition(r, depth-1)}
		for range n {
			members = append(members, randomCondition(r, depth-1))
		}
		return group(members...)
	}
	n := r.IntN(3)
	return []*usher.Condition{
		usher.Eq(x, n), usher.Neq(x, n), usher.Gt(x, n), usher.Gte(x, n), usher.Lt(x, n), usher.Lte(x, n), usher.In(x, []int{n, 1}),
		usher.Nin(x, []int{n}), usher.Contains(x, n), usher.NotContains(x, n), usher.Exists(x), usher.NotExists(x), usher.Eq(x, "$$"),
	}[r.IntN(13)]
}

func TestTheEngineAgreesWithEachWarning(t *testing.T) {
	r, contradictions := rand.New(rand.NewPCG(1, 2)), 0
	engine, err := usher.New(usher.NewMemoryAdapter())
	require.NoError(t, err)
	for range 3000 {
		c := randomCondition(r, 2)
		document := only(usher.Deny, c)
		require.NoError(t, engine.Admin().Apply(t.Context(), document))
		result := func(value any) string {
			x, err := engine.Explain(t.Context(), usher.Request{Subject: "s", Action: "read", Resource: usher.Resource{Type: "post", Attributes: usher.Attributes{"x": value}}})
			require.NoError(t, err)
			return x.Policies[0].Rules[0].Condition.Result
		}
		text, _ := json.Marshal(c)
		found := warnings(t, document, "")
		require.Equal(t, result(nil) == "unknown", strings.Contains(found, "also denies"), "%s", text)
		if strings.Contains(found, "cannot all be true") {
			contradictions++
			for _, value := range []any{nil, -1, 0, 0.5, 1, 1.5, 2, 3, "$", []int{}, []int{0}, []int{1, 2}} {
				require.NotEqual(t, "true", result(value), "%s with %v", text, value)
			}
		}
	}
	assert.Greater(t, contradictions, 100)
}

func TestTimesAndScopesAreReadAsTheEngineReadsThem(t *testing.T) {
	for _, before := range []string{"2030-01-01t00:00:00z", "0001-01-01"} {
		never := usher.All(usher.After(y, "2031-01-01"), usher.Before(y, before))
		assert.Contains(t, warnings(t, only(usher.Allow, never), ""), "cannot all be true", before)
	}
	// "a:::b" is cut at its first "::", so it lies below "a" and not below "a:".
	scoped := usher.Document{Roles: []usher.Role{{ID: "r", Scope: "a:", Permissions: []usher.Permission{{Action: "a", Resource: "b", Scope: "a:::b"}}}}}
	assert.Contains(t, warnings(t, scoped, "::"), "roles[0].permissions[0].scope")
}

// large is a document in which every lint that compares rules or leaves has much to compare, with a slip of each kind.
func large(n int) usher.Document {
	policy, guards := usher.Policy{ID: "p", Algorithm: usher.FirstMatch, Targets: usher.Targets{Actions: []string{"read"}}}, usher.All()
	for i := range n {
		name, field := fmt.Sprintf("%x", sha256.Sum256(fmt.Append(nil, i)))[:12], fmt.Sprint(x, i)
		allow := rule(fmt.Sprint("allow", i), usher.Allow, name, nil)
		allow.Actions = append([]string{"read"}, allow.Actions...)
		policy.Rules = append(policy.Rules, allow, rule(fmt.Sprint("deny", i), usher.Deny, "x"+name[1:], usher.Exists(y)))
		policy.Targets.Actions = append(policy.Targets.Actions, name, "x"+name[1:])
		guards.All = append(guards.All, usher.Exists(field), usher.Eq(field, 1), usher.Neq(y, i), usher.Gt(y, -i))
	}
	guards.All = append(guards.All, usher.Lt(y, 0))
	policy.Rules = append(policy.Rules, rule("last", usher.Deny, policy.Targets.Actions[2*n-1], guards))
	return usher.Document{Policies: []usher.Policy{policy}}
}

func TestSlipsAreFoundInALargeDocument(t *testing.T) {
	found := warnings(t, large(500), "")
	assert.Equal(t, 500, strings.Count(found, "did you mean"))
	for _, want := range []string{`rule "last": it can never decide: rule "allow499"`, y + " cannot all be true", "denies when " + y} {
		assert.Contains(t, found, want)
	}
	assert.Equal(t, 503, strings.Count(found, "\n"))
}

func BenchmarkGrowth(b *testing.B) {
	measure.Growth(b, 10_000, func(n int) func() {
		document := large(n)
		return func() { require.Len(b, lint.Check(document, lint.Service{}), n+3) }
	})
}
