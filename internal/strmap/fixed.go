package strmap

import "math/bits"

// Fixed is a map whose keys are known beforehand and are not a stranger's to choose. So it needs no secret hash, and finds
// most short keys without a single call.
type Fixed[V any] struct {
	short []fixedSlot[V] // a power of two of them; a key whose slot is taken is only in all
	all   map[string]*V
}

type fixedSlot[V any] struct {
	first, last uint64
	length      int
	value       *V
}

// FixedOf takes the keys, and the value for the one at each index.
func FixedOf[V any](keys []string, valueAt func(i int) *V) Fixed[V] {
	f := Fixed[V]{make([]fixedSlot[V], 4<<bits.Len(uint(len(keys)))), make(map[string]*V, len(keys))}
	for i, s := range keys {
		f.all[s] = valueAt(i)
		if key := KeyOf(s); len(s) <= short && f.slot(key.first, key.last).value == nil {
			*f.slot(key.first, key.last) = fixedSlot[V]{key.first, key.last, len(s), f.all[s]}
		}
	}
	return f
}

func (f *Fixed[V]) slot(first, last uint64) *fixedSlot[V] {
	return &f.short[(first+bits.RotateLeft64(last, 21))*0x9E3779B97F4A7C15>>40&uint64(len(f.short)-1)]
}

// Get returns the value of s, or nil.
func (f *Fixed[V]) Get(s string) *V {
	var first, last uint64
	switch n := len(s); { // KeyOf, which is too long to be inlined
	case n >= 8:
		first, last = load8(s), load8(s[n-8:])
	case n >= 4:
		first, last = load4(s), load4(s[n-4:])
	case n > 0:
		first, last = uint64(s[0])|uint64(s[n/2])<<8, uint64(s[n-1])
	}
	if slot := f.slot(first, last); slot.first == first && slot.last == last && slot.length == len(s) {
		return slot.value
	}
	return f.all[s]
}
