package usher_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

// ext/internal/joins tests this on real databases. Here the service's transaction is the memory adapter's.

type inFunc = func(usher.Adapter) *usher.Admin

// joinRig has u cached as an editor and v as none, and collects what OnChange hears.
func joinRig(t *testing.T) (r *rig, heard *[]string) {
	heard = new([]string)
	r = newRig(t, usher.WithHooks(usher.Hooks{OnChange: func(_ context.Context, c usher.Change) { *heard = append(*heard, c.Subject) }}))
	r.must(r.Preload(r.ctx, "u", "v"))
	return r, heard
}

func TestJoinIsSeenOnceItReturnsAndNotBefore(t *testing.T) {
	r, heard := joinRig(t)
	var kept *usher.Admin
	var keptIn inFunc
	r.must(r.admin.Join(r.ctx, func(ctx context.Context, in inFunc) error {
		return r.Transact(ctx, func(tx usher.Adapter) error {
			kept, keptIn = in(tx), in
			r.must(in(tx).RevokeRole(ctx, "u", "editor"))
			r.must(in(tx).Apply(ctx, usher.Document{Subjects: []usher.Subject{{ID: "v", Assignments: []usher.Assignment{asEditor}}}}))
			r.InvalidateSubject("v")
			assert.Equal(t, []bool{true, false}, []bool{r.allowed("u"), r.allowed("v")})
			assert.Empty(t, *heard)
			return nil
		})
	}))
	assert.Equal(t, []bool{false, true}, []bool{r.allowed("u"), r.allowed("v")})
	assert.Equal(t, []string{"u", "v"}, *heard)
	for _, late := range []*usher.Admin{kept, keptIn(r.MemoryAdapter)} {
		require.ErrorContains(t, late.AssignRole(r.ctx, "u", "editor"), "is over")
	}
}

func TestJoinInvalidatesHoweverItEndsAndTellsOnlyOfSuccess(t *testing.T) {
	for name, end := range map[string]func(ctx context.Context, r *rig, tx *usher.Admin) error{
		"an error": func(context.Context, *rig, *usher.Admin) error { return errStore },
		"a panic":  func(context.Context, *rig, *usher.Admin) error { panic("after the commit") },
		"a failed write that is ignored": func(ctx context.Context, _ *rig, tx *usher.Admin) error {
			require.ErrorIs(t, tx.AssignRole(ctx, "v", "gone"), usher.ErrNotFound)
			require.ErrorContains(t, tx.AssignRole(ctx, "v", "editor"), "aborted")
			return nil
		},
		"the engine's own Admin": func(ctx context.Context, r *rig, _ *usher.Admin) error {
			require.ErrorContains(t, r.admin.AssignRole(ctx, "v", "editor"), "not through the engine's Admin")
			return nil
		},
		"a Join inside it": func(ctx context.Context, _ *rig, tx *usher.Admin) error {
			require.ErrorIs(t, tx.Join(ctx, func(context.Context, inFunc) error { return nil }), usher.ErrInvalid)
			return nil
		},
	} {
		r, heard := joinRig(t)
		join := func() error {
			return r.admin.Join(r.ctx, func(ctx context.Context, in inFunc) error {
				r.must(in(r.stage).RevokeRole(ctx, "u", "editor")) // it commits at once
				return end(ctx, r, in(r.stage))
			})
		}
		if name == "a panic" {
			assert.Panics(t, func() { _ = join() })
		} else {
			require.Error(t, join(), name)
		}
		assert.Equal(t, []bool{false, false}, []bool{r.allowed("u"), r.allowed("v")}, name)
		assert.Empty(t, *heard, name)
	}
}

func TestAnotherTransactionIsAnotherAttempt(t *testing.T) {
	r, heard := joinRig(t)
	r.must(r.admin.Join(r.ctx, func(ctx context.Context, in inFunc) error {
		r.must(r.Transact(ctx, func(tx usher.Adapter) error { // it commits, though the service takes it for failed
			r.must(in(tx).RevokeRole(ctx, "u", "editor"))
			require.Error(t, in(tx).AssignRole(ctx, "v", "gone"))
			return nil
		}))
		return r.Transact(ctx, func(tx usher.Adapter) error { return in(tx).AssignRole(ctx, "v", "editor") })
	}))
	assert.Equal(t, []bool{false, true}, []bool{r.allowed("u"), r.allowed("v")})
	assert.Equal(t, []string{"v"}, *heard)
}

func TestJoinRefusesWhatItCannotFollow(t *testing.T) {
	r, heard := joinRig(t)
	assign := func(tx usher.Adapter) error {
		return r.admin.Join(r.ctx, func(ctx context.Context, in inFunc) error { return in(tx).AssignRole(ctx, "v", "editor") })
	}
	require.ErrorContains(t, r.Transact(r.ctx, assign), "the transaction is still open")
	require.ErrorContains(t, assign(nil), "it is nil")
	require.ErrorContains(t, assign(misreading{MemoryAdapter: r.MemoryAdapter}), "give Join a pointer")
	require.ErrorIs(t, r.admin.Join(r.ctx, nil), usher.ErrInvalid)
	assert.Empty(t, *heard)
	assert.False(t, r.allowed("v"))
}

func TestJoinHoldsNoLockAndCloseWaitsToPublishIt(t *testing.T) {
	bus := &broker{subscribers: map[chan struct{}]func(usher.Event){}}
	stagedOnce(t, func(t *testing.T, r *rig) {
		gate := make(chan struct{})
		join := start(func() error {
			return r.admin.Join(r.ctx, func(ctx context.Context, in inFunc) error {
				err := in(r.stage).SavePolicy(ctx, denyAll)
				<-gate
				return err
			})
		})
		start(func() error { return r.admin.SaveRole(r.ctx, editor) }).result(t)
		r.startCheck(r.ctx, "u").result(t)

		closing := start(r.Close)
		time.Sleep(time.Second)
		require.False(t, closing.finished())
		close(gate)
		join.result(t)
		closing.result(t)
		assert.Equal(t, []string{"roles", "policies"}, bus.published)
	}, usher.WithBus(bus))
}

func TestHeldCheckGivesNoLaterRoleToAHolderThatJoinHasStripped(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.must(r.admin.SaveRole(r.ctx, heir("editor")))
		for range 2 { // so that the third try has a hold
			r.once("after GetSubject u", func(context.Context) error { r.InvalidateRole("editor"); return nil })
		}
		resume := r.pause("after GetSubject u")
		check := r.startCheck(r.ctx, "u")
		r.must(r.admin.Join(r.ctx, func(ctx context.Context, in inFunc) error {
			return r.MemoryAdapter.Transact(ctx, func(tx usher.Adapter) error { return in(tx).DeleteRole(ctx, "editor") })
		}))
		save := start(func() error { return r.admin.SaveRole(r.ctx, editor) })
		resume()
		save.result(t)
		assert.False(t, check.result(t))
	})
}
