package usher

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/usher-authz/usher/internal/overlay"
)

// MemoryAdapter keeps roles, policies and subjects in the process: for tests, and for services that load them
// from files at start-up. It is an [Adapter], a [Transactor], a [SubjectLister] and [Versioned].
type MemoryAdapter struct {
	// One write or transaction runs at a time. Reads wait only for mu, never for a transaction.
	writer semaphore
	mu     sync.RWMutex
	isTx   bool
	ended  bool // it is a transaction that is over

	// A row never changes once it is stored, so it can be copied outside the lock.
	policies overlay.Map[Policy]
	roles    overlay.Map[Role]
	subjects overlay.Map[subjectRow]
	log      changeLog
}

// NewMemoryAdapter returns an empty store.
func NewMemoryAdapter() *MemoryAdapter { return new(MemoryAdapter) }

var errTransactionOver = errors.New("the transaction is over")

func (m *MemoryAdapter) read(ctx context.Context, read func()) error {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if m.ended {
		return errTransactionOver
	}
	read()
	return ctx.Err()
}

func (m *MemoryAdapter) write(ctx context.Context, event Event, write func() error) error {
	if err := m.writer.acquire(ctx); err != nil {
		return err
	}
	defer m.writer.release()
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ended {
		return errTransactionOver
	}
	err := write()
	if err == nil {
		m.log.add(event)
	}
	return err
}

func deleteRow[V any](table *overlay.Map[V], id string) error {
	if table.Get(id) == nil {
		return ErrNotFound
	}
	table.Put(id, nil)
	return nil
}

// ListPolicies implements [Adapter].
func (m *MemoryAdapter) ListPolicies(ctx context.Context) ([]Policy, error) {
	var rows []*Policy
	if err := m.read(ctx, func() { rows = m.policies.Rows() }); err != nil {
		return nil, err
	}
	return cloneSorted(rows, Policy.clone), nil
}

// ListRoles implements [Adapter].
func (m *MemoryAdapter) ListRoles(ctx context.Context) ([]Role, error) {
	var rows []*Role
	if err := m.read(ctx, func() { rows = m.roles.Rows() }); err != nil {
		return nil, err
	}
	return cloneSorted(rows, Role.clone), nil
}

// SavePolicy implements [Adapter].
func (m *MemoryAdapter) SavePolicy(ctx context.Context, policy Policy) error {
	policy = policy.clone()
	return m.write(ctx, Event{Kind: EventPolicies}, func() error { m.policies.Put(policy.ID, &policy); return nil })
}

// DeletePolicy implements [Adapter].
func (m *MemoryAdapter) DeletePolicy(ctx context.Context, id string) error {
	return m.write(ctx, Event{Kind: EventPolicies}, func() error { return deleteRow(&m.policies, id) })
}

// SaveRole implements [Adapter].
func (m *MemoryAdapter) SaveRole(ctx context.Context, role Role) error {
	role = role.clone()
	return m.write(ctx, Event{Kind: EventRoles}, func() error { m.roles.Put(role.ID, &role); return nil })
}

// DeleteRole implements [Adapter].
func (m *MemoryAdapter) DeleteRole(ctx context.Context, id string) error {
	isRole := func(parent string) bool { return parent == id }
	return m.write(ctx, Event{Kind: EventRoles}, func() error {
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
	if err := m.writer.acquire(ctx); err != nil {
		return err
	}
	defer m.writer.release()
	tx := &MemoryAdapter{isTx: true, policies: m.policies.Begin(), roles: m.roles.Begin(), subjects: m.subjects.Begin()}
	err := func() error {
		defer func() {
			tx.mu.Lock()
			defer tx.mu.Unlock()
			tx.ended = true
		}()
		return fn(tx)
	}()
	if err != nil {
		return err
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ended {
		return errTransactionOver
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	tx.policies.Commit()
	tx.roles.Commit()
	tx.subjects.Commit()
	m.log.add(tx.log.since(0)...)
	return nil
}

// InTransaction implements [Joinable], for the adapter that Transact passes on.
func (m *MemoryAdapter) InTransaction(context.Context) bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.isTx && !m.ended
}

// Revision implements [Versioned].
func (m *MemoryAdapter) Revision(ctx context.Context) (now Revision, err error) {
	err = m.read(ctx, func() { now = m.log.revision })
	return now, err
}

// Changes implements [Versioned]. It remembers at least the last 10,000.
func (m *MemoryAdapter) Changes(ctx context.Context, since Revision) (events []Event, now Revision, err error) {
	err = m.read(ctx, func() { events, now = m.log.since(since), m.log.revision })
	return events, now, err
}

// changeLog has one event for each of the latest revisions.
type changeLog struct {
	revision Revision
	events   []Event
}

const keptChanges = 10_000

func (l *changeLog) add(events ...Event) {
	l.revision, l.events = l.revision+Revision(len(events)), append(l.events, events...)
	if len(l.events) > 2*keptChanges {
		l.events = slices.Clone(l.events[len(l.events)-keptChanges:])
	}
}

func (l *changeLog) since(revision Revision) []Event {
	if revision > l.revision || l.revision-revision > Revision(len(l.events)) {
		return []Event{{Kind: EventAll}}
	}
	return cloneList(l.events[len(l.events)-int(l.revision-revision):])
}
