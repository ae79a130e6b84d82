package usher

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	mathrand "math/rand/v2"
	"slices"
	"sync"
	"time"
	"unicode/utf8"
)

const (
	maxQueued      = 1000            // events; more become one EventAll
	publishTimeout = 5 * time.Second // for one try
	closeTimeout   = 5 * time.Second
	leastPause     = 20 * time.Millisecond
	mostPause      = 2 * time.Second
)

// WithBus connects the engine to the others on the same store. It publishes an event after each write through
// [Admin], and invalidates on each that it receives. A broker that is away fails and delays nothing: events are
// queued until it is back, and then the caches are emptied. Call [Engine.Close] to send what is left.
func WithBus(bus Bus) Option { return func(o *options) { o.bus, o.hasBus = bus, true } }

// Broadcast invalidates here at once, and queues the event for the other engines if there is a bus. Call it after
// a write that did not go through [Admin] has committed. It never waits for the broker.
func (e *Engine) Broadcast(_ context.Context, event Event) error {
	if e.caches.closed() {
		return errClosed
	}
	if !event.valid() {
		return invalid("event", `%+v: the kind is "all", "policies", "roles", or "subject" with a subject ID`, event)
	}
	e.caches.invalidate(event)
	e.relay.send(event)
	return nil
}

// BusStats tells how the bus is doing. It is zero if there is none.
type BusStats struct {
	Live     bool   `json:"live"`     // the subscription is confirmed and has not failed since
	Sent     uint64 `json:"sent"`     // events that the broker took
	Received uint64 `json:"received"` // from others, and from the bus itself when it may have missed one
	Failed   uint64 `json:"failed"`   // tries to publish; each is made again
	Queued   int    `json:"queued"`   // events that are not sent yet
}

// relay is the engine's end of the bus. A nil relay does nothing.
type relay struct {
	bus    Bus
	caches *caches
	logger *slog.Logger
	origin string
	ctx    context.Context // ends once the queue has had its last chance
	cancel context.CancelFunc
	wake   chan struct{}
	// Closed when Close begins, and when each goroutine has ended.
	closing, published, subscribed chan struct{}

	mu      sync.Mutex
	queue   []Event
	queued  set[Event]
	sending []Event // taken from the queue, so that a later write of the same thing is sent again
	stopped bool
	stats   BusStats
}

func startRelay(bus Bus, c *caches, logger *slog.Logger) *relay {
	r := &relay{
		bus: bus, caches: c, logger: logger, origin: rand.Text(), queued: set[Event]{}, wake: make(chan struct{}, 1),
		closing: make(chan struct{}), published: make(chan struct{}), subscribed: make(chan struct{}),
	}
	// The buses in ext warn of a missing right on this logger. The key is one that both sides can spell with no API.
	r.ctx, r.cancel = context.WithCancel(context.WithValue(context.Background(), (*slog.Logger)(nil), logger))
	go r.publish()
	go r.subscribe()
	return r
}

// send queues events. It never waits.
func (r *relay) send(events ...Event) {
	if r == nil || len(events) == 0 {
		return
	}
	r.mu.Lock()
	for _, event := range events {
		r.enqueue(event)
	}
	stopped := r.stopped
	r.mu.Unlock()
	if stopped {
		r.logger.Error("usher: a write ended after Close, so the other engines were not told of it", "events", len(events))
	}
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

func (r *relay) enqueue(event Event) {
	// JSON cannot carry an ID that is not UTF-8.
	if event.Origin = ""; len(r.queue) == maxQueued || !utf8.ValidString(event.SubjectID) {
		event = Event{Kind: EventAll}
	}
	if _, covered := r.queued[Event{Kind: EventAll}]; covered || r.queued.add(event) {
		return
	}
	if event.Kind == EventAll {
		r.queue, r.queued = nil, set[Event]{event: {}}
	}
	r.queue = append(r.queue, event)
}

// publish sends the queue in order, until Close has begun and nothing is left.
func (r *relay) publish() {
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
		event.Origin = r.origin
		ctx, cancel := context.WithTimeout(r.ctx, publishTimeout)
		err := safely(func() error { return r.bus.Publish(ctx, event) })
		cancel()
		switch r.record(err); {
		case err != nil:
			r.logger.Log(r.ctx, pause.level(), "usher: publishing failed, and will be tried again", "error", err)
			pause.wait(r.ctx)
		case pause != 0:
			r.logger.Info("usher: publishing works again")
			pause = 0
		}
	}
}

func (r *relay) next() (event Event, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.queue) == 0 {
		return event, false
	}
	event, r.queue = r.queue[0], r.queue[1:]
	delete(r.queued, event)
	r.sending = append(r.sending, event)
	return event, true
}

// record notes how a publish went. A failed event goes to the back, so that it cannot block the others.
func (r *relay) record(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		r.stats.Sent++
	} else {
		r.stats.Failed++
		r.enqueue(r.sending[0])
	}
	r.sending = r.sending[:0]
}

func (r *relay) subscribe() {
	defer close(r.subscribed)
	for pause := backOff(0); r.ctx.Err() == nil; pause.wait(r.ctx) {
		began := time.Now()
		err := safely(func() error { return r.bus.Subscribe(r.ctx, r.deliver) })
		if r.setLive(false) {
			r.caches.invalidate(Event{Kind: EventAll}) // it may have been deaf for a while before it noticed
			if time.Since(began) > mostPause {
				pause = 0
			}
		}
		if r.ctx.Err() == nil {
			r.logger.Log(r.ctx, pause.level(), "usher: the bus is down: writes elsewhere may go unseen for up to the TTL", "error", err)
		}
	}
}

func (r *relay) deliver(event Event) {
	if event.Origin == r.origin {
		return
	}
	r.caches.invalidate(event)
	r.mu.Lock()
	r.stats.Received++
	r.mu.Unlock()
	if event.Kind == EventAll && r.setLive(true) {
		r.logger.Info("usher: the bus is live")
	}
}

func (r *relay) setLive(live bool) (changed bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	changed, r.stats.Live = r.stats.Live != live, live
	return changed
}

func (r *relay) status() BusStats {
	if r == nil {
		return BusStats{}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	stats := r.stats
	stats.Queued = len(r.queue) + len(r.sending)
	return stats
}

// close sends the events of the writes that are under way and all that is queued, and then unsubscribes.
func (r *relay) close(writes []<-chan struct{}) error {
	if r == nil {
		return nil
	}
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
	if unsent := slices.Concat(r.sending, r.queue); len(unsent) > 0 {
		err = errors.Join(err, fmt.Errorf("usher: closing: %d events were not published, the first of kind %q: "+
			"other engines may be stale until their TTL", len(unsent), unsent[0].Kind))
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

// backOff is the last pause between tries, or 0 if the last try worked.
type backOff time.Duration

func (b *backOff) wait(ctx context.Context) {
	*b = backOff(min(max(2*time.Duration(*b), leastPause), mostPause))
	select {
	case <-time.After(time.Duration(*b/2 + mathrand.N(*b/2))): // so that a fleet does not come back as one
	case <-ctx.Done():
	}
}

// level makes the first failure in a row a warning, and keeps the rest from flooding the log.
func (b backOff) level() slog.Level {
	if b == 0 {
		return slog.LevelWarn
	}
	return slog.LevelDebug
}

// safely turns a panic into an error. On a goroutine of the engine's, nobody else could recover from it.
func safely(fn func() error) (err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("panic: %v", r)
		}
	}()
	return fn()
}
