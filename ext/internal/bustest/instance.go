package bustest

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/hearing"
)

const (
	unit = 300 * time.Millisecond // what an Instance's probes take for a second
	// Round is long enough for an Instance to find that it is deaf, and to subscribe again.
	Round = 15 * unit
)

// Instance is an engine on a bus that probes in a hurry.
type Instance struct {
	*usher.Engine
	t   *testing.T
	bus usher.Bus

	mu       sync.Mutex
	log      []string
	heard    map[usher.Event]int
	failures []error
}

// Start returns an instance, which is closed with the test.
func Start(t *testing.T, bus usher.Bus) *Instance {
	t.Helper()
	i := &Instance{t: t, bus: bus, heard: map[usher.Event]int{}}
	var err error
	i.Engine, err = usher.New(usher.NewMemoryAdapter(), usher.WithBus(recorder{i}), usher.WithLogger(slog.New(slog.NewTextHandler(recorder{i}, nil))))
	require.NoError(t, err)
	t.Cleanup(func() {
		if assert.NoError(t, i.Close()); t.Failed() {
			t.Log(i.log, i.failures)
		}
	})
	return i
}

// recorder is an instance's bus and its log.
type recorder struct{ *Instance }

func (r recorder) Publish(ctx context.Context, event usher.Event) error {
	return r.bus.Publish(ctx, event)
}

func (r recorder) Subscribe(ctx context.Context, deliver func(usher.Event)) error {
	err := r.bus.Subscribe(hearing.Hurry(ctx, unit), func(event usher.Event) {
		r.locked(func() { r.heard[event]++ })
		deliver(event)
	})
	r.locked(func() { r.failures = append(r.failures, err) })
	return err
}

func (r recorder) Write(line []byte) (int, error) {
	r.locked(func() { r.log = append(r.log, string(line)) })
	return len(line), nil
}

func (i *Instance) locked(f func()) {
	i.mu.Lock()
	defer i.mu.Unlock()
	f()
}

// Eventually waits for something to hold.
func Eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * patience); !holds(); time.Sleep(20 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), "waited in vain until %s", what)
	}
}

// Becomes waits until Live is as given.
func (i *Instance) Becomes(live bool) *Instance {
	i.t.Helper()
	Eventually(i.t, "Live changes", func() bool { return i.Stats().Bus.Live == live })
	return i
}

// Stays expects that Live is as given for a round, and that nothing clears the caches.
func (i *Instance) Stays(live bool) {
	i.t.Helper()
	before := i.Stats().Bus
	require.Equal(i.t, live, before.Live)
	time.Sleep(Round)
	assert.Equal(i.t, before, i.Stats().Bus)
}

// Fails waits until a subscription has ended with that text in its error.
func (i *Instance) Fails(text string) {
	i.t.Helper()
	Eventually(i.t, "a subscription ends with: "+text, func() (found bool) {
		i.locked(func() {
			for _, err := range i.failures {
				found = found || strings.Contains(err.Error(), text)
			}
		})
		return found
	})
}

// Hears publishes on another bus until the instance has the event and is live.
func (i *Instance) Hears(publisher usher.Bus) {
	i.t.Helper()
	event := subject(time.Now().String())
	Eventually(i.t, "an event is heard", func() (heard bool) {
		_ = publisher.Publish(i.t.Context(), event) // it may be failing over too
		i.locked(func() { heard = i.heard[event] > 0 })
		return heard && i.Stats().Bus.Live
	})
}

// WarnedOnce expects exactly one warning that the right is missing.
func (i *Instance) WarnedOnce(right string) {
	i.t.Helper()
	count := func() (n int) {
		i.locked(func() { n = strings.Count(strings.Join(i.log, ""), " right="+right+" ") })
		return n
	}
	Eventually(i.t, "there is a warning of "+right, func() bool { return count() > 0 })
	assert.Equal(i.t, 1, count())
}

// ListensOnly tests a bus whose user lacks the right to publish, beside one whose user has it.
func ListensOnly(t *testing.T, bus usher.Bus, right string, publisher usher.Bus) {
	t.Helper()
	i := Start(t, bus).Becomes(true)
	i.Stays(true)
	i.WarnedOnce(right)
	i.Hears(publisher)
	assert.ErrorContains(t, bus.Publish(t.Context(), all), "missing right: "+right)
}

// Together runs tests that mostly wait. t.Parallel would run only as many as there are cores.
func Together(t *testing.T, tests map[string]func(*testing.T)) {
	var wg sync.WaitGroup
	for name, test := range tests {
		wg.Go(func() { t.Run(name, test) })
	}
	wg.Wait()
}
