package strmap

import "math/bits"

// slots finds places in a list by hash, with open addressing.
type slots []slot

type slot struct {
	hash  uint32
	place uint32 // plus one; 0 if the slot is free
}

func (s slots) at(i uint32) *slot { return &s[i&uint32(len(s)-1)] }

// add adds the last place of a list of that length.
func (s *slots) add(hash uint32, length int) {
	// Most slots stay free: a search that has to go on to the next is a mispredicted branch.
	if old := *s; 3*length > len(old) {
		*s = make(slots, 2<<bits.Len(uint(2*length)))
		for _, taken := range old {
			if taken.place != 0 {
				s.put(taken)
			}
		}
	}
	s.put(slot{hash, uint32(length)})
}

func (s slots) put(taken slot) {
	i := taken.hash
	for s.at(i).place != 0 {
		i++
	}
	*s.at(i) = taken
}

// Map maps strings to values. It only grows, and the zero Map is empty. A pointer to a value holds until the
// next key is added.
type Map[V any] struct {
	slots   slots
	entries []entry[V]
}

type entry[V any] struct {
	key   Key
	value V
}

// Get returns the value of s, or nil.
func (m *Map[V]) Get(s string) *V {
	if m.slots == nil {
		return nil
	}
	key := KeyOf(s)
	hash := key.Hash()
	for i := hash; m.slots.at(i).place != 0; i++ {
		if e := &m.entries[m.slots.at(i).place-1]; m.slots.at(i).hash == hash && e.key.Is(key) {
			return &e.value
		}
	}
	return nil
}

// Hashed is a string made ready to be looked up in several maps.
type Hashed struct {
	Key
	Sum uint32 // its hash
}

// Hash prepares s for [Map.Find].
func Hash(s string) Hashed {
	key := KeyOf(s)
	return Hashed{key, key.Hash()}
}

// Sieve tells, without a visit to memory, that most strings are not among a few. The zero Sieve has none.
type Sieve uint64

func (h *Hashed) marks() Sieve { return 1<<(h.Sum>>26) | 1<<(h.Sum>>20&63) }

// Add adds a string.
func (s *Sieve) Add(text string) {
	h := Hash(text)
	*s |= h.marks()
}

// SieveOf returns the sieve of one pair of strings. Sieves are joined with |.
func SieveOf(first, second string) Sieve {
	return (&Hashed{Sum: hashPair(KeyOf(first), KeyOf(second))}).marks()
}

// MayHave is false only if the string was never added.
func (s Sieve) MayHave(h *Hashed) bool { return s&h.marks() == h.marks() }

// Find is Get for a map that is not empty.
func (m *Map[V]) Find(h *Hashed) *V {
	for i := h.Sum; m.slots.at(i).place != 0; i++ {
		if slot := m.slots.at(i); slot.hash == h.Sum && m.entries[slot.place-1].key.Is(h.Key) {
			return &m.entries[slot.place-1].value
		}
	}
	return nil
}

// At returns the value of s, which starts as zero.
func (m *Map[V]) At(s string) *V {
	if v := m.Get(s); v != nil {
		return v
	}
	m.entries = append(m.entries, entry[V]{key: KeyOf(s)})
	m.slots.add(KeyOf(s).Hash(), len(m.entries))
	return &m.entries[len(m.entries)-1].value
}

// Len returns the number of keys.
func (m *Map[V]) Len() int { return len(m.entries) }

// All yields the keys and values in the order in which they were added.
func (m *Map[V]) All(yield func(string, *V) bool) {
	for i := range m.entries {
		if !yield(m.entries[i].key.text, &m.entries[i].value) {
			return
		}
	}
}

// Pairs is a Map whose keys are two strings. It takes half the trips to memory of a Map of Maps.
type Pairs[V any] struct {
	slots   slots
	entries []pair[V]
}

type pair[V any] struct {
	a, b  Key
	value V
}

func hashPair(a, b Key) uint32 { return a.Hash() + 0x9E3779B1*b.Hash() }

// Get returns the value of a pair, or nil.
func (m *Pairs[V]) Get(first, second string) *V {
	if m.slots == nil {
		return nil
	}
	a, b := KeyOf(first), KeyOf(second)
	hash := hashPair(a, b)
	for i := hash; m.slots.at(i).place != 0; i++ {
		if e := &m.entries[m.slots.at(i).place-1]; m.slots.at(i).hash == hash && e.a.Is(a) && e.b.Is(b) {
			return &e.value
		}
	}
	return nil
}

// At returns the value of a pair, which starts as zero.
func (m *Pairs[V]) At(first, second string) *V {
	if v := m.Get(first, second); v != nil {
		return v
	}
	a, b := KeyOf(first), KeyOf(second)
	m.entries = append(m.entries, pair[V]{a: a, b: b})
	m.slots.add(hashPair(a, b), len(m.entries))
	return &m.entries[len(m.entries)-1].value
}

// All yields the keys and values in the order in which they were added.
func (m *Pairs[V]) All(yield func([2]string, *V) bool) {
	for i := range m.entries {
		if e := &m.entries[i]; !yield([2]string{e.a.text, e.b.text}, &e.value) {
			return
		}
	}
}
