package hearing_test

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/hearing"
	"github.com/usher-authz/usher/ext/internal/wire"
)

const promised = 15 * time.Second

var (
	errRefused = &hearing.Refusal{Right: "PUBLISH", Err: errors.New("no")}
	errFull    = errors.New("too many subscriptions")
)

// instance is an engine, and its log.
type instance struct {
	*usher.Engine
	t   *testing.T
	mu  sync.Mutex
	log strings.Builder
}

func start(t *testing.T, bus usher.Bus) *instance {
	i := &instance{t: t}
	var err error
	i.Engine, err = usher.New(usher.NewMemoryAdapter(), usher.WithBus(bus), usher.WithCacheTTL(24*time.Hour),
		usher.WithLogger(slog.New(slog.NewTextHandler(i, nil))))
	require.NoError(t, err)
	t.Cleanup(func() { _ = i.Close() })
	synctest.Wait()
	return i
}

func (i *instance) Write(line []byte) (int, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.log.Write(line)
}

func (i *instance) logged(text string) int {
	i.mu.Lock()
	defer i.mu.Unlock()
	return strings.Count(i.log.String(), text)
}

func (i *instance) live() bool { return i.Stats().Bus.Live }

// clears reports whether the subject drops out of the cache during f.
func (i *instance) clears(subject string, f func()) bool {
	require.NoError(i.t, i.Preload(i.t.Context(), subject))
	before := i.Stats().Subjects.Loads
	f()
	require.NoError(i.t, i.Preload(i.t.Context(), subject))
	return i.Stats().Subjects.Loads > before
}

// stays expects that nothing happens to the engine for five minutes.
func (i *instance) stays(live bool) {
	i.t.Helper()
	before := i.Stats().Bus
	assert.Equal(i.t, live, before.Live)
	assert.False(i.t, i.clears("u", func() { time.Sleep(5 * time.Minute) }), "the caches were cleared")
	assert.Equal(i.t, before, i.Stats().Bus)
}

func publish(t *testing.T, b *broker, event usher.Event) {
	require.NoError(t, b.bus(&client{}).Publish(t.Context(), event))
	time.Sleep(2 * b.latency)
}

func inBubble(t *testing.T, test func(t *testing.T, b *broker, c *client)) {
	synctest.Test(t, func(t *testing.T) {
		b := newBroker()
		t.Cleanup(func() { time.Sleep(2 * b.latency) }) // for what is on its way
		test(t, b, &client{})
	})
}

func TestProbesClearNothingAndAreNotCounted(t *testing.T) {
	inBubble(t, func(t *testing.T, b *broker, c *client) {
		i := start(t, b.bus(c))
		start(t, b.bus(&client{}))
		i.stays(true)
		assert.Equal(t, usher.BusStats{Live: true, Received: 1}, i.Stats().Bus)
		b.set(func() { assert.InDelta(t, 55, b.sent, 10) })
	})
}

func TestABusyChannelNeedsNoProbes(t *testing.T) {
	inBubble(t, func(t *testing.T, b *broker, c *client) {
		start(t, b.bus(c))
		for range 100 {
			time.Sleep(time.Second)
			publish(t, b, usher.Event{Kind: usher.EventRoles})
		}
		b.set(func() { assert.Zero(t, c.tries) })
	})
}

func TestADeafBusIsNotLiveUntilItHears(t *testing.T) {
	for name, fault := range map[string]client{
		"probes are lost":       {listensOn: nowhere},
		"probes cannot be sent": {listensOn: nowhere, err: errors.New("no such exchange")},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, b *broker, c *client) {
				i := start(t, b.bus(c))
				b.set(func() { b.deafen(); *c = fault })
				assert.True(t, i.clears("u", func() { time.Sleep(promised) }))
				i.stays(false)
				assert.Equal(t, 1, i.logged("level=WARN"))

				b.set(func() { *c = client{} })
				assert.True(t, i.clears("u", func() { time.Sleep(2 * promised) }))
				i.stays(true)
			})
		})
	}
}

func TestALostProbeClearsTheCachesOnce(t *testing.T) {
	inBubble(t, func(t *testing.T, b *broker, c *client) {
		bus := b.bus(c)
		var probes atomic.Int32
		bus.Probe = func(ctx context.Context, message []byte) error {
			if probes.Add(1) <= 2 {
				return nil
			}
			return bus.Send(ctx, message)
		}
		i := start(t, bus)
		assert.True(t, i.clears("u", func() { time.Sleep(promised) }))
		i.stays(true)
		assert.Zero(t, i.logged("level=WARN"), "it was live throughout")
	})
}

func TestASlowProbeClearsNothing(t *testing.T) {
	inBubble(t, func(t *testing.T, b *broker, c *client) {
		b.latency = 5 * time.Second
		start(t, b.bus(c)).stays(true)
	})
}

func TestHearingThoseLeftBehindIsNoProof(t *testing.T) {
	inBubble(t, func(t *testing.T, b *broker, c *client) {
		start(t, b.bus(&client{}))
		i := start(t, b.bus(c))
		b.set(func() { c.sendsTo = 1 })
		time.Sleep(5 * time.Minute) // until it is the first to probe
		i.stays(false)
		assert.Equal(t, 1, i.logged("other messages come"))

		assert.True(t, i.clears("u", func() {
			for range 3 { // one may fall between two subscriptions
				publish(t, b, usher.Event{Kind: usher.EventAll})
				time.Sleep(time.Second)
			}
		}), "what it does hear still counts")
		assert.False(t, i.live())

		b.set(func() { c.listensOn = 1 })
		time.Sleep(2 * promised)
		i.stays(true)
	})
}

func TestABusThatMayNotPublishWarnsOnceAndSeldomTries(t *testing.T) {
	inBubble(t, func(t *testing.T, b *broker, c *client) {
		c.err = errRefused
		i := start(t, b.bus(c))
		i.stays(true)
		start(t, b.bus(&client{}))
		for range 5 {
			i.stays(true)
		}
		assert.Equal(t, 1, i.logged("level=WARN"))
		assert.Equal(t, 1, i.logged("right=PUBLISH channel=test"))
		b.set(func() { assert.LessOrEqual(t, c.tries, 3) })

		b.set(func() { b.deafen(); *c = client{listensOn: nowhere} })
		time.Sleep(10*time.Minute + promised)
		assert.False(t, i.live(), "it probes once it may")
	})
}

func TestARefusedEventIsNamedAlsoAfterAnotherFailure(t *testing.T) {
	inBubble(t, func(t *testing.T, b *broker, c *client) {
		c.err = errors.New("away")
		bus := b.bus(c)
		bus.Probe = nil
		i := start(t, bus)
		require.NoError(t, i.Broadcast(t.Context(), usher.Event{Kind: usher.EventRoles}))
		synctest.Wait()
		b.set(func() { c.err = errRefused })
		time.Sleep(time.Minute)
		assert.Equal(t, 1, i.logged("PUBLISH"))
	})
}

func TestABusThatCannotHearItselfStaysLive(t *testing.T) {
	inBubble(t, func(t *testing.T, b *broker, c *client) {
		bus := b.bus(c)
		bus.Probe = nil
		start(t, bus).stays(true)
	})
}

func TestASuspectSubscriptionNeedsAMessageEvenIfItCannotProbe(t *testing.T) {
	inBubble(t, func(t *testing.T, b *broker, c *client) {
		*c = client{listensOn: nowhere, suspicion: errFull, err: errRefused}
		i := start(t, b.bus(c))
		i.stays(false)
		assert.Equal(t, 1, i.logged(errFull.Error()))
		b.set(func() { c.listensOn = 0 })
		start(t, b.bus(&client{}))
		time.Sleep(3 * promised)
		i.stays(true)
	})
}

func TestDeliveriesGrowInStepWithTheFleet(t *testing.T) {
	for _, fleet := range []int{1, 30, 1000} {
		inBubble(t, func(t *testing.T, b *broker, _ *client) {
			b.latency = 20 * time.Millisecond
			for range fleet {
				go func() {
					assert.ErrorIs(t, b.bus(&client{}).Subscribe(t.Context(), func(usher.Event) {}), context.Canceled)
				}()
			}
			time.Sleep(time.Minute)
			b.set(func() {
				t.Logf("%d instances: %d probes and %d deliveries a minute", fleet, b.sent, b.deliveries)
				assert.GreaterOrEqual(t, b.deliveries, 9*fleet)
				assert.LessOrEqual(t, b.deliveries, 32*fleet)
			})
		})
	}
}

func TestAnEventForTheProbesSubjectIsDelivered(t *testing.T) {
	inBubble(t, func(t *testing.T, b *broker, c *client) {
		here, there, probe := start(t, b.bus(c)), start(t, b.bus(&client{})), wire.Probe("token")
		assert.True(t, there.clears(probe.SubjectID, func() {
			require.NoError(t, here.Broadcast(t.Context(), probe)) // with the engine's own origin
			time.Sleep(time.Second)
		}))
		assert.True(t, there.clears(probe.SubjectID, func() { publish(t, b, usher.Event{Kind: probe.Kind, SubjectID: probe.SubjectID}) }))
	})
}

// unaware delivers whatever it decodes, as the buses of the first release do.
type unaware struct {
	usher.Bus
	messages chan string
}

func (u unaware) Subscribe(ctx context.Context, deliver func(usher.Event)) error {
	for {
		select {
		case message := <-u.messages:
			deliver(wire.Decode([]byte(message)))
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func TestAnEngineThatKnowsOfNoProbesKeepsItsCaches(t *testing.T) {
	const probe = `{"kind":"subject","subjectId":"usher:probe","origin":"probe:token"}`
	require.Equal(t, probe, string(wire.Encode(wire.Probe("token"))))
	synctest.Test(t, func(t *testing.T) {
		bus := unaware{messages: make(chan string)}
		i := start(t, bus)
		assert.False(t, i.clears("u", func() { bus.messages <- probe; synctest.Wait() }))
		assert.EqualValues(t, 1, i.Stats().Bus.Received)
		assert.EqualValues(t, 1, i.Stats().Roles.Loads)
	})
}
