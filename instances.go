package usher

import (
	"context"
	"crypto/rand"
	"log/slog"
	"unicode/utf8"

	"github.com/usher-authz/usher/internal/coherence"
	"github.com/usher-authz/usher/internal/errs"
	"github.com/usher-authz/usher/internal/relay"
)

// This file is how an engine hears of writes made by others: from a bus, or by asking a Versioned store.

// Bus carries events between the engines that share a store. It may lose, repeat and reorder them. The engine
// does the queuing and the retrying.
type Bus interface {
	// Publish sends an event to every subscriber. It returns nil only once the broker has it.
	Publish(ctx context.Context, event Event) error
	// Subscribe calls deliver with each event until ctx ends or the subscription fails. It delivers an EventAll
	// once it is live, and whenever it may have missed an event or cannot understand one. When it returns, the
	// engine calls it again with back-off.
	Subscribe(ctx context.Context, deliver func(Event)) error
}

// busLink is the engine's end of the bus. A nil busLink does nothing.
type busLink struct{ relay *relay.Relay[Event] }

func linkBus(bus Bus, receive func(...Event), logger *slog.Logger) *busLink {
	origin := rand.Text()
	// The buses in ext warn of a missing right on this logger. The key is one that both sides can spell with no API.
	ctx := context.WithValue(context.Background(), (*slog.Logger)(nil), logger)
	return &busLink{relay.Start(ctx, relay.Config[Event]{
		Publish: func(ctx context.Context, event Event) error {
			event.Origin = origin
			return bus.Publish(ctx, event)
		},
		Subscribe: func(ctx context.Context, deliver func(Event)) error {
			return bus.Subscribe(ctx, func(event Event) {
				if event.Origin != origin {
					deliver(event.bare())
				}
			})
		},
		Receive: func(event Event) { receive(event) },
		All:     Event{Kind: EventAll}, Kind: func(event Event) string { return string(event.Kind) }, Logger: logger,
	})}
}

// bare returns the event in the one form by which the relay can tell a repeat, or the event for everything.
func (e Event) bare() Event {
	if e.Kind == EventAll {
		return Event{Kind: EventAll}
	}
	if e.Kind == EventRoles && utf8.ValidString(e.RoleID) {
		return roleEvent(e.RoleID)
	}
	return Event{Kind: e.Kind, SubjectID: e.SubjectID}
}

// maxRoleEvents bounds the roles that one write names on the bus. Without roles on demand, an engine clears all for each.
const maxRoleEvents = 100

func (b *busLink) send(events ...Event) {
	if b == nil {
		return
	}
	roles := set[string]{}
	for _, event := range events {
		if event.Kind == EventRoles {
			roles.add(event.RoleID)
		}
	}
	bare := make([]Event, len(events))
	for i, event := range events {
		if len(roles) > maxRoleEvents {
			event.RoleID = ""
		}
		if bare[i] = event.bare(); !utf8.ValidString(event.SubjectID) { // which JSON cannot carry
			bare[i] = Event{Kind: EventAll}
		}
	}
	b.relay.Send(bare...)
}

func (b *busLink) stats() BusStats {
	if b == nil {
		return BusStats{}
	}
	return BusStats(b.relay.Stats())
}

func (b *busLink) close(writes []<-chan struct{}) error {
	if b == nil {
		return nil
	}
	return b.relay.Close(writes...)
}

// Revision reads the store's revision. After a write, hand it to the client, and give it to [Engine.Sync] on
// whichever instance gets the client's next request. It needs a [Versioned] adapter.
func (e *Engine) Revision(ctx context.Context) (Revision, error) {
	store, err := e.versioned("Revision")
	if err != nil {
		return 0, err
	}
	revision, err := store.Revision(ctx)
	return revision, errs.Wrap(err, "reading the revision")
}

// Sync returns once checks see every write up to the revision. It costs nothing if they already do. For a revision
// that the store has not reached it returns [ErrInvalid] and clears nothing. It needs a [Versioned] adapter.
func (e *Engine) Sync(ctx context.Context, revision Revision) error {
	_, err := e.versioned("Sync")
	if err != nil || revision <= Revision(e.caches.keeper.Seen()) {
		return err
	}
	var w wait
	now, err := e.caches.catchUp(ctx, revision, &w)
	if e.options.hooks.waited(ctx, &w); err == nil && now < revision {
		return invalid("revision", "the store has not reached %d", revision)
	}
	return err
}

// catchUp asks the store what has changed, drops that, and returns the store's revision.
func (c *caches) catchUp(ctx context.Context, wanted Revision, w *wait) (Revision, error) {
	if c.closed() {
		return 0, errClosed
	}
	began := c.keeper.Now()
	now, err := c.keeper.CatchUp(ctx, uint64(wanted))
	w.add(c.keeper.Now() - began)
	return Revision(now), err
}

func (e *Engine) versioned(call string) (Versioned, error) {
	store, ok := e.adapter.(Versioned)
	switch {
	case e.caches.closed():
		return nil, errClosed
	case !ok:
		return nil, unsupported(call, "Versioned", e.adapter)
	}
	return store, nil
}

// logOf returns a Versioned adapter's changes as keys of the caches, or nil for any other adapter.
func (c *caches) logOf(adapter Adapter) *coherence.Log {
	store, ok := adapter.(Versioned)
	if !ok {
		return nil
	}
	return &coherence.Log{
		Revision: func(ctx context.Context) (uint64, error) {
			now, err := store.Revision(ctx)
			return uint64(now), err
		},
		Changes: func(ctx context.Context, since uint64) ([]coherence.Key, uint64, error) {
			events, now, err := store.Changes(ctx, Revision(since))
			return c.appendChanged(nil, events), uint64(now), err
		},
	}
}
