package sqlstore_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

// banTeam makes u an editor, and denies everything to the members of the team.
func banTeam(t *testing.T, admin *usher.Admin) {
	require.NoError(t, admin.Apply(t.Context(), usher.Document{
		Roles: []usher.Role{{ID: "editor", Permissions: []usher.Permission{{Action: "update", Resource: "post"}}}, {ID: "banned"}},
		Policies: []usher.Policy{{ID: "ban", Targets: usher.Targets{Roles: []string{"banned"}}, Rules: []usher.Rule{
			{ID: "all", Effect: usher.Deny, Actions: []string{"*"}, Resources: []string{"*"}},
		}}},
		Subjects: []usher.Subject{
			{ID: "u", Assignments: []usher.Assignment{{Role: "editor"}}}, {ID: team, Assignments: []usher.Assignment{{Role: "banned"}}},
		},
	}))
}

func TestReadOnlyStoreOnSchema1SeesGroupsOnceThereAreAny(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		load(t, d, "format1-"+string(d.Dialect)+".sql")
		ctx := t.Context()
		open := func() *usher.Engine { return newEngine(t, d.Store(t, sqlstore.WithReadOnly()), usher.WithCacheTTL(0)) }
		checks, exports, lists := open(), open().Admin(), open().Admin() // each finds out by itself
		everywhere := usher.AssignmentQuery{AnyScope: true}
		before, err := exports.Export(ctx)
		require.NoError(t, err)
		holdings := collect(t, lists.Assignments(ctx, everywhere))
		require.NotEmpty(t, holdings)
		assert.Empty(t, collect(t, lists.Members(ctx, team, "")))
		assert.False(t, allowed(t, checks, "u"))
		require.ErrorIs(t, lists.AddMember(ctx, team, "u"), usher.ErrReadOnly)

		admin := newEngine(t, d.Store(t)).Admin()
		after, err := admin.Export(ctx)
		require.NoError(t, err)
		assert.Equal(t, before, after)
		assert.Equal(t, holdings, collect(t, admin.Assignments(ctx, everywhere)))

		banTeam(t, admin)
		testdb.Exec(t, d.Open(t), `DELETE FROM usher_policies WHERE id <> 'ban'`)
		require.True(t, allowed(t, checks, "u"))
		testdb.Exec(t, d.Open(t), `INSERT INTO usher_members (group_id, member_id) VALUES ('group:team', 'u'), ('group:team', 'w')`)
		assert.False(t, allowed(t, checks, "u"))
		assert.Equal(t, []string{"u", "w"}, collect(t, lists.Members(ctx, team, "")))
		after, err = exports.Export(ctx)
		require.NoError(t, err)
		assert.Contains(t, after.Subjects, usher.Subject{ID: "w", Groups: []string{team}})
	})
}

func TestUserWithTheGrantsOfSchema1GoesOnAndNeverMissesAGroup(t *testing.T) {
	eachServer(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		load(t, d, "format1-"+string(d.Dialect)+".sql")
		ctx, db := t.Context(), d.Open(t)
		testdb.Exec(t, db, `DELETE FROM usher_policies`)
		_, writer := grants(d.Dialect)
		limited, name := d.User(t, writer...)
		owner, store, pool := d.Store(t), limited.Store(t), limited.Open(t)
		engine := newEngine(t, store, usher.WithStrongConsistency())
		admin := engine.Admin()
		joined := func(write func(context.Context, *usher.Admin) error) error {
			return admin.Join(ctx, func(ctx context.Context, in func(usher.Adapter) *usher.Admin) error {
				tx, err := pool.BeginTx(ctx, nil)
				require.NoError(t, err)
				defer tx.Rollback() //nolint:errcheck // it fails after a commit
				if err := write(ctx, in(store.Tx(tx))); err != nil {
					return err
				}
				return tx.Commit()
			})
		}
		deleteU := func(ctx context.Context, a *usher.Admin) error { return a.DeleteSubject(ctx, "u") }
		export := func() error { _, err := admin.Export(ctx); return err }

		banTeam(t, admin)
		require.NoError(t, admin.DeleteSubject(ctx, team))
		require.NoError(t, joined(deleteU))
		require.False(t, allowed(t, engine, "u"))
		banTeam(t, admin)
		require.True(t, allowed(t, engine, "u"))
		require.NoError(t, export())
		assert.Empty(t, collect(t, admin.Members(ctx, team, "")))

		const remedy = "groups need the same grants on usher_members"
		if d.Dialect == sqlstore.Postgres { // the upgrade has copied the grants
			require.NoError(t, admin.AddMember(ctx, team, "u"))
			require.False(t, allowed(t, engine, "u"))
			testdb.Exec(t, db, `REVOKE ALL ON usher_members FROM `+name)
			engine.InvalidateSubject("u")
		} else {
			require.ErrorContains(t, admin.AddMember(ctx, team, "u"), remedy)
			require.NoError(t, owner.AddMember(ctx, team, "u"))
		}
		for _, engine := range []*usher.Engine{engine, newEngine(t, limited.Store(t))} {
			_, err := engine.Check(ctx, update("u"))
			require.ErrorContains(t, err, remedy)
		}
		require.ErrorContains(t, export(), remedy)
		require.ErrorContains(t, admin.SaveSubject(ctx, usher.Subject{ID: "u"}), remedy)
		require.ErrorContains(t, admin.DeleteSubject(ctx, team), remedy)
		require.ErrorContains(t, joined(deleteU), remedy)

		testdb.Exec(t, db, `GRANT `+membersGrant+` TO `+name)
		assert.False(t, allowed(t, engine, "u"), "it needs no restart")
		require.NoError(t, admin.RemoveMember(ctx, team, "u"))
		assert.True(t, allowed(t, engine, "u"))
	})
}
