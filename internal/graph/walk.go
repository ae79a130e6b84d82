// Package graph walks and sorts directed graphs, which may have cycles.
package graph

import "slices"

// Walk visits each node once, nearest first. The caller adds a start, and then the neighbours of each node that Next
// gives it. The zero Walk is ready, and allocates nothing for a few nodes.
type Walk[N comparable] struct {
	few            [8]N
	more           []N
	inMore         map[N]struct{}
	added, visited int
}

// Add queues a node, unless it has been added before.
func (w *Walk[N]) Add(n N) (isNew bool) {
	if slices.Contains(w.few[:min(w.added, len(w.few))], n) {
		return false
	}
	if w.added < len(w.few) {
		w.few[w.added] = n
	} else {
		if _, repeated := w.inMore[n]; repeated {
			return false
		} else if w.inMore == nil {
			w.inMore = map[N]struct{}{}
		}
		w.inMore[n], w.more = struct{}{}, append(w.more, n)
	}
	w.added++
	return true
}

// Next returns the next node, or false if all that were added have been visited.
func (w *Walk[N]) Next() (n N, ok bool) {
	if w.visited == w.added {
		return n, false
	}
	if w.visited++; w.visited <= len(w.few) {
		return w.few[w.visited-1], true
	}
	return w.more[w.visited-1-len(w.few)], true
}

// Reset empties the walk, and keeps its room.
func (w *Walk[N]) Reset() {
	for _, n := range w.more {
		delete(w.inMore, n)
	}
	clear(w.few[:min(w.added, len(w.few))])
	clear(w.more)
	w.more, w.added, w.visited = w.more[:0], 0, 0
}
