package sqlstore_test

import (
	"database/sql"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/adaptertest"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

func TestRestartedSequencesStopNoWriteAndHideNone(t *testing.T) {
	d := testdb.New(t, sqlstore.Postgres)
	store, db := seeded(t, d), d.Open(t)
	// The clock of the new server is an hour behind, too.
	testdb.Exec(t, db, `UPDATE usher_changes SET revision = revision + 3600e6`, `ALTER TABLE usher_changes ALTER id RESTART`, `ALTER SEQUENCE usher_last_revision RESTART`)
	requireWorks(t, store)
}

func TestOldSnapshotTakesANewRevisionThoughTheClockIsBehind(t *testing.T) {
	d := testdb.New(t, sqlstore.Postgres)
	store, db := seeded(t, d), d.Open(t)
	testdb.Exec(t, db, `UPDATE usher_changes SET revision = revision + 3600e6`, `SELECT usher_record('all', '')`)
	old, err := db.BeginTx(t.Context(), &sql.TxOptions{Isolation: sql.LevelRepeatableRead})
	require.NoError(t, err)
	testdb.Exec(t, old, revokeU)
	testdb.Exec(t, db, `INSERT INTO usher_subjects (id) SELECT generate_series(1, 11000)`)
	for range 3 { // and the log is trimmed meanwhile
		testdb.Exec(t, db, `UPDATE usher_subjects SET attributes = '{}'`)
	}
	changes := follower(t, store)
	testdb.Exec(t, old, `INSERT INTO usher_subjects (id) SELECT generate_series(-600, -1)`)
	require.NoError(t, old.Commit())
	assert.Contains(t, changes(), "subject u")
}

func inSchemas(d testdb.Database, path string) testdb.Database {
	d.DSN = strings.Replace(d.DSN, "search_path="+d.Name, "search_path="+path, 1)
	return d
}

func TestPostgresLogFollowsItsTablesWhateverTheSearchPath(t *testing.T) {
	made, d := testdb.New(t, sqlstore.Postgres), testdb.New(t, sqlstore.Postgres)
	seeded(t, made)
	elsewhere := inSchemas(d, "pg_catalog").Open(t)
	testdb.Exec(t, elsewhere, `DROP SCHEMA `+d.Name, `ALTER SCHEMA `+made.Name+` RENAME TO `+d.Name, `CREATE SCHEMA `+made.Name)
	other := follower(t, made.Store(t)) // new tables under the old name
	store := d.Store(t)
	changes := follower(t, store)
	testdb.Exec(t, elsewhere, `DELETE FROM `+d.Name+`.usher_subjects WHERE id = 'u'`, `SELECT `+d.Name+`.usher_record('roles', '')`)
	assert.ElementsMatch(t, []string{"subject u", "roles"}, changes())
	assert.Empty(t, other())
	requireWorks(t, store)
}

func TestOptionNamesThePostgresSchema(t *testing.T) {
	shared, tenant := testdb.New(t, sqlstore.Postgres), testdb.New(t, sqlstore.Postgres)
	load(t, shared, "format1-postgres.sql")
	both := inSchemas(tenant, tenant.Name+","+shared.Name)
	roles := func(store *sqlstore.Store) []usher.Role {
		roles, err := store.ListRoles(t.Context())
		require.NoError(t, err)
		requireWorks(t, store)
		return roles
	}
	assert.NotEmpty(t, roles(both.Store(t)), "tables that are found stay in use, and are upgraded where they are")
	assert.NotEmpty(t, roles(shared.Store(t, sqlstore.WithoutMigrations())))
	assert.Empty(t, roles(shared.Store(t, sqlstore.WithPostgresSchema(tenant.Name))))

	_, err := sqlstore.New(t.Context(), both.Open(t), sqlstore.Postgres, sqlstore.WithPostgresSchema("usher_test_none"))
	require.ErrorContains(t, err, `no schema "usher_test_none"`)
	_, err = sqlstore.New(t.Context(), both.Open(t), sqlstore.Postgres, sqlstore.WithPostgresSchema(`a"b`))
	require.ErrorIs(t, err, usher.ErrInvalid)

	testdb.Exec(t, tenant.Open(t), `DROP TABLE usher_assignments`) // the path now leads to one that keeps another log
	requireBroken(t, both.Store(t, sqlstore.WithoutMigrations()))
}

// Behind a pooler, no statement is prepared and no session keeps a search_path.
func TestConformsWithTheSettingsForAPooler(t *testing.T) {
	adaptertest.Run(t, func(t *testing.T) usher.Adapter {
		d := testdb.New(t, sqlstore.Postgres)
		return inSchemas(d, "pg_catalog&default_query_exec_mode=exec").Store(t, sqlstore.WithPostgresSchema(d.Name))
	})
}

// PostgreSQL keeps a plan that it made without the arguments, if that looked cheap while the log was short.
func TestPostgresPollsALongLogByItsIndex(t *testing.T) {
	d := testdb.New(t, sqlstore.Postgres)
	store := seeded(t, d)
	tx, err := d.Open(t).BeginTx(t.Context(), nil)
	require.NoError(t, err)
	defer func() { require.NoError(t, tx.Rollback()) }()
	testdb.Exec(t, tx, `SET LOCAL plan_cache_mode = force_generic_plan`,
		`INSERT INTO usher_changes (revision, kind, subject_id) SELECT n, 'subject', '' FROM generate_series(1, 10000) n`)
	testdb.Exec(t, tx, `PREPARE poll AS `+sqlstore.ChangesQuery(store))
	var plan string
	require.NoError(t, tx.QueryRowContext(t.Context(), `EXPLAIN (FORMAT YAML) EXECUTE poll(1, 1, 1)`).Scan(&plan))
	assert.Contains(t, plan, "usher_changes_pkey")
	assert.NotContains(t, plan, "Seq Scan")
}
