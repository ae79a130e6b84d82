package cluster

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/brokers"
	"github.com/usher-authz/usher/ext/internal/proxy"
	"github.com/usher-authz/usher/internal/measure"
)

func live(t testing.TB, want bool, engines ...*usher.Engine) {
	t.Helper()
	for _, engine := range engines {
		eventually(t, fmt.Sprint("the bus's Live is not ", want), func() bool { return engine.Stats().Bus.Live == want })
	}
}

// connected returns an engine on each bus, all on one store, each live and with u's grant in its cache. Every
// second one loads its roles on demand.
func connected(t testing.TB, buses ...usher.Bus) (store usher.Adapter, engines []*usher.Engine) {
	t.Helper()
	store = seed(t, usher.NewMemoryAdapter())
	for i, bus := range buses {
		options := []usher.Option{usher.WithBus(bus), onDemand}
		engines = append(engines, newEngine(t, store, options[:1+i%2]...))
	}
	live(t, true, engines...)
	converges(t, true, engines...)
	return store, engines
}

func revoke(t testing.TB, engine *usher.Engine) {
	t.Helper()
	require.NoError(t, engine.Admin().RevokeRole(t.Context(), "u", "editor"))
}

func sent(t testing.TB, engine *usher.Engine) {
	t.Helper()
	eventually(t, "events stay in the queue", func() bool { return engine.Stats().Bus.Queued == 0 })
}

var busFaults = map[string]func(*testing.T, *brokers.Channel){
	"none": func(t *testing.T, c *brokers.Channel) {
		_, engines := connected(t, c.Bus(t), c.Bus(t), c.Bus(t))
		revoke(t, engines[0])
		converges(t, false, engines...)
		assert.EqualValues(t, 1, engines[1].Stats().Roles.Loads, "only the subject is cleared")
		assert.Zero(t, engines[1].Stats().Bus.Sent, "what is received is not sent on")
	},
	"none, and a role is edited": func(t *testing.T, c *brokers.Channel) {
		_, engines := connected(t, c.Bus(t), c.Bus(t), c.Bus(t), c.Bus(t))
		require.NoError(t, engines[1].Admin().SaveRole(t.Context(), usher.Role{ID: "editor"}))
		converges(t, false, engines...)
	},
	"the broker is away at start-up": func(t *testing.T, c *brokers.Channel) {
		network := proxy.Start(t, c.Addr)
		network.Down()
		bus, _ := c.BusAt(t, network.Addr())
		store, engines := connected(t, c.Bus(t))
		late := newEngine(t, store, usher.WithBus(bus))
		converges(t, true, late)
		revoke(t, engines[0])
		sent(t, engines[0])
		converges(t, true, late)
		network.Up()
		live(t, true, late)
		converges(t, false, late)
	},
	"the subscriber is cut off":       subscriberFails((*proxy.Proxy).Down),
	"the subscriber's side is silent": subscriberFails((*proxy.Proxy).Silence),
	"the publisher is cut off":        publisherFails((*proxy.Proxy).Down),
	"the publisher's side is silent":  publisherFails((*proxy.Proxy).Silence),
	"a slow subscriber overflows": func(t *testing.T, c *brokers.Channel) {
		slow := &slowBus{Bus: c.Bus(t)}
		_, engines := connected(t, c.Bus(t), slow)
		publish, _ := c.Bare(t)
		slow.stuck.Lock()
		for range 1500 {
			publish([]byte(`{"kind":"subject","subjectId":"v"}`))
		}
		revoke(t, engines[0])
		sent(t, engines[0])
		slow.stuck.Unlock()
		converges(t, false, engines...)
	},
	"messages are repeated, reordered or garbage": func(t *testing.T, c *brokers.Channel) {
		store, engines := connected(t, c.Bus(t))
		publish, _ := c.Bare(t)
		const event = `{"kind":"subject","subjectId":"u"}`
		for _, messages := range [][]string{{event}, {event, `{"kind":"policies"}`, event}, {`{"kind":"subj`}, {`{"kind":"tenant"}`}} {
			received := engines[0].Stats().Bus.Received
			require.NoError(t, store.RevokeRole(t.Context(), "u", asEditor))
			for _, message := range messages {
				publish([]byte(message))
			}
			eventually(t, "messages are lost", func() bool { return engines[0].Stats().Bus.Received >= received+uint64(len(messages)) })
			converges(t, false, engines...)
			require.NoError(t, engines[0].Admin().AssignRole(t.Context(), "u", "editor"))
			converges(t, true, engines...)
		}
	},
}

func subscriberFails(fail func(*proxy.Proxy)) func(*testing.T, *brokers.Channel) {
	return func(t *testing.T, c *brokers.Channel) {
		bus, network := c.ProxiedBus(t)
		_, engines := connected(t, c.Bus(t), bus)
		fail(network)
		revoke(t, engines[0])
		live(t, false, engines[1])
		converges(t, false, engines[1]) // while the bus is still down

		require.NoError(t, engines[0].Admin().AssignRole(t.Context(), "u", "editor"))
		sent(t, engines[0])
		network.Up()
		converges(t, true, engines[1])
	}
}

func publisherFails(fail func(*proxy.Proxy)) func(*testing.T, *brokers.Channel) {
	return func(t *testing.T, c *brokers.Channel) {
		bus, network := c.ProxiedBus(t)
		_, engines := connected(t, bus, c.Bus(t))
		fail(network)
		revoke(t, engines[0])
		eventually(t, "no failure is counted", func() bool { return engines[0].Stats().Bus.Failed > 0 })
		converges(t, true, engines[1])
		network.Up()
		converges(t, false, engines[1])
	}
}

// slowBus delivers nothing while it is stuck.
type slowBus struct {
	usher.Bus
	stuck sync.Mutex
}

func (b *slowBus) Subscribe(ctx context.Context, deliver func(usher.Event)) error {
	return b.Bus.Subscribe(ctx, func(event usher.Event) {
		b.stuck.Lock()
		defer b.stuck.Unlock()
		deliver(event)
	})
}

func TestEnginesConvergeAfterEachBusFault(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	// The cases mostly wait for timeouts, and t.Parallel would run only as many as there are cores.
	var wg sync.WaitGroup
	for _, broker := range brokers.All {
		for name, test := range busFaults {
			wg.Go(func() { t.Run(broker.Name+"/"+name, func(t *testing.T) { test(t, broker.New(t)) }) })
		}
	}
	wg.Wait()
}

// BenchmarkRevoke times from the call of RevokeRole to the first denial on another engine, on the memory adapter.
func BenchmarkRevoke(b *testing.B) {
	for _, broker := range brokers.All {
		b.Run(broker.Name, func(b *testing.B) {
			c, ctx := broker.New(b), b.Context()
			heard := &signalBus{Bus: c.Bus(b), delivered: make(chan struct{}, 1)}
			_, engines := connected(b, c.Bus(b), heard)
			// It checks after each event, since a spinning check would take a core from the broker.
			await := func(want bool) {
				for range heard.delivered {
					if decision, err := engines[1].Check(ctx, update("u")); err != nil || decision.Allowed == want {
						require.NoError(b, err)
						return
					}
				}
			}
			drain := func() {
				for engines[0].Stats().Bus.Queued > 0 {
					runtime.Gosched()
				}
			}
			publish, received := broker.New(b).Bare(b)
			bare := func() time.Duration {
				var wg sync.WaitGroup
				defer wg.Wait()
				var began time.Time
				started := make(chan struct{})
				wg.Go(func() {
					began = time.Now()
					close(started)
					publish([]byte(`{"kind":"subject","subjectId":"u"}`))
				})
				<-received
				arrived := time.Now()
				<-started
				return arrived.Sub(began)
			}
			// Each trial sends two messages and times the second, so that both start equally warm.
			revoke(b, engines[0])
			await(false)
			s := measure.Race(b, func() time.Duration {
				require.NoError(b, engines[0].Admin().AssignRole(ctx, "u", "editor"))
				await(true)
				drain()
				defer drain()
				return measure.Each(1, func() { revoke(b, engines[0]); await(false) })()
			}, func() time.Duration { bare(); return bare() })
			b.ReportMetric(s[0].Median(time.Microsecond), "µs/revoke")
			b.ReportMetric(s[1].Median(time.Microsecond), "µs/bare")
			b.ReportMetric(s[0].Over(s[1]), "revoke/bare")
		})
	}
}

// signalBus tells when the engine has handled an event.
type signalBus struct {
	usher.Bus
	delivered chan struct{}
}

func (b *signalBus) Subscribe(ctx context.Context, deliver func(usher.Event)) error {
	return b.Bus.Subscribe(ctx, func(event usher.Event) {
		deliver(event)
		select {
		case b.delivered <- struct{}{}:
		default:
		}
	})
}
