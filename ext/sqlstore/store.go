// Package sqlstore keeps usher's roles, policies and subjects in SQLite, PostgreSQL or MySQL.
//
// It works on your own pool and imports no driver. Its tables are plain, and other programs may write them:
// triggers record every change, whoever makes it. docs/storage.md describes them. [Store.Tx] writes inside a
// transaction of your own.
package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/usher-authz/usher"
)

// Store is a [usher.Adapter], [usher.Transactor], [usher.SubjectLister], [usher.Snapshotter], [usher.RoleGetter],
// [usher.GroupStore], [usher.AssignmentStore] and [usher.Versioned]. It is safe for concurrent use.
type Store struct {
	*shared
	tx  conn   // set in the Store that Transact passes on, and in that behind Tx
	own *ownTx // set in the former
}

var _ interface {
	usher.Adapter
	usher.Transactor
	usher.SubjectLister
	usher.Snapshotter
	usher.RoleGetter
	usher.GroupStore
	usher.AssignmentStore
	usher.Versioned
	usher.Joinable
} = (*Store)(nil)

type shared struct {
	options
	health    logHealth
	db        *sql.DB
	dialect   Dialect
	sql       queries
	loads     loads
	prepared  map[string]*sql.Stmt
	ungrouped atomic.Bool // the table of members was out of reach, and no group has been seen since; see ungrouped.go
	// The database runs one of the store's own writes at a time in any case. Queuing for it here keeps the writers that wait from
	// taking the connections that checks need.
	writer chan struct{}
}

// New returns a store on db, after creating or upgrading its tables. Several instances may do so at once. It
// refuses a schema that is newer than this version knows.
//
// It also mends a change log whose triggers are gone. If it may not, it succeeds all the same, and [Store.Revision] and
// [Store.Changes] fail until somebody has.
func New(ctx context.Context, db *sql.DB, dialect Dialect, options ...Option) (*Store, error) {
	o, err := newOptions(dialect, options)
	if err != nil {
		return nil, err
	}
	if db == nil {
		return nil, invalid("database: it is nil")
	}
	s := &Store{shared: &shared{
		options: o, db: db, dialect: dialect, sql: newQueries(dialect, o),
		prepared: map[string]*sql.Stmt{}, writer: make(chan struct{}, 1),
	}}
	s.loads = newLoads(*s)
	if err := s.prepareTables(ctx); err != nil {
		return nil, fmt.Errorf("sqlstore: preparing the %s tables: %w", dialect, err)
	}
	if dialect == Postgres {
		return s, nil // pgx keeps statements itself, in whatever way the user has chosen for a pooler
	}
	if err := s.prepareQueries(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("sqlstore: %w", err), s.Close())
	}
	return s, nil
}

// prepareQueries prepares those that would otherwise cost MySQL a second round trip and SQLite a parse.
func (s Store) prepareQueries(ctx context.Context) (err error) {
	prepare := func(query string) error {
		statement, err := s.db.PrepareContext(ctx, query)
		if err == nil {
			s.prepared[query] = statement
		}
		return err
	}
	if !s.ungrouped.Load() {
		err = prepare(s.sql.subjects.some.one())
	}
	if s.ungrouped.Load() || matches(accessDenied, err) {
		s.ungrouped.Store(true)
		err = prepare(s.sql.ungrouped.some.one())
	}
	if err == nil {
		err = prepare(s.sql.someRoles.one())
	}
	if err != nil {
		return err
	}
	return prepare(s.sql.changes)
}

// Close frees the store's prepared statements, as closing the pool does too. It leaves the pool open.
func (s Store) Close() (err error) {
	for _, statement := range s.prepared {
		err = errors.Join(err, statement.Close())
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

// query returns all the rows of a query. fields gives the places in a row to scan into.
func query[T any](ctx context.Context, s Store, fields func(*T) []any, text string, args ...any) (list []T, err error) {
	try := func() error {
		rows, err := s.rows(ctx, text, args)
		if err != nil {
			return s.withGrant(err)
		}
		defer rows.Close()
		for list = list[:0]; rows.Next(); {
			var zero T
			list = append(list, zero)
			if err := rows.Scan(fields(&list[len(list)-1])...); err != nil {
				return err
			}
		}
		return s.withGrant(rows.Err())
	}
	if s.tx == nil {
		err = retry(ctx, try)
		return list, err
	}
	err = s.inTx(try)
	return list, err
}

func (s Store) rows(ctx context.Context, text string, args []any) (rows, error) {
	if s.tx != nil {
		return s.tx.query(ctx, text, args)
	}
	if statement := s.prepared[text]; statement != nil {
		return statement.QueryContext(ctx, args...) //nolint:rowserrcheck // the caller does
	}
	return s.db.QueryContext(ctx, text, args...) //nolint:rowserrcheck // likewise
}

func column[T any](v *T) []any { return []any{v} }
