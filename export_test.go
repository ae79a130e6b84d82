package usher_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

func TestExportIsOneMomentAndKeepsNoWriteWaiting(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		before := r.export()
		var exported usher.Document
		resume := r.pause("after ListRoles")
		export := start(func() (err error) { exported, err = r.admin.Export(r.ctx); return err })
		start(func() error {
			return r.admin.Apply(r.ctx, usher.Document{
				Roles: []usher.Role{{ID: "new"}}, Policies: []usher.Policy{denyAll}, Subjects: []usher.Subject{holding("v", "new")},
			})
		}).result(t)
		require.False(t, export.finished(), "it reads through the override of ListRoles")
		resume()
		export.result(t)
		assert.Equal(t, before, exported)
	})
}

func TestExportWithoutASnapshotKeepsThisEnginesRoleWritesWaiting(t *testing.T) {
	stagedOnce(t, func(t *testing.T, r *rig) {
		admin := newEngine(t, struct {
			usher.Adapter
			usher.SubjectLister
		}{r.stage, r.stage}).Admin()
		resume := r.pause("after ListRoles")
		export := start(func() error { return second(admin.Export(r.ctx)) })
		save := start(func() error { return admin.SaveRole(r.ctx, usher.Role{ID: "new"}) })
		assert.False(t, save.finished())
		resume()
		export.result(t)
		save.result(t)
	})
}

func TestMemorySnapshotReachesNoCheckNoOtherStoreAndNoLaterRead(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode usher.Option) {
		store, other := usher.NewMemoryAdapter(), usher.NewMemoryAdapter()
		engine := newEngine(t, store, mode)
		require.NoError(t, engine.Admin().Apply(t.Context(), usher.Document{Roles: []usher.Role{editor}, Subjects: []usher.Subject{holding("u", "editor")}}))
		assignments := func(ctx context.Context, store usher.Adapter) []usher.Assignment {
			subject, err := store.GetSubject(ctx, "u")
			require.NoError(t, err)
			return subject.Assignments
		}
		var afterwards func() []usher.Assignment
		require.NoError(t, store.Snapshot(t.Context(), func(ctx context.Context) error {
			require.NoError(t, engine.Admin().RevokeRole(t.Context(), "u", "editor"))
			decision, err := engine.Check(ctx, update("u"))
			assert.False(t, decision.Allowed)
			assert.Len(t, assignments(ctx, store), 1)
			assert.Empty(t, assignments(ctx, other))
			afterwards = func() []usher.Assignment { return assignments(ctx, store) }
			return err
		}))
		assert.Empty(t, afterwards())
	})
}
