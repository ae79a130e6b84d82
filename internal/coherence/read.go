package coherence

import (
	"context"
	"sync"
	"time"

	"github.com/usher-authz/usher/internal/cache"
)

// Read calls read, which asks for keys with [Table.Ask] and waits for them with [Reader.Wait], in as many rounds as it
// needs. If a key was dropped meanwhile, Read calls it again, so read may see values that do not belong together. Read
// returns the result of the first call whose values do, or in which Wait failed. It has waited if it needed a load, or
// the end of a write.
func (k *Keeper) Read(ctx context.Context, read func(*Reader) error) (waited bool, err error) {
	r := readers.Get().(*Reader)
	defer r.recycle()
	r.keeper, r.ctx, r.began = k, ctx, k.Now()
	for range triesBeforeHold {
		if outdated, err := r.try(read); !outdated {
			return r.waited, err
		}
	}
	err = r.tryHolding(read)
	return r.waited, err
}

const triesBeforeHold = 2

// Reader is one call of [Keeper.Read]. It is for that call's goroutine, and until it returns.
type Reader struct {
	keeper  *Keeper
	ctx     context.Context
	began   time.Duration
	asks    []ask
	claimed int   // how many of the asks have been through Wait
	failed  bool  // a Wait did
	waited  bool  // for a load or a write
	hold    *hold // nil in the first tries
}

// ask is a reader's share in one entry, cached or on its way.
type ask struct {
	table *table
	id    string
	claim *claim
	entry entry
	load  *load
	own   bool // the reader runs the load itself
}

var readers = sync.Pool{New: func() any { return new(Reader) }}

func (r *Reader) recycle() {
	*r = Reader{asks: r.asks}
	readers.Put(r)
}

// Began returns when the call of Read began, by [Keeper.Now]. No value's load began a TTL or more before that.
func (r *Reader) Began() time.Duration { return r.began }

// Ticket stands for a value that has been asked for, until the function that asked returns.
type Ticket[V any] struct {
	reader *Reader
	place  int
}

// Ask adds a key to those that the reader's next Wait brings in. Ask for a key only once in a try: a second answer
// may come from another load, and differ.
func (t *Table[V]) Ask(r *Reader, id string) Ticket[V] {
	r.asks = append(r.asks, ask{table: &t.table, id: id})
	return Ticket[V]{r, len(r.asks) - 1}
}

// Entry returns the value, once Wait has succeeded. The zero Ticket has none.
func (t Ticket[V]) Entry() *cache.Entry[V] {
	if t.reader == nil {
		return nil
	}
	e, _ := t.reader.asks[t.place].entry.(*cache.Entry[V])
	return e
}

// Wait takes each key that was asked for since the last call from its cache, or from a load. The loads run side by
// side. Return its error from the function that was given to Read.
func (r *Reader) Wait() error {
	err := r.bringIn(r.asks[r.claimed:])
	r.failed = r.failed || err != nil
	return err
}

func (r *Reader) bringIn(asks []ask) error {
	if err := r.claim(asks); err != nil {
		return err
	}
	for i := range asks {
		if a := &asks[i]; a.own {
			a.load.runHere()
		}
	}
	for i := range asks { // only now, since other readers may have joined any of those loads
		if a := &asks[i]; a.own {
			a.load.report()
		}
	}
	for i := range asks {
		if err := asks[i].wait(r.ctx); err != nil {
			return err
		}
	}
	return nil
}

// claim claims each key, and then takes its entry from the cache, or joins its load, or starts one.
func (r *Reader) claim(asks []ask) error {
	k := r.keeper
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.Closed() {
		return k.config.ErrClosed
	}
	for i := range asks {
		a, t := &asks[i], asks[i].table
		a.claim = t.claim(a.id)
		r.claimed++
		if r.hold != nil {
			r.hold.cover(k, Key{t.kind, a.id})
		}
		if a.entry = t.values.lookUp(a.id, r.began); a.entry != nil {
			a.claim.take(a.entry)
			continue
		} else if r.ctx.Err() != nil {
			continue
		}
		r.waited = true
		var isNew bool
		if a.load, isNew = a.claim.join(r.began); isNew && t.instant {
			a.own = true
			t.counts.Loads++
		} else if isNew {
			t.board(a.load)
		}
	}
	for i := range asks {
		asks[i].table.dispatch()
	}
	return nil
}

func (a *ask) wait(ctx context.Context) error {
	switch {
	case a.entry != nil:
		return nil
	case a.load == nil:
		return a.claim.failed(ctx.Err())
	case !a.own:
		select {
		case <-a.load.done:
		case <-ctx.Done():
			return a.claim.failed(ctx.Err())
		}
	}
	a.entry = a.load.entry
	return a.load.err
}

// try calls read once. Its result is outdated if it had all its values, and one of their keys was dropped meanwhile.
func (r *Reader) try(read func(*Reader) error) (outdated bool, err error) {
	defer func() {
		k := r.keeper
		k.mu.Lock()
		defer k.mu.Unlock()
		for i := range r.claimed {
			a := &r.asks[i]
			outdated = outdated || !r.failed && (a.claim.void || a.load != nil && a.load.outdated)
			a.claim.release(a.load)
		}
		clear(r.asks)
		r.asks, r.claimed = r.asks[:0], 0
		if k.Closed() {
			outdated, err = false, k.config.ErrClosed
		}
	}()
	return false, read(r)
}
