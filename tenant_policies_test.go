package usher_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/measure"
	"github.com/usher-authz/usher/internal/naive"
)

const tenantOfResource = "resource.attributes.tenant"

// randomTenants makes rules that differ by tenant, and requests that name their tenant in odd ways.
type randomTenants struct {
	*naive.Random
	fields []string
}

type tenantName string

func (r randomTenants) name() string {
	return naive.One(r.Random, "acme", "acme/eu", "Acme", "$acme", "1", "10.0.0.1", "2000-01-01T00:00:00Z", fmt.Sprint("t", r.IntN(9)), fmt.Sprint("t", r.IntN(9)))
}

func (r randomTenants) literal() string {
	if r.IntN(30) == 0 {
		return ""
	}
	name := r.name()
	if name[0] == '$' {
		return "$" + name
	}
	return name
}

func (r randomTenants) value() any {
	name := r.name()
	if r.IntN(4) > 0 {
		return name
	}
	return naive.One[any](r.Random, nil, "", 1, true, tenantName(name), &name, []string{r.name(), name}, []any{1, name}, []string{},
		net.ParseIP("10.0.0.1"), time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC), struct{}{}, map[string]any{"id": name})
}

func (r randomTenants) attributes(others usher.Attributes) usher.Attributes {
	others["tenant"] = r.value()
	others["org"] = map[string]any{"id": r.value()}
	if r.IntN(10) == 0 {
		others[naive.One(r.Random, "org", "org.id")] = struct{ ID string }{"acme"}
	}
	return others
}

func (r randomTenants) equality() *usher.Condition {
	switch field := naive.One(r.Random, r.fields...); r.IntN(30) {
	case 0:
		return usher.Eq(field, naive.One[any](r.Random, 1, true, "$scope", "$subject.attributes.tenant"))
	case 1, 2, 3, 4:
		return usher.In(field, []string{r.literal(), r.literal(), r.literal()}[:r.IntN(4)])
	default:
		return usher.Eq(field, r.literal())
	}
}

func (r randomTenants) condition() *usher.Condition {
	is, other := r.equality(), r.Condition(1)
	if r.IntN(40) == 0 { // these may hold for any tenant
		return naive.One(r.Random, nil, other, usher.Any(is, other), usher.None(is), usher.All(usher.None(is), other), usher.Neq(r.fields[0], r.literal()))
	}
	return naive.One(r.Random, is, usher.All(is, other), usher.All(other, usher.All(r.equality(), is)), usher.All(usher.Exists(is.Field), is))
}

func (r randomTenants) policies() (policies []usher.Policy) {
	count, denies := naive.One(r.Random, 1, 4, 60), naive.One(r.Random, 3, 10, 40)
	patterns := func(exact, wild string) []string {
		return naive.One(r.Random, []string{exact}, []string{exact}, []string{"*"}, []string{exact, wild}, []string{"other"})
	}
	for i := range count {
		p := usher.Policy{
			ID:        fmt.Sprint(naive.One(r.Random, "p", "z"), i), // on both sides of "rbac"
			Algorithm: naive.One(r.Random, usher.DenyOverrides, usher.AllowOverrides, usher.FirstMatch, usher.HighestPriority),
			Targets: naive.One(r.Random, usher.Targets{}, usher.Targets{}, usher.Targets{Roles: []string{"a"}},
				usher.Targets{Actions: []string{"doc:*"}}, usher.Targets{Resources: []string{"docs/a"}, Roles: []string{"a", "b"}}),
		}
		for _, id := range numbered("r", 120/count) {
			rule := usher.Rule{
				ID: id, Effect: usher.Allow, Priority: r.IntN(3), Conditions: r.condition(),
				Actions: patterns("doc:edit", "doc:*"), Resources: patterns("docs/a", "docs/*"),
			}
			if r.IntN(denies) == 0 {
				rule.Effect = usher.Deny
			}
			p.Rules = append(p.Rules, rule)
		}
		policies = append(policies, p)
	}
	return policies
}

func (r randomTenants) request() usher.Request {
	request := r.Request()
	request.Subject, request.Scope, request.Resource.ID = "u", naive.One(r.Random, r.name(), r.name(), r.name(), ""), r.name()
	request.Action, request.Resource.Type = naive.One(r.Random, "doc:edit", "doc:edit", "doc:read"), naive.One(r.Random, "docs/a", "docs/a", "docs/b")
	request.Environment, request.Resource.Attributes = r.attributes(request.Environment), r.attributes(request.Resource.Attributes)
	request.As = &usher.Subject{ID: "u", Attributes: r.Attributes(), Assignments: []usher.Assignment{
		{Role: naive.One(r.Random, "a", "b"), Scope: naive.One(r.Random, "", "", "doc:1")},
	}}
	request.As.Attributes["tenant"] = naive.One[any](r.Random, r.name(), r.name(), tenantName(r.name()), []string{r.name()}, 1)
	return request
}

// unindexed returns policies that mean the same, with conditions in which no equality can be seen.
func unindexed(policies []usher.Policy) []usher.Policy {
	policies = slices.Clone(policies)
	for i := range policies {
		policies[i].Rules = slices.Clone(policies[i].Rules)
		for j, rule := range policies[i].Rules {
			if rule.Conditions != nil {
				policies[i].Rules[j].Conditions = usher.Any(rule.Conditions)
			}
		}
	}
	return policies
}

// tried returns the rules that an explanation shows.
func tried(x usher.Explanation) (rules []string) {
	for _, p := range x.Policies {
		for _, rule := range p.Rules {
			rules = append(rules, fmt.Sprint(p.ID, p.Effect, p.Rule, rule.ID, rule.Fired))
		}
	}
	return rules
}

func TestRulesOfManyTenantsDecideAsIfEachWereTried(t *testing.T) {
	synctest.Test(t, compareRandomTenants) // on a clock that stands still, since filters show it
}

func compareRandomTenants(t *testing.T) {
	fields := []string{"scope", tenantOfResource, "subject.attributes.tenant", "environment.tenant", "environment.org.id", "resource.attributes.org.id", "resource.id"}
	roles := []usher.Role{{ID: "a"}, {ID: "b", Permissions: []usher.Permission{{Action: "doc:edit", Resource: "*"}}}}
	outcomes := map[string]int{}
	for seed := range uint64(30) {
		r, ctx, model := randomTenants{Random: naive.NewRandom(seed)}, t.Context(), naive.NewStore("")
		for range 1 + r.IntN(3) {
			r.fields = append(r.fields, naive.One(r.Random, fields...))
		}
		policies := r.policies()
		for _, p := range policies {
			model.Policies[p.ID] = p
		}
		model.Roles["a"], model.Roles["b"] = roles[0], roles[1]
		engine, scanning := newEngine(t, usher.NewMemoryAdapter()), newEngine(t, usher.NewMemoryAdapter())
		require.NoError(t, engine.Admin().Apply(ctx, usher.Document{Roles: roles, Policies: policies}))
		require.NoError(t, scanning.Admin().Apply(ctx, usher.Document{Roles: roles, Policies: unindexed(policies)}))

		for i := range 20 {
			request, filterOf := r.request(), (*usher.Engine).Filter
			if i%2 == 0 {
				filterOf = (*usher.Engine).FilterAcrossScopes
			}
			filter, err := filterOf(engine, ctx, request)
			scanned, scanErr := filterOf(scanning, ctx, request)
			if scanErr == nil { // else a rule tests subject.roles in a way that is refused, if it is met
				require.NoError(t, err)
				require.Equal(t, scanned.String(), filter.String(), "seed %d", seed)
			}
			if i%2 == 0 && r.IntN(2) == 0 {
				request.Resource.Scopes = []string{"doc:1"}
			}
			got, checkErr := engine.Check(ctx, request)
			require.NoError(t, checkErr)
			require.True(t, err != nil || got.Allowed == filter.Match(request.Resource), "seed %d: %+v", seed, request)
			if i < 5 { // the model is slow
				want, onUnknown := model.Check(request, time.Now())
				want.Unknown, want.Cause, want.Found = got.Unknown, got.Cause, got.Found
				require.Equal(t, want, got, "seed %d: %+v", seed, request)
				require.Equal(t, onUnknown, got.Unknown != "", "seed %d", seed)
			}

			x, err := engine.Explain(ctx, request)
			require.NoError(t, err)
			whole, err := scanning.Explain(ctx, request)
			require.NoError(t, err)
			require.Equal(t, [2]usher.Decision{got, got}, [2]usher.Decision{x.Decision, whole.Decision}, "seed %d", seed)
			require.Equal(t, tried(whole), tried(x), "seed %d", seed)
			outcomes[fmt.Sprint(got.Reason, " ", got.Cause)]++
		}
	}
	for _, outcome := range []string{"allowed ", "nothing-allowed ", "denied-by-rule ", "denied-by-rule missing", "denied-by-rule wrong-kind"} {
		assert.Greater(t, outcomes[outcome], 10, "too few cases of %s to mean much", outcome)
	}
}

// tenantRules is a way to give each tenant an allow and a deny.
type tenantRules struct {
	name, field     string
	onePolicy, wide bool
}

var tenantStores = []tenantRules{
	{name: "scope/policy each", field: "scope"},
	{name: "scope/one policy", field: "scope", onePolicy: true},
	{name: "scope/wide rules", field: "scope", wide: true},
	{name: "attribute/policy each", field: tenantOfResource},
	{name: "attribute/one policy", field: tenantOfResource, onePolicy: true},
}

// stored returns a rig with the rules of n tenants, not yet loaded.
func (s tenantRules) stored(t testing.TB, n int) *rig {
	actions, types := []string{"read"}, []string{"post"}
	if s.wide {
		actions, types = append(actions, numbered("a", 7)...), append(types, numbered("r", 7)...)
	}
	var policies []usher.Policy
	for _, tenant := range numbered("t", n) {
		if !s.onePolicy || policies == nil {
			policies = append(policies, usher.Policy{ID: tenant, Algorithm: usher.FirstMatch})
		}
		p, is := &policies[len(policies)-1], usher.Eq(s.field, tenant)
		p.Rules = append(p.Rules,
			usher.Rule{ID: tenant + "-held", Effect: usher.Deny, Actions: actions, Resources: types, Conditions: usher.All(usher.Eq("resource.attributes.state", "held"), is)},
			usher.Rule{ID: tenant + "-read", Effect: usher.Allow, Actions: actions, Resources: types, Conditions: is})
	}
	r := newRig(t, usher.WithCacheTTL(time.Hour))
	r.must(r.admin.Apply(r.ctx, usher.Document{Policies: policies}))
	return r
}

func readIn(tenant string, attribute any) usher.Request {
	return usher.Request{Subject: "u", Action: "read", Scope: tenant, Resource: usher.Resource{
		Type: "post", Attributes: usher.Attributes{"tenant": attribute, "state": "open"},
	}}
}

func TestACheckAmongManyTenantsRulesDoesNotAllocate(t *testing.T) {
	for _, store := range tenantStores {
		r := store.stored(t, 400)
		for _, request := range []usher.Request{
			readIn("t399", "t399"), readIn("t7", tenantName("t7")), readIn("none", "none"), readIn("", nil), readIn("", 7), readIn("", []string{"t7"}),
		} {
			assert.Equal(t, request.Scope != "" && request.Scope != "none", r.decide(request).Allowed, "%s: %+v", store.name, request)
			assert.Zero(t, testing.AllocsPerRun(10, func() { _, _ = r.Check(r.ctx, request) }), "%s: %+v", store.name, request)
		}
	}
}

func TestAFilterMeetsNoRuleOfAnotherTenant(t *testing.T) {
	few, many := tenantStores[0].stored(t, 20), tenantStores[0].stored(t, 400)
	for _, filterOf := range []func(*usher.Engine, context.Context, usher.Request) (usher.Filter, error){(*usher.Engine).Filter, (*usher.Engine).FilterAcrossScopes} {
		allocations := func(r *rig) float64 {
			return testing.AllocsPerRun(10, func() {
				filter, _ := filterOf(r.Engine, r.ctx, readIn("t7", nil))
				require.Equal(t, &usher.Clause{
					Negated: true, Left: usher.Operand{Field: "resource.attributes.state"}, Operator: usher.OpEq,
					Right: usher.Operand{Value: "held"}, Policy: "t7", Rule: "t7-held",
				}, filter.Clause())
			})
		}
		assert.Less(t, allocations(many), 2*allocations(few))
	}
}

// BenchmarkTenantPolicies reports how many times as long a call takes among 20,000 tenants' rules as among 200 tenants'.
// The requests come from 200 of the tenants, or from all, whose rules then do not stay in the processor's cache.
func BenchmarkTenantPolicies(b *testing.B) {
	const few = 200
	many := 20_000
	if testing.Short() {
		many = 400
	}
	for _, store := range tenantStores {
		b.Run(store.name, func(b *testing.B) {
			small, large := store.stored(b, few), store.stored(b, many)
			race := func(name string, calls int, call func(*rig, *usher.Request) bool) {
				trial := func(r *rig, stored, asking int) func() time.Duration {
					r.must(r.Preload(r.ctx, "u"))
					// As in a server, the request is at hand, and only what the engine holds can be far away.
					names, tenants, i := numbered("t", stored), make([]any, many), 0
					for j, k := range rand.New(rand.NewPCG(1, 0)).Perm(many) {
						tenants[j] = strings.Clone(names[k%asking*(stored/asking)])
					}
					request := readIn("", nil)
					return measure.Each(calls, func() {
						i = (i + 1) % many
						if request.Scope, request.Resource.Attributes["tenant"] = tenants[i].(string), tenants[i]; !call(r, &request) {
							b.Fatal(request)
						}
					})
				}
				b.Run(name, func(b *testing.B) {
					s := measure.Race(b, trial(small, few, few), trial(large, many, few), trial(large, many, many))
					b.ReportMetric(s[0].Median(time.Nanosecond), "ns-among-200")
					b.ReportMetric(s[1].Over(s[0]), "x-200-asking")
					b.ReportMetric(s[2].Over(s[0]), "x-all-asking")
				})
			}
			race("check", many, func(r *rig, request *usher.Request) bool {
				decision, _ := r.Check(r.ctx, *request)
				return decision.Allowed
			})
			if store.field == "scope" {
				race("filter", many/10, func(r *rig, request *usher.Request) bool {
					filter, _ := r.Filter(r.ctx, *request)
					return filter.Clause() != nil
				})
			}
		})
	}
}

func BenchmarkGrowthOfTenantPolicies(b *testing.B) {
	for _, store := range tenantStores {
		b.Run(store.name+"/load", func(b *testing.B) {
			measure.Growth(b, 20_000, func(n int) func() {
				r := store.stored(b, n)
				return func() { r.must(r.Preload(r.ctx)); r.must(r.Close()) }
			})
		})
		if store.field == tenantOfResource { // a filter leaves it open, and so has each tenant in its clause
			b.Run(store.name+"/filter", func(b *testing.B) {
				measure.Growth(b, 20_000, func(n int) func() {
					r := store.stored(b, n)
					r.must(r.Preload(r.ctx, "u"))
					return func() {
						filter, err := r.Filter(r.ctx, readIn("", nil))
						r.must(errors.Join(err, r.Close()))
						require.NotNil(b, filter.Clause())
					}
				})
			})
		}
	}
}
