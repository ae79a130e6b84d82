// Package cache is a TTL-aware LRU cache that is read without a lock.
//
// Times are durations since a base of the owner's choice. Get, Find, Lookup, Mark and Keeps are safe at any time.
// Every other method needs the owner's lock, which lets the owner change several caches as one.
package cache

import (
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/usher-authz/usher/internal/strmap"
)

// Entry is a loaded value. Its exported fields do not change once a cache has it.
type Entry[V any] struct {
	key     strmap.Key
	used    atomic.Bool // read since eviction last looked at it
	elected atomic.Bool
	Began   time.Duration // when its load began
	Value   V
}

// Key returns the entry's key, or "" if no cache has had it.
func (e *Entry[V]) Key() string { return e.key.String() }

// Elect returns true to one caller only, until that one calls Resign.
func (e *Entry[V]) Elect() bool { return !e.elected.Load() && e.elected.CompareAndSwap(false, true) }

// Resign undoes Elect.
func (e *Entry[V]) Resign() { e.elected.Store(false) }

// Counts tells what a cache has done. Hits leaves out Get, whose caller counts for itself, and the loads are counted
// by whoever makes them.
type Counts struct {
	Hits, Misses                 atomic.Uint64
	Loads, LoadErrors, Evictions uint64
}

// Cache holds at most a fixed number of entries. Keys are not empty.
type Cache[V any] struct {
	table  table[V]
	ttl    time.Duration
	size   int
	order  *simplelru.LRU[*Entry[V], struct{}]
	naming *naming[V] // nil unless IndexBy was called
	Counts Counts
}

// New returns a cache with room for size entries, at least one. With a TTL of 0 it keeps nothing.
func New[V any](size int, ttl time.Duration) *Cache[V] {
	c := &Cache[V]{size: size, ttl: ttl}
	c.table.init()
	c.resetOrder()
	return c
}

// resetOrder takes constant time, unlike Purge.
func (c *Cache[V]) resetOrder() {
	order, err := simplelru.NewLRU[*Entry[V], struct{}](c.size, nil)
	if err != nil {
		panic(err) // a size below one
	}
	c.order = order
}

// Get returns the entry of key, however old, or nil. It marks the entry as used.
func (c *Cache[V]) Get(key string) *Entry[V] { return use(c.table.get(key)) }

// Find is Get for a key that is hashed already.
func (c *Cache[V]) Find(key *strmap.Hashed) *Entry[V] { return use(c.table.find(key)) }

func use[V any](e *Entry[V]) *Entry[V] {
	if e != nil && !e.used.Load() { // a store on every read would pass the cache line from core to core
		e.used.Store(true)
	}
	return e
}

// TTL returns how long after its load began an entry is fresh.
func (c *Cache[V]) TTL() time.Duration { return c.ttl }

// Lookup returns the entry of key if it is fresh at the time now, and counts a hit or a miss.
func (c *Cache[V]) Lookup(key string, now time.Duration) *Entry[V] {
	if e := c.Get(key); e != nil && now-e.Began < c.ttl {
		c.Counts.Hits.Add(1)
		return e
	}
	c.Counts.Misses.Add(1)
	return nil
}

// Peek returns the entry of key, or nil, and leaves no trace.
func (c *Cache[V]) Peek(key string) *Entry[V] { return c.table.get(key) }

// Mark is a moment in the life of a cache.
type Mark uint64

// Mark returns the present moment, for [Cache.Keeps].
func (c *Cache[V]) Mark() Mark { return Mark(c.table.removals.Load()) }

// Keeps reports whether the cache still has all the entries, which Get has returned since the mark. It may overlook a
// removal that is under way, but never one that another change under the owner's lock has followed.
func (c *Cache[V]) Keeps(since Mark, entries []*Entry[V]) bool {
	return c.Mark() == since || !slices.ContainsFunc(entries, func(e *Entry[V]) bool { return c.table.get(e.Key()) != e })
}

// Put stores a new entry, and evicts another if the cache is full.
func (c *Cache[V]) Put(key string, e *Entry[V]) {
	if c.ttl == 0 {
		return
	}
	if old := c.table.get(key); old != nil {
		c.Replace(old, e)
		return
	}
	if c.order.Len() >= c.size {
		c.evict()
	}
	e.key = strmap.KeyOf(strings.Clone(key)) // key may be a small part of a large request
	c.table.add(e, c.order.Len())
	c.naming.add(e)
	c.order.Add(e, struct{}{})
}

// Replace stores a new entry in the place of old, if old is still there.
func (c *Cache[V]) Replace(old, e *Entry[V]) {
	if !c.order.Remove(old) {
		return
	}
	e.key = old.key
	c.table.replace(old, e)
	c.naming.remove(old)
	c.naming.add(e)
	c.order.Add(e, struct{}{})
}

// evict removes the oldest entry that has not been used. Get cannot move an entry up without a lock, so that
// happens here, when a used entry has come to the end.
func (c *Cache[V]) evict() {
	for range c.size { // readers could mark entries as fast as this unmarks them
		oldest, _, _ := c.order.GetOldest()
		if !oldest.used.Swap(false) {
			break
		}
		c.order.Get(oldest)
	}
	oldest, _, _ := c.order.RemoveOldest()
	c.table.replace(oldest, nil)
	c.naming.remove(oldest)
	c.Counts.Evictions++
}

// Remove drops the entry of key.
func (c *Cache[V]) Remove(key string) {
	if e := c.table.get(key); c.order.Remove(e) {
		c.table.replace(e, nil)
		c.naming.remove(e)
	}
}

// Clear drops every entry.
func (c *Cache[V]) Clear() {
	if c.order.Len() > 0 {
		c.table.clear()
		c.naming.clear()
		c.resetOrder()
	}
}

// Len returns the number of entries, expired ones included.
func (c *Cache[V]) Len() int { return c.order.Len() }
