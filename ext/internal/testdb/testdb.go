// Package testdb gives each test a database of its own on the servers that USHER_TEST_POSTGRES and
// USHER_TEST_MYSQL name, or in a SQLite file.
package testdb

import (
	"context"
	"crypto/rand"
	"database/sql"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/go-sql-driver/mysql"
	_ "github.com/jackc/pgx/v5/stdlib" // the driver
	"github.com/stretchr/testify/require"
	_ "modernc.org/sqlite" // the driver

	"github.com/usher-authz/usher/ext/internal/proxy"
	"github.com/usher-authz/usher/ext/sqlstore"
)

// Dialects are all of them.
var Dialects = []sqlstore.Dialect{sqlstore.SQLite, sqlstore.Postgres, sqlstore.MySQL}

// Database is an empty database, or in PostgreSQL a schema.
type Database struct {
	Dialect sqlstore.Dialect
	DSN     string
	Name    string // of the database or schema; for SQLite, of the file
}

// Each runs a subtest on a new database of each dialect.
func Each(t *testing.T, test func(t *testing.T, d Database)) {
	for _, dialect := range Dialects {
		t.Run(string(dialect), func(t *testing.T) { test(t, New(t, dialect)) })
	}
}

// New returns a database that is dropped with the test, or skips the test if there is no server for it.
func New(t testing.TB, dialect sqlstore.Dialect) Database {
	t.Helper()
	if dialect == sqlstore.SQLite {
		file := filepath.Join(t.TempDir(), "test.db")
		return Database{dialect, "file:" + file + "?_pragma=busy_timeout(5000)&_pragma=journal_mode(WAL)&_pragma=synchronous(OFF)", file}
	}
	variable := "USHER_TEST_" + strings.ToUpper(string(dialect))
	d := Database{dialect, os.Getenv(variable), "usher_test_" + strings.ToLower(rand.Text()[:12])}
	if d.DSN == "" {
		t.Skip(variable + " is not set")
	}
	server, name, cascade := d.Open(t), d.Name, ""
	_, err := server.ExecContext(t.Context(), "CREATE SCHEMA "+name)
	require.NoError(t, err)
	server.SetMaxIdleConns(0)
	if dialect == sqlstore.Postgres {
		cascade = " CASCADE"
	}
	t.Cleanup(func() {
		_, err := server.ExecContext(context.WithoutCancel(t.Context()), "DROP SCHEMA "+name+cascade)
		require.NoError(t, err)
	})
	return d.with(t, func(u *url.URL) {
		query := u.Query()
		query.Set("search_path", name)
		u.RawQuery = query.Encode()
	}, func(c *mysql.Config) { c.DBName = name })
}

func (d Database) with(t testing.TB, postgres func(*url.URL), other func(*mysql.Config)) Database {
	t.Helper()
	if d.Dialect == sqlstore.Postgres {
		u, err := url.Parse(d.DSN)
		require.NoError(t, err)
		postgres(u)
		return Database{d.Dialect, u.String(), d.Name}
	}
	config, err := mysql.ParseDSN(d.DSN)
	require.NoError(t, err)
	other(config)
	return Database{d.Dialect, config.FormatDSN(), d.Name}
}

// Proxied returns the same database behind a proxy. It is not for SQLite.
func (d Database) Proxied(t testing.TB) (behind Database, p *proxy.Proxy) {
	t.Helper()
	reroute := func(address *string) { p = proxy.Start(t, *address); *address = p.Addr() }
	behind = d.with(t, func(u *url.URL) { reroute(&u.Host) }, func(c *mysql.Config) { reroute(&c.Addr) })
	return behind, p
}

// User returns the same database as a new user, who has just the grants, such as "SELECT ON usher_roles". It is not
// for SQLite.
func (d Database) User(t testing.TB, grants ...string) (as Database, name string) {
	t.Helper()
	db, name, password := d.Open(t), "usher_test_"+strings.ToLower(rand.Text()[:12]), rand.Text()
	create, drop := []string{"CREATE USER " + name + " IDENTIFIED BY '" + password + "'"}, []string{"DROP USER IF EXISTS " + name}
	if d.Dialect == sqlstore.Postgres {
		create = []string{"CREATE USER " + name + " PASSWORD '" + password + "'", "GRANT USAGE ON SCHEMA " + d.Name + " TO " + name}
		drop = []string{"DROP OWNED BY " + name + " CASCADE", "DROP USER " + name}
	}
	Exec(t, db, create...)
	t.Cleanup(func() {
		for _, statement := range drop {
			_, err := db.ExecContext(context.WithoutCancel(t.Context()), statement)
			require.NoError(t, err)
		}
	})
	for _, grant := range grants {
		Exec(t, db, "GRANT "+grant+" TO "+name)
	}
	return d.with(t, func(u *url.URL) { u.User = url.UserPassword(name, password) }, func(c *mysql.Config) { c.User, c.Passwd = name, password }), name
}

// Client returns the command line of the database's own client, which runs its input and stops at an error. It skips
// the test if that is not installed.
func (d Database) Client(t testing.TB) (line []string) {
	t.Helper()
	line = []string{"sqlite3", "-bail", d.Name}
	if d.Dialect != sqlstore.SQLite {
		d.with(t, func(u *url.URL) {
			query := u.Query()
			query.Del("search_path")
			u.RawQuery = query.Encode()
			line = []string{"psql", "-X", "-v", "ON_ERROR_STOP=1", u.String()}
		}, func(c *mysql.Config) {
			host, port, _ := net.SplitHostPort(c.Addr)
			line = []string{"mysql", "--no-defaults", "--protocol=tcp", "--host=" + host, "--port=" + port, "--user=" + c.User, "--password=" + c.Passwd, c.DBName}
		})
	}
	if _, err := exec.LookPath(line[0]); err != nil {
		t.Skip(err)
	}
	return line
}

// Connect returns a new pool.
func (d Database) Connect() (*sql.DB, error) {
	db, err := sql.Open(strings.Replace(string(d.Dialect), "postgres", "pgx", 1), d.DSN)
	if err == nil {
		db.SetMaxOpenConns(8)
		db.SetMaxIdleConns(8)
	}
	return db, err
}

// Open returns a new pool that is closed with the test.
func (d Database) Open(t testing.TB) *sql.DB {
	t.Helper()
	db, err := d.Connect()
	require.NoError(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// Store returns a store on a pool of its own, as another process would have.
func (d Database) Store(t testing.TB, options ...sqlstore.Option) *sqlstore.Store {
	t.Helper()
	store, err := sqlstore.New(t.Context(), d.Open(t), d.Dialect, options...)
	require.NoError(t, err)
	return store
}

// Execer is a pool or a transaction.
type Execer interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
}

// Exec runs statements that must succeed.
func Exec(t testing.TB, db Execer, statements ...string) {
	t.Helper()
	for _, statement := range statements {
		_, err := db.ExecContext(t.Context(), statement)
		require.NoError(t, err, statement)
	}
}
