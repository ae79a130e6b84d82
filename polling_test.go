package usher_test

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

// In these tests r.MemoryAdapter is another writer, of which the engine is never told.

var (
	polling = usher.WithPollInterval(time.Second)
	strong  = usher.WithStrongConsistency()
)

func TestVersionsNeedAVersionedAdapter(t *testing.T) {
	plain := struct{ usher.Adapter }{usher.NewMemoryAdapter()}
	engine := newEngine(t, plain)
	for _, err := range []error{
		second(usher.New(plain, polling)), second(usher.New(plain, strong)), second(engine.Revision(t.Context())), engine.Sync(t.Context(), 0),
	} {
		require.ErrorIs(t, err, errors.ErrUnsupported)
		require.ErrorContains(t, err, "Versioned")
	}
	for _, option := range []usher.Option{usher.WithPollInterval(0), usher.WithPollInterval(5), usher.WithBus(nil), usher.WithBus((*broker)(nil))} {
		require.ErrorIs(t, second(usher.New(usher.NewMemoryAdapter(), option)), usher.ErrInvalid)
	}
}

func TestPollClearsJustWhatChanged(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		time.Sleep(1500 * time.Millisecond)
		r.must(r.Preload(r.ctx, "u", "other"))
		before := r.count("Changes")
		time.Sleep(10 * time.Second)
		require.True(t, r.allowed("u"))
		assert.Equal(t, 10, r.count("Changes")-before, "an idle poll is one query")
		assert.Equal(t, []int{1, 1, 1}, r.loads())

		r.must(r.MemoryAdapter.RevokeRole(r.ctx, "u", asEditor))
		time.Sleep(time.Second)
		assert.False(t, r.allowed("u") || r.allowed("other"))
		assert.Equal(t, []int{1, 1, 2, 1}, append(r.loads(), r.count("GetSubject other")))
	}, polling)
}

func TestFailedOrHungPollLosesNoChange(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.allowed("u")
		synctest.Wait()
		succeeded := time.Now()
		r.once("after Changes", fail)
		r.once("after Changes", func(context.Context) error { panic("driver") })
		defer r.pause("after Changes")()
		r.must(r.MemoryAdapter.RevokeRole(r.ctx, "u", asEditor))
		time.Sleep(12 * time.Second)
		assert.True(t, r.allowed("u"), "the cache serves on until its TTL")
		assert.Equal(t, succeeded, r.Stats().Poll.LastSuccess)
		time.Sleep(2 * time.Second)
		assert.False(t, r.allowed("u"))
		assert.EqualValues(t, 3, r.Stats().Poll.Failed)
	}, polling)
}

// rewound is a store whose revision can go back without its saying so.
type rewound struct {
	*usher.MemoryAdapter
	now chan usher.Revision
}

func (r rewound) Revision(context.Context) (usher.Revision, error) { return 100, nil }

func (r rewound) Changes(_ context.Context, since usher.Revision) ([]usher.Event, usher.Revision, error) {
	select {
	case now := <-r.now:
		return nil, now, nil
	default:
		return nil, since, nil
	}
}

func TestRevisionThatWentBackClearsEverything(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		store := rewound{r.MemoryAdapter, make(chan usher.Revision, 1)}
		r.Engine = newEngine(t, store, polling)
		require.True(t, r.allowed("u"))
		r.must(r.MemoryAdapter.RevokeRole(r.ctx, "u", asEditor))
		store.now <- 7
		time.Sleep(1500 * time.Millisecond)
		assert.False(t, r.allowed("u"))
		assert.EqualValues(t, 7, r.Stats().Poll.Revision)
	})
}

func (r *rig) denyThenGrantElsewhere() {
	r.must(r.MemoryAdapter.SavePolicy(r.ctx, denyAll))
	r.must(r.MemoryAdapter.AssignRole(r.ctx, "new", asEditor))
}

func TestNoMixedStateWithOtherWriters(t *testing.T) {
	for _, option := range []usher.Option{polling, strong} {
		staged(t, func(t *testing.T, r *rig) {
			r.allowed("u")
			resume := r.pause("before GetSubject new")
			check := r.startCheck(r.ctx, "new")
			r.denyThenGrantElsewhere()
			resume()
			assert.False(t, check.result(t))
		}, option)
		staged(t, func(t *testing.T, r *rig) { // not even for a check that has lost twice
			r.allowed("u")
			check, resume := r.startHolding()
			r.denyThenGrantElsewhere()
			resume()
			<-check.done
			assert.False(t, check.result(t))
		}, option)
	}
}

func TestCheckFinishesWhileAnotherWriterKeepsChangingOneInput(t *testing.T) {
	for _, write := range []func(r *rig) error{
		func(r *rig) error { return r.MemoryAdapter.AssignRole(r.ctx, "u", asEditor) },
		func(r *rig) error { return r.MemoryAdapter.SaveRole(r.ctx, editor) },
	} {
		staged(t, func(t *testing.T, r *rig) {
			r.each("after GetSubject u", func(context.Context) error { time.Sleep(time.Millisecond); return write(r) })
			assert.True(t, r.allowed("u"))
			assert.Equal(t, 3, r.count("GetSubject u"))
		}, polling)
	}
}

func TestCheckThatKeepsLosingToOtherWritersHoldsUpNoRevoke(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		began := time.Now()
		r.each("after ListRoles", func(context.Context) error {
			if time.Sleep(50 * time.Millisecond); time.Since(began) > 3*time.Second {
				return nil
			}
			return errors.Join(r.MemoryAdapter.SaveRole(r.ctx, editor), r.MemoryAdapter.SavePolicy(r.ctx, usher.Policy{ID: "other"}))
		})
		check := r.startCheck(r.ctx, "u")
		time.Sleep(time.Second)
		r.must(r.admin.RevokeRole(r.ctx, "u", "editor"))
		assert.Less(t, time.Since(began), 1100*time.Millisecond)
		<-check.done
		assert.False(t, check.result(t))
		assert.Less(t, r.count("ListRoles"), 15, "it backs off")
	}, polling)
}

// The store never allows "new", whichever engine makes each write.
func TestRandomWritersHereAndElsewhereNeverMix(t *testing.T) {
	for seed := range uint64(120) {
		var mu sync.Mutex
		source := rand.New(rand.NewPCG(seed, 0))
		random := func(n int) int { mu.Lock(); defer mu.Unlock(); return source.IntN(n) }
		lag := func(context.Context) error { time.Sleep(time.Duration(random(8e6))); return nil }
		staged(t, func(t *testing.T, r *rig) {
			for _, call := range []string{"ListPolicies", "ListRoles", "GetSubject new", "Changes", "SavePolicy", "DeletePolicy", "SaveRole", "AssignRole", "RevokeRole"} {
				r.each("before "+call, lag)
				r.each("after "+call, lag)
			}
			admins := []*usher.Admin{r.admin, newEngine(t, r.MemoryAdapter).Admin()}
			r.must(r.admin.SavePolicy(r.ctx, denyAll))
			ctx, stop := context.WithCancel(r.ctx)
			var checks sync.WaitGroup
			for range 4 {
				checks.Go(func() {
					for ; ctx.Err() == nil; _ = lag(ctx) {
						decision, err := r.Check(r.ctx, update("new"))
						assert.NoError(t, err)
						assert.False(t, decision.Allowed)
					}
				})
			}
			open := [3]bool{false, true, false} // no deny; the role has its permission; it is assigned
			for range 100 {
				next, which, a := open, random(3), admins[random(2)]
				if next[which] = !next[which]; next == [3]bool{true, true, true} {
					continue
				}
				switch open = next; {
				case which == 0 && open[0]:
					r.must(a.DeletePolicy(ctx, denyAll.ID))
				case which == 0:
					r.must(a.SavePolicy(ctx, denyAll))
				case which == 1 && open[1]:
					r.must(a.SaveRole(ctx, editor))
				case which == 1:
					r.must(a.SaveRole(ctx, usher.Role{ID: "editor"}))
				case open[2]:
					r.must(a.AssignRole(ctx, "new", "editor"))
				default:
					r.must(a.RevokeRole(ctx, "new", "editor"))
				}
				time.Sleep(time.Duration(random(20e6)))
			}
			stop()
			checks.Wait()
			r.must(r.Close())
			time.Sleep(time.Second)
		}, []usher.Option{usher.WithPollInterval(30 * time.Millisecond), strong}[seed%2],
			usher.WithCacheTTL([]time.Duration{0, 40 * time.Millisecond, time.Hour}[seed%3]), usher.WithRefreshAhead())
	}
}

func TestSyncReadsAnotherEnginesWrite(t *testing.T) {
	r := newRig(t)
	writer := newEngine(t, r.MemoryAdapter)
	for _, grant := range []bool{false, true, false} {
		require.Equal(t, !grant, r.allowed("u"))
		if grant {
			r.must(writer.Admin().AssignRole(r.ctx, "u", "editor"))
		} else {
			r.must(writer.Admin().RevokeRole(r.ctx, "u", "editor"))
		}
		revision, err := writer.Revision(r.ctx)
		r.must(err)

		for _, forged := range []usher.Revision{revision + 1, math.MaxUint64} {
			require.ErrorIs(t, r.Sync(r.ctx, forged), usher.ErrInvalid)
			require.Equal(t, 1, r.Stats().Subjects.Size, "it clears nothing")
		}
		r.must(r.Sync(r.ctx, revision))
		require.Equal(t, grant, r.allowed("u"))
		queries := r.Stats().Poll.Queries
		r.must(r.Sync(r.ctx, revision))
		require.Equal(t, queries, r.Stats().Poll.Queries)
	}
}

func TestStrongChecksShareOnlyAQueryThatBeganAfterThem(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.allowed("u")
		resume := r.pause("after Changes")
		r.startCheck(r.ctx, "u")
		r.must(r.MemoryAdapter.SavePolicy(r.ctx, denyAll))
		before := r.count("Changes")
		var checks []*call
		for range 100 {
			checks = append(checks, r.startCheck(r.ctx, "u"))
		}
		resume()
		for _, check := range checks {
			require.False(t, check.result(t))
		}
		assert.Equal(t, 2, r.count("Changes")-before, "one for all of them, and one after the load")
	}, strong)
}

func TestStrongCheckFailsWithItsQuery(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.allowed("u")
		r.each("before Changes", fail)
		require.ErrorIs(t, r.startCheck(r.ctx, "u").failure(t), errStore)
		require.ErrorIs(t, second(r.CheckAs(r.ctx, usher.Subject{ID: "u"}, update("u"))), errStore)

		defer r.pause("before Changes")()
		ctx, cancel := context.WithCancel(r.ctx)
		leaving, staying := r.startCheck(ctx, "u"), r.startCheck(r.ctx, "u")
		cancel()
		require.ErrorIs(t, leaving.failure(t), context.Canceled)
		r.must(r.Close())
		require.ErrorIs(t, staying.failure(t), usher.ErrClosed)

		before := r.count("Changes")
		require.ErrorIs(t, r.startCheck(r.ctx, "u").failure(t), usher.ErrClosed)
		assert.Equal(t, before, r.count("Changes"), "a closed engine leaves the store alone")
	}, strong)
}

func TestStrongCheckAllAsksOnce(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		requests := slices.Repeat([]usher.Request{update("u")}, 50)
		require.True(t, r.allowed("u"))
		before := r.count("Changes")
		allowed, err := r.CheckAll(r.ctx, requests)
		require.NoError(t, err)
		assert.Equal(t, 1, r.count("Changes")-before)
		assert.Equal(t, slices.Repeat([]usher.Decision{r.decide(update("u"))}, 50), allowed)

		r.must(r.MemoryAdapter.RevokeRole(r.ctx, "u", asEditor))
		decisions, err := r.CheckAll(r.ctx, requests)
		require.NoError(t, err)
		assert.False(t, slices.ContainsFunc(decisions, func(d usher.Decision) bool { return d.Allowed }))

		r.each("before Changes", fail)
		require.ErrorIs(t, second(r.CheckAll(r.ctx, requests)), errStore)
	}, strong)
}
