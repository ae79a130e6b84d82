package sqlstore

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"embed"
	"errors"
	"fmt"
	"strings"
)

//go:embed migrations
var migrationFiles embed.FS

// Migration takes the schema to Version from the one before.
type Migration struct {
	Version int
	// Statements are to be run in order, one at a time. Each may be run twice. The last records the version.
	Statements []string
}

// SchemaError is what [New] fails with when migrations are due and [WithoutMigrations] forbids them.
type SchemaError struct {
	Version int // 0 if the database has no tables of usher's
	Needed  int
}

func (e *SchemaError) Error() string {
	return fmt.Sprintf("the schema has version %d and needs %d: run sqlstore.Migrations, or leave out WithoutMigrations", e.Version, e.Needed)
}

// Migrations returns all the SQL that [New] runs, for teams that use a migration tool of their own. Of the
// options, [WithTablePrefix] counts.
func Migrations(dialect Dialect, options ...Option) ([]Migration, error) {
	o, err := newOptions(dialect, options)
	if err != nil {
		return nil, err
	}
	return migrations(dialect, o.prefix), nil
}

func migrations(dialect Dialect, prefix string) (all []Migration) {
	for version := 1; ; version++ {
		text, err := migrationFiles.ReadFile(fmt.Sprintf("migrations/%s/%d.sql", dialect, version))
		if err != nil {
			return all
		}
		script := strings.NewReplacer(defaultPrefix, prefix, "\r\n", "\n").Replace(string(text))
		all = append(all, Migration{version, strings.Split(strings.TrimSpace(script), "\n\n")})
	}
}

// migrate needs no right to change the schema unless there is something to do.
func (s *Store) migrate(ctx context.Context, o options) error {
	conn, err := s.db.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := s.checkPool(ctx, conn); err != nil {
		return err
	}
	pending, err := s.pending(ctx, conn, o.prefix)
	if err != nil || len(pending) == 0 {
		return err
	}
	if o.noMigrations {
		return &SchemaError{Version: pending[0].Version - 1, Needed: pending[len(pending)-1].Version}
	}

	if err = s.migrateLocked(ctx, conn, o.prefix); err != nil {
		// Dropping the connection rolls back and frees the lock, in whatever state the failure left it.
		_ = conn.Raw(func(any) error { return driver.ErrBadConn })
	}
	return err
}

// migrateLocked is one transaction, but in MySQL, which commits each change of the schema. There an interrupted
// run leaves the version as it was, and the next one does its statements again.
func (s *Store) migrateLocked(ctx context.Context, conn *sql.Conn, prefix string) error {
	end, endArgs, err := "COMMIT", []any(nil), error(nil)
	switch s.dialect {
	case SQLite:
		_, err = conn.ExecContext(ctx, "BEGIN IMMEDIATE")
	case Postgres:
		if _, err = conn.ExecContext(ctx, "BEGIN ISOLATION LEVEL READ COMMITTED"); err == nil {
			_, err = conn.ExecContext(ctx, "SELECT pg_advisory_xact_lock(hashtext('usher'), hashtext($1))", prefix)
		}
	case MySQL:
		const name = "MD5(CONCAT('usher', DATABASE(), ?))"
		end, endArgs = "DO RELEASE_LOCK("+name+")", []any{prefix}
		for locked := false; !locked && err == nil; {
			err = conn.QueryRowContext(ctx, "SELECT GET_LOCK("+name+", 10)", prefix).Scan(&locked)
		}
	}
	if err != nil {
		return err
	}

	pending, err := s.pending(ctx, conn, prefix) // another instance may have been first
	if err != nil {
		return err
	}
	for _, migration := range pending {
		for i, statement := range migration.Statements {
			if _, err := conn.ExecContext(ctx, statement); err != nil {
				return fmt.Errorf("migration %d, statement %d: %w", migration.Version, i+1, err)
			}
		}
	}
	_, err = conn.ExecContext(ctx, end, endArgs...)
	return err
}

func (s *Store) pending(ctx context.Context, conn *sql.Conn, prefix string) ([]Migration, error) {
	var tables, version int
	err := conn.QueryRowContext(ctx, s.sql.hasTable, prefix+"schema").Scan(&tables)
	if err == nil && tables > 0 {
		err = conn.QueryRowContext(ctx, s.sql.version).Scan(&version)
	}
	if err != nil {
		return nil, fmt.Errorf("reading the schema's version (is that the right dialect?): %w", err)
	}
	all := migrations(s.dialect, prefix)
	if version > len(all) {
		return nil, fmt.Errorf("the schema has version %d, and this usher knows only %d; upgrade usher: %w", version, len(all), errors.ErrUnsupported)
	}
	return all[max(0, version):], nil
}
