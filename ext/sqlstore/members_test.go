package sqlstore_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

// What other programs do to the table of members.

const team = "group:team"

func TestPlainSQLOnMembersIsRecordedForTheMember(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		store, db := seeded(t, d), d.Open(t)
		require.NoError(t, store.AssignRole(t.Context(), team, usher.Assignment{Role: "editor"}))
		engine, changes := newEngine(t, store, usher.WithStrongConsistency()), follower(t, store)
		step := func(statement string, w, x bool, told ...string) {
			t.Helper()
			testdb.Exec(t, db, statement)
			assert.ElementsMatch(t, told, changes(), statement)
			assert.Equal(t, []bool{w, x}, []bool{allowed(t, engine, "w"), allowed(t, engine, "x")}, statement)
		}
		step(`INSERT INTO usher_members (group_id, member_id) VALUES ('group:team', 'w'), ('group:TEAM', 'x')`, true, false, "subject w", "subject x")
		step(`DELETE FROM usher_members WHERE member_id = 'x'`, true, false, "subject x")
		step(`UPDATE usher_members SET member_id = 'x'`, false, true, "subject w", "subject x")
		step(`UPDATE usher_members SET group_id = 'group:other'`, false, false, "subject x")
		step(`UPDATE usher_members SET group_id = 'group:team'`, false, true, "subject x")
		if d.Dialect == sqlstore.Postgres {
			step(`TRUNCATE usher_members`, false, false, "all")
		} else {
			step(`DELETE FROM usher_members`, false, false, "subject x")
		}

		testdb.Exec(t, db, `INSERT INTO usher_members (group_id, member_id) VALUES ('u', 'w')`)
		_, err := engine.Check(t.Context(), update("w"))
		require.ErrorContains(t, err, `"u" is no group`)
		require.NoError(t, engine.Admin().SaveSubject(t.Context(), usher.Subject{ID: "w", Groups: []string{team}}))
		assert.True(t, allowed(t, engine, "w"))
	})
}

func TestEachMissingTriggerOfTheMembersIsNoticedAndMended(t *testing.T) {
	triggers := map[sqlstore.Dialect][]string{
		sqlstore.SQLite:   {"usher_members_insert", "usher_members_update", "usher_members_delete"},
		sqlstore.Postgres: {"usher_truncated ON usher_members", "usher_changed ON usher_members"},
		sqlstore.MySQL:    {"usher_members_on_insert", "usher_members_on_update", "usher_members_on_delete"},
	}
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		store, db := d.Store(t), d.Open(t)
		changes := follower(t, store)
		for _, trigger := range triggers[d.Dialect] {
			testdb.Exec(t, db, `DROP TRIGGER `+trigger)
			sqlstore.PassAMinute(store)
			requireBroken(t, store)
			d.Store(t)
			require.Equal(t, []string{"all"}, changes(), trigger)
		}
		require.NoError(t, store.SaveSubject(t.Context(), usher.Subject{ID: "w", Groups: []string{team}}))
		changes()
		testdb.Exec(t, db, `DELETE FROM usher_members`)
		assert.Equal(t, []string{"subject w"}, changes())
	})
}
