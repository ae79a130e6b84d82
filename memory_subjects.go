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
	groups      []string // sorted
	made        int      // assignments so far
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

// assign, revoke and empty change a row, and keep the indexes in step. So they come after all that can fail.

func (m *MemoryAdapter) assign(row *subjectRow, a Assignment) {
	a = a.clone()
	row.assignments, row.made = row.assignments.With(numbered{a, row.made}), row.made+1
	m.indexes.holdings = m.indexes.holdings.With(holdingOf(row.subjectID, a))
}

func (m *MemoryAdapter) revoke(row *subjectRow, a Assignment) (found bool) {
	row.assignments, found = row.assignments.Without(numbered{Assignment: a})
	m.indexes.holdings, _ = m.indexes.holdings.Without(holdingOf(row.subjectID, a))
	return found
}

func (m *MemoryAdapter) empty(row *subjectRow) {
	for a := range row.assignments.All {
		m.indexes.holdings, _ = m.indexes.holdings.Without(holdingOf(row.subjectID, a.Assignment))
	}
	for _, group := range row.groups {
		m.indexes.members, _ = m.indexes.members.Without(membership{group, row.subjectID})
	}
	*row = subjectRow{subjectID: row.subjectID}
}

// subject returns a copy.
func (s *subjectRow) subject() Subject {
	list := make([]numbered, 0, 4)
	for a := range s.assignments.All {
		list = append(list, a)
	}
	slices.SortFunc(list, func(a, b numbered) int { return cmp.Compare(a.number, b.number) })
	subject := Subject{ID: s.subjectID, Assignments: slices.Grow([]Assignment(nil), len(list)), Attributes: s.attributes.clone(dropNil)}
	subject.Groups = cloneList(s.groups)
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
	m = m.seenFrom(ctx)
	var row subjectRow
	if err := m.db.Read(ctx, func() { row = m.subjectRow(id) }); err != nil {
		return Subject{}, err
	}
	return row.subject(), nil
}

// ListSubjects implements [SubjectLister]. It yields the subjects as they were when the loop began, by ID.
func (m *MemoryAdapter) ListSubjects(ctx context.Context) iter.Seq2[Subject, error] {
	return listed(ctx, m, func(m *MemoryAdapter) iter.Seq[Subject] {
		rows := m.subjects.Rows()
		return func(yield func(Subject) bool) {
			for _, row := range sortByID(rows) {
				if !yield(row.subject()) {
					return
				}
			}
		}
	})
}

func (m *MemoryAdapter) editSubject(ctx context.Context, id string, edit func(*subjectRow) error) error {
	return m.db.Write(ctx, func() error {
		row := m.subjectRow(id)
		err := edit(&row)
		if err == nil {
			m.subjects.Put(id, &row)
		}
		return err
	}, subjectEvent(id))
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
		err := m.rolesExist(assignment)
		if err == nil {
			m.assign(row, assignment)
		}
		return err
	})
}

// RevokeRole implements [Adapter].
func (m *MemoryAdapter) RevokeRole(ctx context.Context, subjectID string, assignment Assignment) error {
	return m.editSubject(ctx, subjectID, func(row *subjectRow) error {
		if !m.revoke(row, assignment) {
			return fmt.Errorf("assignment %w", ErrNotFound)
		}
		return nil
	})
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
	attributes := subject.Attributes.clone(dropNil)
	return m.editSubject(ctx, subject.ID, func(row *subjectRow) error {
		if err := m.rolesExist(subject.Assignments...); err != nil {
			return err
		}
		m.empty(row)
		row.attributes, row.groups = attributes, slices.Compact(slices.Sorted(slices.Values(subject.Groups)))
		for _, a := range subject.Assignments {
			m.assign(row, a)
		}
		for _, group := range row.groups {
			m.indexes.members = m.indexes.members.With(membership{group, subject.ID})
		}
		return nil
	})
}

// DeleteSubject implements [Adapter].
func (m *MemoryAdapter) DeleteSubject(ctx context.Context, id string) error {
	return m.db.Write(ctx, func() error {
		members := slices.Collect(m.indexes.membersOf(id, ""))
		if m.subjects.Get(id) == nil && members == nil {
			return ErrNotFound
		}
		AboutToChange(ctx, members...)
		for _, member := range members {
			row := m.subjectRow(member)
			m.leave(&row, id)
			m.subjects.Put(member, &row)
			m.db.Log(subjectEvent(member))
		}
		row := m.subjectRow(id)
		m.empty(&row)
		m.subjects.Put(id, nil)
		return nil
	}, subjectEvent(id))
}
