package usher

import (
	"context"
	"iter"
	"slices"

	"github.com/usher-authz/usher/internal/memstore"
)

// MemoryAdapter keeps roles, policies and subjects in the process: for tests, and for services that load them
// from files at start-up. It is an [Adapter], a [Transactor], a [SubjectLister], a [Snapshotter], a
// [RoleGetter], a [GroupStore], an [AssignmentStore] and [Versioned].
type MemoryAdapter struct {
	db memstore.DB[Event]
	// A row never changes once it is stored, so it can be copied outside the lock.
	policies memstore.Table[Policy]
	roles    memstore.Table[Role]
	subjects memstore.Table[subjectRow]
	indexes  memoryIndexes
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
	m = m.seenFrom(ctx)
	var rows []*Policy
	if err := m.db.Read(ctx, func() { rows = m.policies.Rows() }); err != nil {
		return nil, err
	}
	return cloneSorted(rows, Policy.clone), nil
}

// ListRoles implements [Adapter].
func (m *MemoryAdapter) ListRoles(ctx context.Context) ([]Role, error) {
	m = m.seenFrom(ctx)
	var rows []*Role
	if err := m.db.Read(ctx, func() { rows = m.roles.Rows() }); err != nil {
		return nil, err
	}
	return cloneSorted(rows, Role.clone), nil
}

// GetRoles implements [RoleGetter].
func (m *MemoryAdapter) GetRoles(ctx context.Context, ids []string) ([]Role, error) {
	m = m.seenFrom(ctx)
	var rows []*Role
	err := m.db.Read(ctx, func() {
		for _, id := range slices.Compact(slices.Sorted(slices.Values(ids))) {
			if row := m.roles.Get(id); row != nil {
				rows = append(rows, row)
			}
		}
	})
	if err != nil {
		return nil, err
	}
	return cloneSorted(rows, Role.clone), nil
}

// SavePolicy implements [Adapter].
func (m *MemoryAdapter) SavePolicy(ctx context.Context, policy Policy) error {
	policy = policy.clone()
	return m.db.Write(ctx, func() error { m.policies.Put(policy.ID, &policy); return nil }, Event{Kind: EventPolicies})
}

// DeletePolicy implements [Adapter].
func (m *MemoryAdapter) DeletePolicy(ctx context.Context, id string) error {
	return m.db.Write(ctx, func() error { return deleteRow(&m.policies, id) }, Event{Kind: EventPolicies})
}

// SaveRole implements [Adapter].
func (m *MemoryAdapter) SaveRole(ctx context.Context, role Role) error {
	role = role.clone()
	return m.db.Write(ctx, func() error { m.roles.Put(role.ID, &role); return nil }, roleEvent(role.ID))
}

// DeleteRole implements [Adapter].
func (m *MemoryAdapter) DeleteRole(ctx context.Context, id string) error {
	isRole := func(parent string) bool { return parent == id }
	return m.db.Write(ctx, func() error {
		if err := deleteRow(&m.roles, id); err != nil {
			return err
		}
		for _, row := range m.roles.Rows() {
			if slices.ContainsFunc(row.Inherits, isRole) {
				heir := *row
				heir.Inherits = without(heir.Inherits, isRole)
				m.roles.Put(heir.ID, &heir)
				m.db.Log(roleEvent(heir.ID))
			}
		}
		m.revokeEach(slices.Collect(m.indexes.holdingsIn(ScopeRange{Prefix: true}, id, Holding{})))
		return nil
	}, roleEvent(id))
}

func without[T any](list []T, drop func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(list), drop)
}

// Transact implements [Transactor]. Other writes wait until it has returned.
func (m *MemoryAdapter) Transact(ctx context.Context, fn func(tx Adapter) error) error {
	tx := &MemoryAdapter{policies: m.policies.Begin(), roles: m.roles.Begin(), subjects: m.subjects.Begin()}
	return m.db.Transact(ctx, &tx.db, Event{Kind: EventAll}, func() error {
		tx.indexes = m.indexes // only now, when no other write can change them
		return fn(tx)
	}, func() {
		m.indexes = tx.indexes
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

// listed yields a list that take has made while nothing was written, and that no later write changes.
func listed[T any](ctx context.Context, m *MemoryAdapter, take func(*MemoryAdapter) iter.Seq[T]) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		var list iter.Seq[T]
		source := m.seenFrom(ctx)
		err := source.db.Read(ctx, func() { list = take(source) })
		if err == nil {
			for item := range list {
				if !yield(item, nil) {
					return
				} else if err = ctx.Err(); err != nil {
					break
				}
			}
		}
		if err != nil {
			var none T
			yield(none, err)
		}
	}
}
