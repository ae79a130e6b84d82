package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/usher-authz/usher"
)

// Who waits for whom.
//
// The store's own transactions take one lock, the revision's row, as those of schema 1 do, so they run one at a time.
// In SQLite and MySQL every other writer needs that lock too, and in PostgreSQL whoever writes roles or policies.
//
// PostgreSQL's other writers of subjects pass it by. If the store's own transaction reads a subject, it holds back their
// commits from then on, so that what it has read stays true. Otherwise each write locks the rows that it depends on:
//   - An assignment holds its role's row, so DeleteRole waits, and then finds the assignment.
//   - SetAttributes, SaveSubject and DeleteSubject hold the subject's row, which they make if need be.
//   - AssignRole and AddMember hold their row even if it was there, so whoever removes it waits for all of their transaction.
//   - A DELETE that waited for a row does not see those that were added beside it, so it is run again. If a write has
//     several, they are all run again: another transaction may have committed between two of them.
//
// The service's snapshot may be old. MySQL's locking reads see past it. PostgreSQL fails a lock on a row that has
// changed since, but cannot see newer rows at all, so a write that deletes "all of" something is refused there.

// ownTx is a transaction that the store began.
type ownTx struct {
	*sql.Tx
	// failed is the first error from the database. It may have ended the transaction, as a deadlock does in
	// MySQL, and then each further statement would commit by itself.
	failed       error
	holdsCommits bool
}

// Transact implements [usher.Transactor]. After a deadlock or a busy database it calls fn again, until ctx ends.
func (s Store) Transact(ctx context.Context, fn func(tx usher.Adapter) error) error {
	return s.write(ctx, func(tx Store) error { return fn(&tx) })
}

// write runs fn in the store's transaction, or else in a new one.
func (s Store) write(ctx context.Context, fn func(tx Store) error) error {
	switch {
	case s.readOnly:
		return usher.ErrReadOnly
	case s.tx == nil:
		return s.writeOwn(ctx, fn)
	case s.dialect != Postgres:
		if err := s.lock(ctx); err != nil {
			return err
		}
	}
	return fn(s)
}

// writeDefinitions is write for roles and policies, which depend on each other in more ways than row locks cover.
func (s Store) writeDefinitions(ctx context.Context, fn func(tx Store) error) error {
	return s.write(ctx, func(tx Store) error {
		if s.dialect == Postgres {
			if err := tx.lock(ctx); err != nil {
				return err
			}
		}
		return fn(tx)
	})
}

// lock gives the service's transaction the lock that the store's own begin with.
func (s Store) lock(ctx context.Context) (err error) {
	if s.joined() {
		_, err = s.exec(ctx, s.sql.lock)
	}
	return err
}

func (s Store) joined() bool { return s.tx != nil && s.own == nil }

// holdCommits keeps a Batch that reads a subject and then saves it from undoing a revoke made in between.
func (s Store) holdCommits(ctx context.Context) (err error) {
	if s.own != nil && s.dialect == Postgres && !s.own.holdsCommits {
		_, err = s.exec(ctx, s.sql.holdCommits)
		s.own.holdsCommits = true
	}
	return err
}

// seesAllRows refuses a snapshot that hides rows from a DELETE.
func (s Store) seesAllRows(ctx context.Context) error {
	if !s.joined() || s.dialect != Postgres {
		return nil
	}
	level, err := query(ctx, s, column[string], `SELECT current_setting('transaction_isolation')`)
	if err == nil && level[0] != "read committed" && level[0] != "read uncommitted" {
		err = fmt.Errorf("at %s, PostgreSQL hides the rows that were added since the transaction began, so they would stay; "+
			"use read committed, or write outside the transaction: %w", level[0], errors.ErrUnsupported)
	}
	return err
}

func (s Store) writeOwn(ctx context.Context, fn func(tx Store) error) error {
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
		tx := Store{s.shared, sqlConn{sqlTx}, &ownTx{Tx: sqlTx}}
		if _, err := tx.exec(ctx, s.sql.begin); err != nil {
			return err
		}
		if own = fn(tx); own != nil || tx.own.failed != nil {
			return tx.own.failed
		}
		if s.sql.end != "" {
			if _, err := tx.exec(ctx, s.sql.end); err != nil {
				return err
			}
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

// inTx runs one statement of a transaction.
func (s Store) inTx(statement func() error) error {
	if s.own == nil {
		return statement() // Admin makes no further call after an error
	}
	if s.own.failed == nil {
		s.own.failed = statement()
	}
	return s.own.failed
}

// exec runs a statement in the transaction, and returns the number of rows that it affected.
func (s Store) exec(ctx context.Context, query string, args ...any) (affected int64, err error) {
	err = s.inTx(func() error {
		affected, err = s.tx.exec(ctx, query, args)
		return s.withGrant(withRemedy(err))
	})
	return affected, err
}
