package usher_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

func TestNewRefusesBadOptions(t *testing.T) {
	for message, option := range map[string]usher.Option{
		"60 ns is below 1 ms: a bare number is nanoseconds, so for seconds write 60*time.Second": usher.WithCacheTTL(60),
		"cache TTL: -1s":    usher.WithCacheTTL(-time.Second),
		"cache size: 0":     usher.WithMaxCacheSize(0),
		"load timeout: 0s":  usher.WithLoadTimeout(0),
		"option: it is nil": nil,
	} {
		_, err := usher.New(usher.NewMemoryAdapter(), option)
		require.ErrorIs(t, err, usher.ErrInvalid)
		require.ErrorContains(t, err, message)
	}
	require.ErrorIs(t, second(usher.New(nil)), usher.ErrInvalid)
	require.ErrorIs(t, second(usher.New((*usher.MemoryAdapter)(nil))), usher.ErrInvalid)
}

func TestLongestTTLDoesNotOverflow(t *testing.T) {
	r := newRig(t, usher.WithCacheTTL(1<<63-1), usher.WithMaxCacheSize(1<<31-1))
	r.must(r.Preload(r.ctx, "u"))
	assert.True(t, r.allowed("u"))
	assert.Equal(t, []int{1, 1, 1}, r.loads())
}

func TestInvalidRequestIsAnErrorEvenWhenAllIsAllowed(t *testing.T) {
	r := newRig(t)
	r.must(r.admin.SavePolicy(r.ctx, policyOf("open", usher.Allow, nil)))
	assert.True(t, r.allowed(strings.Repeat("x", 512)))
	for message, request := range map[string]usher.Request{
		"subject is missing":       update(""),
		"the limit is 512":         update(strings.Repeat("x", 513)),
		"action is missing":        {Subject: "u", Resource: usher.Resource{Type: "post"}},
		"resource type is missing": {Subject: "u", Action: "read"},
	} {
		decision, err := r.Check(r.ctx, request)
		require.ErrorIs(t, err, usher.ErrInvalid)
		require.ErrorContains(t, err, message)
		assert.Zero(t, decision)
	}
}

func TestScopes(t *testing.T) {
	for _, c := range []struct {
		separator, assigned, requested string
		want                           bool
	}{
		{"", "acme", "acme", true}, {"", "acme", "", false}, {"", "acme", "acme/eu", false}, {"", "acme", "*", false},
		{"/", "acme", "acme/eu/x", true}, {"/", "acme", "acme2", false}, {"/", "acme/eu", "acme", false}, {"/", "acme", "/acme", false},
		{"::", "acme", "acme::eu", true}, {"::", "acme", "acme:eu", false}, {"::", "a", "a:::b", true}, {"::", "a:", "a:::b", false},
	} {
		scoped := editor
		scoped.Scope = c.assigned
		permission := usher.Role{ID: "editor", Permissions: []usher.Permission{{Action: "update", Resource: "post", Scope: c.assigned}}}
		for on, set := range map[string]func(r *rig) error{
			"role":       func(r *rig) error { return r.admin.SaveRole(r.ctx, scoped) },
			"permission": func(r *rig) error { return r.admin.SaveRole(r.ctx, permission) },
			"assignment": func(r *rig) error {
				return r.admin.SaveSubject(r.ctx, usher.Subject{ID: "u", Assignments: []usher.Assignment{{Role: "editor", Scope: c.assigned}}})
			},
		} {
			r, request := newRig(t, usher.WithScopeSeparator(c.separator)), update("u")
			r.must(set(r))
			request.Scope = c.requested
			assert.Equal(t, c.want, r.decide(request).Allowed, "on the %s: %+v", on, c)
		}
	}
}

func TestUntilFarFromTodayDoesNotWrapAround(t *testing.T) {
	r := newRig(t)
	for year, want := range map[int]bool{2: false, 1500: false, 1969: false, 2263: true, 2600: true, 9999: true} {
		until := time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC)
		r.must(r.admin.SaveSubject(r.ctx, usher.Subject{ID: "u", Assignments: []usher.Assignment{{Role: "editor", Until: until}}}))
		assert.Equal(t, want, r.allowed("u"), year)
	}
}

func TestStoredCycleAndMissingParentDoNoHarm(t *testing.T) {
	r := newRig(t)
	r.must(r.SaveRole(r.ctx, usher.Role{ID: "a", Inherits: []string{"b", "gone"}}))
	r.must(r.SaveRole(r.ctx, usher.Role{ID: "b", Inherits: []string{"a", "editor"}}))
	r.must(r.admin.SaveRole(r.ctx, usher.Role{ID: "c", Inherits: []string{"a"}}))
	r.must(r.admin.AssignRole(r.ctx, "v", "c"))
	x, err := r.Explain(r.ctx, update("v"))
	r.must(err)
	assert.True(t, x.Decision.Allowed)
	assert.Equal(t, []string{"a", "b", "c", "editor"}, x.Roles)
}

func TestLongChainOfInheritance(t *testing.T) {
	r := newRig(t)
	roles := make([]usher.Role, 5000)
	for i := range roles {
		roles[i] = usher.Role{ID: fmt.Sprint(i), Inherits: []string{fmt.Sprint(i + 1)}}
	}
	roles[4999].Inherits = []string{"editor"}
	r.must(r.admin.Apply(r.ctx, usher.Document{Roles: roles}))
	r.must(r.admin.AssignRole(r.ctx, "v", "0"))
	assert.Equal(t, `allowed by role "editor"`, r.decide(update("v")).String())
}

func TestRuleWithManyActionsAndResources(t *testing.T) {
	r, policy := newRig(t), policyOf("wide", usher.Allow, nil)
	rule := &policy.Rules[0]
	rule.Actions, rule.Resources = []string{"doc:*"}, nil
	for i := range 5000 { // 25 million pairs
		rule.Actions, rule.Resources = append(rule.Actions, fmt.Sprint("a", i)), append(rule.Resources, fmt.Sprint("r", i))
	}
	r.must(r.admin.SavePolicy(r.ctx, policy))
	for pair, want := range map[[2]string]bool{{"a7", "r4999"}: true, {"doc:x", "r0"}: true, {"a5000", "r0"}: false, {"a0", "r5000"}: false} {
		assert.Equal(t, want, r.decide(usher.Request{Subject: "u", Action: pair[0], Resource: usher.Resource{Type: pair[1]}}).Allowed, pair)
	}
}

// misreading returns one subject whatever is asked for.
type misreading struct {
	*usher.MemoryAdapter
	subject usher.Subject
}

func (m misreading) GetSubject(context.Context, string) (usher.Subject, error) { return m.subject, nil }

func TestInvalidStoredDataFailsTheCheckWithItsID(t *testing.T) {
	for message, spoil := range map[string]func(r *rig) error{
		`policy "odd", rule "rule": unknown effect`: func(r *rig) error { return r.SavePolicy(r.ctx, policyOf("odd", "block", nil)) },
		`policy "rbac"`: func(r *rig) error { return r.SavePolicy(r.ctx, usher.Policy{ID: "rbac"}) },
		`role "odd": the action "re*d"`: func(r *rig) error {
			return r.SaveRole(r.ctx, usher.Role{ID: "odd", Permissions: []usher.Permission{{Action: "re*d", Resource: "post"}}})
		},
		`subject "u": an assignment's scope`: func(r *rig) error { return r.AssignRole(r.ctx, "u", usher.Assignment{Role: "editor", Scope: "*"}) },
	} {
		r := newRig(t)
		r.must(spoil(r))
		decision, err := r.Check(r.ctx, update("u"))
		require.ErrorIs(t, err, usher.ErrInvalid)
		require.ErrorContains(t, err, message)
		assert.Zero(t, decision)
		require.ErrorContains(t, r.Preload(r.ctx, "u"), message)
	}

	engine := newEngine(t, misreading{usher.NewMemoryAdapter(), usher.Subject{ID: "alice"}})
	require.ErrorContains(t, second(engine.Check(t.Context(), update("Alice"))), "byte for byte")
}

func TestCheckAll(t *testing.T) {
	r := newRig(t)
	decisions, err := r.CheckAll(r.ctx, []usher.Request{update("v"), update("u")})
	r.must(err)
	assert.Equal(t, []usher.Decision{{}, {Allowed: true, Reason: usher.AllowedByRule, Policy: "rbac", Rule: "editor"}}, decisions)

	r.once("before GetSubject w", fail)
	decisions, err = r.CheckAll(r.ctx, []usher.Request{update("u"), update("w")})
	require.ErrorIs(t, err, errStore)
	require.EqualError(t, err, `usher: request 1: loading subject "w": the store is away`)
	assert.Nil(t, decisions)
}

func TestCheckAsNeitherReadsNorFillsTheSubjectCache(t *testing.T) {
	r := newRig(t)
	decision, err := r.CheckAs(r.ctx, usher.Subject{ID: "u"}, update(""))
	r.must(err)
	assert.False(t, decision.Allowed)
	decision, err = r.CheckAs(r.ctx, usher.Subject{ID: "v", Assignments: []usher.Assignment{{Role: "gone"}, asEditor}}, update("v"))
	r.must(err)
	assert.True(t, decision.Allowed)
	assert.Zero(t, r.Stats().Subjects)
	assert.Equal(t, usher.CacheStats{Hits: 1, Misses: 1, Loads: 1, Size: 1}, r.Stats().Roles)
	assert.False(t, r.allowed("v"))

	for _, subject := range []usher.Subject{{}, {ID: "v"}, {ID: "u", Assignments: []usher.Assignment{{Role: "editor", Scope: "*"}}}} {
		require.ErrorIs(t, second(r.CheckAs(r.ctx, subject, update("u"))), usher.ErrInvalid)
	}
}

func TestOnLoadHearsOfEachLoadAndKeepsNoCheckWaiting(t *testing.T) {
	heard := make(chan string, 10)
	stagedOnce(t, func(t *testing.T, r *rig) {
		r.once("before GetSubject u", func(context.Context) error { time.Sleep(time.Second); return errStore })
		began := time.Now()
		require.ErrorIs(t, second(r.Check(r.ctx, update("u"))), errStore)
		assert.Equal(t, time.Second, time.Since(began))
		time.Sleep(time.Minute)
		assert.ElementsMatch(t, []string{"policies 0s false", "roles 0s false", "subjects 1s true"}, []string{<-heard, <-heard, <-heard})
	}, usher.WithLogger(slog.New(slog.DiscardHandler)), usher.WithHooks(usher.Hooks{OnLoad: func(cache string, took time.Duration, err error) {
		time.Sleep(10 * time.Second)
		heard <- fmt.Sprint(cache, " ", took, " ", errors.Is(err, errStore))
		panic("in the hook")
	}}))
}

func TestHooksHearOfDecisionsAndCommittedChanges(t *testing.T) {
	type key struct{}
	var heard []string
	var log strings.Builder
	var r *rig
	r = newRig(t, usher.WithLogger(slog.New(slog.NewTextHandler(&log, nil))),
		usher.WithHooks(usher.Hooks{
			OnDecision: func(context.Context, usher.Request, usher.Decision, error) { panic("first hook") },
			OnChange:   func(context.Context, usher.Change) { panic("first hook") },
		}),
		usher.WithHooks(usher.Hooks{
			OnDecision: func(ctx context.Context, request usher.Request, d usher.Decision, err error) {
				heard = append(heard, fmt.Sprint(ctx.Value(key{}), " ", request.Subject, " ", d.Allowed, " ", err != nil))
			},
			OnChange: func(ctx context.Context, change usher.Change) {
				x, _ := r.Explain(ctx, update("u"))
				heard = append(heard, fmt.Sprint(ctx.Value(key{}), " ", change, " ", x.Decision.Allowed))
				if change.Kind == usher.PolicySaved { // no lock is held
					r.must(r.admin.DeletePolicy(ctx, change.Policy))
				}
			},
		}))
	r.ctx = context.WithValue(r.ctx, key{}, "ctx")

	assert.True(t, r.allowed("u"))
	_, _ = r.CheckAs(r.ctx, usher.Subject{ID: "token"}, update(""))
	_, _ = r.CheckAll(r.ctx, []usher.Request{update("u"), update("")})
	r.must(r.admin.Batch(r.ctx, denyThenGrant))
	r.must(r.admin.RevokeRole(r.ctx, "u", "editor"))
	require.Error(t, r.admin.RevokeRole(r.ctx, "u", "editor"))
	assert.Equal(t, []string{
		"ctx u true false", "ctx token false false", "ctx  false true",
		`ctx save-policy policy="freeze" false`, `ctx delete-policy policy="freeze" true`,
		`ctx assign-role subject="new" role="editor" true`, `ctx revoke-role subject="u" role="editor" false`,
	}, heard)
	assert.Contains(t, log.String(), "first hook")
}

func TestDecisionAndExplanationSurviveJSON(t *testing.T) {
	r := newRig(t)
	r.must(r.admin.SavePolicy(r.ctx, policyOf("p", usher.Deny, usher.Any(usher.Eq("environment.odd", false), usher.Eq("action", "$environment.gone")))))
	request := update("u")
	request.Environment = usher.Attributes{"odd": make(chan int)}
	x, err := r.Explain(r.ctx, request)
	r.must(err)
	text, err := json.Marshal(x)
	r.must(err)
	assert.Contains(t, string(text), `"decision":{"allowed":false,"reason":"denied-by-rule","policy":"p","rule":"rule","unknown":"environment.odd","cause":"wrong-kind","found":"chan int"}`)
	var back usher.Explanation
	r.must(json.Unmarshal(text, &back))
	assert.Equal(t, x, back)
}

func TestLowestOfManyRolesIsNamed(t *testing.T) {
	random, r := rand.New(rand.NewPCG(1, 0)), newRig(t)
	roles, holders := make([]usher.Role, 700), map[string][]bool{}
	for i := range roles {
		roles[i].ID = fmt.Sprintf("%03d", i)
		for action, odds := range map[string]int{"common": 3, "rare": 200, "guarded": 5} {
			p := usher.Permission{Action: action, Resource: "post"}
			has := (i*7919+len(action))%odds == 0
			if action == "guarded" {
				p.Conditions = usher.Eq("environment.on", i%2 == 0)
			}
			if has {
				roles[i].Permissions = append(roles[i].Permissions, p)
			}
			holders[action] = append(holders[action], has && (action != "guarded" || i%2 == 0))
		}
	}
	r.must(r.admin.Apply(r.ctx, usher.Document{Roles: roles}))
	for n := range 300 {
		subject, held := usher.Subject{ID: "u"}, random.Perm(len(roles))[:n]
		for _, i := range held {
			subject.Assignments = append(subject.Assignments, usher.Assignment{Role: roles[i].ID})
		}
		slices.Sort(held)
		for action, has := range holders {
			want := ""
			if first := slices.IndexFunc(held, func(i int) bool { return has[i] }); first >= 0 {
				want = roles[held[first]].ID
			}
			got, err := r.CheckAs(r.ctx, subject, usher.Request{Action: action, Resource: usher.Resource{Type: "post"}, Environment: usher.Attributes{"on": true}})
			r.must(err)
			require.Equal(t, want, got.Rule, "%s with %d roles", action, n)
		}
	}
}

func TestConditionOnManyRolesSeesJustTheActiveOnes(t *testing.T) {
	r, subject := newRig(t), usher.Subject{ID: "u"}
	for i, id := range numbered("r", 20) {
		r.must(r.admin.SaveRole(r.ctx, usher.Role{ID: id}))
		subject.Assignments = append(subject.Assignments, usher.Assignment{Role: id, Until: time.Now().Add(time.Duration(2*i-1) * time.Hour)})
	}
	for role, want := range map[string]bool{"r0": false, "r1": true, "r19": true, "editor": false, "gone": false} {
		r.must(r.admin.SavePolicy(r.ctx, policyOf("p", usher.Allow, usher.Contains("subject.roles", role))))
		decision, err := r.CheckAs(r.ctx, subject, update("u"))
		r.must(err)
		assert.Equal(t, want, decision.Allowed, role)
	}
}

func TestSubjectWithManyAttributes(t *testing.T) {
	r, attributes, each := newRig(t), usher.Attributes{}, usher.All(usher.NotExists("subject.attributes.50a"))
	for i := range 100 {
		attributes[fmt.Sprint(i)], each.All = i, append(each.All, usher.Eq(fmt.Sprint("subject.attributes.", i), i))
	}
	r.must(r.admin.SetAttributes(r.ctx, "v", attributes))
	r.must(r.admin.SavePolicy(r.ctx, policyOf("p", usher.Allow, each)))
	assert.True(t, r.allowed("v"))
}
