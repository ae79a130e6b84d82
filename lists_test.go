package usher_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/naive"
)

// named returns the actions that those roles and the policies name for a resource type.
func named(model *naive.Store, roles []string, resourceType string) (actions []string) {
	for _, role := range roles {
		for _, p := range model.Roles[role].Permissions {
			if naive.Matches([]string{p.Resource}, resourceType) {
				actions = append(actions, p.Action)
			}
		}
	}
	for _, p := range model.Policies {
		for _, rule := range p.Rules {
			if naive.Matches(rule.Resources, resourceType) && (p.Targets.Resources == nil || naive.Matches(p.Targets.Resources, resourceType)) {
				actions = slices.Concat(actions, rule.Actions, p.Targets.Actions)
			}
		}
	}
	slices.Sort(actions)
	return slices.DeleteFunc(slices.Compact(actions), func(a string) bool { return strings.HasSuffix(a, "*") })
}

func TestFilterAllowedActionsAndWhoCanAgreeWithCheck(t *testing.T) {
	inBothModes(t, listsAgreeWithCheck)
}

func listsAgreeWithCheck(t *testing.T, mode usher.Option) {
	seen, onDemand := map[string]int{}, strings.HasSuffix(t.Name(), "on_demand")
	for seed := range uint64(40) {
		synctest.Test(t, func(t *testing.T) {
			r, model, rig := naive.NewRandom(seed), naive.NewStore("/"), newRig(t, mode, usher.WithScopeSeparator("/"))
			rig.must(rig.admin.DeleteRole(rig.ctx, "editor"))
			rig.must(rig.admin.DeleteSubject(rig.ctx, "u"))
			for range 100 {
				rig.must(model.Write(rig.ctx, r, rig.admin, 10*time.Second))
				time.Sleep(time.Second)
				request := r.Request()

				actions, subjects := []string{}, []string(nil)
				roles := slices.Collect(maps.Keys(model.Roles))
				if onDemand {
					roles = model.ActiveRoles(request, time.Now())
				}
				for _, action := range named(model, roles, request.Resource.Type) {
					other := request
					if other.Action = action; rig.decide(other).Allowed {
						actions = append(actions, action)
					}
				}
				for _, id := range slices.Sorted(maps.Keys(model.Subjects)) {
					other := request
					if other.Subject = id; rig.decide(other).Allowed {
						subjects = append(subjects, id)
					}
				}
				got, err := rig.AllowedActions(rig.ctx, request)
				rig.must(err)
				require.Equal(t, actions, got, "seed %d", seed)
				require.Equal(t, subjects, rig.whoCan(request), "seed %d", seed)
				seen["actions"] += len(actions)
				seen["subjects"] += len(subjects)

				filter, err := rig.Filter(rig.ctx, request)
				rig.must(err)
				for i := 0; i == 0 || i < 30 && filter.Clause() != nil; i++ {
					request.Resource.ID, request.Resource.Attributes = naive.One(r, "", "a", "u1"), r.Attributes()
					want := rig.decide(request).Allowed
					require.Equal(t, want, filter.Match(request.Resource), "seed %d: %v\n%+v", seed, filter, request.Resource)
					seen[fmt.Sprint(want, filter.Clause() == nil)]++
				}
			}
		})
	}
	assert.Len(t, seen, 6)
	for what, n := range seen {
		assert.Greater(t, n, 500, what)
	}
}

func (r *rig) whoCan(request usher.Request) (ids []string) {
	r.t.Helper()
	for id, err := range r.WhoCan(r.ctx, request) {
		r.must(err)
		ids = append(ids, id)
	}
	return ids
}

func TestFilterIsSimplifiedAndASnapshot(t *testing.T) {
	r, request := newRig(t), update("v")
	const a, b = "resource.attributes.a", "resource.attributes.b"
	tags := []string{"x"}
	request.Environment = usher.Attributes{"level": 3, "tags": tags}
	rule := func(effect usher.Effect, c *usher.Condition) usher.Rule { return policyOf("", effect, c).Rules[0] }
	var filter usher.Filter
	for _, c := range []struct {
		want  string
		rules []usher.Rule
	}{
		{"never", nil},
		{"always", []usher.Rule{rule(usher.Allow, usher.Any(usher.Exists(a), usher.Gt("environment.level", 1)))}},
		{"never", []usher.Rule{rule(usher.Deny, usher.Eq(a, "$environment.gone")), rule(usher.Allow, nil)}},
		{a + " lte 3", []usher.Rule{rule(usher.Allow, usher.Gte("environment.level", "$"+a)), rule(usher.Deny, usher.Exists(b))}},
		{a + " eq 1", []usher.Rule{rule(usher.Deny, usher.Neq(a, 1)), rule(usher.Allow, nil)}},
		{a + " exists", []usher.Rule{rule(usher.Allow, usher.Exists(a)), rule(usher.Allow, usher.All(usher.Exists(a)))}},
		{`["x"] contains resource.id and (not (` + a + " exists) or not (" + a + " eq true))", []usher.Rule{
			rule(usher.Deny, usher.All(usher.Exists(a), usher.Eq(a, true))), rule(usher.Allow, usher.Contains("environment.tags", "$resource.id")),
		}},
	} {
		for i := range c.rules {
			c.rules[i].ID = fmt.Sprint(i)
		}
		r.must(r.admin.SavePolicy(r.ctx, usher.Policy{ID: "p", Algorithm: usher.FirstMatch, Rules: c.rules}))
		var err error
		filter, err = r.Filter(r.ctx, request)
		r.must(err)
		assert.Equal(t, c.want, filter.String())
	}
	tags[0] = "y"
	assert.True(t, filter.Match(usher.Resource{ID: "x"}))
	assert.False(t, filter.Match(usher.Resource{Type: "comment", ID: "x"}))

	filter, err := r.Filter(r.ctx, update(""))
	require.ErrorIs(t, err, usher.ErrInvalid)
	assert.True(t, filter.Never() && !filter.Match(usher.Resource{}))
}

func TestWhoCanLeavesTheSubjectCacheAloneAndStops(t *testing.T) {
	r := newRig(t)
	r.must(r.admin.AssignRole(r.ctx, "v", "editor"))
	assert.Equal(t, []string{"u", "v"}, r.whoCan(update("")))
	assert.Zero(t, r.Stats().Subjects)
	for id, err := range r.WhoCan(r.ctx, update("")) {
		r.must(err)
		assert.Equal(t, "u", id)
		break
	}

	last := func(engine *usher.Engine, request usher.Request) (err error) {
		for _, err = range engine.WhoCan(r.ctx, request) {
			continue
		}
		return err
	}
	r.must(r.MemoryAdapter.AssignRole(r.ctx, "odd", usher.Assignment{Role: "editor", Scope: "*"}))
	require.ErrorContains(t, last(r.Engine, update("")), `subject "odd"`)
	require.ErrorContains(t, last(r.Engine, usher.Request{}), "action is missing")
	require.ErrorIs(t, last(newEngine(t, new(keeping)), update("")), errors.ErrUnsupported)
}

func leaves(c *usher.Clause) (n int) {
	for _, member := range slices.Concat(c.All, c.Any) {
		n += leaves(member)
	}
	return max(1, n)
}

// alternating returns the filter of n rules that all match, allow and deny in turn, beside a role that does too.
func alternating(t testing.TB, algorithm usher.Algorithm, n int) func() usher.Filter {
	r, policy := newRig(t), usher.Policy{ID: "p", Algorithm: algorithm}
	r.must(r.admin.SaveRole(r.ctx, usher.Role{ID: "editor", Permissions: []usher.Permission{
		{Action: "*", Resource: "*", Conditions: usher.Exists("resource.id")},
	}}))
	for i := range n {
		rule := policyOf("", []usher.Effect{usher.Allow, usher.Deny}[i%2], usher.Eq(fmt.Sprint("resource.attributes.", i), true)).Rules[0]
		rule.ID, rule.Priority = fmt.Sprint(i), i
		policy.Rules = append(policy.Rules, rule)
	}
	r.must(r.admin.SavePolicy(r.ctx, policy))
	return func() usher.Filter {
		filter, err := r.Filter(r.ctx, update("u"))
		r.must(err)
		return filter
	}
}

var algorithms = []usher.Algorithm{usher.DenyOverrides, usher.AllowOverrides, usher.FirstMatch, usher.HighestPriority}

func TestFilterHasEachRuleAtMostTwice(t *testing.T) {
	for _, algorithm := range algorithms {
		assert.InDelta(t, 151, leaves(alternating(t, algorithm, 100)().Clause()), 50, algorithm)
	}
}

func BenchmarkFilter(b *testing.B) {
	for _, algorithm := range algorithms {
		for _, n := range []int{10, 100, 1000} {
			b.Run(fmt.Sprint(algorithm, "/", n), func(b *testing.B) {
				filter := alternating(b, algorithm, n)
				size := leaves(filter().Clause())
				for b.Loop() {
					filter()
				}
				b.ReportMetric(float64(size)/float64(n), "leaves/rule")
			})
		}
	}
}
