package coherence

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/usher-authz/usher/internal/errs"
)

// hold keeps new writes away from the keys of a reader that keeps losing the race against them. Only that reader sets
// lift and lifted; everything needs the lock.
type hold struct {
	keys   keySet // of all its tries, since the next may come to any of them again
	lifted <-chan struct{}
	lift   context.CancelFunc

	// Of the current try:
	claimed keySet
	behind  *Write // a write that was under way when one of its keys was claimed
	broken  bool   // such a write began later, all the same
	changed keySet // what the log has told of, also of keys that are not claimed yet
}

// cover adds a key that the reader is claiming.
func (h *hold) cover(k *Keeper, key Key) {
	h.keys.add(key)
	h.claimed.add(key)
	for _, w := range k.writes {
		if h.behind == nil && w.footprint.meets(key) {
			h.behind = w
		}
	}
}

// Admit waits for the holds that are now in the way of a write with that footprint. Later ones do not keep it, or
// writes could starve. For the same reason, admit a write before it queues for anything else.
func (k *Keeper) Admit(ctx context.Context, footprint ...Key) error {
	var lifted []<-chan struct{}
	k.mu.Lock()
	for h := range k.holds {
		if slices.ContainsFunc(footprint, h.keys.meets) {
			lifted = append(lifted, h.lifted)
		}
	}
	k.mu.Unlock()
	for _, done := range lifted {
		select {
		case <-done:
		case <-ctx.Done():
			return errs.Wrap(ctx.Err(), "waiting for a check to finish")
		}
	}
	return nil
}

// tryHolding tries while new writes are kept away.
//
// Of the keeper's own writes, only one that was admitted before its key was held can get past, so the loop ends. Such
// a write is never held back later: the reader's load may be waiting for its locks or its connection.
func (r *Reader) tryHolding(read func(*Reader) error) error {
	k := r.keeper
	holding, lift := context.WithTimeout(k.ctx, k.config.LoadTimeout)
	defer lift()
	r.hold = new(hold)
	defer k.liftHold(r.hold)

	for pause := 10 * time.Millisecond; holding.Err() == nil; pause = min(2*pause, time.Second) {
		k.renewHold(holding, r.hold)
		outdated, err := r.try(read)
		if !outdated {
			return err
		}
		var ended <-chan struct{}
		switch behind, broken, lostElsewhere := k.gotPast(r.hold); {
		case behind != nil:
			ended = behind.ended
		case lostElsewhere:
			k.liftHold(r.hold) // keeping a revoke waiting here would not stop those writers
		case broken:
			continue
		default:
			return err
		}
		r.waited = true
		select {
		case <-ended:
		case <-time.After(pause): // that write may be stuck, and the race lost to others that are over by now
		case <-holding.Done():
		case <-r.ctx.Done():
			return errs.Wrap(r.ctx.Err(), "waiting for a write to end")
		}
	}
	if k.Closed() {
		return k.config.ErrClosed
	}
	return fmt.Errorf("usher: writes that the check depends on did not end within the load timeout of %v: %w",
		k.config.LoadTimeout, context.DeadlineExceeded)
}

// renewHold puts the hold in place for a new try. It lasts no longer than holding.
func (k *Keeper) renewHold(holding context.Context, h *hold) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if _, inPlace := k.holds[h]; !inPlace {
		holding, h.lift = context.WithCancel(holding)
		k.holds[h], h.lifted = struct{}{}, holding.Done()
	}
	h.claimed, h.behind, h.broken, h.changed = keySet{}, nil, false, keySet{}
}

// gotPast tells which writes met the last try. lostElsewhere means that the log has changes to two of its keys.
func (k *Keeper) gotPast(h *hold) (behind *Write, broken, lostElsewhere bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	changed := 0
	for key := range h.claimed.named {
		if h.changed.meets(key) {
			changed++
		}
	}
	return h.behind, h.broken, k.config.Follow && changed > 1
}

func (k *Keeper) liftHold(h *hold) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if delete(k.holds, h); h.lift != nil {
		h.lift()
	}
}
