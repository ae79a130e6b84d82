package usher

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/usher-authz/usher/internal/tree"
)

// subjectRow is a subject in a MemoryAdapter. Its assignments are a tree, so that adding one does not copy the rest.
type subjectRow struct {
	subjectID   string
	attributes  Attributes
	assignments tree.Set[numbered]
	made        int // assignments so far
}

// numbered is an assignment with its place in the order in which they were made.
type numbered struct {
	Assignment
	number int
}

func (n numbered) Compare(other numbered) int {
	return compareAssignments(n.Assignment, other.Assignment)
}

func (s *subjectRow) id() string { return s.subjectID }

func (s *subjectRow) assign(assignments ...Assignment) {
	for _, a := range assignments {
		s.assignments, s.made = s.assignments.With(numbered{a.clone(), s.made}), s.made+1
	}
}

func (s *subjectRow) revoke(a Assignment) (found bool) {
	s.assignments, found = s.assignments.Without(numbered{Assignment: a})
	return found
}

// subject returns a copy.
func (s *subjectRow) subject() Subject {
	list := make([]numbered, 0, 4)
	for a := range s.assignments.All {
		list = append(list, a)
	}
	slices.SortFunc(list, func(a, b numbered) int { return cmp.Compare(a.number, b.number) })
	subject := Subject{ID: s.subjectID, Assignments: slices.Grow([]Assignment(nil), len(list)), Attributes: s.attributes.clone(dropNil)}
	for _, a := range list {
		subject.Assignments = append(subject.Assignments, a.Assignment)
	}
	return subject
}

// subjectRow returns a row to change and put back.
func (m *MemoryAdapter) subjectRow(id string) subjectRow {
	if row := m.subjects.Get(id); row != nil {
		return *row
	}
	return subjectRow{subjectID: id}
}

// GetSubject implements [Adapter].
func (m *MemoryAdapter) GetSubject(ctx context.Context, id string) (Subject, error) {
	var row subjectRow
	if err := m.read(ctx, func() { row = m.subjectRow(id) }); err != nil {
		return Subject{}, err
	}
	return row.subject(), nil
}

// ListSubjects implements [SubjectLister]. It yields the subjects as they were when the loop began, by ID.
func (m *MemoryAdapter) ListSubjects(ctx context.Context) iter.Seq2[Subject, error] {
	return func(yield func(Subject, error) bool) {
		var rows []*subjectRow
		err := m.read(ctx, func() { rows = m.subjects.Rows() })
		sortByID(rows)
		for ; err == nil && len(rows) > 0; rows, err = rows[1:], ctx.Err() {
			if !yield(rows[0].subject(), nil) {
				return
			}
		}
		if err != nil {
			yield(Subject{}, err)
		}
	}
}

func (m *MemoryAdapter) editSubject(ctx context.Context, id string, edit func(*subjectRow) error) error {
	return m.write(ctx, subjectEvent(id), func() error {
		row := m.subjectRow(id)
		err := edit(&row)
		if err == nil {
			m.subjects.Put(id, &row)
		}
		return err
	})
}

func (m *MemoryAdapter) rolesExist(assignments ...Assignment) error {
	for _, a := range assignments {
		if m.roles.Get(a.Role) == nil {
			return fmt.Errorf("role %q %w", a.Role, ErrNotFound)
		}
	}
	return nil
}

// AssignRole implements [Adapter].
func (m *MemoryAdapter) AssignRole(ctx context.Context, subjectID string, assignment Assignment) error {
	return m.editSubject(ctx, subjectID, func(row *subjectRow) error {
		row.assign(assignment)
		return m.rolesExist(assignment)
	})
}

// RevokeRole implements [Adapter].
func (m *MemoryAdapter) RevokeRole(ctx context.Context, subjectID string, assignment Assignment) error {
	return m.editSubject(ctx, subjectID, func(row *subjectRow) error {
		if !row.revoke(assignment) {
			return fmt.Errorf("assignment %w", ErrNotFound)
		}
		return nil
	})
}

func (m *MemoryAdapter) revokeFromEveryone(role string) {
	for _, old := range m.subjects.Rows() {
		rest := old.assignments
		for a := range old.assignments.All {
			if a.Role == role {
				rest, _ = rest.Without(a)
			}
		}
		if rest != old.assignments {
			m.subjects.Put(old.subjectID, &subjectRow{old.subjectID, old.attributes, rest, old.made})
			m.log.add(subjectEvent(old.subjectID))
		}
	}
}

// SetAttributes implements [Adapter].
func (m *MemoryAdapter) SetAttributes(ctx context.Context, subjectID string, attributes Attributes) error {
	return m.editSubject(ctx, subjectID, func(row *subjectRow) (err error) {
		row.attributes, err = row.attributes.Merge(attributes)
		return err
	})
}

// SaveSubject implements [Adapter].
func (m *MemoryAdapter) SaveSubject(ctx context.Context, subject Subject) error {
	saved := subjectRow{subjectID: subject.ID, attributes: subject.Attributes.clone(dropNil)}
	saved.assign(subject.Assignments...)
	return m.editSubject(ctx, subject.ID, func(row *subjectRow) error {
		*row = saved
		return m.rolesExist(subject.Assignments...)
	})
}

// DeleteSubject implements [Adapter].
func (m *MemoryAdapter) DeleteSubject(ctx context.Context, id string) error {
	return m.write(ctx, subjectEvent(id), func() error { return deleteRow(&m.subjects, id) })
}
