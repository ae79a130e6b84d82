package sqlstore_test

import (
	"database/sql"
	"errors"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

func requireWorks(t *testing.T, store *sqlstore.Store) {
	t.Helper()
	changes := follower(t, store)
	require.NoError(t, store.SaveRole(t.Context(), usher.Role{ID: "new"}))
	require.NoError(t, store.AssignRole(t.Context(), "new", usher.Assignment{Role: "new"}))
	require.NoError(t, store.SavePolicy(t.Context(), usher.Policy{ID: "new"}))
	require.ElementsMatch(t, []string{"roles new", "subject new", "policies"}, changes())
}

func TestInstancesMayStartAtOnce(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		together(t, 8, func(int) error {
			db := d.Open(t)
			db.SetMaxOpenConns(1)
			_, err := sqlstore.New(t.Context(), db, d.Dialect)
			return err
		})
		logged := func(d testdb.Database) (n int) {
			require.NoError(t, d.Open(t).QueryRowContext(t.Context(), `SELECT count(*) FROM usher_changes`).Scan(&n))
			return n
		}
		alone := testdb.New(t, d.Dialect)
		alone.Store(t)
		assert.Equal(t, logged(alone), logged(d), "the migrations ran once")
		requireWorks(t, d.Store(t))
	})
}

func TestMigrationResumesAfterAnyStatement(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		migrations, err := sqlstore.Migrations(d.Dialect)
		require.NoError(t, err)
		statements := slices.Concat(migrations[0].Statements, migrations[1].Statements)
		for done := range statements {
			t.Run(strconv.Itoa(done), func(t *testing.T) { // without a name it would get a "#", at which SQLite ends the path
				d := testdb.New(t, d.Dialect)
				db := d.Open(t)
				db.SetMaxOpenConns(1)
				testdb.Exec(t, db, statements[:done]...)
				requireWorks(t, d.Store(t))
			})
		}
	})
}

func TestOwnMigrationToolAndNewerSchema(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		db, options := d.Open(t), []sqlstore.Option{sqlstore.WithoutMigrations(), sqlstore.WithTablePrefix(strings.Repeat("p", 30))}
		_, err := sqlstore.New(t.Context(), db, d.Dialect, options...)
		require.ErrorContains(t, err, "has version 0 and needs 2")

		migrations, err := sqlstore.Migrations(d.Dialect, options...)
		require.NoError(t, err)
		for _, migration := range migrations {
			testdb.Exec(t, db, migration.Statements...)
		}
		requireWorks(t, d.Store(t, options...))

		testdb.Exec(t, db, `INSERT INTO `+strings.Repeat("p", 30)+`schema VALUES (99)`)
		_, err = sqlstore.New(t.Context(), db, d.Dialect, options[1])
		require.ErrorIs(t, err, errors.ErrUnsupported)
	})
}

func TestNewRefusesWhatCannotWork(t *testing.T) {
	file := testdb.New(t, sqlstore.SQLite).Open(t)
	memory := testdb.Database{Dialect: sqlstore.SQLite, DSN: ":memory:"}.Open(t)
	for message, c := range map[string]struct {
		db      *sql.DB
		dialect sqlstore.Dialect
		prefix  string
	}{
		"it is nil": {nil, sqlstore.SQLite, "a"}, "use SQLite": {file, "oracle", "a"}, "table prefix": {file, sqlstore.SQLite, "a; --"},
		"right dialect": {file, sqlstore.Postgres, "a"}, "SetMaxOpenConns(1)": {memory, sqlstore.SQLite, "a"},
	} {
		_, err := sqlstore.New(t.Context(), c.db, c.dialect, sqlstore.WithTablePrefix(c.prefix))
		require.ErrorContains(t, err, message)
	}
}

func TestNewRefusesAPoolThatWouldReadStaleOrUncommittedRows(t *testing.T) {
	for name, c := range map[string]struct {
		dialect   sqlstore.Dialect
		statement string
	}{
		"autocommit":       {sqlstore.MySQL, `SET autocommit = 0`},
		"isolation":        {sqlstore.MySQL, `SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED`},
		"read_uncommitted": {sqlstore.SQLite, `PRAGMA read_uncommitted = 1`},
	} {
		t.Run(name, func(t *testing.T) {
			db := testdb.New(t, c.dialect).Open(t)
			db.SetMaxOpenConns(1)
			testdb.Exec(t, db, c.statement)
			_, err := sqlstore.New(t.Context(), db, c.dialect)
			require.ErrorIs(t, err, usher.ErrInvalid)
			require.ErrorContains(t, err, name)
		})
	}
}

func load(t *testing.T, d testdb.Database, name string) {
	dump, err := os.ReadFile("testdata/" + name)
	require.NoError(t, err)
	testdb.Exec(t, d.Open(t), strings.Split(strings.TrimSpace(string(dump)), "\n\n")...)
}

// Each dump is a database of the first format, holding document.json. They never change: every later version must
// open them whole.
func TestFirstFormatOpensWhole(t *testing.T) {
	text, err := os.ReadFile("testdata/document.json")
	require.NoError(t, err)
	want, err := usher.ParseDocument(text)
	require.NoError(t, err)
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		load(t, d, "format1-"+string(d.Dialect)+".sql")
		store := d.Store(t)
		got, err := newEngine(t, store).Admin().Export(t.Context())
		require.NoError(t, err)
		assert.Equal(t, want, got)
		requireWorks(t, store)
	})
}
