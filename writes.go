package usher

import (
	"context"
	"fmt"
	"math/bits"
	"sync"
	"time"
)

// This file keeps checks from mixing old and new.
//
// Invalidating after a write is not enough, because the store has the write before the caches hear of it:
//
//  1. A saves a deny policy. The store commits; A has not invalidated yet.
//  2. B sees the policy, grants a role, and invalidates the subject.
//  3. A check loads the subject, pairs the new grant with the cached old policies, and allows what the store
//     never allowed.
//
// So each write announces its footprint first. A cached entry within a footprint may or may not be current;
// every other one is. The doubtful ones are good to use as long as nothing newer joins them, since then the
// caches still show the store as it was before those writes. Something newer can arrive in two ways, and both
// clear the doubtful entries first: a write ends (end), or a load within a footprint finishes (makeWayFor).
// Subjects never have to give way to each other, because a check uses only one.

// part is a set of the three things that a check reads from the store.
type part uint8

const (
	policiesPart part = 1 << iota
	rolesPart
	subjectsPart
	definitionParts = policiesPart | rolesPart
	allParts        = definitionParts | subjectsPart
)

// footprint is what a write may change.
type footprint struct {
	whole    part        // all that is in these
	subjects set[string] // and these subjects
	ended    chan struct{}
}

func footprintOf(changes ...Change) *footprint {
	f := &footprint{subjects: set[string]{}, ended: make(chan struct{})}
	for _, change := range changes {
		f.add(change)
	}
	return f
}

func (f *footprint) add(change Change) {
	if event := change.event(); event.Kind == EventSubject {
		f.subjects.add(event.SubjectID)
	} else if f.whole |= event.part(); change.Kind == RoleDeleted {
		f.whole |= subjectsPart
	}
}

func (f *footprint) parts() part {
	if len(f.subjects) > 0 {
		return f.whole | subjectsPart
	}
	return f.whole
}

// touches reports whether the footprint has one of the parts, where subjectsPart stands for one subject.
func (f *footprint) touches(parts part, subjectID string) bool {
	_, named := f.subjects[subjectID]
	return f.whole&parts != 0 || parts&subjectsPart != 0 && named
}

// begin announces a write that is about to reach the store. It never waits. It refuses one that Close has not
// seen, since nobody would publish its event.
func (c *caches) begin(f *footprint) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed() {
		return errClosed
	}
	c.writes.add(f)
	for h := range c.holds {
		h.broken = h.broken || f.touches(allParts, h.subjectID)
	}
	return nil
}

// end follows the write's own invalidation.
func (c *caches) end(f *footprint) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.writes, f)
	close(f.ended)
	if f.parts() == subjectsPart {
		c.clearDoubtful(definitionParts)
	} else {
		c.clearDoubtful(allParts)
	}
}

// makeWayFor prepares the caches for a value that has just been read, and reports whether it may be used.
func (c *caches) makeWayFor(p part, key string) bool {
	doubtful := false
	for f := range c.writes {
		if f.touches(p, key) {
			if f.parts() != p {
				// It may be from after a commit whose other half is cached from before. Dropping it, and
				// not that half, lets the checks that need no load go on, until another write ends.
				return false
			}
			doubtful = true
		}
	}
	if doubtful {
		c.clearDoubtful(allParts &^ p)
	}
	return true
}

func (c *caches) clearDoubtful(parts part) {
	for f := range c.writes {
		c.clear(f.whole & parts)
		if parts&subjectsPart != 0 {
			for id := range f.subjects {
				c.subjects.Remove(id)
			}
		}
	}
}

// hold keeps new writes away from a check that has lost the race against them twice.
type hold struct {
	subjectID string
	lifted    <-chan struct{}
	lift      context.CancelFunc
	broken    bool // a write began all the same
	changed   part // which of its inputs the store says that other writers have changed
}

func (h *hold) note(event Event) {
	if event.part() != subjectsPart || event.SubjectID == h.subjectID {
		h.changed |= event.part()
	}
}

// admit waits for the holds that are in the way now. Later ones do not keep it, or writes could starve. For the
// same reason a write is admitted before it queues for its turn.
func (c *caches) admit(ctx context.Context, f *footprint) error {
	var lifted []<-chan struct{}
	c.mu.Lock()
	for h := range c.holds {
		if f.touches(allParts, h.subjectID) {
			lifted = append(lifted, h.lifted)
		}
	}
	c.mu.Unlock()
	for _, done := range lifted {
		select {
		case <-done:
		case <-ctx.Done():
			return wrap(ctx.Err(), "waiting for a check to finish")
		}
	}
	return nil
}

// collectHolding collects while new writes are kept away. If no write touched the inputs, it takes the result even
// if it was invalidated meanwhile: that was for a write made elsewhere after the check began, and such calls
// cannot be held back.
//
// Of this engine's writes, only one that was admitted before the hold can break it, so the loop ends. That includes
// the commit of an open batch, which is never held back: the load may be waiting for its locks or its connection.
func (c *caches) collectHolding(ctx context.Context, subjectID string, start time.Duration) (collected, error) {
	holding, lift := context.WithTimeout(c.ctx, c.loadTimeout)
	defer lift()
	h := &hold{subjectID: subjectID}
	defer c.dropHold(h)

	for pause := 10 * time.Millisecond; holding.Err() == nil; pause = min(2*pause, time.Second) {
		f := c.renewHold(holding, h)
		got, err := c.collect(ctx, subjectID, start)
		if err != nil || !got.outdated {
			return got, err
		}
		var ended <-chan struct{}
		switch here, elsewhere := c.brokenBy(h); {
		case f != nil:
			ended = f.ended
		case elsewhere:
			c.dropHold(h) // keeping a revoke waiting here would not stop them
		case here:
			continue
		default:
			return got, nil
		}
		select {
		case <-ended:
		case <-time.After(pause): // f may be stuck, and the race lost to other writes that are over by now
		case <-holding.Done():
		case <-ctx.Done():
			return collected{}, wrap(ctx.Err(), "waiting for a write to end")
		}
	}
	if c.closed() {
		return collected{}, errClosed
	}
	return collected{}, fmt.Errorf("usher: writes that the check depends on did not end within the load timeout of %v: %w",
		c.loadTimeout, context.DeadlineExceeded)
}

// renewHold puts the hold in place, unbroken, and returns a write under way that touches its inputs, or nil.
func (c *caches) renewHold(holding context.Context, h *hold) *footprint {
	c.mu.Lock()
	defer c.mu.Unlock()
	if already := c.holds.add(h); !already {
		holding, h.lift = context.WithCancel(holding)
		h.lifted = holding.Done()
	}
	h.broken, h.changed = false, 0
	for f := range c.writes {
		if f.touches(allParts, h.subjectID) {
			return f
		}
	}
	return nil
}

func (c *caches) brokenBy(h *hold) (here, elsewhere bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// Other writers cannot be held back. But if they changed only one input, the other two were the same at the
	// moment that it was read, whichever that was.
	return h.broken, c.follows() && bits.OnesCount8(uint8(h.changed)) > 1
}

func (c *caches) dropHold(h *hold) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if delete(c.holds, h); h.lift != nil {
		h.lift()
	}
}

// semaphore is a lock whose waiters can give up. The zero semaphore is free.
type semaphore struct {
	once  sync.Once
	taken chan struct{}
}

func (s *semaphore) acquire(ctx context.Context) error {
	s.once.Do(func() { s.taken = make(chan struct{}, 1) })
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case s.taken <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *semaphore) release() { <-s.taken }
