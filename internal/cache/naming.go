package cache

import "iter"

// naming finds entries by the names that their values refer to. A nil *naming keeps nothing.
type naming[V any] struct {
	namesOf func(*V) iter.Seq[string]
	entries map[string]map[*Entry[V]]struct{}
}

// IndexBy lets [Cache.Naming] find entries by the names in their values. Call it before the first Put.
func (c *Cache[V]) IndexBy(namesOf func(*V) iter.Seq[string]) {
	c.naming = &naming[V]{namesOf: namesOf}
	c.naming.clear()
}

// Naming returns the keys of the entries that have the name.
func (c *Cache[V]) Naming(name string) (keys []string) {
	for e := range c.naming.entries[name] {
		keys = append(keys, e.Key())
	}
	return keys
}

// NamesOf yields the names in an entry, which need not be in the cache.
func (c *Cache[V]) NamesOf(e *Entry[V]) iter.Seq[string] { return c.naming.namesOf(&e.Value) }

func (n *naming[V]) add(e *Entry[V]) {
	if n == nil {
		return
	}
	for name := range n.namesOf(&e.Value) {
		if n.entries[name] == nil {
			n.entries[name] = map[*Entry[V]]struct{}{}
		}
		n.entries[name][e] = struct{}{}
	}
}

func (n *naming[V]) remove(e *Entry[V]) {
	if n == nil {
		return
	}
	for name := range n.namesOf(&e.Value) {
		if delete(n.entries[name], e); len(n.entries[name]) == 0 {
			delete(n.entries, name)
		}
	}
}

func (n *naming[V]) clear() {
	if n != nil {
		n.entries = map[string]map[*Entry[V]]struct{}{}
	}
}
