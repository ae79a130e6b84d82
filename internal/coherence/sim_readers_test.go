package coherence_test

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/usher-authz/usher/internal/cache"
	"github.com/usher-authz/usher/internal/coherence"
)

const (
	readsEach    = 5
	firstHeldTry = 3
)

// errVerdict is a reader's own error, which it draws from its values.
var errVerdict = errors.New("the values will not do")

// call is a call of the keeper that fate may cancel.
type call struct {
	actor  *actor
	ctx    context.Context
	cancel func()
	began  time.Duration
}

func (w *world) newCall(a *actor) call {
	ctx, cancel := context.WithCancel(context.Background())
	return call{a, ctx, cancel, w.now()}
}

// read is one read, with the lock or without.
type read struct {
	call
	due     map[coherence.Key]uint64
	first   keyList // the keys of its first round
	deep    bool    // it goes on to the keys that the values name
	verdict error   // what its function returns once it has the values

	tries     int
	try       try
	held      keyList // the keys of its tries under a hold
	heldSince time.Duration
	ended     bool
}

// try is what has happened since the keeper last called a read's function.
type try struct {
	began   time.Duration
	asked   keyList
	waiting keyList // for these, now
	entries []*cache.Entry[value]
	logged  keyList // what the log has told of

	metEarlierWrite, metLaterWrite bool // one whose footprint has a key that it had asked for
	overwritten                    bool // such a write has invalidated
	letGo                          bool // it has ended in a way that lifts a hold
}

func (t *try) lostElsewhere() bool { return len(t.logged.among(t.asked)) > 1 }

func (w *world) drawRead(a *actor) *read {
	r := &read{call: w.newCall(a), due: maps.Clone(w.due), deep: !w.oneIn(4)}
	r.first = keyList{keysOf[rulesKind][0], pick(w.scheduler, keysOf[userKind]...)}
	switch w.rand.IntN(6) {
	case 0:
		r.first = keysOf[groupKind]
	case 1:
		r.first = keyList{r.first[1], r.first[0], pick(w.scheduler, keysOf[roleKind]...)}
	}
	if w.oneIn(4) {
		r.verdict = errVerdict
	}
	return r
}

// next returns the keys of the round after the entries so far.
func (r *read) next() (keys keyList) {
	if r.try.asked == nil {
		return r.first
	}
	for _, e := range r.try.entries {
		for _, key := range e.Value.names {
			if r.deep && !r.try.asked.has(key) && !keys.has(key) {
				keys = append(keys, key)
			}
		}
	}
	return keys
}

// holding reports whether the read may still keep writes back.
func (w *world) holding(r *read) bool {
	return r.tries >= firstHeldTry && !r.ended && !w.closed && w.now() < r.heldSince+loadTimeout
}

func (w *world) reader(a *actor) {
	for range readsEach {
		w.park(a)
		for waited := w.store.revision(); w.calm && w.store.revision() == waited && !w.oneIn(20); {
			w.park(a) // a fast reader would be done before the first write
		}
		if w.follow && w.oneIn(4) {
			w.catchUp(a)
		}
		w.read(w.drawRead(a))
	}
}

func (w *world) read(r *read) {
	defer r.cancel()
	w.note(r.actor, "begins to read")
	w.reads = append(w.reads, r)
	var err error
	w.outside(func() {
		_, err = w.keeper.Read(r.ctx, func(reader *coherence.Reader) error { return w.try(r, reader) })
	})
	r.ended, w.reads = true, slices.DeleteFunc(w.reads, func(other *read) bool { return other == r })

	good := errors.Is(err, r.verdict)
	if good {
		w.checkResult(r)
	} else {
		w.checkError(r, err)
	}
	w.park(r.actor)
	if !good {
		w.note(r.actor, "has failed")
		return
	}
	w.note(r.actor, "has got %v", valuesOf(r.try.entries))
	w.refresh(r)
}

func (w *world) try(r *read, reader *coherence.Reader) error {
	defer w.enter()()
	if r.tries++; r.tries > 1 {
		w.checkRetry(r)
	}
	if r.tries == firstHeldTry {
		r.heldSince = w.now()
	}
	r.try = try{began: w.now()}
	w.park(r.actor)

	for keys := r.next(); keys != nil; keys = r.next() {
		w.note(r.actor, "asks for %v in try %d", keys, r.tries)
		w.noteClaims(r, keys)
		var tickets []coherence.Ticket[value]
		for _, key := range keys {
			tickets = append(tickets, w.tables[key.Kind].Ask(reader, key.ID))
		}
		var err error
		r.try.waiting = keys
		w.outside(func() { err = reader.Wait() })
		r.try.waiting = nil
		if err != nil {
			w.park(r.actor)
			return err
		}
		for _, ticket := range tickets {
			r.try.entries = append(r.try.entries, ticket.Entry())
		}
		w.park(r.actor)
	}
	w.note(r.actor, "ends try %d with %v", r.tries, valuesOf(r.try.entries))
	if r.try.letGo = r.try.lostElsewhere() && !r.try.metEarlierWrite; r.try.letGo {
		for _, wr := range w.writes {
			wr.behind = slices.DeleteFunc(wr.behind, func(other *read) bool { return other == r })
		}
	}
	return r.verdict
}

func (w *world) noteClaims(r *read, keys keyList) {
	if r.tries >= firstHeldTry {
		w.reach(lateKeyHeld, r.try.asked != nil && len(r.held.among(keys)) < len(keys))
		r.held = append(r.held, keys...)
	}
	r.try.asked = append(r.try.asked, keys...)
	r.try.metEarlierWrite = r.try.metEarlierWrite || slices.ContainsFunc(keys, w.inDoubt)
}

// glancer reads without the lock, in the way that the package's documentation gives.
func (w *world) glancer(a *actor) {
	for range 3 * readsEach {
		w.park(a)
		r := w.drawRead(a)
		if w.glance(r) {
			w.note(a, "has got %v", valuesOf(r.try.entries))
			w.reach(glanceHit, true)
			w.checkResult(r)
			w.refresh(r)
		}
		r.cancel()
	}
}

func (w *world) glance(r *read) (hit bool) {
	for keys := r.next(); keys != nil; keys = r.next() {
		r.try.asked = append(r.try.asked, keys...)
		for _, key := range keys {
			e := w.caches[key.Kind].Lookup(key.ID, r.began)
			if e == nil {
				return false
			}
			w.note(r.actor, "finds %v", e.Value)
			r.try.entries = append(r.try.entries, e)
			w.park(r.actor)
		}
	}
	for _, e := range r.try.entries[:len(r.try.entries)-1] {
		if key := e.Value.key; w.caches[key.Kind].Get(key.ID) != e {
			w.reach(glanceOvertaken, true)
			return false
		}
		w.park(r.actor)
	}
	return true
}

func (w *world) refresh(r *read) {
	for _, e := range r.try.entries {
		kind := e.Value.key.Kind
		before := w.caches[kind].Counts.Loads
		w.outside(func() { w.tables[kind].Refresh(e, w.keeper.Now()) })
		if w.caches[kind].Counts.Loads > before {
			w.note(r.actor, "refreshes %v", e.Value)
			w.reach(entryRefreshed, true)
		}
	}
}

// catchUp makes all that has committed due, if it succeeds.
func (w *world) catchUp(a *actor) {
	w.note(a, "catches up")
	committed := w.store.revision()
	var err error
	w.outside(func() { _, err = w.keeper.CatchUp(context.Background(), committed) })
	w.park(a)
	if err == nil {
		w.makeDue(allKeys, committed)
	}
}

func valuesOf(entries []*cache.Entry[value]) []value {
	values := make([]value, len(entries))
	for i, e := range entries {
		values[i] = e.Value
	}
	return values
}
