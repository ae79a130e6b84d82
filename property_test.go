package usher_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/naive"
)

// fromTrace works the decision out from an explanation's policies alone.
func fromTrace(x usher.Explanation) (policy, rule string) {
	for _, effect := range []usher.Effect{usher.Deny, usher.Allow} {
		for _, p := range x.Policies {
			if p.Effect == effect {
				return p.ID, p.Rule
			}
		}
	}
	return "", ""
}

func TestEngineAgreesWithTheNaiveEvaluator(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode usher.Option) {
		outcomes := map[string]int{}
		for seed := range uint64(40) {
			synctest.Test(t, func(t *testing.T) {
				r, ctx := naive.NewRandom(seed), t.Context()
				model := naive.NewStore(naive.One(r, "", "/", "/"))
				engine := newEngine(t, usher.NewMemoryAdapter(), mode, usher.WithScopeSeparator(model.Separator),
					usher.WithCacheTTL(naive.One(r, 0, 7*time.Second, time.Hour, time.Hour)), usher.WithMaxCacheSize(naive.One(r, 2, 100)))
				for range 80 {
					require.NoError(t, model.Write(ctx, r, engine.Admin(), 5*time.Second), "seed %d", seed)
					time.Sleep(time.Duration(r.IntN(3)) * time.Second)
					for range 6 {
						request := r.Request()
						want, onUnknown := model.Check(request, time.Now())
						got, err := engine.Check(ctx, request)
						require.NoError(t, err)
						x, err := engine.Explain(ctx, request)
						require.NoError(t, err)
						want.Unknown, want.Cause, want.Found = got.Unknown, got.Cause, got.Found
						if got != want || onUnknown != (got.Unknown != "") {
							t.Fatalf("seed %d: %+v\nwant %v (on unknown: %t)\ngot %v", seed, request, want, onUnknown, x)
						}

						policy, rule := fromTrace(x)
						require.Equal(t, got, x.Decision)
						require.Equal(t, [2]string{got.Policy, got.Rule}, [2]string{policy, rule}, "seed %d: %v", seed, x)
						require.Equal(t, model.ActiveRoles(request, time.Now()), x.Roles)

						subject := model.Subjects[request.Subject]
						subject.ID = request.Subject
						as, err := engine.CheckAs(ctx, subject, request)
						require.NoError(t, err)
						as.Found = got.Found // the store has reduced the Go types
						require.Equal(t, got, as)
						outcomes[fmt.Sprint(got.Reason, " ", got.Policy == "rbac", " ", onUnknown)]++
					}
				}
				requireExportRoundTrips(t, engine)
			})
		}
		assert.Len(t, outcomes, 5, "allowed by a role and by a rule, denied on true and on unknown, and nothing")
		for outcome, n := range outcomes {
			assert.Greater(t, n, 300, "too few cases of %s to mean much", outcome)
		}
	})
}

func requireExportRoundTrips(t *testing.T, engine *usher.Engine) {
	t.Helper()
	exported, err := engine.Admin().Export(t.Context())
	require.NoError(t, err)
	text, err := json.Marshal(exported)
	require.NoError(t, err)
	parsed, err := usher.ParseDocument(text)
	require.NoError(t, err)
	other := newEngine(t, usher.NewMemoryAdapter()).Admin()
	require.NoError(t, other.Apply(t.Context(), parsed))
	again, err := other.Export(t.Context())
	require.NoError(t, err)
	require.Equal(t, exported, again)
}

func TestEveryConditionAgreesWithTheNaiveEvaluator(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode usher.Option) {
		synctest.Test(t, func(t *testing.T) {
			r, rig := naive.NewRandom(1), newRig(t, mode)
			model := naive.NewStore("")
			model.Roles["a"], model.Roles["b"] = usher.Role{ID: "a"}, usher.Role{ID: "b"}
			rig.must(rig.admin.Apply(rig.ctx, usher.Document{Roles: slices.Collect(maps.Values(model.Roles))}))
			seen, causes := map[string]bool{}, map[usher.Cause]bool{}
			for range 2000 {
				condition := r.Condition(0)
				model.Policies["p"] = policyOf("p", usher.Deny, condition)
				rig.must(rig.admin.SavePolicy(rig.ctx, model.Policies["p"]))
				for range 6 {
					request := r.Request()
					subject := usher.Subject{ID: request.Subject, Attributes: r.Attributes(), Assignments: []usher.Assignment{
						{Role: "a", Until: naive.One(r, time.Time{}, time.Now())}, {Role: "b", Scope: "acme"},
					}}
					model.Subjects[subject.ID] = subject
					want, onUnknown := model.Check(request, time.Now())
					got, err := rig.CheckAs(rig.ctx, subject, request)
					rig.must(err)
					if got.Reason != want.Reason || onUnknown != (got.Unknown != "") {
						t.Fatalf("%+v\n%+v\n%+v\nwant %v (on unknown: %t), got %v", condition, subject, request, want, onUnknown, got)
					}
					seen[fmt.Sprint(condition.Operator, got.Reason, onUnknown)], causes[got.Cause] = true, true
				}
			}
			assert.Len(t, seen, 20*3, "every operator comes out true, false and unknown")
			assert.Len(t, causes, 5, "every cause, and none")
		})
	})
}

func TestRemovingAnAttributeNeverTurnsADenyIntoAnAllow(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode usher.Option) {
		lost := 0
		for seed := range uint64(30) {
			r, rig, model := naive.NewRandom(seed), newRig(t, mode), naive.NewStore("")
			r.NoExists = true
			for range 60 {
				rig.must(model.Write(rig.ctx, r, rig.admin, time.Hour))
			}
			for range 100 {
				request := r.Request()
				subject := usher.Subject{ID: request.Subject, Assignments: model.Subjects[request.Subject].Assignments, Attributes: r.Attributes()}
				before, err := rig.CheckAs(rig.ctx, subject, request)
				rig.must(err)
				for _, attributes := range []usher.Attributes{subject.Attributes, request.Resource.Attributes, request.Environment} {
					for _, key := range slices.Sorted(maps.Keys(attributes)) {
						if key == "now" { // it is never missing: the clock takes its place
							continue
						}
						removed := attributes[key]
						delete(attributes, key)
						after, err := rig.CheckAs(rig.ctx, subject, request)
						rig.must(err)
						require.False(t, after.Allowed && !before.Allowed, "seed %d: without %q: %v, then %v", seed, key, before, after)
						if attributes[key] = removed; before.Allowed && !after.Allowed {
							lost++
						}
					}
				}
			}
		}
		assert.Greater(t, lost, 50, "the attributes must matter for this to test anything")
	})
}
