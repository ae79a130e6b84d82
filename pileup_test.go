package usher_test

import (
	"context"
	"fmt"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

func TestLoadsOfAllRolesOrPoliciesDoNotPileUp(t *testing.T) {
	for list, edits := range map[string][]func(r *rig){
		"ListRoles":    {func(r *rig) { r.InvalidateRoles() }, func(r *rig) { assert.NoError(r.t, r.admin.SaveRole(r.ctx, editor)) }},
		"ListPolicies": {func(r *rig) { r.InvalidatePolicies() }, func(r *rig) { assert.NoError(r.t, r.admin.SavePolicy(r.ctx, usher.Policy{ID: "p"})) }},
	} {
		for _, edit := range edits {
			stagedOnce(t, func(t *testing.T, r *rig) {
				var reading atomic.Int32
				r.each("before "+list, func(context.Context) error {
					assert.LessOrEqual(t, reading.Add(1), int32(1), list)
					defer reading.Add(-1)
					time.Sleep(time.Second)
					return nil
				})
				var all sync.WaitGroup
				for range 200 {
					all.Go(func() { edit(r) })
					all.Go(func() {
						began := time.Now()
						decision, err := r.Check(r.ctx, update("u"))
						assert.NoError(t, err)
						assert.True(t, decision.Allowed)
						assert.LessOrEqual(t, time.Since(began), 6*time.Second, "three tries, each behind one load")
					})
					time.Sleep(99 * time.Millisecond)
				}
				all.Wait()
				assert.LessOrEqual(t, r.count(list), 25)
			})
		}
	}
}

// BenchmarkMemoryUnderEdits gives the most that was live at a collection, as a multiple of one loaded copy of the roles.
func BenchmarkMemoryUnderEdits(b *testing.B) {
	store, ctx, roles := usher.NewMemoryAdapter(), b.Context(), 100_000
	if testing.Short() {
		roles = 2000
	}
	for i := range roles {
		require.NoError(b, store.SaveRole(ctx, usher.Role{ID: fmt.Sprint("role", i), Permissions: []usher.Permission{
			{Action: "read", Resource: fmt.Sprint("type", i%50)}, {Action: "update", Resource: fmt.Sprint("type", i%70)}, {Action: "share", Resource: "post"},
		}}))
	}
	live := func() float64 {
		sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		metrics.Read(sample)
		return float64(sample[0].Value.Uint64())
	}
	engine := newEngine(b, store)
	runtime.GC()
	empty := live()
	require.NoError(b, engine.Preload(ctx))
	runtime.GC()
	oneCopy, most := live()-empty, 0.0

	defer debug.SetGCPercent(debug.SetGCPercent(5))
	var checks sync.WaitGroup
	for b.Loop() {
		for range 100 {
			engine.InvalidateRoles()
			checks.Go(func() { assert.NoError(b, second(engine.Check(ctx, update("u")))) })
			time.Sleep(10 * time.Millisecond)
			most = max(most, live()-empty)
		}
	}
	checks.Wait()
	b.ReportMetric(most/oneCopy, "copies")
}
