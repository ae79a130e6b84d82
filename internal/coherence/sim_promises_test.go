package coherence_test

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/usher-authz/usher/internal/coherence"
)

// promise is one of those in docs/caching.md. The ninth, a free hit, is TestCachedEntryIsReadWithNoLockAndNoAllocation.
type promise string

const (
	noStaleRead  promise = "no stale read"
	noMixedState promise = "no mixed state"
	oneLoad      promise = "one load"
	boundedAge   promise = "bounded age"
	ttlZero      promise = "TTL 0 is no cache"
	boundedSize  promise = "bounded size"
	progress     promise = "progress"
	noStrays     promise = "no strays"
)

// checkResult is for a read that has its values.
func (w *world) checkResult(r *read) {
	who := r.actor.name
	for _, e := range r.try.entries {
		v, l := e.Value, e.Value.load
		if v.replaced != nil && v.replaced.from <= r.due[v.key] {
			w.fail(noStaleRead, "%s got %v, though revision %d was due when it began", who, v, r.due[v.key])
		}
		if w.TTL == 0 && (l.began < r.began || l.usedBy != nil) {
			w.fail(ttlZero, "%s got %v from a load that was not its own", who, v)
		}
		if w.TTL > 0 && r.began-l.began >= w.TTL || e.Began > l.began {
			w.fail(boundedAge, "%s began at %v and got %v from a load of %v, dated %v", who, r.began, v, l.began, e.Began)
		}
		w.reach(loadShared, l.usedBy != nil && l.usedBy.began < l.returned && r.began < l.returned)
		w.reach(entryInDoubtUsed, v.replaced != nil && w.inDoubt(v.key))
		w.reach(holdTookVoidClaim, r.tries >= firstHeldTry && w.dropped[v.key] > max(r.try.began, l.began))
		l.usedBy = r
	}
	if r.tries >= firstHeldTry && r.try.overwritten {
		w.fail(noMixedState, "%s kept a try during which a write invalidated one of its keys", who)
	}
	w.reach(keysOutnumberedCache, len(keyList(keysOf[groupKind]).among(r.try.asked)) > w.cacheSize)
	w.checkTogether(who+" got", valuesOf(r.try.entries))
}

func (w *world) checkTogether(what string, values []value) {
	values = slices.DeleteFunc(values, func(v value) bool { return w.unfollowed.has(v.key) })
	if !heldTogether(values) {
		w.fail(noMixedState, "%s %v, which the store never held together", what, values)
	}
}

// checkError wants a cause within the read's own time: no error is cached, and none comes from another's cancelling.
func (w *world) checkError(r *read, err error) {
	failedAt, ofLoad := w.failedAt[err]
	switch {
	case w.closed && errors.Is(err, errClosed):
		w.reach(readClosed, true)
	case r.ctx.Err() != nil && errors.Is(err, context.Canceled) && !ofLoad:
		w.reach(readCancelled, true)
	case ofLoad && failedAt >= r.began && !errors.Is(err, context.Canceled):
	case !ofLoad && w.instant && (errors.Is(err, errStore) || isPanic(err)): // its reader has more to run before OnLoad
	case ofLoad:
		w.fail(oneLoad, "%s began at %v and got an error of %v: %v", r.actor.name, r.began, failedAt, err)
	case r.tries >= firstHeldTry && w.now() >= r.heldSince+loadTimeout && errors.Is(err, context.DeadlineExceeded):
		w.reach(holdTimedOut, true)
		w.checkRetry(r)
	default:
		w.fail(progress, "%s failed for no reason: %v", r.actor.name, err)
	}
}

// checkRetry wants a cause for losing a try. Under a hold that must be a write which got past it, and checkAdmission
// shows that those run out. So a reader finishes under any stream of writes and invalidations.
func (w *world) checkRetry(r *read) {
	t := r.try
	if !slices.ContainsFunc(t.asked, func(key coherence.Key) bool { return w.disturbedSince(key, t.began) }) {
		w.fail(progress, "%s lost a try though nothing had happened to %v", r.actor.name, t.asked)
	}
	w.reach(claimVoided, true)
	w.reach(holdTaken, r.tries == firstHeldTry)
	if r.held == nil {
		return
	}
	lostElsewhere := t.lostElsewhere()
	if !t.metEarlierWrite && !t.metLaterWrite && !lostElsewhere {
		w.fail(progress, "%s lost a try under a hold that no write got past", r.actor.name)
	}
	w.reach(holdMetEarlierWrite, t.metEarlierWrite)
	w.reach(holdBroken, t.metLaterWrite && !t.metEarlierWrite)
	w.reach(holdLostElsewhere, lostElsewhere && !t.metEarlierWrite && !t.metLaterWrite)
}

// disturbedSince reports whether the keeper has had cause to drop a key. One write of that key alone is none.
func (w *world) disturbedSince(key coherence.Key, then time.Duration) bool {
	return w.dropped[key] >= then || w.inDoubt(key) && w.crowded >= then || w.closed
}

// checkNewLoad is for a load that has just reached the store. An instant one does not tell when it was begun.
func (w *world) checkNewLoad(l *load) {
	for _, other := range w.loads {
		if other.key == l.key && w.largeRules && l.key.Kind == rulesKind && w.TTL > 0 && other.ctx.Err() == nil && l.ctx.Err() == nil {
			w.fail(oneLoad, "the rules' load of %v overlaps one that is still wanted", l.began)
		}
		if other.key == l.key && !w.isInstant(l.key.Kind) && (l.began-other.began).Abs() < min(w.TTL, loadTimeout) &&
			!w.disturbedSince(l.key, min(l.began, other.began)) {
			w.fail(oneLoad, "%s has loads of %v and %v", l.key.ID, other.began, l.began)
		}
	}
}

func (w *world) checkLoadTime(name string, took time.Duration) {
	if took > loadTimeout && !w.instant {
		w.fail(oneLoad, "a load of the %s took %v", name, took)
	}
}

// checkStandstill is for the time between two steps, when all who are not parked wait inside the keeper.
func (w *world) checkStandstill() {
	w.noteCrowding()
	w.checkCaches()
	w.checkNewEntries()
	for _, c := range w.caches {
		if c.Len() > w.cacheSize {
			w.fail(boundedSize, "a cache has %d entries", c.Len())
		} else if c.Len() > 0 && w.TTL == 0 {
			w.fail(ttlZero, "a cache has %d entries", c.Len())
		} else if c.Len() > 0 && w.closed {
			w.fail(noStrays, "a cache has %d entries after Close", c.Len())
		}
	}
	for _, r := range w.reads {
		if !w.isParked(r.actor) {
			w.checkWaiting(r)
		}
	}
	for _, wr := range w.writes {
		w.checkAdmission(wr)
	}
}

// checkCaches looks at all that a reader without the lock could get at this instant.
func (w *world) checkCaches() {
	for _, user := range keysOf[userKind] {
		values := make([]value, 0, len(allKeys))
		for _, key := range allKeys {
			if e := w.caches[key.Kind].Peek(key.ID); e != nil && (key.Kind != userKind || key == user) {
				values = append(values, e.Value)
				if v := e.Value; v.replaced != nil && v.replaced.from <= max(w.due[key], w.keeper.Seen()) {
					w.fail(noStaleRead, "%v is cached, though revision %d is due", v, v.replaced.from)
				}
			}
		}
		w.checkTogether("the caches have", values)
	}
}

// checkNewEntries is for what the last step has stored.
func (w *world) checkNewEntries() {
	for _, key := range allKeys {
		old, e := w.cached[key], w.caches[key.Kind].Peek(key.ID)
		if e == old {
			continue
		}
		if w.cached[key] = e; e != nil && w.inWideFootprint(key) {
			w.fail(noMixedState, "%v was stored while a write of several keys commits, at the cost of the others", e.Value)
		} else if e != nil && old != nil && e.Began < old.Began {
			w.fail(boundedAge, "%v took the place of an entry from a later load", e.Value)
		}
	}
}

func (w *world) checkWaiting(r *read) {
	isLoading := slices.ContainsFunc(w.loads, func(l *load) bool { return r.try.waiting.has(l.key) })
	switch {
	case w.instant && len(w.loads) > 0: // it may be running a load, or waiting for a reader that is
	case r.ctx.Err() != nil:
		w.fail(oneLoad, "%s still waits, though it was cancelled", r.actor.name)
	case w.closed:
		w.fail(noStrays, "%s still waits after Close", r.actor.name)
	case r.try.waiting != nil && !isLoading && !w.follow:
		w.fail(oneLoad, "%s waits for %v, none of which is loading", r.actor.name, r.try.waiting)
	case r.try.waiting == nil && !w.holding(r):
		w.fail(progress, "%s waits between two tries, with no hold", r.actor.name)
	}
}

func (w *world) checkAdmission(wr *write) {
	holding := slices.IndexFunc(wr.behind, w.holding)
	switch {
	case !wr.admitted && (holding < 0 || wr.ctx.Err() != nil):
		w.fail(progress, "%s waits, though it was cancelled or no hold is in its way", wr.actor.name)
	case !wr.admitted:
		w.reach(writeHeldBack, true)
	case holding >= 0:
		w.fail(progress, "%s was admitted past the hold of %s", wr.actor.name, wr.behind[holding].actor.name)
	}
}

func (w *world) checkClosed(waitFor []<-chan struct{}) {
	begun := 0
	for _, wr := range w.writes {
		if wr.begun {
			begun++
		}
	}
	if len(waitFor) != begun {
		w.fail(noStrays, "Close told of %d of %d writes", len(waitFor), begun)
	}
}

// checkIdle is for the end of a run. Any goroutine that is left then makes synctest panic.
func (w *world) checkIdle() {
	var busy int
	if w.outside(func() { busy = w.keeper.Busy() }); busy != 0 {
		w.fail(boundedSize, "%d claims, writes and holds are left", busy)
	}
}
