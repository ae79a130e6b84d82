package usher

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/usher-authz/usher/internal/memstore"
	"github.com/usher-authz/usher/internal/tree"
)

// MemoryAdapter keeps roles, policies and subjects in the process: for tests, and for services that load them
// from files at start-up. It is an [Adapter], a [Transactor], a [SubjectLister] and [Versioned].
type MemoryAdapter struct {
	db memstore.DB[Event]
	// A row never changes once it is stored, so it can be copied outside the lock.
	policies memstore.Table[Policy]
	roles    memstore.Table[Role]
	subjects memstore.Table[subjectRow]
}

// NewMemoryAdapter returns an empty store.
func NewMemoryAdapter() *MemoryAdapter { return new(MemoryAdapter) }

func deleteRow[V any](table *memstore.Table[V], id string) error {
	if table.Get(id) == nil {
		return ErrNotFound
	}
	table.Put(id, nil)
	return nil
}

// ListPolicies implements [Adapter].
func (m *MemoryAdapter) ListPolicies(ctx context.Context) ([]Policy, error) {
	var rows []*Policy
	if err := m.db.Read(ctx, func() { rows = m.policies.Rows() }); err != nil {
		return nil, err
	}
	return cloneSorted(rows, Policy.clone), nil
}

// ListRoles implements [Adapter].
func (m *MemoryAdapter) ListRoles(ctx context.Context) ([]Role, error) {
	var rows []*Role
	if err := m.db.Read(ctx, func() { rows = m.roles.Rows() }); err != nil {
		return nil, err
	}
	return cloneSorted(rows, Role.clone), nil
}

// SavePolicy implements [Adapter].
func (m *MemoryAdapter) SavePolicy(ctx context.Context, policy Policy) error {
	policy = policy.clone()
	return m.db.Write(ctx, Event{Kind: EventPolicies}, func() error { m.policies.Put(policy.ID, &policy); return nil })
}

// DeletePolicy implements [Adapter].
func (m *MemoryAdapter) DeletePolicy(ctx context.Context, id string) error {
	return m.db.Write(ctx, Event{Kind: EventPolicies}, func() error { return deleteRow(&m.policies, id) })
}

// SaveRole implements [Adapter].
func (m *MemoryAdapter) SaveRole(ctx context.Context, role Role) error {
	role = role.clone()
	return m.db.Write(ctx, Event{Kind: EventRoles}, func() error { m.roles.Put(role.ID, &role); return nil })
}

// DeleteRole implements [Adapter].
func (m *MemoryAdapter) DeleteRole(ctx context.Context, id string) error {
	isRole := func(parent string) bool { return parent == id }
	return m.db.Write(ctx, Event{Kind: EventRoles}, func() error {
		if err := deleteRow(&m.roles, id); err != nil {
			return err
		}
		for _, row := range m.roles.Rows() {
			if slices.ContainsFunc(row.Inherits, isRole) {
				heir := *row
				heir.Inherits = without(heir.Inherits, isRole)
				m.roles.Put(heir.ID, &heir)
			}
		}
		m.revokeFromEveryone(id)
		return nil
	})
}

func without[T any](list []T, drop func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(list), drop)
}

// Transact implements [Transactor]. Other writes wait until it has returned.
func (m *MemoryAdapter) Transact(ctx context.Context, fn func(tx Adapter) error) error {
	tx := &MemoryAdapter{policies: m.policies.Begin(), roles: m.roles.Begin(), subjects: m.subjects.Begin()}
	return m.db.Transact(ctx, &tx.db, Event{Kind: EventAll}, func() error { return fn(tx) }, func() {
		tx.policies.Commit()
		tx.roles.Commit()
		tx.subjects.Commit()
	})
}

// InTransaction implements [Joinable], for the adapter that Transact passes on.
func (m *MemoryAdapter) InTransaction(context.Context) bool { return m.db.InTransaction() }

// Revision implements [Versioned].
func (m *MemoryAdapter) Revision(ctx context.Context) (now Revision, err error) {
	err = m.db.Read(ctx, func() { now = Revision(m.db.Revision()) })
	return now, err
}

// Changes implements [Versioned]. It remembers at least the last 10,000.
func (m *MemoryAdapter) Changes(ctx context.Context, since Revision) (events []Event, now Revision, err error) {
	err = m.db.Read(ctx, func() { events, now = m.db.Since(uint64(since), Event{Kind: EventAll}), Revision(m.db.Revision()) })
	return events, now, err
}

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
	if err := m.db.Read(ctx, func() { row = m.subjectRow(id) }); err != nil {
		return Subject{}, err
	}
	return row.subject(), nil
}

// ListSubjects implements [SubjectLister]. It yields the subjects as they were when the loop began, by ID.
func (m *MemoryAdapter) ListSubjects(ctx context.Context) iter.Seq2[Subject, error] {
	return func(yield func(Subject, error) bool) {
		var rows []*subjectRow
		err := m.db.Read(ctx, func() { rows = m.subjects.Rows() })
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
	return m.db.Write(ctx, subjectEvent(id), func() error {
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
			m.db.Log(subjectEvent(old.subjectID))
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
	return m.db.Write(ctx, subjectEvent(id), func() error { return deleteRow(&m.subjects, id) })
}
