package coherence

import (
	"context"
	"iter"
	"sync/atomic"
	"time"

	"github.com/usher-authz/usher/internal/cache"
)

// Source tells where the values of one kind are cached, and how one is read from the store. Sources whose IDs never
// meet may share a cache. Dropping all of one then evicts the other's entries too, but does not void its claims.
type Source[V any] struct {
	Kind     Kind
	Cache    *cache.Cache[V]
	Read     func(ctx context.Context, id string) (V, error)
	Name     string                 // for [Config.OnLoad]
	Describe func(id string) string // names a value in an error, after "loading"

	// ReadMany, if set, is called in place of Read for the IDs that one reader misses in one round. It returns a value
	// and an error for each.
	ReadMany func(ctx context.Context, ids []string) ([]V, []error)

	// Large promises that the kind has only one ID, and asks that its loads do not overlap. See flight.go.
	Large bool
	// Single promises that no reader asks for two keys of this kind.
	Single bool
	// Instant promises that Read returns at once. The reader then calls it itself, since a goroutine and a timer would
	// cost several times the read. It has no effect with [Config.Follow], where each load waits for the log.
	Instant bool
	// Stored and Dropped keep up whatever the owner derives from the cache. They run under the lock, after an entry
	// was stored and before entries are dropped; an eviction is no drop. Either may be nil.
	Stored, Dropped func()
}

// Table is a source in the care of a keeper.
type Table[V any] struct {
	table
	source Source[V]
}

// table is the part of a Table that does not depend on the type of its values.
type table struct {
	keeper                   *Keeper
	kind                     Kind
	values                   values
	ttl                      time.Duration
	counts                   *cache.Counts
	name                     string
	describe                 func(id string) string
	instant, large, together bool
	gate                     gate
	claims                   map[string]*claim // by ID; none is void
	last                     *claim            // to be given back; the only one that may be among them with no holder
	refreshing               atomic.Int32
}

// values is the part that does. All but read need the lock.
type values interface {
	lookUp(id string, began time.Duration) entry // nil unless it is fresh for a reader that began then
	read(ctx context.Context, id string, began time.Duration) (entry, error)
	readMany(ctx context.Context, ids []string, began time.Duration) ([]entry, []error)
	names(e entry) iter.Seq[string]
	store(id string, e entry)
	remove(id string) // all of them, if id is empty
}

// entry is a *cache.Entry of the table's type.
type entry interface{ Key() string }

// AddTable puts a source in the keeper's care. From then on only the keeper changes its cache.
func AddTable[V any](k *Keeper, s Source[V]) *Table[V] {
	t := &Table[V]{source: s, table: table{
		keeper: k, kind: s.Kind, ttl: s.Cache.TTL(), counts: &s.Cache.Counts,
		name: s.Name, describe: s.Describe, instant: s.Instant && !k.config.Follow, claims: map[string]*claim{},
		large: s.Large && s.Cache.TTL() > 0, together: s.ReadMany != nil,
	}}
	t.values = t
	k.tables[s.Kind], k.all = &t.table, append(k.all, Key{Kind: s.Kind})
	if s.Single {
		k.single |= s.Kind.bit()
	}
	return t
}

func (t *Table[V]) lookUp(id string, began time.Duration) entry {
	if e := t.source.Cache.Lookup(id, began); e != nil {
		return e
	}
	return nil
}

func (t *Table[V]) read(ctx context.Context, id string, began time.Duration) (entry, error) {
	value, err := t.source.Read(ctx, id)
	if err != nil {
		return nil, err
	}
	return &cache.Entry[V]{Began: began, Value: value}, nil
}

func (t *Table[V]) readMany(ctx context.Context, ids []string, began time.Duration) ([]entry, []error) {
	values, failures := t.source.ReadMany(ctx, ids)
	entries := make([]entry, len(ids))
	for i := range entries {
		if failures[i] == nil {
			entries[i] = &cache.Entry[V]{Began: began, Value: values[i]}
		}
	}
	return entries, failures
}

func (t *Table[V]) names(e entry) iter.Seq[string] {
	return t.source.Cache.NamesOf(e.(*cache.Entry[V]))
}

func (t *Table[V]) store(id string, e entry) {
	t.source.Cache.Put(id, e.(*cache.Entry[V]))
	if t.source.Stored != nil {
		t.source.Stored()
	}
}

func (t *Table[V]) remove(id string) {
	if t.source.Dropped != nil {
		t.source.Dropped()
	}
	if id == "" {
		t.source.Cache.Clear()
	} else {
		t.source.Cache.Remove(id)
	}
}

// drop removes the entry of an ID and voids the claim on it, or all of both if the ID is empty.
func (t *table) drop(id string) {
	if t.values.remove(id); id != "" {
		t.void(id)
		return
	}
	for id := range t.claims {
		t.void(id)
	}
}

// DropNaming is for [Config.Clears]. It drops the values that have a name, by the index of their cache: those that are
// cached, those that readers have taken, and those that the loads under way will turn out to bring.
func (t *Table[V]) DropNaming(name string) {
	for _, id := range t.source.Cache.Naming(name) {
		t.remove(id)
	}
	for id, c := range t.claims {
		if c.holders > 0 && !c.survives(name) {
			t.void(id)
		}
	}
}

// maxRefreshes bounds the refreshes of one table that are under way, to leave the store room for real misses.
const maxRefreshes = 32

// Refresh loads an entry again in the background, if it is old enough at now and still cached. Each entry gets one
// try, and only the caller that wins it takes the lock.
func (t *Table[V]) Refresh(e *cache.Entry[V], now time.Duration) {
	k := t.keeper
	if now-e.Began < k.config.RefreshAge || t.refreshing.Load() >= maxRefreshes || !e.Elect() {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if t.refreshing.Load() >= maxRefreshes {
		e.Resign()
		return
	}
	if e.Key() == "" || t.source.Cache.Peek(e.Key()) != e {
		return
	}
	c := t.claim(e.Key())
	l, isNew := c.join(now)
	defer c.release(l)
	if !isNew {
		return
	}
	t.refreshing.Add(1)
	l.refresh = true
	t.board(l)
	t.dispatch()
}
