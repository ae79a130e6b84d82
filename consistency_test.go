package usher_test

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

// 2. No mixed state. In these tests the store never allows "new" to update a post: the deny comes first.

func denyThenGrant(ctx context.Context, a *usher.Admin) error {
	if err := a.SavePolicy(ctx, denyAll); err != nil {
		return err
	}
	return a.AssignRole(ctx, "new", "editor")
}

func TestDenyThenGrantDuringALoadNeverAllows(t *testing.T) {
	for _, ttl := range []time.Duration{0, time.Minute} {
		for _, warm := range []bool{false, true} {
			staged(t, func(t *testing.T, r *rig) {
				if warm {
					r.allowed("u")
				}
				resume := r.pause("before GetSubject new")
				check := r.startCheck(r.ctx, "new")
				r.must(denyThenGrant(r.ctx, r.admin))
				resume()
				assert.False(t, check.result(t))
			}, usher.WithCacheTTL(ttl))
		}
	}
}

func TestRevokeThenLiftingTheDenyDuringALoadNeverAllows(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.must(r.admin.SavePolicy(r.ctx, denyAll))
		r.allowed("u")
		time.Sleep(30 * time.Second)
		r.InvalidateSubject("u")
		r.allowed("u")
		time.Sleep(30 * time.Second) // the policies have expired, and u is cached

		resume := r.pause("before ListPolicies")
		check := r.startCheck(r.ctx, "u")
		r.must(r.admin.RevokeRole(r.ctx, "u", "editor"))
		r.must(r.MemoryAdapter.DeletePolicy(r.ctx, denyAll.ID))
		resume()
		assert.False(t, check.result(t))
	})
}

func TestGrantThatOvertakesACommittedDenyNeverAllows(t *testing.T) {
	t.Run("the grant has returned", func(t *testing.T) {
		staged(t, func(t *testing.T, r *rig) {
			r.allowed("new")
			defer r.pause("after SavePolicy")()
			start(func() error { return r.admin.SavePolicy(r.ctx, denyAll) })
			r.must(r.admin.AssignRole(r.ctx, "new", "editor"))
			assert.False(t, r.startCheck(r.ctx, "new").result(t))
		})
	})
	t.Run("neither has returned", func(t *testing.T) {
		staged(t, func(t *testing.T, r *rig) {
			r.allowed("u")
			endDeny, endGrant := r.pause("after SavePolicy"), r.pause("after AssignRole")
			start(func() error { return r.admin.SavePolicy(r.ctx, denyAll) })
			start(func() error { return r.admin.AssignRole(r.ctx, "new", "editor") })
			first, again := r.startCheck(r.ctx, "new"), r.startCheck(r.ctx, "new")
			endDeny()
			endGrant()
			assert.False(t, first.result(t))
			assert.False(t, again.result(t))
		})
	})
}

func TestLiftedDenyThatOvertakesACommittedRevokeNeverAllows(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.must(r.admin.SavePolicy(r.ctx, denyAll))
		r.allowed("u")
		defer r.pause("after RevokeRole")()
		start(func() error { return r.admin.RevokeRole(r.ctx, "u", "editor") })
		r.must(r.admin.DeletePolicy(r.ctx, denyAll.ID))
		r.must(r.Preload(r.ctx))
		assert.False(t, r.startCheck(r.ctx, "u").result(t))
	})
}

func TestNoCheckSeesHalfABatchBetweenCommitAndInvalidation(t *testing.T) {
	for _, ttl := range []time.Duration{0, time.Minute} {
		staged(t, func(t *testing.T, r *rig) {
			r.allowed("u")
			resume := r.pause("after Commit")
			batch := start(func() error { return r.admin.Batch(r.ctx, denyThenGrant) })
			first, again := r.startCheck(r.ctx, "new"), r.startCheck(r.ctx, "new")
			if ttl > 0 {
				assert.True(t, r.startCheck(r.ctx, "u").result(t), "cached checks go on, on the old state")
			}
			resume()
			batch.result(t)
			assert.False(t, first.result(t))
			assert.False(t, again.result(t))
			assert.False(t, r.allowed("u"))
		}, usher.WithCacheTTL(ttl))
	}
}

func TestChecksGoOnWhileABatchIsOpen(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.must(r.admin.Batch(r.ctx, func(ctx context.Context, tx *usher.Admin) error {
			r.must(denyThenGrant(ctx, tx))
			assert.True(t, r.startCheck(ctx, "u").result(t))
			assert.False(t, r.startCheck(ctx, "new").result(t))
			return nil
		}))
		assert.False(t, r.allowed("u"))
	})
}

// Real threads, for the interleavings inside a hit that no stage can stop.
func TestNoMixedStateUnderLoad(t *testing.T) {
	lift := func(ctx context.Context, a *usher.Admin) error {
		if err := a.RevokeRole(ctx, "new", "editor"); err != nil {
			return err
		}
		return a.DeletePolicy(ctx, denyAll.ID)
	}
	for name, option := range map[string]usher.Option{
		"default": quiet, "no cache": usher.WithCacheTTL(0), "expiring": usher.WithCacheTTL(time.Millisecond), "evicting": usher.WithMaxCacheSize(1),
		"on demand": usher.WithRolesOnDemand(1),
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, option)
			var stop atomic.Bool
			var checks atomic.Int64
			var wg sync.WaitGroup
			for i := range 4 {
				wg.Go(func() {
					for n := 0; !stop.Load(); n++ {
						decision, err := r.Check(r.ctx, update("new"))
						if !assert.NoError(t, err) || !assert.False(t, decision.Allowed) {
							stop.Store(true)
						}
						if checks.Add(1); n%8 == 0 {
							_ = r.Preload(r.ctx, fmt.Sprint("other", i, n%3))
							r.InvalidateSubject(fmt.Sprint("other", i, 0))
						}
					}
				})
			}
			for i := 0; (i < 400 || checks.Load() < 4000) && !stop.Load(); i++ {
				for _, step := range []func(context.Context, *usher.Admin) error{denyThenGrant, lift} {
					if i%2 == 0 {
						assert.NoError(t, step(r.ctx, r.admin))
					} else {
						assert.NoError(t, r.admin.Batch(r.ctx, step))
					}
				}
			}
			stop.Store(true)
			wg.Wait()
		})
	}
}

// 7. Progress.

func TestCheckFinishesUnderAStreamOfWritesOrInvalidations(t *testing.T) {
	for name, disturb := range map[string]func(r *rig){
		"subject writes": func(r *rig) { assert.NoError(r.t, r.admin.AssignRole(r.ctx, "u", "editor")) },
		"role writes":    func(r *rig) { assert.NoError(r.t, r.admin.SaveRole(r.ctx, editor)) },
		"batches":        func(r *rig) { assert.NoError(r.t, r.admin.Apply(r.ctx, usher.Document{Roles: []usher.Role{editor}})) },
		"invalidations":  func(r *rig) { r.Invalidate() },
	} {
		t.Run(name, func(t *testing.T) {
			staged(t, func(t *testing.T, r *rig) {
				r.each("before GetSubject u", takes(10100*time.Microsecond)) // a write at the very instant of the hold may cost a load more
				check := r.startCheck(r.ctx, "u")
				for range 100 {
					time.Sleep(time.Millisecond)
					disturb(r)
				}
				assert.True(t, check.result(t))
				assert.Equal(t, 3, r.count("GetSubject u"))
			})
		})
	}
}

// startHolding starts a check of "new" that loses twice, and is then stopped in its third load.
func (r *rig) startHolding() (check *call, resume func()) {
	for range 2 {
		r.once("before GetSubject new", func(context.Context) error { r.InvalidateSubject("new"); return nil })
	}
	resume = r.pause("before GetSubject new")
	return r.startCheck(r.ctx, "new"), resume
}

func TestHoldKeepsBackOnlyItsOwnWritesAndForOneLoadTimeout(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		check, resume := r.startHolding()
		defer resume()
		start(func() error { return r.admin.AssignRole(r.ctx, "other", "editor") }).result(t)

		ctx, cancel := context.WithCancel(r.ctx)
		impatient := start(func() error { return r.admin.AssignRole(ctx, "new", "editor") })
		patient := start(func() error { return r.admin.SavePolicy(r.ctx, denyAll) })
		cancel()
		require.ErrorIs(t, impatient.failure(t), context.Canceled)
		time.Sleep(3*time.Second - 1)
		require.False(t, patient.finished())
		time.Sleep(time.Nanosecond)
		patient.result(t)
		require.ErrorIs(t, check.failure(t), context.DeadlineExceeded)
	}, usher.WithLoadTimeout(3*time.Second))
}

func TestOpenBatchCommitsThroughAHoldAndTheCheckStartsOver(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		var check *call
		var resume func()
		began := time.Now()
		r.must(r.admin.Batch(r.ctx, func(ctx context.Context, tx *usher.Admin) error {
			check, resume = r.startHolding()
			return denyThenGrant(ctx, tx)
		}))
		assert.Zero(t, time.Since(began))
		resume()
		assert.False(t, check.result(t))
	})
}

func TestCheckGivesUpOnACommitThatNeverEnds(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		defer r.pause("after Commit")()
		start(func() error { return r.admin.Batch(r.ctx, denyThenGrant) })
		ctx, cancel := context.WithCancel(r.ctx)
		leaving, staying := r.startCheck(ctx, "new"), r.startCheck(r.ctx, "new")
		cancel()
		require.ErrorIs(t, leaving.failure(t), context.Canceled)
		time.Sleep(10 * time.Second)
		require.ErrorIs(t, staying.failure(t), context.DeadlineExceeded)
	})
}

func TestHoldingCheckDoesNotWaitForAWriteThatIsQueuedBehindABatch(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.must(r.admin.Batch(r.ctx, func(context.Context, *usher.Admin) error {
			start(func() error { return r.admin.AssignRole(r.ctx, "new", "editor") })
			check, resume := r.startHolding()
			resume()
			assert.False(t, check.result(t))
			return nil
		}))
	})
}

func TestStuckWriteAndABurstOfOthersFailNoCheck(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.each("after ListPolicies", takes(20*time.Millisecond))
		defer r.pause("before SavePolicy")()
		start(func() error { return r.admin.SavePolicy(r.ctx, denyAll) })
		check := r.startCheck(r.ctx, "u")
		for range 10 {
			r.must(r.admin.AssignRole(r.ctx, "other", "editor"))
			time.Sleep(10 * time.Millisecond)
		}
		time.Sleep(time.Second)
		assert.True(t, check.result(t))
	})
}

func TestQueuedWriteDoesNotWaitForALaterHold(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		endFirst := r.pause("before SaveRole")
		start(func() error { return r.admin.SaveRole(r.ctx, editor) })
		queued := start(func() error { return r.admin.SavePolicy(r.ctx, denyAll) })
		check, resume := r.startHolding()
		endFirst()
		queued.result(t)
		resume()
		assert.False(t, check.result(t))
	})
}

func TestGrantThatOvertakesTheEmptyingOfItsRoleNeverAllows(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.allowed("u")
		endSave, endGrant := r.pause("after SaveRole"), r.pause("after AssignRole")
		start(func() error { return r.admin.SaveRole(r.ctx, usher.Role{ID: "editor"}) })
		start(func() error { return r.admin.AssignRole(r.ctx, "new", "editor") })
		check := r.startCheck(r.ctx, "new")
		endSave()
		endGrant()
		assert.False(t, check.result(t))
	})
}
