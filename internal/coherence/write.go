package coherence

import (
	"cmp"
	"math/bits"
	"slices"
)

// Write is a write that is under way.
type Write struct {
	keeper    *Keeper
	footprint keySet
	doubtful  *keySet // what must go before anything newer is stored: the footprint, but for a removal
	ended     chan struct{}
}

// Begin announces a write that is about to reach the store, with every key that it may change; Clears adds none.
// It never waits. After Close it refuses, since nobody would wait for that write.
//
// A whole write is: Admit, Begin, write to the store, and then, whatever came of that, Invalidate and End.
func (k *Keeper) Begin(footprint ...Key) (*Write, error) { return k.begin(nil, footprint) }

// BeginRemoval is Begin for a write that removes one value, and changes others only by taking its name out of them. The
// owner promises that those may be read half changed: where the value is gone its name means nothing, and where no name
// leads to it neither does the value. So the removed key alone is in doubt, and loads of the others can be kept.
func (k *Keeper) BeginRemoval(removed Key, footprint ...Key) (*Write, error) {
	doubtful := new(keySet)
	doubtful.add(removed)
	return k.begin(doubtful, footprint)
}

func (k *Keeper) begin(doubtful *keySet, footprint []Key) (*Write, error) {
	w := &Write{keeper: k, ended: make(chan struct{})}
	w.doubtful = cmp.Or(doubtful, &w.footprint)
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.Closed() {
		return nil, k.config.ErrClosed
	}
	k.writes = append(k.writes, w)
	w.cover(footprint)
	return w, nil
}

// Widen adds to the footprint, for a write that learns from the store what it changes. Call it before the commit, and
// admit such a write with all that it might come to.
func (w *Write) Widen(footprint ...Key) { w.keeper.Locked(func() { w.cover(footprint) }) }

func (w *Write) cover(footprint []Key) {
	w.footprint.add(footprint...)
	for h := range w.keeper.holds {
		h.broken = h.broken || slices.ContainsFunc(footprint, h.claimed.meets)
	}
}

// End follows the write's own invalidation. What is loaded from now on has this write, so the entries that other
// writes leave in doubt must go.
func (w *Write) End() {
	k := w.keeper
	k.mu.Lock()
	defer k.mu.Unlock()
	k.writes = slices.DeleteFunc(k.writes, func(other *Write) bool { return other == w })
	close(w.ended)
	k.dropDoubtful(k.pairedWith(w.footprint.kinds), Key{})
}

// makeWayFor prepares the caches for a value that has just been read, and reports whether it may be used.
func (k *Keeper) makeWayFor(key Key) bool {
	paired, doubtful := k.pairedWith(key.Kind.bit()), false
	for _, w := range k.writes {
		if !w.footprint.meets(key) {
			continue
		}
		if w.footprint.kinds&paired != 0 && !w.doubtful.hasOnlyOne() {
			return false // it may be from after the commit, and the other half would have to go for it
		}
		doubtful = true
	}
	if doubtful {
		k.dropDoubtful(paired, key)
	}
	return true
}

// pairedWith returns the kinds that a reader may read together with a key of one of the given kinds.
func (k *Keeper) pairedWith(given kinds) kinds {
	if bits.OnesCount8(uint8(given)) == 1 {
		return ^(given & k.single)
	}
	return ^kinds(0)
}

// dropDoubtful drops all of those kinds that is in doubt, but for one key that it names.
func (k *Keeper) dropDoubtful(of kinds, except Key) {
	for _, w := range k.writes {
		for _, all := range k.all {
			if w.doubtful.whole&of&all.Kind.bit() != 0 {
				k.drop(all)
			}
		}
		if w.doubtful.kinds&^w.doubtful.whole&of == 0 {
			continue
		}
		for key := range w.doubtful.named {
			if of&key.Kind.bit() != 0 && key != except {
				k.drop(key)
			}
		}
	}
}
