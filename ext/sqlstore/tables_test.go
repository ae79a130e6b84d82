package sqlstore_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

// What other programs do to the tables.

// follower reads the changes since its last call.
func follower(t *testing.T, store *sqlstore.Store) func() []string {
	at, err := store.Revision(t.Context())
	require.NoError(t, err)
	return func() (told []string) {
		t.Helper()
		var events []usher.Event
		events, at, err = store.Changes(t.Context(), at)
		require.NoError(t, err)
		for _, event := range events {
			told = append(told, strings.TrimSpace(string(event.Kind)+" "+event.SubjectID+event.RoleID))
		}
		return told
	}
}

func TestPlainSQLIsRecordedAndTakesEffect(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		store, db := seeded(t, d), d.Open(t)
		engine, changes := newEngine(t, store, usher.WithCacheTTL(0)), follower(t, store)
		now := map[sqlstore.Dialect]string{sqlstore.SQLite: "datetime('now')", sqlstore.Postgres: "now()", sqlstore.MySQL: "UTC_TIMESTAMP()"}
		for _, c := range []struct {
			statement, told, subject string
			want                     bool
		}{
			{`DELETE FROM usher_assignments WHERE subject_id = 'u'`, "subject u", "u", false},
			{`DELETE FROM usher_assignments WHERE subject_id = 'V'`, "", "v", true},
			{`INSERT INTO usher_assignments (subject_id, role_id) VALUES ('w', 'editor')`, "subject w", "w", true},
			{`UPDATE usher_assignments SET subject_id = 'x' WHERE subject_id = 'w'`, "subject w,subject x", "x", true},
			{`UPDATE usher_assignments SET until = '2100-01-01' WHERE subject_id = 'x'`, "subject x", "x", true},
			{`UPDATE usher_assignments SET until = ` + now[d.Dialect] + ` WHERE subject_id = 'x'`, "subject x", "x", false},
			{`INSERT INTO usher_policies VALUES ('p', '{"rules": [{"id": "r", "effect": "deny", "actions": ["*"], "resources": ["*"],
				"conditions": {"field": "subject.attributes.banned", "operator": "exists"}}]}')`, "policies", "v", true},
			{`UPDATE usher_subjects SET attributes = '{"banned": true}' WHERE id = 'v'`, "subject v", "v", false},
			{`UPDATE usher_subjects SET id = 'y' WHERE id = 'v'`, "subject v,subject y", "v", true},
			{`UPDATE usher_roles SET definition = '{}'`, "roles editor", "v", false},
			{`DELETE FROM usher_assignments`, "subject v,subject x", "v", false},
		} {
			testdb.Exec(t, db, c.statement)
			assert.ElementsMatch(t, strings.FieldsFunc(c.told, func(r rune) bool { return r == ',' }), changes(), c.statement)
			assert.Equal(t, c.want, allowed(t, engine, c.subject), c.statement)
		}
		if d.Dialect == sqlstore.Postgres {
			testdb.Exec(t, db, `TRUNCATE usher_subjects`)
			assert.Equal(t, []string{"all"}, changes())
		}
	})
}

func TestBadRowFailsTheCheckWithItsIDAndCanBeMended(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		store, db := seeded(t, d), d.Open(t)
		engine := newEngine(t, store, usher.WithCacheTTL(0))
		admin, ctx := engine.Admin(), t.Context()
		mendSubject := func() error {
			return admin.SaveSubject(ctx, usher.Subject{ID: "u", Assignments: []usher.Assignment{{Role: "editor"}}})
		}
		for _, c := range []struct {
			statement, message string
			mend               func() error
		}{
			{`INSERT INTO usher_policies VALUES ('p', '{"rule": []}')`, `did you mean "rules"`, func() error { return admin.DeletePolicy(ctx, "p") }},
			{`INSERT INTO usher_roles VALUES ('a', '{"id": "b"}')`, `stored role "a"`, func() error { return admin.DeleteRole(ctx, "a") }},
			{`UPDATE usher_subjects SET attributes = '[]'`, `stored subject "u"`, mendSubject},
			{`UPDATE usher_assignments SET until = '0001-01-01 00:00:00` + map[bool]string{true: "+00"}[d.Dialect == sqlstore.Postgres] + `'`, "NULL means for ever", mendSubject},
		} {
			testdb.Exec(t, db, c.statement)
			_, err := engine.Check(ctx, update("u"))
			require.ErrorIs(t, err, usher.ErrInvalid, c.statement)
			require.ErrorContains(t, err, c.message)
			require.NoError(t, c.mend())
			require.True(t, allowed(t, engine, "u"))
		}
	})
}

func TestNoChangeIsMissedWhenTheFirstWriterCommitsLast(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		store, db := seeded(t, d), d.Open(t)
		changes := follower(t, store)
		first, err := db.BeginTx(t.Context(), nil)
		require.NoError(t, err)
		testdb.Exec(t, first, `DELETE FROM usher_assignments WHERE subject_id = 'u' AND role_id = 'editor' AND scope = ''`)
		second := make(chan error, 1)
		go func() {
			_, err := db.ExecContext(t.Context(), `DELETE FROM usher_assignments WHERE subject_id = 'v' AND role_id = 'editor' AND scope = ''`)
			second <- err
		}()
		if overtook := func() bool { return len(second) > 0 }; d.Dialect == sqlstore.Postgres {
			require.Eventually(t, overtook, time.Minute, time.Millisecond, "the second waits for the first")
		} else {
			assert.Never(t, overtook, 200*time.Millisecond, 10*time.Millisecond, "the second overtook the first")
		}
		told := changes()
		require.NoError(t, first.Commit())
		require.NoError(t, <-second)
		assert.ElementsMatch(t, []string{"subject u", "subject v"}, append(told, changes()...))
	})
}

// A transaction may take its revision long before it commits. One that comes after it must then wait.
func TestPostgresRevisionsBecomeVisibleInTheirOrder(t *testing.T) {
	d := testdb.New(t, sqlstore.Postgres)
	store, db := seeded(t, d), d.Open(t)
	changes := follower(t, store)
	first, err := db.BeginTx(t.Context(), nil)
	require.NoError(t, err)
	testdb.Exec(t, first, revokeU, `SET CONSTRAINTS ALL IMMEDIATE`)
	second := make(chan error, 1)
	go func() { second <- store.DeleteSubject(t.Context(), "v") }()
	assert.Never(t, func() bool { return len(second) > 0 }, 200*time.Millisecond, 10*time.Millisecond, "the second overtook the first")
	assert.Empty(t, changes())
	require.NoError(t, first.Commit())
	require.NoError(t, <-second)
	assert.ElementsMatch(t, []string{"subject u", "subject v"}, changes())
}

func TestLogIsPrunedAndAReaderThatFellBehindIsToldAll(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		store, db := seeded(t, d), d.Open(t)
		behind := follower(t, store)
		for batch := range 7 {
			values := make([]string, 2000)
			for i := range values {
				values[i] = fmt.Sprintf("('%d-%d')", batch, i)
			}
			current := follower(t, store)
			testdb.Exec(t, db, `INSERT INTO usher_subjects (id) VALUES `+strings.Join(values, ","))
			require.Len(t, current(), len(values))
		}
		testdb.Exec(t, db, `DELETE FROM usher_subjects WHERE id = 'u'`)
		var rows int
		require.NoError(t, db.QueryRowContext(t.Context(), `SELECT count(*) FROM usher_changes`).Scan(&rows))
		assert.InDelta(t, 11_000, rows, 1001, "of 14,000; PostgreSQL prunes whole transactions")
		assert.Equal(t, []string{"all"}, behind())

		testdb.Exec(t, db, `DELETE FROM usher_changes`)
		if d.Dialect == sqlstore.Postgres { // its log holds the revision
			assert.Equal(t, []string{"all"}, behind())
			testdb.Exec(t, db, `DELETE FROM usher_subjects WHERE id = 'v'`, `TRUNCATE usher_changes`)
		} else {
			assert.Empty(t, behind(), "a reader that is up to date has lost nothing yet")
			testdb.Exec(t, db, `DELETE FROM usher_subjects WHERE id = 'v'`)
		}
		assert.Equal(t, []string{"all"}, behind())
	})
}

// Logical replication copies the log's rows, but not its sequence.
func TestPruningLosesNoChangeWhenTheSequenceIsBehind(t *testing.T) {
	d := testdb.New(t, sqlstore.Postgres)
	store := seeded(t, d)
	testdb.Exec(t, d.Open(t), `UPDATE usher_changes SET id = id + 20000`, `ALTER TABLE usher_changes ALTER id RESTART`)
	engine := newEngine(t, store, usher.WithStrongConsistency())
	require.True(t, allowed(t, engine, "u"))
	require.NoError(t, store.DeleteSubject(t.Context(), "u"))
	require.NoError(t, store.DeleteSubject(t.Context(), "v"))
	assert.False(t, allowed(t, engine, "u"))
}

func TestRestoredBackupIsToldAsAllEvenAfterFurtherWrites(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		store, db := seeded(t, d), d.Open(t)
		backup, err := store.Revision(t.Context())
		require.NoError(t, err)
		require.NoError(t, store.DeleteSubject(t.Context(), "u"))
		early, late := follower(t, store), follower(t, store)

		testdb.Exec(t, db, fmt.Sprint(`DELETE FROM usher_changes WHERE revision > `, backup))
		if d.Dialect != sqlstore.Postgres {
			testdb.Exec(t, db, fmt.Sprint(`UPDATE usher_revision SET revision = `, backup))
		} else {
			testdb.Exec(t, db, fmt.Sprintf(`SELECT setval('usher_last_revision', %d)`, backup))
		}
		assert.Equal(t, []string{"all"}, early())
		time.Sleep(5 * time.Millisecond) // no restore is as quick as SQLite's clock is coarse
		for i := range 10 {
			require.NoError(t, store.SaveSubject(t.Context(), usher.Subject{ID: fmt.Sprint(i)}))
		}
		assert.Equal(t, []string{"all"}, late())
	})
}
