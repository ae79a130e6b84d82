// Package memstore is what a store in memory needs besides its rows: locking, transactions and a log of changes.
package memstore

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/usher-authz/usher/internal/semaphore"
)

// DB guards its owner's tables, and logs an event of type E for each write. One write or transaction runs at a time,
// and reads never wait for a transaction. The zero DB is ready.
type DB[E any] struct {
	writer semaphore.Lock
	mu     sync.RWMutex
	isTx   bool
	ended  bool // it is a transaction that is over

	revision uint64
	events   []E // one for each of the latest revisions
}

// keptEvents is the least that the log remembers.
const keptEvents = 10_000

var errTransactionOver = errors.New("the transaction is over")

// Read runs read while nothing is written.
func (db *DB[E]) Read(ctx context.Context, read func()) error {
	db.mu.RLock()
	defer db.mu.RUnlock()
	if db.ended {
		return errTransactionOver
	}
	read()
	return ctx.Err()
}

// Write runs write by itself, and logs the events if it succeeds. If it fails it must have changed nothing.
func (db *DB[E]) Write(ctx context.Context, write func() error, events ...E) error {
	if err := db.writer.Acquire(ctx); err != nil {
		return err
	}
	defer db.writer.Release()
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.ended {
		return errTransactionOver
	}
	err := write()
	if err == nil {
		db.Log(events...)
	}
	return err
}

// Log adds further events. Call it inside Write.
func (db *DB[E]) Log(events ...E) {
	db.revision, db.events = db.revision+uint64(len(events)), append(db.events, events...)
	if len(db.events) > 2*keptEvents {
		db.events = slices.Clone(db.events[len(db.events)-keptEvents:])
	}
}

// Revision returns the number of events so far. Call it inside Read.
func (db *DB[E]) Revision() uint64 { return db.revision }

// Since returns the events after a revision, or just unknown if the log cannot tell. Call it inside Read.
func (db *DB[E]) Since(revision uint64, unknown E) []E {
	if revision > db.revision || db.revision-revision > uint64(len(db.events)) {
		return []E{unknown}
	}
	return append([]E(nil), db.events[len(db.events)-int(db.revision-revision):]...)
}

// Transact calls run, which writes through the new DB tx, and then, if all is well, commit, as one write. unknown is
// logged for a transaction with more events than a log keeps.
func (db *DB[E]) Transact(ctx context.Context, tx *DB[E], unknown E, run func() error, commit func()) error {
	if err := db.writer.Acquire(ctx); err != nil {
		return err
	}
	defer db.writer.Release()
	tx.isTx = true
	err := func() error {
		defer func() {
			tx.mu.Lock()
			defer tx.mu.Unlock()
			tx.ended = true
		}()
		return run()
	}()
	if err != nil {
		return err
	}

	db.mu.Lock()
	defer db.mu.Unlock()
	if db.ended {
		return errTransactionOver
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	commit()
	db.Log(tx.Since(0, unknown)...)
	return nil
}

// InTransaction reports whether db is a transaction that is not over.
func (db *DB[E]) InTransaction() bool {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.isTx && !db.ended
}
