package gather

import (
	"container/list"
	"context"
	"sync"
	"time"
)

// patience is how long a read keeps its place. One that hangs, for a caller without a deadline or in a driver that ignores
// its context, would otherwise keep it for ever. It is longer than an engine waits for a load by default, so a database
// that is only slow gets no more reads than there are places.
const patience = 15 * time.Second

// Gate bounds the reads in flight of all its Readers together. Callers that wait are served in the order they came.
type Gate struct {
	places func() int

	mu      sync.Mutex
	taken   int
	waiting list.List // of *call
}

// NewGate returns a gate that lets in as many reads as places says, which may change, and must be at least one.
func NewGate(places func() int) *Gate { return &Gate{places: places} }

// call is a caller that found no free place.
type call struct {
	ctx    context.Context
	keys   []string
	reader server

	// These need the gate's lock:
	queued *list.Element
	batch  *batch // nil while it waits

	done chan struct{} // closed once rows or err is set
	rows any
	err  error
}

type server interface {
	// serve answers each call.
	serve(ctx context.Context, calls []*call)
}

// batch belongs to none of its callers: it ends when the last of them has left.
type batch struct {
	callers int
	cancel  context.CancelFunc
}

// enter takes a place, if one is free and nobody waits for it.
func (g *Gate) enter() (free func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.waiting.Len() > 0 || g.taken >= g.places() {
		return nil
	}
	return g.take()
}

// take needs the lock, and its result must be called without it.
func (g *Gate) take() (free func()) {
	g.taken++
	timer := time.AfterFunc(patience, g.free)
	return func() {
		if timer.Stop() {
			g.free()
		}
	}
}

func (g *Gate) free() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.taken--
	g.dispatch()
}

// await queues the call, and returns when it has its answer or its context ends.
func (g *Gate) await(c *call) error {
	g.mu.Lock()
	c.queued = g.waiting.PushBack(c)
	g.dispatch() // a place may have come free since enter
	g.mu.Unlock()
	defer g.leave(c)
	select {
	case <-c.done:
		return c.err
	case <-c.ctx.Done():
		return c.ctx.Err()
	}
}

func (g *Gate) leave(c *call) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if c.batch == nil {
		g.waiting.Remove(c.queued)
	} else if c.batch.callers--; c.batch.callers == 0 {
		c.batch.cancel()
	}
}

// dispatch sends a batch for each free place. It needs the lock, so a batch is complete before its read begins.
func (g *Gate) dispatch() {
	for g.waiting.Len() > 0 && g.taken < g.places() {
		calls, values := g.next(), context.Background()
		if len(calls) == 1 {
			values = context.WithoutCancel(calls[0].ctx)
		}
		ctx, cancel := context.WithCancel(values)
		b, free := &batch{len(calls), cancel}, g.take()
		for _, c := range calls {
			c.batch = b
		}
		go func() {
			defer free()
			calls[0].reader.serve(ctx, calls)
		}()
	}
}

// next takes the call that has waited longest, and as many of the same reader as fit beside it.
func (g *Gate) next() (calls []*call) {
	keys, bytes := 0, 0
	for e := g.waiting.Front(); e != nil; {
		c := e.Value.(*call)
		if e = e.Next(); calls != nil && c.reader != calls[0].reader {
			continue
		}
		for _, key := range c.keys {
			keys, bytes = keys+1, bytes+len(key)
		}
		if calls != nil && (keys > MaxKeys || bytes > maxBytes) {
			break
		}
		g.waiting.Remove(c.queued)
		calls = append(calls, c)
	}
	return calls
}
