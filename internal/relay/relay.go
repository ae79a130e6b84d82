// Package relay is one end of a message bus that may fail at any time. It queues events and sends them in the
// background, tries again what fails, and keeps a subscription alive. No call but Close waits for the broker.
package relay

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/usher-authz/usher/internal/errs"
)

const (
	publishTimeout = 5 * time.Second // for one try
	closeTimeout   = 5 * time.Second
)

// Config is what a relay needs from its owner.
type Config[E comparable] struct {
	Publish   func(ctx context.Context, event E) error
	Subscribe func(ctx context.Context, deliver func(E)) error // it delivers All once it is live
	Receive   func(E)                                          // also gets All when a live subscription fails
	All       E                                                // the event that covers every other
	Kind      func(E) string                                   // names an event in an error
	Logger    *slog.Logger
}

// Stats tells how the relay is doing.
type Stats struct {
	Live                   bool
	Sent, Received, Failed uint64
	Queued                 int
}

// Relay is safe for concurrent use.
type Relay[E comparable] struct {
	config Config[E]
	ctx    context.Context // ends once the queue has had its last chance
	cancel context.CancelFunc
	wake   chan struct{}
	// Closed when Close begins, and when each goroutine has ended.
	closing, published, subscribed chan struct{}

	mu      sync.Mutex
	queue   queue[E]
	sending []E // taken from the queue, so that a later write of the same thing is sent again
	stopped bool
	stats   Stats
}

// Start starts the relay's two goroutines. The contexts of Publish and Subscribe have the values of ctx.
func Start[E comparable](ctx context.Context, config Config[E]) *Relay[E] {
	r := &Relay[E]{
		config: config, queue: newQueue(config.All), wake: make(chan struct{}, 1),
		closing: make(chan struct{}), published: make(chan struct{}), subscribed: make(chan struct{}),
	}
	r.ctx, r.cancel = context.WithCancel(ctx)
	go r.publish()
	go r.subscribe()
	return r
}

// Send queues events.
func (r *Relay[E]) Send(events ...E) {
	r.mu.Lock()
	for _, event := range events {
		r.queue.push(event, len(r.sending))
	}
	stopped := r.stopped
	r.mu.Unlock()
	if stopped && len(events) > 0 {
		r.config.Logger.Error("usher: a write ended after Close, so the other engines were not told of it", "events", len(events))
	}
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// publish sends the queue in order, until Close has begun and nothing is left.
func (r *Relay[E]) publish() {
	defer close(r.published)
	var pause backOff
	for closing := false; r.ctx.Err() == nil; {
		event, ok := r.next()
		if !ok && closing {
			return
		} else if !ok {
			select {
			case <-r.wake:
			case <-r.closing:
				closing = true
			}
			continue
		}
		ctx, cancel := context.WithTimeout(r.ctx, publishTimeout)
		err := errs.Recover(func() error { return r.config.Publish(ctx, event) })
		cancel()
		switch r.record(err); {
		case err != nil:
			r.config.Logger.Log(r.ctx, pause.level(), "usher: publishing failed, and will be tried again", "error", err)
			pause.wait(r.ctx)
		case pause != 0:
			r.config.Logger.Info("usher: publishing works again")
			pause = 0
		}
	}
}

func (r *Relay[E]) next() (event E, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if event, ok = r.queue.pop(); ok {
		r.sending = append(r.sending, event)
	}
	return event, ok
}

// record notes how a publish went. A failed event goes to the back, so that it cannot block the others.
func (r *Relay[E]) record(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		r.stats.Sent++
	} else {
		r.stats.Failed++
		r.queue.push(r.sending[0], 0)
	}
	r.sending = r.sending[:0]
}

func (r *Relay[E]) subscribe() {
	defer close(r.subscribed)
	for pause := backOff(0); r.ctx.Err() == nil; pause.wait(r.ctx) {
		began := time.Now()
		err := errs.Recover(func() error { return r.config.Subscribe(r.ctx, r.deliver) })
		if r.setLive(false) {
			r.config.Receive(r.config.All) // it may have been deaf for a while before it noticed
			if time.Since(began) > mostPause {
				pause = 0
			}
		}
		if r.ctx.Err() == nil {
			r.config.Logger.Log(r.ctx, pause.level(), "usher: the bus is down: writes elsewhere may go unseen for up to the TTL", "error", err)
		}
	}
}

func (r *Relay[E]) deliver(event E) {
	r.config.Receive(event)
	r.mu.Lock()
	r.stats.Received++
	r.mu.Unlock()
	if event == r.config.All && r.setLive(true) {
		r.config.Logger.Info("usher: the bus is live")
	}
}

func (r *Relay[E]) setLive(live bool) (changed bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	changed, r.stats.Live = r.stats.Live != live, live
	return changed
}

// Stats returns the relay's figures.
func (r *Relay[E]) Stats() Stats {
	r.mu.Lock()
	defer r.mu.Unlock()
	stats := r.stats
	stats.Queued = len(r.queue.events) + len(r.sending)
	return stats
}

// Close waits for the writes that are under way, sends all that is queued, and then unsubscribes. Each step has some
// seconds, and the error tells what was left undone. Call it once.
func (r *Relay[E]) Close(writes ...<-chan struct{}) error {
	var err error
	if !awaitAll(closeTimeout/2, writes...) {
		err = errors.New("usher: closing: a write is still under way, and the other engines may not hear of it")
	}
	close(r.closing)
	awaitAll(closeTimeout, r.published)
	r.cancel()
	if !awaitAll(closeTimeout, r.published, r.subscribed) {
		err = errors.Join(err, errors.New("usher: closing: the bus goes on although its context has ended"))
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	r.stopped = true
	if unsent := slices.Concat(r.sending, r.queue.events); len(unsent) > 0 {
		err = errors.Join(err, fmt.Errorf("usher: closing: %d events were not published, the first of kind %q: "+
			"other engines may be stale until their TTL", len(unsent), r.config.Kind(unsent[0])))
	}
	return err
}

func awaitAll(timeout time.Duration, channels ...<-chan struct{}) (inTime bool) {
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	for _, done := range channels {
		select {
		case <-done:
		case <-timer.C:
			return false
		}
	}
	return true
}
