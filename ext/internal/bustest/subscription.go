package bustest

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

const (
	promptly = 1500 * time.Millisecond // well under every client's timeouts
	noticed  = 6 * time.Second
	patience = 20 * time.Second
)

var all = usher.Event{Kind: usher.EventAll}

func subject(id string) usher.Event {
	return usher.Event{Kind: usher.EventSubject, SubjectID: id, Origin: "test"}
}

// Subscription is one call of Subscribe. Its deliver blocks until the test takes the event.
type Subscription struct {
	t      *testing.T
	events chan usher.Event
	cancel context.CancelFunc
	done   chan struct{}
	err    error
}

func start(t *testing.T, bus usher.Bus) *Subscription {
	ctx, cancel := context.WithCancel(t.Context())
	s := &Subscription{t: t, events: make(chan usher.Event), cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(s.done)
		s.err = bus.Subscribe(ctx, func(event usher.Event) {
			select {
			case s.events <- event:
			case <-ctx.Done():
			}
		})
	}()
	t.Cleanup(func() {
		select { // not wait, since the test need not have taken every event
		case <-s.done:
		case <-time.After(patience):
			t.Error("Subscribe goes on although its context has ended")
		}
	})
	return s
}

// Live subscribes, again after each failure as an engine would, until an EventAll comes.
func Live(t *testing.T, bus usher.Bus) *Subscription {
	t.Helper()
	for timeout := time.After(patience); ; time.Sleep(50 * time.Millisecond) {
		s := start(t, bus)
		select {
		case event := <-s.events:
			require.Equal(t, all, event)
			return s
		case <-s.done:
			t.Log(s.err)
		case <-timeout:
			t.Fatal("the subscription did not go live")
		}
	}
}

// Next returns the next event.
func (s *Subscription) Next() (event usher.Event) {
	s.t.Helper()
	select {
	case event = <-s.events:
	case <-s.done:
		s.t.Fatalf("Subscribe returned: %v", s.err)
	case <-time.After(patience):
		s.t.Fatal("no event came")
	}
	return event
}

// Fails expects Subscribe to return an error soon, with no further event.
func (s *Subscription) Fails() {
	s.t.Helper()
	require.Error(s.t, s.wait(noticed))
}

func (s *Subscription) stop() {
	s.t.Helper()
	s.cancel()
	require.ErrorIs(s.t, s.wait(promptly), context.Canceled)
}

func (s *Subscription) wait(limit time.Duration) error {
	s.t.Helper()
	select {
	case <-s.done:
	case event := <-s.events:
		s.t.Fatalf("unexpected event %+v", event)
	case <-time.After(limit):
		s.t.Fatalf("Subscribe did not return within %v", limit)
	}
	return s.err
}

// carries expects the next event on s to be one that it publishes on bus.
func carries(t *testing.T, bus usher.Bus, s *Subscription) {
	t.Helper()
	require.NoError(t, bus.Publish(t.Context(), subject("carried")))
	require.Equal(t, subject("carried"), s.Next())
}
