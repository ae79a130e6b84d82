package usher_test

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

// broker is a bus in memory. The real ones are tested in the ext module.
type broker struct {
	mu          sync.Mutex
	away        bool
	tries       int
	published   []string
	subscribers map[chan struct{}]func(usher.Event)
	during      func() // the next publish, after it has delivered
}

func (b *broker) Publish(_ context.Context, event usher.Event) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.away {
		return errStore
	}
	b.published = append(b.published, strings.TrimSpace(string(event.Kind)+" "+event.SubjectID))
	for _, deliver := range b.subscribers {
		deliver(event)
	}
	if during := b.during; during != nil {
		b.during = nil
		during()
	}
	return nil
}

func (b *broker) Subscribe(ctx context.Context, deliver func(usher.Event)) error {
	cut := make(chan struct{})
	b.mu.Lock()
	if b.tries++; b.away {
		b.mu.Unlock()
		panic("a client's way to say that it has no connection")
	}
	b.subscribers[cut] = deliver
	deliver(usher.Event{Kind: usher.EventAll})
	b.mu.Unlock()
	select {
	case <-cut:
	case <-ctx.Done():
	}
	return errStore
}

func (b *broker) setAway(away bool) {
	b.mu.Lock()
	b.away = away
	for cut := range b.subscribers {
		close(cut)
	}
	clear(b.subscribers)
	b.mu.Unlock()
	time.Sleep(3 * time.Second) // longer than any back-off
}

func (b *broker) take() []string {
	synctest.Wait()
	b.mu.Lock()
	defer b.mu.Unlock()
	published := b.published
	b.published = nil
	return published
}

// pair runs a test with two engines on one store and one bus.
func pair(t *testing.T, test func(t *testing.T, here, there *rig, bus *broker)) {
	synctest.Test(t, func(t *testing.T) {
		bus := &broker{subscribers: map[chan struct{}]func(usher.Event){}}
		here := newRig(t, usher.WithBus(bus), usher.WithCacheTTL(time.Hour))
		there := *here
		there.Engine = newEngine(t, here.stage, usher.WithBus(bus), usher.WithCacheTTL(time.Hour))
		there.admin = there.Admin()
		synctest.Wait()
		require.True(t, here.allowed("u") && there.allowed("u"))
		test(t, here, &there, bus)
	})
}

func TestEachWriteIsPublishedOnceAndClearsTheOtherEngine(t *testing.T) {
	pair(t, func(t *testing.T, here, there *rig, bus *broker) {
		here.once("after RevokeRole", fail)
		require.Error(t, here.admin.RevokeRole(here.ctx, "u", "editor"))
		assert.Equal(t, []string{"subject u"}, bus.take(), "it may have happened")
		assert.False(t, there.allowed("u"))

		here.must(here.admin.SaveRole(here.ctx, editor))
		here.must(here.admin.Batch(here.ctx, denyThenGrant))
		assert.Equal(t, []string{"roles", "policies", "subject new"}, bus.take())

		require.Error(t, here.admin.SaveRole(here.ctx, usher.Role{}))
		require.Error(t, here.admin.Batch(here.ctx, func(ctx context.Context, tx *usher.Admin) error { _ = denyThenGrant(ctx, tx); return errStore }))
		here.Invalidate()
		assert.Empty(t, bus.take())
		assert.Equal(t, usher.BusStats{Live: true, Sent: 4, Received: 1}, here.Stats().Bus, "it skips its own")
		assert.Equal(t, usher.BusStats{Live: true, Received: 5}, there.Stats().Bus, "it publishes nothing again")
	})
}

func TestBroadcastClearsHereAndThere(t *testing.T) {
	pair(t, func(t *testing.T, here, there *rig, bus *broker) {
		here.must(here.RevokeRole(here.ctx, "u", asEditor))
		here.must(here.Broadcast(here.ctx, usher.Event{Kind: usher.EventSubject, SubjectID: "u"}))
		assert.False(t, here.allowed("u"))
		assert.Equal(t, []string{"subject u"}, bus.take())
		assert.False(t, there.allowed("u"))

		here.must(here.Broadcast(here.ctx, usher.Event{Kind: usher.EventSubject, SubjectID: "\xff"}))
		assert.Equal(t, []string{"all"}, bus.take())
		for _, event := range []usher.Event{{}, {Kind: "role"}, {Kind: usher.EventSubject}} {
			require.ErrorIs(t, here.Broadcast(here.ctx, event), usher.ErrInvalid)
			here.must(there.Preload(here.ctx, "u"))
			here.must(bus.Publish(here.ctx, event))
			assert.Zero(t, there.Stats().Subjects.Size+there.Stats().Policies.Size, "doubt clears the caches")
		}
	})
}

func TestWriteDuringThePublishOfTheSameEventIsPublishedAgain(t *testing.T) {
	pair(t, func(t *testing.T, here, there *rig, bus *broker) {
		bus.during = func() {
			assert.True(t, there.allowed("u"))
			assert.NoError(t, here.admin.RevokeRole(here.ctx, "u", "editor"))
		}
		here.must(here.admin.AssignRole(here.ctx, "u", "editor"))
		assert.Equal(t, []string{"subject u", "subject u"}, bus.take())
		assert.False(t, there.allowed("u"))
	})
}

func TestOutageHoldsUpNoWriteAndIsMadeGood(t *testing.T) {
	pair(t, func(t *testing.T, here, there *rig, bus *broker) {
		bus.setAway(true)
		assert.Zero(t, there.Stats().Subjects.Size)
		require.True(t, there.allowed("u"))
		start(func() error { return here.admin.RevokeRole(here.ctx, "u", "editor") }).result(t)
		time.Sleep(time.Minute)
		assert.Equal(t, 1, there.Stats().Subjects.Size, "failing to reconnect clears nothing more")
		stats := here.Stats().Bus
		assert.Equal(t, usher.BusStats{Received: 1, Failed: stats.Failed, Queued: 1}, stats)
		assert.InDelta(t, 48, stats.Failed, 18, "it backs off to 1 or 2 s")

		bus.setAway(false)
		assert.Equal(t, []string{"subject u"}, bus.take())
		assert.False(t, there.allowed("u"))
		assert.True(t, there.Stats().Bus.Live)
	})
}

func TestFullQueueCollapsesIntoOneWiderEvent(t *testing.T) {
	pair(t, func(t *testing.T, here, _ *rig, bus *broker) {
		var document usher.Document
		for i := range 5000 {
			document.Subjects = append(document.Subjects, usher.Subject{ID: fmt.Sprint(i)})
		}
		here.must(here.admin.Apply(here.ctx, document))
		assert.Equal(t, []string{"all"}, bus.take())

		bus.setAway(true)
		for _, subject := range document.Subjects {
			here.must(here.admin.SaveSubject(here.ctx, subject))
			require.LessOrEqual(t, here.Stats().Bus.Queued, 1001)
		}
		bus.setAway(false)
		assert.Equal(t, []string{"all"}, bus.take())
	})
}

func TestCloseSendsWhatIsQueuedOrReportsIt(t *testing.T) {
	pair(t, func(t *testing.T, here, there *rig, bus *broker) {
		resume := here.pause("after RevokeRole")
		start(func() error { return here.admin.RevokeRole(here.ctx, "u", "editor") })
		closing := start(here.Close)
		resume()
		closing.result(t)
		assert.Equal(t, []string{"subject u"}, bus.take())
		require.ErrorIs(t, here.Broadcast(here.ctx, usher.Event{Kind: usher.EventAll}), usher.ErrClosed)

		bus.setAway(true)
		there.must(there.admin.SaveRole(there.ctx, editor))
		began := time.Now()
		require.ErrorContains(t, there.Close(), `1 events were not published, the first of kind "roles"`)
		assert.Equal(t, 5*time.Second, time.Since(began))
	})
}

func TestLogTellsOfAnOutageOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		bus := &broker{away: true, subscribers: map[chan struct{}]func(usher.Event){}}
		engine := newEngine(t, usher.NewMemoryAdapter(), usher.WithBus(bus), usher.WithLogger(slog.New(slog.NewTextHandler(&log, nil))))
		time.Sleep(time.Minute)
		bus.setAway(false)
		require.NoError(t, engine.Close())
		assert.Regexp(t, "^.*WARN.*the bus is down.*\n.*INFO.*the bus is live.*\n$", log.String())
	})
}

func TestWriteThatOverlapsCloseIsRefusedOrReported(t *testing.T) {
	pair(t, func(t *testing.T, here, _ *rig, _ *broker) { // an open batch
		err := here.admin.Batch(here.ctx, func(ctx context.Context, tx *usher.Admin) error {
			here.must(tx.RevokeRole(ctx, "u", "editor"))
			return here.Close()
		})
		assert.ErrorIs(t, err, usher.ErrClosed)
		stored, err := here.GetSubject(here.ctx, "u")
		assert.NoError(t, err)
		assert.Len(t, stored.Assignments, 1, "it was rolled back")
	})
	pair(t, func(t *testing.T, here, _ *rig, _ *broker) { // a write that is being validated
		here.once("after ListPolicies", func(context.Context) error { return here.Close() })
		assert.ErrorIs(t, here.admin.DeleteRole(here.ctx, "editor"), usher.ErrClosed)
		assert.Zero(t, here.count("DeleteRole"))
	})
	pair(t, func(t *testing.T, here, _ *rig, _ *broker) { // one that outlasts Close
		defer here.pause("before RevokeRole")()
		start(func() error { return here.admin.RevokeRole(here.ctx, "u", "editor") })
		assert.ErrorContains(t, here.Close(), "a write is still under way")
	})
}
