// Package sqlstore keeps usher's roles, policies and subjects in SQLite, PostgreSQL or MySQL.
//
// It works on your own pool and imports no driver. Its tables are plain, and other programs may write them:
// triggers record every change, whoever makes it. docs/storage.md describes them.
package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"regexp"
	"time"

	"github.com/usher-authz/usher"
)

// Store is a [usher.Adapter], [usher.Transactor], [usher.SubjectLister] and [usher.Versioned]. It is safe for
// concurrent use.
type Store struct {
	*shared
	tx *transaction // set in the Store that Transact passes on
}

var _ interface {
	usher.Adapter
	usher.Transactor
	usher.SubjectLister
	usher.Versioned
} = (*Store)(nil)

type shared struct {
	db       *sql.DB
	dialect  Dialect
	sql      queries
	prepared map[string]*sql.Stmt
	// The database runs one write at a time in any case. Queuing for it here keeps the writers that wait from
	// taking the connections that checks need.
	writer chan struct{}
}

// Option sets up a store.
type Option func(*options)

type options struct {
	prefix       string
	noMigrations bool
}

// WithTablePrefix sets what the names of tables, triggers and functions begin with: a lower-case letter, then up
// to 29 more, digits or underscores. The default is "usher_".
func WithTablePrefix(prefix string) Option { return func(o *options) { o.prefix = prefix } }

// WithoutMigrations makes [New] check the schema's version and change nothing. Run [Migrations] yourself.
func WithoutMigrations() Option { return func(o *options) { o.noMigrations = true } }

var validPrefix = regexp.MustCompile(`^[a-z][a-z0-9_]{0,29}$`)

func newOptions(dialect Dialect, list []Option) (options, error) {
	o := options{prefix: defaultPrefix}
	for _, option := range list {
		if option == nil {
			return o, fmt.Errorf("sqlstore: %w option: it is nil", usher.ErrInvalid)
		}
		option(&o)
	}
	if _, known := dialects[dialect]; !known {
		return o, fmt.Errorf("sqlstore: %w dialect %q: use SQLite, Postgres or MySQL", usher.ErrInvalid, dialect)
	}
	if !validPrefix.MatchString(o.prefix) {
		return o, fmt.Errorf("sqlstore: %w table prefix %q: it must match %s", usher.ErrInvalid, o.prefix, validPrefix)
	}
	return o, nil
}

// New returns a store on db, after creating or upgrading its tables. Several instances may do so at once. It
// refuses a schema that is newer than this version knows.
func New(ctx context.Context, db *sql.DB, dialect Dialect, options ...Option) (*Store, error) {
	o, err := newOptions(dialect, options)
	if err != nil {
		return nil, err
	}
	if db == nil {
		return nil, fmt.Errorf("sqlstore: %w database: it is nil", usher.ErrInvalid)
	}
	s := &Store{shared: &shared{
		db: db, dialect: dialect, sql: newQueries(dialect, o.prefix),
		prepared: map[string]*sql.Stmt{}, writer: make(chan struct{}, 1),
	}}
	if err := retry(ctx, func() error { return s.migrate(ctx, o) }); err != nil {
		return nil, fmt.Errorf("sqlstore: preparing the %s tables: %w", dialect, err)
	}
	if dialect == Postgres {
		return s, nil // pgx keeps statements itself, in whatever way the user has chosen for a pooler
	}
	// Unprepared, these would cost MySQL a second round trip and SQLite a parse.
	for _, query := range []string{s.sql.getSubject, s.sql.changes} {
		if s.prepared[query], err = db.PrepareContext(ctx, query); err != nil {
			delete(s.prepared, query)
			return nil, errors.Join(fmt.Errorf("sqlstore: %w", err), s.Close())
		}
	}
	return s, nil
}

// Close frees the store's prepared statements, as closing the pool does too. It leaves the pool open.
func (s *Store) Close() (err error) {
	for _, statement := range s.prepared {
		err = errors.Join(err, statement.Close())
	}
	return err
}

type transaction struct {
	*sql.Tx
	// failed is the first error from the database. It may have ended the transaction, as a deadlock does in
	// MySQL, and then each further statement would commit by itself.
	failed error
}

// Transact implements [usher.Transactor]. After a deadlock or a busy database it calls fn again, until ctx ends.
func (s *Store) Transact(ctx context.Context, fn func(tx usher.Adapter) error) error {
	return s.write(ctx, func(tx *Store) error { return fn(tx) })
}

// write runs fn in the store's transaction, or else in a new one.
func (s *Store) write(ctx context.Context, fn func(tx *Store) error) error {
	if s.tx != nil {
		return fn(s)
	}
	select {
	case s.writer <- struct{}{}:
		defer func() { <-s.writer }()
	case <-ctx.Done():
		return ctx.Err()
	}
	var own error
	err := retry(ctx, func() error {
		own = nil
		sqlTx, err := s.db.BeginTx(ctx, dialects[s.dialect].txOptions)
		if err != nil {
			return err
		}
		defer sqlTx.Rollback() //nolint:errcheck // it fails after a commit; otherwise there is a better error
		tx := &Store{s.shared, &transaction{Tx: sqlTx}}
		// The triggers take this lock anyway. Taken first, it keeps what fn reads from changing before fn writes.
		if _, err := tx.exec(ctx, s.sql.lock); err != nil {
			return err
		}
		if own = fn(tx); own != nil || tx.tx.failed != nil {
			return tx.tx.failed
		}
		return sqlTx.Commit()
	})
	switch {
	case own != nil && (err == nil || errors.Is(own, err)):
		return own
	case err != nil && ctx.Err() != nil && !errors.Is(err, ctx.Err()):
		return fmt.Errorf("%w: %w", ctx.Err(), err)
	}
	return err
}

// retry calls try until it succeeds, fails for good, or ctx ends.
func retry(ctx context.Context, try func() error) error {
	for pause := time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		err := try()
		if err == nil || !transient(err) {
			return err
		}
		select {
		case <-time.After(pause + rand.N(pause)):
		case <-ctx.Done():
			return fmt.Errorf("%w, after: %w", ctx.Err(), err)
		}
	}
}

// exec runs a statement in the transaction, and returns the number of rows that it affected.
func (s *Store) exec(ctx context.Context, query string, args ...any) (affected int64, err error) {
	if s.tx.failed == nil {
		var result sql.Result
		if result, s.tx.failed = s.tx.ExecContext(ctx, query, args...); s.tx.failed == nil {
			affected, s.tx.failed = result.RowsAffected()
		}
	}
	return affected, s.tx.failed
}

// query returns all the rows of a query. fields gives the places in a row to scan into.
func query[T any](ctx context.Context, s *Store, fields func(*T) []any, text string, args ...any) (list []T, err error) {
	try := func() error {
		rows, err := s.rows(ctx, text, args)
		if err != nil {
			return err
		}
		defer rows.Close()
		for list = list[:0]; rows.Next(); {
			var zero T
			list = append(list, zero)
			if err := rows.Scan(fields(&list[len(list)-1])...); err != nil {
				return err
			}
		}
		return rows.Err()
	}
	if s.tx == nil {
		err = retry(ctx, try)
		return list, err
	}
	if s.tx.failed == nil {
		s.tx.failed = try()
	}
	return list, s.tx.failed
}

func (s *Store) rows(ctx context.Context, text string, args []any) (*sql.Rows, error) {
	if s.tx != nil {
		return s.tx.QueryContext(ctx, text, args...)
	}
	if statement := s.prepared[text]; statement != nil {
		return statement.QueryContext(ctx, args...)
	}
	return s.db.QueryContext(ctx, text, args...)
}

func column[T any](v *T) []any { return []any{v} }
