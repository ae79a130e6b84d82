package cache

import (
	"sync/atomic"

	"github.com/usher-authz/usher/internal/strmap"
)

// table finds entries by key without a lock: it is an open-addressed array of atomic pointers. There is one
// writer at a time. A writer that outgrows the array fills a new one and leaves the old as it was, so a reader
// only ever finds an entry that was in the table at some moment during its call.
type table[V any] struct {
	slots    atomic.Pointer[[]atomic.Pointer[Entry[V]]] // a power of two of them, never all taken
	removed  *Entry[V]                                  // stands in a freed slot, so that searches go on past it
	removals atomic.Uint64                              // each is counted just after it is made
	taken    int                                        // slots that are not nil
}

func (t *table[V]) init() {
	t.removed = new(Entry[V])
	t.clear()
}

func (t *table[V]) clear() {
	slots := make([]atomic.Pointer[Entry[V]], 8)
	t.slots.Store(&slots)
	t.removals.Add(1)
	t.taken = 0
}

// get returns the entry of a key that is not empty, or nil.
func (t *table[V]) get(s string) *Entry[V] {
	slots, key := *t.slots.Load(), strmap.KeyOf(s)
	for i := key.Hash(); ; i++ {
		if e := slots[i&uint32(len(slots)-1)].Load(); e == nil || e.key.Is(key) {
			return e
		}
	}
}

func (t *table[V]) find(key *strmap.Hashed) *Entry[V] {
	slots := *t.slots.Load()
	for i := key.Sum; ; i++ {
		if e := slots[i&uint32(len(slots)-1)].Load(); e == nil || e.key.Is(key.Key) {
			return e
		}
	}
}

// replace puts an entry of the same key, or nil, in the place of old.
func (t *table[V]) replace(old, e *Entry[V]) {
	if e == nil {
		e = t.removed
	}
	slots := *t.slots.Load()
	for i := old.key.Hash(); ; i++ {
		if slots[i&uint32(len(slots)-1)].CompareAndSwap(old, e) {
			t.removals.Add(1)
			return
		}
	}
}

// add adds an entry whose key is not among the size that the table holds.
func (t *table[V]) add(e *Entry[V], size int) {
	slots := *t.slots.Load()
	if 3*size >= len(slots) || 2*t.taken >= len(slots) { // most slots stay free, since each probe visits an entry
		length := 8
		for length < 4*size {
			length *= 2
		}
		fresh := make([]atomic.Pointer[Entry[V]], length)
		t.taken = 0
		for i := range slots {
			if kept := slots[i].Load(); kept != nil && kept != t.removed {
				t.place(fresh, kept)
			}
		}
		t.slots.Store(&fresh)
		slots = fresh
	}
	t.place(slots, e)
}

func (t *table[V]) place(slots []atomic.Pointer[Entry[V]], e *Entry[V]) {
	for i := e.key.Hash(); ; i++ {
		slot := &slots[i&uint32(len(slots)-1)]
		switch slot.Load() {
		case nil:
			t.taken++
			fallthrough
		case t.removed:
			slot.Store(e)
			return
		}
	}
}
