package sqlstore

import (
	"context"
	"errors"
	"fmt"

	"github.com/usher-authz/usher"
)

// A caller takes a removal that has returned to mean that the rows are gone. In PostgreSQL one DELETE does not show
// that; write.go says why.

// maxMisses is how often a DELETE may pass over a row that is there.
const maxMisses = 10

// removeOne removes an assignment or a membership, or returns ErrNotFound.
func (s Store) removeOne(ctx context.Context, q rowQueries, subjectID string, rest ...any) error {
	key := append([]any{subjectID}, rest...)
	return s.write(ctx, func(tx Store) error {
		for range maxMisses {
			if removed, err := tx.exec(ctx, q.remove, key...); err != nil {
				return err
			} else if removed > 0 {
				return tx.keep(ctx, s.sql.addSubject, subjectID)
			}
			if missed, err := tx.missed(ctx, q, key); err != nil {
				return err
			} else if !missed {
				return fmt.Errorf("%s %w", q.noun, usher.ErrNotFound)
			}
		}
		return fmt.Errorf("the %s is there, but a DELETE does not remove it", q.noun)
	})
}

// missed reports whether PostgreSQL has a row that a DELETE did not see: one that SaveSubject has just replaced, or
// that is newer than the snapshot.
func (s Store) missed(ctx context.Context, q rowQueries, key []any) (bool, error) {
	switch {
	case s.dialect != Postgres:
		return false, nil
	case !s.joined():
		found, err := query(ctx, s, column[int], q.has, key...)
		return len(found) > 0, err
	}
	// Only the primary key sees past an old snapshot, and then fails the transaction.
	added, err := s.exec(ctx, q.try, key...)
	if err == nil && added > 0 {
		// The row must go even if ctx has just ended: a service that commits all the same would have added a member.
		_, err = s.exec(context.WithoutCancel(ctx), q.remove, key...)
	}
	return added == 0, err
}

// sweep calls remove, in PostgreSQL until that finds nothing, and returns the number of rows. If others may replace
// those rows meanwhile, left is a query that finds them.
func (s Store) sweep(ctx context.Context, remove func() (int64, error), left string, args ...any) (total int64, err error) {
	for misses := 0; misses < maxMisses; {
		removed, err := remove()
		if total += removed; err != nil || s.dialect != Postgres || removed == 0 && left == "" {
			return total, err
		}
		if removed == 0 {
			if found, err := query(ctx, s, column[int], left, args...); err != nil || len(found) == 0 {
				return total, err
			}
			misses++
		}
	}
	return total, errors.New("rows are left, but a DELETE does not remove them")
}

// rowSet is some rows of the assignments or the members.
type rowSet struct {
	table, subject string // the latter is the column with the subject that a row belongs to
	columns, where string
	args           []any
}

// take deletes the rows and returns them. Their subjects stay stored.
func take[T any](ctx context.Context, s Store, fields func(*T) []any, set rowSet) ([]T, error) {
	remove := "DELETE FROM " + set.table + " WHERE " + set.where
	switch s.dialect {
	case SQLite:
		return query(ctx, s, fields, s.sql.format(`%s RETURNING %s`, remove, set.columns), set.args...)
	case Postgres:
		return query(ctx, s, fields, s.sql.format(`WITH gone AS (%s RETURNING %s), kept AS (
				INSERT INTO usher_subjects (id) SELECT DISTINCT %s FROM gone
				WHERE NOT EXISTS (SELECT FROM usher_subjects WHERE id = %[3]s) ORDER BY 1 ON CONFLICT DO NOTHING)
			SELECT * FROM gone`, remove, set.columns, set.subject), set.args...)
	}
	// MySQL has no RETURNING. But nobody else can commit now, so both statements find the same rows.
	found, err := query(ctx, s, fields, s.sql.format(`SELECT %s FROM %s WHERE %s FOR UPDATE`, set.columns, set.table, set.where), set.args...)
	if err == nil && len(found) > 0 {
		_, err = s.exec(ctx, s.sql.format("%s", remove), set.args...)
	}
	return found, err
}
