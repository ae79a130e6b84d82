package sqlstore

import (
	"cmp"
	"context"
	"crypto/sha256"
	"database/sql"
	"database/sql/driver"
	"embed"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

//go:embed migrations
var migrationFiles embed.FS

// Migration takes the schema to Version from the one before.
type Migration struct {
	Version int
	// Statements are to be run in order, one at a time, on one connection. Each may be run twice. The version is
	// recorded at the end.
	Statements []string
	// Script is the same for psql, sqlite3 or mysql, and for tools that read a file as they do.
	Script string
}

// SchemaError is what [New] fails with when migrations are due and [WithoutMigrations] forbids them.
type SchemaError struct {
	Version int // 0 if the database has no tables of usher's
	Needed  int
}

func (e *SchemaError) Error() string {
	return fmt.Sprintf("the schema has version %d and needs %d: run \"usher migrate\" or sqlstore.Migrations, or leave out WithoutMigrations", e.Version, e.Needed)
}

// Migrations returns all the SQL that [New] runs, for teams that use a migration tool of their own. Of the
// options, [WithTablePrefix] and [WithPostgresSchema] count.
func Migrations(dialect Dialect, options ...Option) ([]Migration, error) {
	o, err := newOptions(dialect, options)
	if err != nil {
		return nil, err
	}
	all := migrations(dialect, o.prefix)
	for i := range all {
		m := &all[i]
		if o.hasSchema {
			m.Statements = slices.Concat([]string{"SET search_path = " + o.quotedSchema() + ";"}, m.Statements, []string{"RESET search_path;"})
		}
		for _, statement := range m.Statements {
			if dialect == MySQL && strings.HasSuffix(statement, "\nEND;") { // the client would cut it at each semicolon
				statement = "DELIMITER //\n" + strings.TrimSuffix(statement, ";") + " //\nDELIMITER ;"
			}
			m.Script += statement + "\n\n"
		}
	}
	return all, nil
}

var latestVersion = len(migrations(SQLite, defaultPrefix))

func migrations(dialect Dialect, prefix string) (all []Migration) {
	for version := 1; ; version++ {
		text, err := migrationFiles.ReadFile(fmt.Sprintf("migrations/%s/%d.sql", dialect, version))
		if err != nil {
			return all
		}
		script := strings.NewReplacer(defaultPrefix, prefix, "\r\n", "\n").Replace(string(text))
		all = append(all, Migration{Version: version, Statements: strings.Split(strings.TrimSpace(script), "\n\n")})
	}
}

// prepareTables needs no right to change the schema unless there is something to do.
func (s Store) prepareTables(ctx context.Context) error {
	var version int
	err := retry(ctx, func() error {
		return s.withConn(ctx, func(conn *sql.Conn) (err error) {
			if err = s.checkPool(ctx, conn); err == nil {
				version, err = s.version(ctx, conn)
			}
			return err
		})
	})
	switch {
	case err != nil:
		return err
	case version == latestVersion:
	case version > 0 && s.readOnly:
		s.ungrouped.Store(true)
	case s.noMigrations:
		return &SchemaError{Version: version, Needed: latestVersion}
	default:
		if err := s.alter(ctx, math.MaxInt, s.upgrade); err != nil && version > 0 {
			return fmt.Errorf(`upgrading from version %d, which still works (run "usher migrate" as a user who may create triggers): %w`, version, err)
		} else if err != nil {
			return err
		}
	}
	s.mend(ctx)
	return ctx.Err()
}

func (s Store) upgrade(ctx context.Context, conn *sql.Conn) error {
	version, err := s.version(ctx, conn) // another instance may have been first
	if err != nil {
		return err
	}
	for _, migration := range migrations(s.dialect, s.prefix)[version:] {
		if err := run(ctx, conn, migration.Statements...); err != nil {
			return fmt.Errorf("migration %d: %w", migration.Version, err)
		}
	}
	return nil
}

// mend leaves its failure for those who read the log: a program that never does can go on.
func (s Store) mend(ctx context.Context) {
	broken, isBroken := errors.AsType[*brokenLog](s.verifyLog(ctx))
	if s.noMigrations || !isBroken && !s.lacksProcedure(ctx) {
		return
	}
	broken = cmp.Or(broken, new(brokenLog))
	err := s.alter(ctx, 3, func(ctx context.Context, conn *sql.Conn) error {
		return run(ctx, conn, s.mendingStatements(*broken)...)
	})
	if err == nil {
		s.health.doubted.Store(false) // it has recorded "all"
	} else if isBroken {
		s.health.unmended = err
	}
}

func run(ctx context.Context, conn *sql.Conn, statements ...string) error {
	for i, statement := range statements {
		if _, err := conn.ExecContext(ctx, statement); err != nil {
			return fmt.Errorf("statement %d: %w", i+1, err)
		}
	}
	return nil
}

func (s Store) withConn(ctx context.Context, fn func(*sql.Conn) error) error {
	conn, err := s.db.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	return fn(conn)
}

// alter changes the schema while no other instance does. Reads queue behind a change that waits for a table, so it
// soon gives up waiting, and tries again after a pause.
func (s Store) alter(ctx context.Context, tries int, change func(context.Context, *sql.Conn) error) error {
	for try := 1; ; try++ {
		err := s.withConn(ctx, func(conn *sql.Conn) error {
			err := s.beginAltering(ctx, conn, try)
			if err == nil {
				err = change(ctx, conn)
			}
			if err == nil && s.dialect != MySQL {
				_, err = conn.ExecContext(ctx, "COMMIT")
			}
			if err != nil || s.dialect == MySQL {
				// Dropping the connection rolls back, frees the lock and forgets the settings, whatever state it is in.
				_ = conn.Raw(func(any) error { return driver.ErrBadConn })
			}
			return err
		})
		if try == tries || !transient(err) && sqlState(err) != "55P03" { // lock not available
			return err
		}
		pause := min(time.Duration(try*try)*20*time.Millisecond, 2*time.Second)
		if s.dialect == MySQL { // it cannot wait for less than a second
			pause = min(time.Duration(try)*2*time.Second, 10*time.Second)
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return fmt.Errorf("%w, after: %w", ctx.Err(), err)
		}
	}
}

// beginAltering begins one transaction, but in MySQL, which commits each change of the schema. There an interrupted
// run leaves the version as it was, and the next one does its statements again.
func (s Store) beginAltering(ctx context.Context, conn *sql.Conn, try int) error {
	switch s.dialect {
	case SQLite:
		return run(ctx, conn, "BEGIN IMMEDIATE")
	case Postgres:
		statements := []string{
			"BEGIN ISOLATION LEVEL READ COMMITTED",
			"SELECT pg_advisory_xact_lock(hashtext('usher'), hashtext('" + s.prefix + "'))", "SET LOCAL lock_timeout = '200ms'",
		}
		if s.hasSchema {
			var exists bool
			if err := conn.QueryRowContext(ctx, "SELECT to_regnamespace($1) IS NOT NULL", s.quotedSchema()).Scan(&exists); err != nil || !exists {
				return cmp.Or(err, fmt.Errorf("there is no schema %q: create it first", s.schema))
			}
			statements = append(statements, "SET LOCAL search_path = "+s.quotedSchema())
		}
		// Admin takes the revision before the other tables, and plain SQL after them. Under steady writes of one sort,
		// only the same order gets through, so the tries take turns.
		if try%2 == 0 {
			revision := s.prefix + "revision"
			statements = append(statements, fmt.Sprintf("DO $$ BEGIN IF to_regclass('%s') IS NOT NULL THEN LOCK %[1]s IN EXCLUSIVE MODE; END IF; END $$", revision))
		}
		return run(ctx, conn, statements...)
	}
	var database string
	err := conn.QueryRowContext(ctx, "SELECT DATABASE()").Scan(&database)
	name := fmt.Sprintf("usher%.24x", sha256.Sum256([]byte(database+" "+s.prefix))) // of at most 64 characters
	for locked := false; !locked && err == nil; {
		err = conn.QueryRowContext(ctx, "SELECT GET_LOCK(?, 10)", name).Scan(&locked)
	}
	if err != nil {
		return err
	}
	return run(ctx, conn, "SET SESSION lock_wait_timeout = 1")
}

func (s Store) version(ctx context.Context, conn *sql.Conn) (version int, err error) {
	var tables int
	if err = conn.QueryRowContext(ctx, s.sql.hasTable).Scan(&tables); err == nil && tables > 0 {
		err = conn.QueryRowContext(ctx, s.sql.version).Scan(&version)
	}
	if err != nil {
		return 0, fmt.Errorf("reading the schema's version (is that the right dialect?): %w", err)
	}
	if version > latestVersion {
		return 0, fmt.Errorf("the schema has version %d, and this usher knows only %d; upgrade usher: %w", version, latestVersion, errors.ErrUnsupported)
	}
	return max(0, version), nil
}
