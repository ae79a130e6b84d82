package usher_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

func TestEntriesInUseNeverMakeACheckWait(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		for _, load := range []string{"ListPolicies", "ListRoles", "GetSubject u"} {
			r.each("before "+load, takes(time.Second))
		}
		r.must(r.Preload(r.ctx, "u", "idle"))
		for range 600 {
			time.Sleep(time.Second)
			require.True(t, r.startCheck(r.ctx, "u").result(t))
		}
		assert.Equal(t, []int{14, 14, 14}, r.loads(), "one every 45 s")
		assert.Equal(t, 1, r.count("GetSubject idle"))
	}, usher.WithRefreshAhead())
}

func TestCheckAsRefreshesTheRolesAndPolicies(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		brought := usher.Subject{ID: "u", Assignments: []usher.Assignment{asEditor}}
		r.must(second(r.CheckAs(r.ctx, brought, update("u"))))
		time.Sleep(50 * time.Second)
		r.must(second(r.CheckAs(r.ctx, brought, update("u"))))
		synctest.Wait()
		assert.Equal(t, []int{2, 2, 0}, r.loads())
	}, usher.WithRefreshAhead())
}

func TestInvalidationBeatsARefreshUnderWay(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.allowed("u")
		time.Sleep(50 * time.Second)
		resume := r.pause("after GetSubject u")
		require.True(t, r.startCheck(r.ctx, "u").result(t))
		require.Equal(t, 2, r.count("GetSubject u"))
		r.must(r.admin.RevokeRole(r.ctx, "u", "editor"))
		resume()
		assert.False(t, r.allowed("u"))
	}, usher.WithRefreshAhead())
}

func TestFailedRefreshIsNotRepeatedAndServesNothingPastTheTTL(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.allowed("u")
		r.each("before GetSubject u", fail)
		time.Sleep(50 * time.Second)
		for range 10 {
			require.True(t, r.startCheck(r.ctx, "u").result(t))
			time.Sleep(time.Second)
		}
		assert.LessOrEqual(t, r.count("GetSubject u"), 3, "once, and once more when it was resolved with the new roles")
		require.ErrorIs(t, r.startCheck(r.ctx, "u").failure(t), errStore)
	}, usher.WithRefreshAhead())
}

func TestRefreshesAreBoundedAndEndWithTheEngine(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		useAll := func() uint64 {
			for i := range 100 {
				r.allowed(fmt.Sprint(i))
			}
			synctest.Wait()
			return r.Stats().Subjects.Loads
		}
		require.EqualValues(t, 100, useAll())
		gate := make(chan struct{})
		for i := range 100 {
			r.each(fmt.Sprint("before GetSubject ", i), func(ctx context.Context) error {
				select {
				case <-gate:
				case <-ctx.Done():
				}
				return nil
			})
		}
		time.Sleep(50 * time.Second)
		assert.EqualValues(t, 132, useAll())
		gate <- struct{}{}
		synctest.Wait()
		assert.EqualValues(t, 133, useAll(), "one that had to wait gets its turn")
	}, usher.WithRefreshAhead())
}
