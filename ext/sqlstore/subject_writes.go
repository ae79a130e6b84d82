package sqlstore

import (
	"context"
	"fmt"
	"strings"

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

// strip removes a subject's assignments and takes it out of its groups, and returns the number of rows.
func (s Store) strip(ctx context.Context, id string) (int64, error) {
	revoked, err := s.exec(ctx, s.sql.revokeAll, id)
	if err != nil {
		return 0, err
	}
	left, err := s.leaveAll(ctx, id)
	return revoked + left, err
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

// keep gives a subject in PostgreSQL the row that a joined AssignRole or AddMember leaves out, so that it outlives theirs.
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
	return s.removeOne(ctx, s.sql.assignment, subjectID, assignment.Role, assignment.Scope)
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
		if _, err := tx.sweep(ctx, func() (int64, error) { return tx.strip(ctx, subject.ID) }, ""); err != nil {
			return err
		}
		for _, group := range subject.Groups {
			if _, err := tx.exec(ctx, s.sql.addMember, subject.ID, group); err != nil {
				return err
			}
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
		var stripped int64
		if strings.HasPrefix(id, groupPrefix) {
			stripped, err = tx.disband(ctx, id)
		} else {
			stripped, err = tx.sweep(ctx, func() (int64, error) { return tx.strip(ctx, id) }, "")
		}
		if err != nil {
			return err
		}
		removed, err := tx.exec(ctx, s.sql.deleteSubject, id)
		if err == nil && stripped+removed == made {
			return fmt.Errorf("subject %w", usher.ErrNotFound)
		}
		return err
	})
}
