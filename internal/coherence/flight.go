package coherence

import (
	"context"
	"slices"
	"sync"
	"time"
)

// A load boards, and is then sent in a flight: one call of the store, on a goroutine of its own. Most often that is at
// once and alone. The loads of one round share a flight if their source has ReadMany. Those of a Large source wait for
// the flight before them, and share the next. Either way the store is read after every claim on board was made, which
// is all that the argument needs.

// gate is where a table's loads board. It needs the lock.
type gate struct {
	boarding []*load
	// Only for a Large source:
	awaited *flight // the one that is under way and has not been abandoned
	reading int     // calls that have neither returned nor timed out
}

// maxReading leaves room for one abandoned call that is slow to return.
const maxReading = 2

// flight belongs to no reader: one that leaves does not fail the others, and the values in one reader's context never
// shape what all of them get.
type flight struct {
	table  *table
	loads  []*load
	wanted int // of the loads; it needs the lock
	cancel context.CancelFunc
	one    [1]*load
}

func (t *table) board(l *load) {
	l.done = make(chan struct{})
	t.gate.boarding = append(t.gate.boarding, l)
}

// dispatch sends the loads that have boarded, if they need not wait.
func (t *table) dispatch() {
	g := &t.gate
	switch {
	case len(g.boarding) == 0, (g.awaited != nil || g.reading >= maxReading) && !t.keeper.Closed():
		return
	case t.large:
		t.boardForLaterReaders()
		t.send(g.boarding)
	case t.together:
		t.send(g.boarding)
	default:
		for i := range g.boarding {
			t.send(g.boarding[i : i+1])
		}
	}
	clear(g.boarding)
	g.boarding = g.boarding[:0]
}

// boardForLaterReaders makes the flight one that can be joined and kept, even if all its claims were voided while it waited.
func (t *table) boardForLaterReaders() {
	if t.keeper.Closed() {
		return
	}
	c := t.claim(t.gate.boarding[0].claim.id)
	l, isNew := c.join(t.keeper.Now())
	if isNew {
		t.board(l)
	}
	c.release(l)
}

// abandon is for a load that nobody waits for, and that will not be kept.
func (l *load) abandon() {
	g := &l.claim.table.gate
	if f := l.flight; f != nil {
		if f.wanted--; f.wanted == 0 {
			f.cancel()
		}
	} else if i := slices.Index(g.boarding, l); i >= 0 {
		g.boarding = slices.Delete(g.boarding, i, i+1)
		l.claim.table.endRefresh(l)
		l.end()
	}
}

func (t *table) endRefresh(l *load) {
	if l.refresh {
		t.refreshing.Add(-1)
	}
}

func (t *table) send(loads []*load) {
	k := t.keeper
	ctx, cancel := context.WithTimeout(k.ctx, k.config.LoadTimeout)
	f, began := &flight{table: t, wanted: len(loads), cancel: cancel}, k.Now()
	f.loads = append(f.one[:0], loads...)
	for i, l := range f.loads {
		if l.flight, l.began, l.repeat = f, began, t.large && i > 0; !l.repeat {
			t.counts.Loads++
		}
	}
	returned := func() {}
	if t.large {
		returned = f.occupy()
	}
	go func() {
		defer cancel()
		// A store that ignores its context must not keep the readers, and every later one, waiting.
		stop := context.AfterFunc(ctx, func() { f.land(nil, nil, k.noAnswer(ctx)) })
		var entries []entry
		var failures []error
		var one [1]entry
		k.visit(ctx, func() (err error) {
			if t.together {
				entries, failures = t.values.readMany(ctx, f.ids(), began)
				return nil
			}
			one[0], err = t.values.read(ctx, f.loads[0].claim.id, began)
			entries = one[:]
			return err
		}, func(err error) {
			if returned(); stop() {
				f.land(entries, failures, err)
			}
			for _, l := range f.loads {
				t.endRefresh(l)
			}
		})
	}()
}

func (f *flight) ids() []string {
	ids := make([]string, len(f.loads))
	for i, l := range f.loads {
		ids[i] = l.claim.id
	}
	return ids
}

// occupy keeps the next flight waiting. Call its result when the store has returned.
func (f *flight) occupy() (returned func()) {
	t := f.table
	t.gate.awaited = f
	t.gate.reading++
	leave := sync.OnceFunc(func() { t.keeper.Locked(func() { t.gate.reading--; t.dispatch() }) })
	timer := time.AfterFunc(t.keeper.config.LoadTimeout, leave)
	return func() { timer.Stop(); leave() }
}

// land finishes each load: with err, or else with its own entry or failure. One entry serves them all.
func (f *flight) land(entries []entry, failures []error, err error) {
	for i, l := range f.loads {
		switch {
		case err != nil:
			l.finish(nil, err)
		case failures != nil:
			l.finish(entries[i], failures[i])
		default:
			l.finish(entries[0], nil)
		}
	}
	if t := f.table; t.large {
		t.keeper.Locked(func() {
			if t.gate.awaited == f {
				t.gate.awaited = nil
			}
			t.dispatch()
		})
	}
	for _, l := range f.loads {
		l.report()
	}
}
