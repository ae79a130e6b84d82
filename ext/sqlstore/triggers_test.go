package sqlstore_test

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

// What operators and their tools do to the change log.

const revokeU = `DELETE FROM usher_assignments WHERE subject_id = 'u'`

var dropTrigger = map[sqlstore.Dialect]string{
	sqlstore.SQLite:   `DROP TRIGGER usher_assignments_delete`,
	sqlstore.Postgres: `DROP TRIGGER usher_changed ON usher_assignments`,
	sqlstore.MySQL:    `DROP TRIGGER usher_assignments_on_delete`,
}

func requireBroken(t *testing.T, store *sqlstore.Store) {
	t.Helper()
	_, err := store.Revision(t.Context())
	require.ErrorContains(t, err, `run "usher migrate"`)
	_, _, err = store.Changes(t.Context(), 0)
	require.ErrorContains(t, err, `run "usher migrate"`)
}

func TestBrokenLogIsNoticedAndMended(t *testing.T) {
	// An online migration fills a copy of the table, and swaps the two. The triggers stay on the old one.
	swap := []string{
		`CREATE TABLE copy AS SELECT * FROM usher_assignments`, `CREATE UNIQUE INDEX copy_key ON copy (subject_id, role_id, scope)`,
		`ALTER TABLE usher_assignments RENAME TO old`, `ALTER TABLE copy RENAME TO usher_assignments`,
	}
	others := map[sqlstore.Dialect][]string{
		sqlstore.SQLite:   {`DROP TRIGGER usher_record_insert; DROP TRIGGER usher_assignments_delete`, `DELETE FROM usher_revision`},
		sqlstore.Postgres: {`ALTER TABLE usher_assignments DISABLE TRIGGER ALL`, `DROP FUNCTION usher_changed CASCADE`, `DELETE FROM usher_lock`},
		sqlstore.MySQL:    {`UPDATE usher_revision SET raised = 1`},
	}
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		faults := [][]string{{dropTrigger[d.Dialect]}, swap}
		for _, statement := range others[d.Dialect] {
			faults = append(faults, []string{statement})
		}
		for _, fault := range faults {
			d := testdb.New(t, d.Dialect)
			store, db := seeded(t, d), d.Open(t)
			strong, changes := newEngine(t, store, usher.WithStrongConsistency()), follower(t, d.Store(t))
			require.True(t, allowed(t, strong, "u"))
			testdb.Exec(t, db, append(fault, revokeU)...)

			sqlstore.PassAMinute(store)
			_, err := strong.Check(t.Context(), update("u"))
			require.ErrorContains(t, err, "the change log is broken", fault)
			careful := d.Store(t, sqlstore.WithoutMigrations())
			requireBroken(t, careful)
			assert.True(t, allowed(t, newEngine(t, careful), "v"), "a program that never reads the log goes on")

			mended := d.Store(t)
			assert.Contains(t, changes(), "all", fault)
			assert.False(t, allowed(t, strong, "u"))
			requireWorks(t, mended)
			require.NoError(t, db.Close())
		}
	})
}

func TestTriggersPutBackByHandClearEverything(t *testing.T) {
	d := testdb.New(t, sqlstore.Postgres)
	store, db := seeded(t, d), d.Open(t)
	changes, second := follower(t, store), follower(t, store)
	testdb.Exec(t, db, `ALTER TABLE usher_assignments DISABLE TRIGGER ALL`, revokeU)
	sqlstore.PassAMinute(store)
	requireBroken(t, store)
	testdb.Exec(t, db, `ALTER TABLE usher_assignments ENABLE TRIGGER ALL`)
	assert.Equal(t, []string{"all"}, changes())
	assert.Empty(t, changes())
	require.NoError(t, store.DeleteSubject(t.Context(), "v"))
	assert.Equal(t, []string{"all"}, second())
}

func TestWriteThroughADefinersFunctionIsLogged(t *testing.T) {
	d := testdb.New(t, sqlstore.Postgres)
	changes := follower(t, seeded(t, d))
	testdb.Exec(t, d.Open(t), `CREATE FUNCTION leave() RETURNS void LANGUAGE sql SECURITY DEFINER AS $$`+revokeU+`$$`)
	caller, _ := d.User(t)
	testdb.Exec(t, caller.Open(t), `SELECT leave()`)
	assert.Equal(t, []string{"subject u"}, changes())
}

func TestMendingNeverMakesALostTableAnew(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		seeded(t, d)
		testdb.Exec(t, d.Open(t), `DROP TABLE usher_policies`)
		_, err := newEngine(t, d.Store(t)).Check(t.Context(), update("u"))
		require.ErrorContains(t, err, "usher_policies")
	})
}

// grants returns those that schema 1 needs. They leave out the members.
func grants(dialect sqlstore.Dialect) (reader, writer []string) {
	for _, table := range strings.Fields("roles policies subjects assignments") {
		reader, writer = append(reader, "SELECT ON usher_"+table), append(writer, "INSERT, UPDATE, DELETE ON usher_"+table)
	}
	reader = append(reader, "SELECT ON usher_schema", "SELECT ON usher_revision", "SELECT ON usher_changes")
	writer = append(writer, "UPDATE ON usher_revision")
	if dialect == sqlstore.Postgres {
		writer = append(writer, "INSERT, DELETE ON usher_changes")
	}
	return reader, append(writer, reader...)
}

const membersGrant = "SELECT, INSERT, UPDATE, DELETE ON usher_members"

func TestUserWhoMayNotMendGoesOnButReadsNoBrokenLog(t *testing.T) {
	eachServer(t, func(t *testing.T, d testdb.Database) {
		seeded(t, d)
		_, writer := grants(d.Dialect)
		writer = append(writer, membersGrant)
		limited, _ := d.User(t, slices.DeleteFunc(writer, func(grant string) bool { return grant == "INSERT, DELETE ON usher_changes" })...)
		requireWorks(t, limited.Store(t))
		testdb.Exec(t, d.Open(t), dropTrigger[d.Dialect])
		store := limited.Store(t)
		requireBroken(t, store)
		require.NoError(t, store.DeleteSubject(t.Context(), "u"))
	})
}

func TestMySQLWriteThatATriggerStopsSaysWhatToDo(t *testing.T) {
	t.Run("mysql", func(t *testing.T) {
		d := testdb.New(t, sqlstore.MySQL)
		store, db := seeded(t, d), d.Open(t)
		testdb.Exec(t, db, `DROP PROCEDURE usher_log`)
		require.ErrorContains(t, store.DeleteSubject(t.Context(), "u"), "--routines")
		requireWorks(t, d.Store(t))

		_, writer := grants(d.Dialect)
		limited, _ := d.User(t, writer...)
		testdb.Exec(t, db, dropTrigger[d.Dialect], `CREATE DEFINER = usher_test_gone TRIGGER usher_assignments_on_delete
			AFTER DELETE ON usher_assignments FOR EACH ROW CALL usher_log('subject', OLD.subject_id)`)
		for _, store := range []*sqlstore.Store{store, limited.Store(t)} {
			require.ErrorContains(t, store.DeleteSubject(t.Context(), "u"), "create that user again")
		}
	})
}

func TestScriptsRunInEachDatabasesOwnClient(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		options := []sqlstore.Option{sqlstore.WithoutMigrations(), sqlstore.WithTablePrefix("authz_")}
		if d.Dialect == sqlstore.Postgres {
			options = append(options, sqlstore.WithPostgresSchema(d.Name))
		}
		migrations, err := sqlstore.Migrations(d.Dialect, options...)
		require.NoError(t, err)
		for _, migration := range migrations {
			line := d.Client(t)
			client := exec.CommandContext(t.Context(), line[0], line[1:]...)
			client.Stdin = strings.NewReader(migration.Script)
			out, err := client.CombinedOutput()
			require.NoError(t, err, "%s", out)
		}
		requireWorks(t, d.Store(t, options...))
	})
}

func TestBulkWriteLogsLittleAndTheNextWriteIsStillHeard(t *testing.T) {
	values := func(from, n int) string {
		rows := make([]string, n)
		for i := range rows {
			rows[i] = fmt.Sprintf("('%d')", from+i)
		}
		return `INSERT INTO usher_subjects (id) VALUES ` + strings.Join(rows, ",")
	}
	eachServer(t, func(t *testing.T, d testdb.Database) {
		db := d.Open(t)
		db.SetMaxOpenConns(1) // so that what a session remembers is there for the next write
		store, err := sqlstore.New(t.Context(), db, d.Dialect)
		require.NoError(t, err)
		changes := follower(t, store)
		logged := func(write func()) (rows, revisions int) {
			before, err := store.Revision(t.Context())
			require.NoError(t, err)
			write()
			require.NoError(t, db.QueryRowContext(t.Context(), fmt.Sprint(`SELECT count(*), count(DISTINCT revision) FROM usher_changes WHERE revision > `, before)).Scan(&rows, &revisions))
			changes()
			testdb.Exec(t, db, `INSERT INTO usher_subjects (id) VALUES ('next')`)
			require.Equal(t, []string{"subject next"}, changes())
			require.NoError(t, store.DeleteSubject(t.Context(), "next"))
			require.Equal(t, []string{"subject next"}, changes())
			return rows, revisions
		}
		rows, revisions := logged(func() {
			testdb.Exec(t, db, values(0, 8000))
			assert.Equal(t, []string{"all"}, changes())
		})
		assert.Equal(t, 5001, rows)
		assert.LessOrEqual(t, revisions, 32)
		_, revisions = logged(func() {
			require.NoError(t, store.Transact(t.Context(), func(tx usher.Adapter) (err error) {
				for i := 0; i < 50 && err == nil; i++ {
					err = tx.DeleteSubject(t.Context(), fmt.Sprint(i))
				}
				return err
			}))
			assert.Len(t, changes(), 50)
		})
		assert.Equal(t, 1, revisions)
		if d.Dialect == sqlstore.MySQL {
			for i, frozen := range []string{"1000000000.5", "UNIX_TIMESTAMP()"} {
				logged(func() {
					testdb.Exec(t, db, `SET TIMESTAMP = DEFAULT`, `SET TIMESTAMP = `+frozen, values(10_000+100*i, 100))
				})
			}
		}
	})
}
