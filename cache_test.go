package usher_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

// The promises of docs/caching.md, but for the second and the seventh, which are in consistency_test.go.

var errStore = errors.New("the store is away")

func fail(context.Context) error { return errStore }

func takes(d time.Duration) func(context.Context) error {
	return func(context.Context) error { time.Sleep(d); return nil }
}

// 1. No stale read.

func TestLoadOfOldDataIsNeitherJoinedNorKept(t *testing.T) {
	bare := usher.Role{ID: "editor"}
	for name, c := range map[string]struct {
		load  string
		write func(r *rig) error
	}{
		"revoke":      {"GetSubject u", func(r *rig) error { return r.admin.RevokeRole(r.ctx, "u", "editor") }},
		"delete role": {"GetSubject u", func(r *rig) error { return r.admin.DeleteRole(r.ctx, "editor") }},
		"save role":   {"ListRoles", func(r *rig) error { return r.admin.SaveRole(r.ctx, bare) }},
		"save policy": {"ListPolicies", func(r *rig) error { return r.admin.SavePolicy(r.ctx, denyAll) }},
		"outside revoke": {"GetSubject u", func(r *rig) error {
			defer r.InvalidateSubject("u")
			return r.RevokeRole(r.ctx, "u", asEditor)
		}},
		"outside role": {"ListRoles", func(r *rig) error { defer r.Invalidate(); return r.SaveRole(r.ctx, bare) }},
	} {
		t.Run(name, func(t *testing.T) {
			staged(t, func(t *testing.T, r *rig) {
				resume := r.pause("after " + c.load)
				ctx, leave := context.WithCancel(r.ctx)
				r.startCheck(ctx, "u")
				leave() // so that nobody reloads after the old load has ended

				start(func() error { return c.write(r) }).result(t) // a write never waits for a load
				assert.False(t, r.startCheck(r.ctx, "u").result(t))
				resume()
				assert.False(t, r.allowed("u"))
			})
		})
	}
}

func TestWriteThatFailsButHappenedIsSeen(t *testing.T) {
	revoke := func(ctx context.Context, a *usher.Admin) error { return a.RevokeRole(ctx, "u", "editor") }
	staged(t, func(t *testing.T, r *rig) {
		require.True(t, r.allowed("u"))
		r.once("after RevokeRole", fail)
		require.ErrorIs(t, revoke(r.ctx, r.admin), errStore)
		assert.False(t, r.allowed("u"))
	})
	staged(t, func(t *testing.T, r *rig) {
		require.True(t, r.allowed("u"))
		r.once("after Commit", fail)
		require.ErrorIs(t, r.admin.Batch(r.ctx, revoke), errStore)
		assert.False(t, r.allowed("u"))
	})
	staged(t, func(t *testing.T, r *rig) {
		require.True(t, r.allowed("u"))
		r.once("after SavePolicy", func(context.Context) error { panic("driver") })
		require.Panics(t, func() { _ = r.admin.SavePolicy(r.ctx, denyAll) })
		assert.False(t, r.allowed("u"))
		r.must(r.admin.DeletePolicy(r.ctx, denyAll.ID)) // no lock was left taken
	})
}

// 3. One load.

func TestThousandColdChecksShareOneLoadOfEach(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		resumes := []func(){r.pause("before ListPolicies"), r.pause("before ListRoles"), r.pause("before GetSubject u")}
		checks := make([]*call, 1000)
		for i := range checks {
			checks[i] = r.startCheck(r.ctx, "u")
		}
		for _, resume := range resumes {
			resume()
		}
		for _, check := range checks {
			require.True(t, check.result(t))
		}
		assert.Equal(t, []int{1, 1, 1}, r.loads())
	})
}

func (r *rig) loads() []int {
	return []int{r.count("ListPolicies"), r.count("ListRoles"), r.count("GetSubject u")}
}

func TestFirstCallerLeavingFailsNobodyElse(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		resume := r.pause("before GetSubject u")
		ctx, cancel := context.WithCancel(r.ctx)
		first, second := r.startCheck(ctx, "u"), r.startCheck(r.ctx, "u")
		cancel()
		require.ErrorIs(t, first.failure(t), context.Canceled)
		resume()
		assert.True(t, second.result(t))
		assert.Equal(t, 1, r.count("GetSubject u"))
	})
}

func TestEndedContextStartsNoLoadButGetsAHit(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		ctx, cancel := context.WithCancel(r.ctx)
		cancel()
		require.ErrorIs(t, r.startCheck(ctx, "u").failure(t), context.Canceled)
		assert.Equal(t, []int{0, 0, 0}, r.loads())
		r.allowed("u")
		assert.True(t, r.startCheck(ctx, "u").result(t))
	})
}

func TestFailedLoadDeniesAndIsNotCached(t *testing.T) {
	faults := map[string]func(context.Context) error{
		"the store is away":   fail,
		"panicked: driver":    func(context.Context) error { panic("driver") },
		"ended its goroutine": func(context.Context) error { runtime.Goexit(); return nil },
	}
	for _, load := range []string{"ListPolicies", "ListRoles", "GetSubject u"} {
		for message, fault := range faults {
			staged(t, func(t *testing.T, r *rig) {
				resume := r.pause("before " + load)
				r.once("after "+load, fault)
				first, second := r.startCheck(r.ctx, "u"), r.startCheck(r.ctx, "u")
				resume()
				require.ErrorContains(t, first.failure(t), message)
				require.ErrorContains(t, second.failure(t), message)
				assert.True(t, r.allowed("u"))
				s := r.Stats()
				assert.EqualValues(t, 1, s.Policies.LoadErrors+s.Roles.LoadErrors+s.Subjects.LoadErrors)
			})
		}
	}
}

func TestSlowSubjectDelaysNoOther(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		defer r.pause("before GetSubject slow")()
		slow := r.startCheck(r.ctx, "slow")
		assert.True(t, r.startCheck(r.ctx, "u").result(t))
		assert.False(t, slow.finished())
	})
}

func TestLoadTimesOutEvenIfTheAdapterIgnoresItsContext(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		resume := r.pause("after GetSubject u")
		check := r.startCheck(r.ctx, "u")
		time.Sleep(10*time.Second - 1)
		require.False(t, check.finished())
		time.Sleep(time.Nanosecond)
		require.ErrorIs(t, check.failure(t), context.DeadlineExceeded)

		r.must(r.MemoryAdapter.RevokeRole(r.ctx, "u", asEditor))
		assert.False(t, r.allowed("u"))
		resume()
		assert.False(t, r.allowed("u"), "the late answer is dropped")
	})
}

// 4. Bounded age.

func TestAgeCountsFromTheBeginningOfTheLoad(t *testing.T) {
	for _, load := range []string{"ListPolicies", "ListRoles", "GetSubject u"} {
		staged(t, func(t *testing.T, r *rig) {
			r.once("after "+load, takes(5*time.Second))
			r.allowed("u")
			time.Sleep(55*time.Second - 1)
			r.allowed("u")
			assert.Equal(t, []int{1, 1, 1}, r.loads())
			time.Sleep(time.Nanosecond)
			r.allowed("u")
			want := []int{2, 2, 2}
			if r.onDemand && load != "ListRoles" {
				want[1] = 1 // it began after the others had ended
			}
			assert.Equal(t, want, r.loads())
		})
	}
}

func TestGrantEndsInsideTheTTL(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.must(r.admin.SaveRole(r.ctx, usher.Role{ID: "heir", Inherits: []string{"editor"}}))
		r.must(r.admin.AssignRole(r.ctx, "temp", "editor", usher.Until(time.Now().Add(time.Second))))
		r.must(r.admin.AssignRole(r.ctx, "temp", "heir", usher.Until(time.Now().Add(2*time.Second))))
		assert.True(t, r.allowed("temp"))
		time.Sleep(2*time.Second - 1)
		assert.True(t, r.allowed("temp"))
		time.Sleep(time.Nanosecond)
		request := update("temp")
		request.Environment = usher.Attributes{"now": "1990-01-01"}
		assert.False(t, r.decide(request).Allowed)
		assert.Equal(t, 1, r.count("GetSubject temp"))
	})
}

func TestRBACPolicyRebuiltFromOldRolesExpiresWithThem(t *testing.T) {
	stagedOnce(t, func(t *testing.T, r *rig) {
		r.must(r.Preload(r.ctx))
		r.must(r.SaveRole(r.ctx, usher.Role{ID: "editor"})) // unannounced
		time.Sleep(59 * time.Second)
		r.InvalidatePolicies()
		require.True(t, r.allowed("u"))
		require.EqualValues(t, 2, r.Stats().RBAC.Loads)
		time.Sleep(time.Second)
		assert.False(t, r.allowed("u"))
		assert.EqualValues(t, 3, r.Stats().RBAC.Misses)
	})
}

func TestSubjectsAreResolvedAgainInMemoryWhenTheRolesExpire(t *testing.T) {
	stagedOnce(t, func(t *testing.T, r *rig) {
		r.must(r.Preload(r.ctx))
		time.Sleep(30 * time.Second)
		require.True(t, r.allowed("u"))
		// The new role takes the number that editor had.
		r.must(r.SaveRole(r.ctx, usher.Role{ID: "admin", Permissions: editor.Permissions}))
		r.must(r.SaveRole(r.ctx, usher.Role{ID: "editor"}))
		time.Sleep(30 * time.Second)
		r.must(r.Preload(r.ctx))
		assert.False(t, r.allowed("u"))
		assert.Equal(t, []int{2, 2, 1}, r.loads())

		time.Sleep(30 * time.Second)
		r.allowed("u")
		assert.Equal(t, 2, r.count("GetSubject u"), "resolving again does not make a subject younger")
	})
}

func TestLoadOlderThanTheTTLIsNotJoined(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		resume := r.pause("after GetSubject u")
		early := r.startCheck(r.ctx, "u")
		r.must(r.RevokeRole(r.ctx, "u", asEditor))
		time.Sleep(time.Second)
		assert.False(t, r.startCheck(r.ctx, "u").result(t))
		resume()
		assert.True(t, early.result(t), "a load slower than the TTL still serves the check that began it")
		assert.False(t, r.allowed("u"))
		assert.Equal(t, 2, r.count("GetSubject u"), "and does not push out the newer entry")
	}, usher.WithCacheTTL(time.Second))
}

// 5. TTL 0 is no cache.

func TestTTLZeroSharesAndKeepsNothing(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		resume := r.pause("after GetSubject u")
		first := r.startCheck(r.ctx, "u")
		r.must(r.RevokeRole(r.ctx, "u", asEditor))
		assert.False(t, r.startCheck(r.ctx, "u").result(t))
		resume()
		first.result(t)
		assert.False(t, r.allowed("u"))
		want := []int{3, 3, 3}
		if r.onDemand {
			want[1] = 1 // only the first check reached a role
		}
		assert.Equal(t, want, r.loads())
		s := r.Stats()
		assert.Zero(t, s.Policies.Size+s.Roles.Size+s.RBAC.Size+s.Subjects.Size)
	}, usher.WithCacheTTL(0))
}

// 6. Bounded size.

func TestEvictionKeepsTheSubjectThatWasUsedAgain(t *testing.T) {
	r := newRig(t, usher.WithMaxCacheSize(2))
	for _, id := range []string{"a", "b", "a", "c", "a", "c", "b"} {
		r.allowed(id)
	}
	assert.Equal(t, []int{1, 2, 1}, []int{r.count("GetSubject a"), r.count("GetSubject b"), r.count("GetSubject c")})
}

func TestHotSubjectOutlastsAScanOfUnknownOnes(t *testing.T) {
	r := newRig(t)
	for i := range 3000 {
		r.allowed(fmt.Sprint("unknown-", i))
		if i%100 == 0 {
			r.allowed("u")
		}
	}
	assert.Equal(t, 1, r.count("GetSubject u"))
	assert.Equal(t, usher.CacheStats{Hits: 29, Misses: 3001, Loads: 3001, Evictions: 2001, Size: 1000}, r.Stats().Subjects)
}

// 8. No strays. Each staged test also fails if it leaves a goroutine behind.

func TestNoGoroutineOutlivesItsLoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		engine, err := usher.New(usher.NewMemoryAdapter()) // never closed
		require.NoError(t, err)
		require.NoError(t, engine.Preload(t.Context(), "u"))
	})
}

func TestCloseCancelsLoadsAndRefusesAllCalls(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.allowed("u")
		cancelled := false
		r.once("before GetSubject v", func(ctx context.Context) error { <-ctx.Done(); cancelled = true; return ctx.Err() })
		waiting := r.startCheck(r.ctx, "v")
		r.must(r.Close())
		require.ErrorIs(t, waiting.failure(t), usher.ErrClosed)
		assert.True(t, cancelled)

		for i, err := range []error{
			second(r.Check(r.ctx, update("u"))), second(r.CheckAll(r.ctx, nil)), second(r.Explain(r.ctx, update("u"))),
			second(r.CheckAs(r.ctx, usher.Subject{ID: "u"}, update("u"))), r.Preload(r.ctx),
			r.admin.SaveRole(r.ctx, editor), r.admin.AssignRole(r.ctx, "u", "editor"), r.admin.Apply(r.ctx, usher.Document{}),
			second(r.admin.Roles(r.ctx)), second(r.admin.Export(r.ctx)),
		} {
			require.ErrorIs(t, err, usher.ErrClosed, "call %d", i)
		}
		r.Invalidate()
	})
}

func second[T any](_ T, err error) error { return err }

// 9. A free hit. internal_test.go shows that it takes no lock.

func TestHitAllocatesNothing(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode usher.Option) {
		r := newRig(t, mode, usher.WithScopeSeparator("/"))
		r.must(r.admin.SetAttributes(r.ctx, "u", usher.Attributes{"groups": []string{"a", "b"}, "level": 3000}))
		r.must(r.admin.AssignRole(r.ctx, "u", "editor", usher.InScope("acme"), usher.Until(time.Now().Add(time.Hour))))
		request := update("u")
		request.Scope, request.Resource.ID = "acme/eu", "42"
		request.Resource.Attributes = usher.Attributes{
			"owner": "u", "size": uint16(7000), "share": float32(0.5), "tags": []string{"a"}, "ids": []int{1000, 2000},
			"mixed": []any{"a", 1.5}, "due": time.Now().Add(time.Hour), "made": "2020-01-01T00:00:00+05:30", "day": "2020-01-01",
			"labels": map[string]string{"env": "prod"}, "counts": map[string]int{"n": 5000},
			"deep": map[string]any{"er": usher.Attributes{"on": true}}, "yaml": map[any]any{"a.b": true}, "row": struct{ On bool }{},
			"many": make([]int, 100),
		}
		request.Environment = usher.Attributes{"ip": "::ffff:10.0.0.1"}
		const res = "resource.attributes."
		everyOperator := usher.All(
			usher.Eq(res+"owner", "$subject.id"), usher.Neq("resource.id", "43"), usher.Gt(res+"size", "$subject.attributes.level"),
			usher.Gte(res+"share", 0.5), usher.Lt(res+"counts.n", 1e30), usher.Lte(res+"size", 7000),
			usher.In("subject.roles", []string{"editor"}), usher.Nin(res+"labels.env", []string{"dev"}),
			usher.Contains(res+"ids", 2000), usher.NotContains("subject.roles", "guest"), usher.Contains(res+"mixed", 1.5),
			usher.SubsetOf(res+"tags", "$subject.attributes.groups"), usher.SupersetOf("subject.attributes.groups", []string{"b"}),
			usher.StartsWith("scope", "acme"), usher.EndsWith("action", "ate"), usher.Eq(res+"deep.er.on", true),
			usher.Before("environment.now", "$"+res+"due"), usher.After(res+"day", "$"+res+"made"),
			usher.InCIDR("environment.ip", "10.0.0.0/8"), usher.Exists(res+"tags"), usher.None(usher.Any(usher.NotExists("scope"))),
			usher.Eq(res+`yaml["a.b"]`, true), usher.NotExists(res+"yaml.c.d"),
		)
		if !raceDetector { // which makes pools drop what they hold
			everyOperator.All = append(everyOperator.All, usher.Matches("resource.type", "^p.*t$"), usher.SubsetOf(res+"many", "$"+res+"many"))
		}
		for want, policy := range map[string]usher.Policy{
			`allowed by role "editor"`:           {ID: "p"},
			`allowed by policy "p", rule "rule"`: policyOf("p", usher.Allow, everyOperator),
			`denied by policy "p", rule "rule"`:  policyOf("p", usher.Deny, everyOperator),
			"wrong kind":                         policyOf("p", usher.Deny, usher.Before(res+"owner", "2020-01-01")),
			"is missing":                         policyOf("p", usher.Deny, usher.Eq(res+"labels.gone", 1)),
			"runs into":                          policyOf("p", usher.Deny, usher.Exists(res+"row.On")),
			"there is a key":                     policyOf("p", usher.Deny, usher.Exists(res+"yaml.a.b")),
		} {
			r.must(r.admin.SavePolicy(r.ctx, policy))
			require.Contains(t, r.decide(request).String(), want)
			assert.Zero(t, testing.AllocsPerRun(100, func() { _, _ = r.Check(r.ctx, request) }), want)
		}
		r.must(r.admin.DeletePolicy(r.ctx, "p"))
		require.False(t, r.allowed("nobody"))
		assert.Zero(t, testing.AllocsPerRun(100, func() { _, _ = r.Check(r.ctx, update("nobody")) }))
	})
}

func TestLoadThatNobodyWantsIsCancelled(t *testing.T) {
	for ttl, want := range map[time.Duration]error{0: context.Canceled, time.Minute: nil} {
		staged(t, func(t *testing.T, r *rig) {
			var loading context.Context
			r.once("before GetSubject u", func(ctx context.Context) error { loading = ctx; <-ctx.Done(); return nil })
			ctx, leave := context.WithCancel(r.ctx)
			check := r.startCheck(ctx, "u")
			leave()
			require.ErrorIs(t, check.failure(t), context.Canceled)
			assert.Equal(t, want, loading.Err(), "only one that the cache will keep goes on")
		}, usher.WithCacheTTL(ttl))
	}
}

func TestConditionOnNowFollowsTheClockWhileCached(t *testing.T) {
	for _, inRole := range []bool{false, true} {
		staged(t, func(t *testing.T, r *rig) {
			open := usher.All(usher.Before("environment.now", time.Now().Add(time.Second)))
			if inRole {
				r.must(r.admin.SaveRole(r.ctx, usher.Role{ID: "editor", Permissions: []usher.Permission{{Action: "*", Resource: "*", Conditions: open}}}))
			} else {
				r.must(r.admin.SavePolicy(r.ctx, policyOf("closed", usher.Deny, usher.None(open))))
			}
			require.True(t, r.allowed("u"))
			time.Sleep(time.Second)
			assert.False(t, r.allowed("u"))
		})
	}
}
