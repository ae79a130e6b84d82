package usher

import (
	"context"
	"sync/atomic"
)

// memorySnapshotKey finds one adapter's snapshot in a context. Its value points to nil once the snapshot is over.
type memorySnapshotKey struct{ of *MemoryAdapter }

// Snapshot implements [Snapshotter].
func (m *MemoryAdapter) Snapshot(ctx context.Context, fn func(ctx context.Context) error) error {
	var policies []*Policy
	var roles []*Role
	var subjects []*subjectRow
	source, frozen := m.seenFrom(ctx), new(MemoryAdapter)
	if err := source.db.Read(ctx, func() {
		policies, roles, subjects, frozen.indexes = source.policies.Rows(), source.roles.Rows(), source.subjects.Rows(), source.indexes
	}); err != nil {
		return err
	}
	for _, row := range policies {
		frozen.policies.Put(row.ID, row)
	}
	for _, row := range roles {
		frozen.roles.Put(row.ID, row)
	}
	for _, row := range subjects {
		frozen.subjects.Put(row.subjectID, row)
	}
	var held atomic.Pointer[MemoryAdapter]
	held.Store(frozen)
	defer held.Store(nil)
	return fn(context.WithValue(ctx, memorySnapshotKey{m}, &held))
}

// seenFrom returns the store to read: the snapshot of m that ctx carries, or else m.
func (m *MemoryAdapter) seenFrom(ctx context.Context) *MemoryAdapter {
	if held, ok := ctx.Value(memorySnapshotKey{m}).(*atomic.Pointer[MemoryAdapter]); ok {
		if frozen := held.Load(); frozen != nil {
			return frozen
		}
	}
	return m
}
