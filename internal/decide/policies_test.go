package decide

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/index"
)

// The engine's property tests draw small stores. These are large enough for wide rules and long targets.
func TestLargePoliciesDecideAsIfEachRuleWereTried(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	name := func() string { return fmt.Sprint(r.IntN(20), ":", r.IntN(20)) }
	patterns := func(lengths ...int) (list []string) {
		for range lengths[r.IntN(len(lengths))] {
			list = append(list, name())
			if r.IntN(30) == 0 {
				list = append(list, []string{"*", "1:*", "2:*", "3:*"}[r.IntN(4)])
			}
		}
		return list
	}
	var p Policies
	for range 30 {
		policy := &Policy{Actions: patterns(0, 20, 60), Resources: patterns(0, 20, 60)}
		for range r.IntN(80) {
			policy.Rules = append(policy.Rules, Rule{Actions: patterns(1, 30), Resources: patterns(1, 30), Trigger: Trigger{Deny: r.IntN(8) == 0}})
		}
		p.Add(policy)
	}
	p.Finish()
	require.False(t, p.wideTypes.Empty())
	require.True(t, slices.ContainsFunc(p.list, func(p *Policy) bool { return p.actions != nil && p.resources != nil }))

	decided := map[bool]int{}
	for range 3000 {
		in := &eval.Input{Action: name(), Type: name()}
		var matching []int32
		number, allow, deny := int32(0), None, None
		for _, policy := range p.list {
			applies := (policy.Actions == nil || index.Matches(policy.Actions, in.Action)) && (policy.Resources == nil || index.Matches(policy.Resources, in.Type))
			first := true
			for _, rule := range policy.Rules {
				if applies && index.Matches(rule.Actions, in.Action) && index.Matches(rule.Resources, in.Type) {
					if first && rule.Deny {
						deny = min(deny, number)
					} else if first {
						allow = min(allow, number)
					}
					matching, first = append(matching, number), false
				}
				number++
			}
		}
		require.Equal(t, matching, slices.Collect(p.Numbers(in.Action, in.Type)), in)
		got, _ := p.decide(in)
		require.Equal(t, map[bool]int32{true: allow, false: deny}[deny == None], got, in)
		decided[deny == None]++
	}
	assert.Greater(t, min(decided[true], decided[false]), 300)
	in := &eval.Input{Action: "1:1", Type: "2:2"}
	assert.Zero(t, testing.AllocsPerRun(10, func() { p.decide(in) }))
}

func TestWideRulesOfManyTenantsDecideAsIfEachWereTried(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	name := func() string { return fmt.Sprint(r.IntN(3), ":", r.IntN(20)) }
	patterns := func() (list []string) {
		for range 12 {
			list = append(list, name())
		}
		return append(list, []string{"*", "1:*", name(), name()}[r.IntN(4)])
	}
	var split, scanned Policies
	for range 200 {
		var plain, hidden Policy
		for range 4 {
			is := equals([]string{"scope", tenantField}[r.IntN(2)], tenant(r.IntN(30)))
			rule := Rule{Actions: patterns(), Resources: patterns(), Trigger: Trigger{is, r.IntN(20) == 0}}
			plain.Rules = append(plain.Rules, rule)
			rule.Condition = eval.Group(eval.Any, []*eval.Node{is})
			hidden.Rules = append(hidden.Rules, rule)
		}
		split.Add(&plain)
		scanned.Add(&hidden)
	}
	split.Finish()
	scanned.Finish()
	require.NotNil(t, split.wideTypes.At("*").split)

	for range 2000 {
		in := &eval.Input{Action: name(), Type: name(), Scope: tenant(r.IntN(40))}
		in.Resource = map[string]any{"tenant": []any{in.Scope, tenant(r.IntN(40)), nil}[r.IntN(3)]}
		want, wantBlamed := scanned.decide(in)
		got, blamed := split.decide(in)
		require.Equal(t, want, got, in)
		require.Same(t, wantBlamed, blamed, in)
	}
}
