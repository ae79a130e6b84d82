// Package tree is a sorted set that never changes. A write returns a new set, which shares all but a few nodes with
// the old one, so readers and transactions keep theirs at no cost.
package tree

import (
	"iter"
	"math/rand/v2"
)

// Ordered is a type that sorts itself. Items that compare as 0 take the same place.
type Ordered[T any] interface{ Compare(T) int }

// Set is a treap. The zero Set is empty.
type Set[T Ordered[T]] struct{ root *node[T] }

type node[T Ordered[T]] struct {
	item        T
	priority    uint32 // random, and no less than those below
	left, right *node[T]
}

func (n *node[T]) over(left, right *node[T]) *node[T] {
	return &node[T]{n.item, n.priority, left, right}
}

// With returns the set with item in its place.
func (s Set[T]) With(item T) Set[T] {
	less, _, greater := split(s.root, item)
	return Set[T]{join(join(less, &node[T]{item: item, priority: rand.Uint32()}), greater)}
}

// Without returns the set with nothing in item's place, and whether something was there.
func (s Set[T]) Without(item T) (rest Set[T], found bool) {
	less, found, greater := split(s.root, item)
	return Set[T]{join(less, greater)}, found
}

func split[T Ordered[T]](n *node[T], at T) (less *node[T], found bool, greater *node[T]) {
	if n == nil {
		return nil, false, nil
	}
	switch order := n.item.Compare(at); {
	case order < 0:
		less, found, greater = split(n.right, at)
		return n.over(n.left, less), found, greater
	case order > 0:
		less, found, greater = split(n.left, at)
		return less, found, n.over(greater, n.right)
	}
	return n.left, true, n.right
}

func join[T Ordered[T]](less, greater *node[T]) *node[T] {
	switch {
	case less == nil:
		return greater
	case greater == nil:
		return less
	case less.priority > greater.priority:
		return less.over(less.left, join(less.right, greater))
	}
	return greater.over(join(less, greater.left), greater.right)
}

// All yields the items in order.
func (s Set[T]) All(yield func(T) bool) { s.root.each(yield) }

func (n *node[T]) each(yield func(T) bool) bool {
	return n == nil || n.left.each(yield) && yield(n.item) && n.right.each(yield)
}

// After yields in order the items that come after start.
func (s Set[T]) After(start T) iter.Seq[T] {
	return func(yield func(T) bool) { s.root.eachAfter(start, yield) }
}

func (n *node[T]) eachAfter(start T, yield func(T) bool) bool {
	for n != nil && n.item.Compare(start) <= 0 {
		n = n.right
	}
	return n == nil || n.left.eachAfter(start, yield) && yield(n.item) && n.right.each(yield)
}
