package eval

import (
	"math/bits"
	"slices"
	"sync"

	"github.com/usher-authz/usher/internal/value"
)

// overlap is "any" of "eq" over all pairs. A scalar counts as a list of one.
func overlap(in *Input, a, b *operand) Truth {
	n, result := a.length(in), False
	table := tableOf(in, b, n)
	for i := 0; i < n && result != True; i++ {
		if item, present := a.item(in, i); present {
			result = max(result, member(in, &item, b, table))
		}
	}
	table.release()
	return result
}

func subset(in *Input, a, b *operand) Truth {
	n, result := a.length(in), True
	table := tableOf(in, b, n)
	for i := 0; i < n && result != False; i++ {
		switch item, present := a.item(in, i); {
		case !present:
		case item.Kind.Scalar():
			result = min(result, member(in, &item, b, table))
		default:
			result = Unknown
		}
	}
	table.release()
	return result
}

// member is "any" of "eq" between item and the items of list. table is that of the list, or nil.
func member(in *Input, item *value.Value, list *operand, table *table) Truth {
	switch {
	case list.set != nil && item.Kind != value.String:
		return Unknown
	case list.set != nil:
		_, found := list.set[item.Text()]
		return truth(found)
	case list.roles && item.Kind == value.String && list.length(in) > shortList:
		return truth(in.HasRole(item.Text()))
	case table != nil:
		return table.member(in, item, list)
	}
	result := False
	for i, n := 0, list.length(in); i < n && result != True; i++ {
		if other, present := list.item(in, i); present {
			result = max(result, equal(item, &other))
		}
	}
	return result
}

// shortList is the most items for which trying every pair is as quick as hashing.
const shortList = 8

// table finds the items of a list by hash. Tables are pooled, so that a check on long lists allocates nothing either.
type table struct {
	slots []int32 // a place in the list plus one, or 0
	kinds shape   // of the items
}

var tables = sync.Pool{New: func() any { return new(table) }}

// tableOf returns a table of the list, or nil if it is not worth making for so many searches.
func tableOf(in *Input, list *operand, searches int) *table {
	if searches <= shortList || list.set != nil || list.length(in) <= shortList {
		return nil
	}
	n, t := list.length(in), tables.Get().(*table)
	size := 2 << bits.Len(uint(n))
	t.slots, t.kinds = slices.Grow(t.slots[:0], size)[:size], 0
	clear(t.slots)
	for i := range n {
		if item, present := list.item(in, i); present {
			if t.kinds |= 1 << item.Kind; item.Kind.Scalar() {
				*t.slot(in, &item, list) = int32(i + 1)
			}
		}
	}
	return t
}

// slot returns the slot that has a scalar, or else the free one for it.
func (t *table) slot(in *Input, item *value.Value, list *operand) *int32 {
	for i := item.Hash(); ; i++ {
		slot := &t.slots[i&uint64(len(t.slots)-1)]
		if *slot == 0 {
			return slot
		}
		if other, _ := list.item(in, int(*slot-1)); equal(item, &other) == True {
			return slot
		}
	}
}

func (t *table) member(in *Input, item *value.Value, list *operand) Truth {
	switch own := shape(1) << item.Kind & scalar; {
	case own != 0 && *t.slot(in, item, list) != 0:
		return True
	case t.kinds&^own != 0:
		return Unknown
	}
	return False
}

func (t *table) release() {
	if t != nil {
		tables.Put(t)
	}
}
