package decide

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher/internal/eval"
)

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func randomCondition(t *testing.T, r *rand.Rand, depth int) *eval.Node {
	if depth > 0 && r.IntN(2) == 0 {
		return eval.Group(pick(r, eval.All, eval.Any, eval.None), []*eval.Node{randomCondition(t, r, depth-1), randomCondition(t, r, depth-1)})
	}
	field, err := eval.ParseField(pick(r, "resource.attributes.a", "resource.attributes.b", "environment.c"))
	require.NoError(t, err)
	leaf, err := eval.Leaf(field, pick(r, eval.Eq, eval.Neq, eval.Lt), pick[any](r, 1, 2, "$resource.attributes.b"))
	require.NoError(t, err)
	return leaf
}

func randomRules(t *testing.T, r *rand.Rand) *Rules {
	roles := NewRoles([]string{"admin", "editor"}, "/")
	for i := range roles.IDs {
		roles.Define(i, pick(r, "", "acme"), []string{pick(r, "editor", "gone")})
		roles.Grant(i, pick(r, "read", "*"), "doc", pick(r, "", "acme/eu"), pick(r, nil, randomCondition(t, r, 1)))
	}
	roles.Finish()
	policies := new(Policies)
	for _, id := range []string{"before", "since"} { // on each side of the RBAC policy
		policy := &Policy{ID: id, Roles: pick(r, nil, nil, []string{"editor"}), Actions: pick(r, nil, nil, []string{"edit"})}
		for i := range r.IntN(3) {
			trigger := Trigger{randomCondition(t, r, 2), r.IntN(3) == 0}
			policy.Rules = append(policy.Rules, Rule{fmt.Sprint(i), []string{pick(r, "read", "*")}, []string{"doc"}, trigger})
		}
		policies.Add(policy)
	}
	policies.Finish()
	return &Rules{policies, roles, roles.RBAC}
}

func TestDecidingExplainingAndPartialEvaluationAgree(t *testing.T) {
	outcomes := map[string]int{}
	for seed := range uint64(3000) {
		r := rand.New(rand.NewPCG(seed, 0))
		rules, value := randomRules(t, r), func() any { return pick[any](r, 1, 2, 3, "text", nil) }
		subject := NewSubject([]Assignment{NewAssignment(pick(r, "admin", "editor"), pick(r, "", "acme"), time.Time{})}, nil, nil)
		subject.Resolve(rules.Roles)
		in := &eval.Input{Action: pick(r, "read", "edit"), Type: "doc", Scope: pick(r, "", "acme/eu"), Environment: map[string]any{"c": value()}}
		subject.Fill(in, rules.Roles)
		left := rules.Partial(in)
		in.Resource = map[string]any{"a": value(), "b": value()}

		decided := "nothing"
		switch v := rules.Decide(in); {
		case v.Role != None:
			decided = fmt.Sprint("allow ", RBACID)
		case v.Rule != None && rules.Policies.rules[v.Rule].Deny:
			decided = "deny " + rules.Policies.rules[v.Rule].policy.ID
		case v.Rule != None:
			decided = "allow " + rules.Policies.rules[v.Rule].policy.ID
		}
		explained := "nothing"
		for _, policy := range slices.Backward(rules.Explain(in)) {
			switch i := slices.IndexFunc(policy.Rules, func(m Matched) bool { return m.Fired(in) }); {
			case i >= 0 && policy.Rules[i].Deny:
				explained = "deny " + policy.ID
			case i >= 0 && explained[0] != 'd':
				explained = "allow " + policy.ID
			}
		}
		require.Equal(t, decided, explained, "seed %d", seed)
		require.Equal(t, decided[0] == 'a', left.Holds(in), "seed %d", seed)
		outcomes[decided]++
	}
	assert.Len(t, outcomes, 6)
}

func TestRoleIsHeldInTheNarrowestScopeOnItsWayAndUntilTheLatestEnd(t *testing.T) {
	roles := NewRoles([]string{"admin", "editor", "eu", "viewer"}, "/")
	roles.Define(0, "*", []string{"editor", "eu"})
	roles.Define(1, "", []string{"viewer", "admin"})
	roles.Define(2, "acme/eu", nil)
	roles.Define(3, "", nil)
	roles.Finish()
	subject := NewSubject([]Assignment{NewAssignment("admin", "acme", time.Unix(10, 0)), NewAssignment("viewer", "acme", time.Unix(20, 0))}, nil, nil)
	require.False(t, subject.ResolvedWith(roles))
	subject.Resolve(roles)
	require.True(t, subject.ResolvedWith(roles) && subject.Timed())
	active := func(scope string, second int64) []string {
		in := &eval.Input{Scope: scope, Now: second * int64(time.Second)}
		subject.Fill(in, roles)
		return in.ActiveRoles()
	}
	assert.Equal(t, []string{"admin", "editor", "eu", "viewer"}, active("acme/eu/north", 9))
	assert.Equal(t, []string{"admin", "editor", "viewer"}, active("acme", 9))
	assert.Equal(t, []string{"viewer"}, active("acme/eu", 10))
	assert.Empty(t, active("acme2", 9))
}

func TestRolesThatInheritManyAreNeitherCopiedForEachScopeNorWalkedAtEachCheck(t *testing.T) {
	var ids []string
	for i := range 1000 {
		ids = append(ids, fmt.Sprintf("%04d", i))
	}
	roles := NewRoles(ids, "/")
	var assignments []Assignment
	for i := range ids {
		roles.Define(i, "", ids[max(0, i-1):i])
		assignments = append(assignments, NewAssignment("0099", ids[i], time.Time{}))
	}
	roles.Finish()
	subject := NewSubject(assignments, nil, nil)
	subject.Resolve(roles)
	require.True(t, subject.Ready())
	plain, wide := &eval.Input{Scope: "0007"}, new(eval.Input)
	subject.Fill(plain, roles)
	reach := Reach{Members: []*Subject{&subject}}
	reach.Fill(wide, roles, []string{"0008"})
	assert.Len(t, plain.ActiveRoles(), 100)
	assert.Same(t, &plain.Held[1][0], &wide.Held[0][0])

	// The families of a whole chain would take the square of its length. Without them, the answer is the same.
	for i := range ids {
		assignments[i] = NewAssignment(ids[i], "t", time.Time{})
	}
	subject, wide = NewSubject(assignments, nil, nil), new(eval.Input)
	subject.Resolve(roles)
	reach.Reset()
	reach.Members = append(reach.Members, &subject)
	reach.Fill(wide, roles, []string{"t"})
	assert.Equal(t, ids, wide.ActiveRoles())
	assert.Nil(t, roles.family(999))
}
