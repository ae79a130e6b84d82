// Package hearing is what the four buses have in common: it turns messages into events, and finds out when a
// subscription that looks sound hears nothing. For that it publishes a probe whenever the channel has been silent.
package hearing

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/detach"
	"github.com/usher-authz/usher/ext/internal/wire"
)

// ErrDeaf is why a subscription that heard nothing has ended. Listen may return it too. Until a message proves that the
// fault is over, no later subscription is live.
var ErrDeaf = errors.New("the subscription does not hear what is published")

// Refusal is a broker's answer that its user lacks a right.
type Refusal struct {
	Right string // as the broker names it
	Err   error
}

func (r *Refusal) Error() string { return fmt.Sprintf("%v (missing right: %s)", r.Err, r.Right) }
func (r *Refusal) Unwrap() error { return r.Err }

// Bus is a [usher.Bus] on a channel of some broker. Its functions return a [Refusal] for a missing right.
type Bus struct {
	Name    string // of its package, to begin errors with
	Channel string
	// Err is what is wrong with the set-up, if anything. Each call returns it.
	Err error
	// Send returns nil once the broker has the message.
	Send func(ctx context.Context, message []byte) error
	// Probe is Send for a probe. It is nil if the client never hears its own messages.
	Probe func(ctx context.Context, message []byte) error
	// Listen subscribes, and tells the ear what happens until ctx ends or the subscription fails. It has a goroutine
	// of its own, which is left behind if it is stuck.
	Listen func(ctx context.Context, ear *Ear) error

	deaf   atomic.Bool // found so, and it has not heard since
	split  atomic.Bool // it heard others, but not itself
	warned sync.Map    // by right
}

// Publish sends an event.
func (b *Bus) Publish(ctx context.Context, event usher.Event) error {
	if b.Err != nil {
		return b.Err
	}
	if err := b.Send(ctx, wire.Encode(event)); err != nil {
		b.warnOfRefusal(ctx, err, mute)
		return fmt.Errorf("%s: publish to %q: %w", b.Name, b.Channel, err)
	}
	return nil
}

const mute = "other engines are not told of writes here, and the bus cannot prove that it hears"

// Subscribe delivers events until ctx ends, Listen returns, or the subscription is found deaf.
func (b *Bus) Subscribe(ctx context.Context, deliver func(usher.Event)) error {
	if b.Err != nil {
		return b.Err
	}
	s := &subscription{bus: b, deliver: deliver, unit: time.Second, results: make(chan result)}
	if unit, ok := ctx.Value(unitKey{}).(time.Duration); ok {
		s.unit = unit
	}
	defer detach.Cleanup(s.wg.Wait)
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	s.ear = Ear{bus: b, ctx: ctx, fail: cancel, messages: make(chan []byte), confirmations: make(chan error)}
	s.wg.Go(func() { cancel(b.Listen(ctx, &s.ear)) })

	err := s.run(ctx)
	if errors.Is(err, ErrDeaf) {
		b.deaf.Store(true)
	}
	b.warnOfRefusal(ctx, err, "writes elsewhere may go unseen for up to the TTL")
	return fmt.Errorf("%s: subscribe to %q: %w", b.Name, b.Channel, err)
}

// warnOfRefusal warns once of each right, on the logger that the engine has put in ctx.
func (b *Bus) warnOfRefusal(ctx context.Context, err error, consequence string) (refused bool) {
	refusal, refused := errors.AsType[*Refusal](err)
	if logger, ok := ctx.Value((*slog.Logger)(nil)).(*slog.Logger); ok && refused {
		if _, warned := b.warned.LoadOrStore(refusal.Right, true); !warned {
			logger.Warn("usher: the bus lacks a right: "+consequence, "right", refusal.Right, "channel", b.Channel, "error", refusal.Err)
		}
	}
	return refused
}

type unitKey struct{}

// Hurry is for tests: under the context that it returns, probes take unit for a second.
func Hurry(ctx context.Context, unit time.Duration) context.Context {
	return context.WithValue(ctx, unitKey{}, unit)
}

// Ear takes what happens to one subscription.
type Ear struct {
	bus           *Bus
	ctx           context.Context
	fail          context.CancelCauseFunc
	messages      chan []byte
	confirmations chan error
	live          atomic.Bool
}

// Confirm says that the broker has accepted the subscription. Call it again if the client has subscribed anew.
func (e *Ear) Confirm() { pass(e.ctx, e.confirmations, nil) }

// Suspect stands in for Confirm if the broker may have refused for that reason. Then only a message makes it live.
func (e *Ear) Suspect(reason error) { pass(e.ctx, e.confirmations, reason) }

// Hear hands over a message. It waits while the one before is being delivered.
func (e *Ear) Hear(message []byte) { pass(e.ctx, e.messages, message) }

// Fail ends the subscription, even if Listen is stuck.
func (e *Ear) Fail(err error) { e.fail(err) }

// Live reports whether the engine has been told that the subscription is live.
func (e *Ear) Live() bool { return e.live.Load() }

// Lacks warns of a right that the subscription goes on without.
func (e *Ear) Lacks(refusal *Refusal, consequence string) {
	e.bus.warnOfRefusal(e.ctx, refusal, consequence)
}

func pass[T any](ctx context.Context, to chan<- T, value T) {
	select {
	case to <- value:
	case <-ctx.Done():
	}
}
