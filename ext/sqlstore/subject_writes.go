package sqlstore

import (
	"context"
	"errors"
	"fmt"

	"github.com/usher-authz/usher"
)

// write.go says which locks these take, and why.

// rolesExist also keeps the roles from being deleted until the transaction ends.
func (s Store) rolesExist(ctx context.Context, ids ...string) error {
	hasRole := s.sql.hasRole
	if s.joined() {
		hasRole += dialects[s.dialect].holding
	}
	for _, id := range ids {
		if found, err := query(ctx, s, column[int], hasRole, id); err != nil {
			return err
		} else if len(found) == 0 {
			return noRole(id)
		}
	}
	return nil
}

// lockSubject returns 1 if it had to make the subject's row, and else 0.
func (s Store) lockSubject(ctx context.Context, id string) (made int64, err error) {
	if s.dialect != Postgres {
		return 0, nil
	}
	return s.exec(ctx, s.sql.lockSubject, id)
}

func (s Store) revokeAll(ctx context.Context, subjectID string) (total int64, err error) {
	for {
		revoked, err := s.exec(ctx, s.sql.revokeAll, subjectID)
		if total += revoked; err != nil || revoked == 0 || s.dialect != Postgres {
			return total, err
		}
	}
}

// assign returns ErrNotFound if a statement that reads the role has found none.
func (s Store) assign(ctx context.Context, statement, subjectID string, assignments ...usher.Assignment) error {
	for _, a := range assignments {
		var until *string
		if !a.Until.IsZero() {
			until = new(a.Until.UTC().Format(dialects[s.dialect].untilLayout))
		}
		// The databases keep microseconds.
		if n, err := s.exec(ctx, statement, subjectID, a.Role, a.Scope, until, a.Until.Nanosecond()%1000); err != nil {
			return err
		} else if n == 0 && statement == s.sql.assignJoined {
			return noRole(a.Role)
		}
	}
	return nil
}

func noRole(id string) error { return fmt.Errorf("role %q %w", id, usher.ErrNotFound) }

// keep gives a subject in PostgreSQL the row that a joined AssignRole leaves out, so that it exists without assignments.
func (s Store) keep(ctx context.Context, statement, id string) (err error) {
	if s.dialect == Postgres {
		_, err = s.exec(ctx, statement, id)
	}
	return err
}

func (s Store) putAttributes(ctx context.Context, subjectID string, old, changes usher.Attributes) error {
	merged, err := old.Merge(changes)
	text := "{}"
	if err == nil && len(merged) > 0 {
		text, err = toJSON(merged)
	}
	if err == nil {
		_, err = s.exec(ctx, s.sql.saveSubject, subjectID, text)
	}
	return err
}

// AssignRole implements [usher.Adapter].
func (s Store) AssignRole(ctx context.Context, subjectID string, assignment usher.Assignment) error {
	return s.write(ctx, func(tx Store) error {
		if tx.joined() && s.dialect == Postgres { // one statement and one row, on which no two writers can conflict
			return tx.assign(ctx, s.sql.assignJoined, subjectID, assignment)
		}
		if err := tx.rolesExist(ctx, assignment.Role); err != nil {
			return err
		}
		if _, err := tx.exec(ctx, s.sql.addSubject, subjectID); err != nil {
			return err
		}
		return tx.assign(ctx, s.sql.assign, subjectID, assignment)
	})
}

// RevokeRole implements [usher.Adapter].
func (s Store) RevokeRole(ctx context.Context, subjectID string, assignment usher.Assignment) error {
	key := []any{subjectID, assignment.Role, assignment.Scope}
	return s.write(ctx, func(tx Store) error {
		for range 10 {
			if revoked, err := tx.exec(ctx, s.sql.revoke, key...); err != nil {
				return err
			} else if revoked > 0 {
				return tx.keep(ctx, s.sql.addSubject, subjectID)
			}
			if missed, err := tx.missedAssignment(ctx, key); err != nil {
				return err
			} else if !missed {
				return fmt.Errorf("assignment %w", usher.ErrNotFound)
			}
		}
		return errors.New("the assignment is there, but a DELETE does not remove it")
	})
}

// missedAssignment reports whether PostgreSQL has an assignment that a DELETE did not see: one that SaveSubject has
// just replaced, or that is newer than the snapshot. A caller would take ErrNotFound to mean that it is gone.
func (s Store) missedAssignment(ctx context.Context, key []any) (bool, error) {
	switch {
	case s.dialect != Postgres:
		return false, nil
	case !s.joined():
		found, err := query(ctx, s, column[int], s.sql.hasAssignment, key...)
		return len(found) > 0, err
	}
	// Only the primary key sees past an old snapshot, and then fails the transaction. The row that is tried has ended.
	added, err := s.exec(ctx, s.sql.tryAssignment, key...)
	if err == nil && added > 0 {
		_, err = s.exec(ctx, s.sql.revoke, key...)
	}
	return added == 0, err
}

// SetAttributes implements [usher.Adapter].
func (s Store) SetAttributes(ctx context.Context, subjectID string, attributes usher.Attributes) error {
	return s.write(ctx, func(tx Store) error {
		made, err := tx.lockSubject(ctx, subjectID)
		var stored [][]byte
		if err == nil && made == 0 {
			stored, err = query(ctx, tx, column[[]byte], s.sql.attributes, subjectID)
		}
		if err != nil {
			return err
		}
		var old usher.Attributes
		if len(stored) > 0 {
			if err := old.UnmarshalJSON(stored[0]); err != nil {
				return fmt.Errorf("stored subject %q: %w", subjectID, err)
			}
		}
		return tx.putAttributes(ctx, subjectID, old, attributes)
	})
}

// SaveSubject implements [usher.Adapter].
func (s Store) SaveSubject(ctx context.Context, subject usher.Subject) error {
	if err := s.seesAllRows(ctx); err != nil {
		return err
	}
	return s.write(ctx, func(tx Store) error {
		for _, a := range subject.Assignments {
			if err := tx.rolesExist(ctx, a.Role); err != nil {
				return err
			}
		}
		if err := tx.putAttributes(ctx, subject.ID, nil, subject.Attributes); err != nil {
			return err
		}
		if _, err := tx.revokeAll(ctx, subject.ID); err != nil {
			return err
		}
		return tx.assign(ctx, s.sql.assign, subject.ID, subject.Assignments...)
	})
}

// DeleteSubject implements [usher.Adapter].
func (s Store) DeleteSubject(ctx context.Context, id string) error {
	if err := s.seesAllRows(ctx); err != nil {
		return err
	}
	return s.write(ctx, func(tx Store) error {
		made, err := tx.lockSubject(ctx, id)
		if err != nil {
			return err
		}
		revoked, err := tx.revokeAll(ctx, id)
		if err != nil {
			return err
		}
		removed, err := tx.exec(ctx, s.sql.deleteSubject, id)
		if err == nil && revoked+removed == made {
			return fmt.Errorf("subject %w", usher.ErrNotFound)
		}
		return err
	})
}
