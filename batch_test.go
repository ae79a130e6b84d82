package usher_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

func TestBatchSeesItsOwnWritesAndNestedCallsJoin(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.must(r.admin.Batch(r.ctx, func(ctx context.Context, tx *usher.Admin) error {
			r.must(tx.SaveRole(ctx, usher.Role{ID: "a", Inherits: []string{"editor"}}))
			r.must(tx.SaveRole(ctx, usher.Role{ID: "b"}))
			r.must(tx.Apply(ctx, usher.Document{Roles: []usher.Role{{ID: "c", Inherits: []string{"a", "b"}}}}))
			r.must(tx.Batch(ctx, func(ctx context.Context, tx *usher.Admin) error { return tx.AssignRole(ctx, "v", "c") }))
			inside, err := tx.Export(ctx)
			r.must(err)
			outside, err := r.admin.Export(ctx)
			r.must(err)
			assert.Equal(t, []int{4, 1}, []int{len(inside.Roles), len(outside.Roles)})
			return nil
		}))
		assert.True(t, r.allowed("v"))
	})
}

func TestAnyFailureAbortsTheWholeBatch(t *testing.T) {
	for name, c := range map[string]struct {
		want error
		fail func(ctx context.Context, r *rig, tx *usher.Admin) error
	}{
		"an invalid write": {usher.ErrInvalid, func(ctx context.Context, _ *rig, tx *usher.Admin) error { return tx.AssignRole(ctx, "", "") }},
		"a failed write":   {usher.ErrNotFound, func(ctx context.Context, _ *rig, tx *usher.Admin) error { return tx.DeleteSubject(ctx, "gone") }},
		"a parent deleted before": {usher.ErrNotFound, func(ctx context.Context, r *rig, tx *usher.Admin) error {
			r.must(tx.SaveRole(ctx, usher.Role{ID: "a", Inherits: []string{"editor"}}))
			r.must(tx.DeleteRole(ctx, "a"))
			return tx.SaveRole(ctx, usher.Role{ID: "b", Inherits: []string{"a"}})
		}},
		"a nested batch": {errStore, func(ctx context.Context, _ *rig, tx *usher.Admin) error {
			return tx.Batch(ctx, func(context.Context, *usher.Admin) error { return errStore })
		}},
		"the outer Admin": {usher.ErrInvalid, func(ctx context.Context, r *rig, _ *usher.Admin) error { return r.admin.DeleteSubject(ctx, "u") }},
		"an outer batch":  {usher.ErrInvalid, func(ctx context.Context, r *rig, _ *usher.Admin) error { return r.admin.Batch(ctx, denyThenGrant) }},
	} {
		t.Run(name, func(t *testing.T) {
			staged(t, func(t *testing.T, r *rig) {
				before := r.export()
				err := r.admin.Batch(r.ctx, func(ctx context.Context, tx *usher.Admin) error {
					r.must(denyThenGrant(ctx, tx))
					require.ErrorIs(t, c.fail(ctx, r, tx), c.want)
					require.ErrorContains(t, tx.DeleteSubject(ctx, "u"), "aborted")
					return nil
				})
				require.ErrorIs(t, err, c.want)
				assert.Equal(t, before, r.export())
			}, usher.WithHooks(usher.Hooks{OnChange: func(context.Context, usher.Change) { t.Error("a hook ran") }}))
		})
	}
}

func TestPanicInABatchRollsBackAndLeavesNoLock(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		require.PanicsWithValue(t, "mine", func() {
			_ = r.admin.Batch(r.ctx, func(ctx context.Context, tx *usher.Admin) error { r.must(denyThenGrant(ctx, tx)); panic("mine") })
		})
		assert.True(t, r.allowed("u"))
		r.must(r.admin.Batch(r.ctx, denyThenGrant))
	})
}

func TestTxIsUselessAfterItsBatchButItsContextIsNot(t *testing.T) {
	r := newRig(t)
	var kept *usher.Admin
	r.must(r.admin.Batch(r.ctx, func(ctx context.Context, tx *usher.Admin) error { r.ctx, kept = ctx, tx; return nil }))
	for _, err := range []error{kept.DeleteSubject(r.ctx, "u"), kept.Batch(r.ctx, denyThenGrant), second(kept.Roles(r.ctx))} {
		require.ErrorContains(t, err, "is over")
	}
	r.must(r.admin.DeleteSubject(r.ctx, "u"))
}

// retrying rolls the first try back, as a database does after a deadlock.
type retrying struct{ *usher.MemoryAdapter }

func (r retrying) Transact(ctx context.Context, fn func(usher.Adapter) error) error {
	_ = r.MemoryAdapter.Transact(ctx, func(tx usher.Adapter) error { _ = fn(tx); return errStore })
	return r.MemoryAdapter.Transact(ctx, fn)
}

func TestRetriedBatchReportsEachChangeOnce(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		changes := 0
		r.Engine = newEngine(t, retrying{r.MemoryAdapter}, usher.WithHooks(usher.Hooks{OnChange: func(context.Context, usher.Change) { changes++ }}))
		r.must(r.Admin().Batch(r.ctx, denyThenGrant))
		assert.Equal(t, 2, changes)
		assert.False(t, r.startCheck(r.ctx, "new").result(t), "the first try is not left under way")
	})
}

func TestHalfANestedBatchIsNotCommitted(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		gate := make(chan struct{})
		defer close(gate)
		err := r.admin.Batch(r.ctx, func(ctx context.Context, tx *usher.Admin) error {
			start(func() error {
				return tx.Batch(ctx, func(ctx context.Context, tx *usher.Admin) error {
					defer func() { <-gate }()
					return tx.AssignRole(ctx, "v", "editor")
				})
			})
			return nil
		})
		require.ErrorIs(t, err, usher.ErrInvalid)
		assert.False(t, r.allowed("v"))
	})
}
