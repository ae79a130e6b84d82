package usherprom_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/usherprom"
)

// slowStore takes 5 ms for a subject.
type slowStore struct{ *usher.MemoryAdapter }

func (s slowStore) GetSubject(ctx context.Context, id string) (usher.Subject, error) {
	if time.Sleep(5 * time.Millisecond); id == "broken" {
		return usher.Subject{}, errors.New("broken")
	}
	return s.MemoryAdapter.GetSubject(ctx, id)
}

// deafBus goes live, and fails to publish once.
type deafBus struct{ failed bool }

func (b *deafBus) Publish(context.Context, usher.Event) (err error) {
	if !b.failed {
		b.failed, err = true, errors.New("away")
	}
	return err
}

func (*deafBus) Subscribe(ctx context.Context, deliver func(usher.Event)) error {
	deliver(usher.Event{Kind: usher.EventAll})
	<-ctx.Done()
	return ctx.Err()
}

func newEngine(t testing.TB, store usher.Adapter, options ...usher.Option) *usher.Engine {
	engine, err := usher.New(store, append(options, usher.WithLogger(slog.New(slog.DiscardHandler)))...)
	require.NoError(t, err)
	t.Cleanup(func() { _ = engine.Close() })
	require.NoError(t, engine.Admin().Apply(t.Context(), usher.Document{
		Roles:    []usher.Role{{ID: "viewer", Permissions: []usher.Permission{{Action: "read", Resource: "post"}}}},
		Policies: []usher.Policy{{ID: "p", Rules: []usher.Rule{{ID: "r", Effect: usher.Deny, Actions: []string{"burn"}, Resources: []string{"*"}}}}},
		Subjects: []usher.Subject{{ID: "ana", Assignments: []usher.Assignment{{Role: "viewer"}}}},
	}))
	return engine
}

func request(subject, action string) usher.Request {
	return usher.Request{Subject: subject, Action: action, Resource: usher.Resource{Type: "post"}}
}

// scrape returns each series as "name label-value". A histogram gives its sum.
func scrape(t *testing.T, registry *prometheus.Registry) map[string]float64 {
	synctest.Wait()
	families, err := registry.Gather()
	require.NoError(t, err)
	series := map[string]float64{}
	for _, family := range families {
		for _, m := range family.GetMetric() {
			name := family.GetName()
			for _, label := range m.GetLabel() {
				name += " " + label.GetValue()
			}
			series[name] = m.GetCounter().GetValue() + m.GetGauge().GetValue() + m.GetHistogram().GetSampleSum()
		}
	}
	return series
}

func TestMetricsFollowTheEngine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		metrics, registry, began := usherprom.New(), prometheus.NewPedanticRegistry(), time.Now()
		engine := newEngine(t, slowStore{usher.NewMemoryAdapter()}, usher.WithHooks(metrics.Hooks()),
			usher.WithMaxCacheSize(1), usher.WithBus(new(deafBus)), usher.WithPollInterval(time.Second))
		registry.MustRegister(metrics.Collector(engine))
		time.Sleep(1500 * time.Millisecond)
		for _, r := range [][2]string{{"ana", "read"}, {"ana", "read"}, {"ana", "read"}, {"ana", "burn"}, {"ana", "burn"}, {"ben", "read"}, {"broken", "read"}} {
			_, _ = engine.Check(t.Context(), request(r[0], r[1]))
		}

		got := scrape(t, registry)
		for name, want := range map[string]float64{
			"decisions_total allowed": 3, "decisions_total denied-by-rule": 2, "decisions_total nothing-allowed": 1, "decisions_total error": 1,
			"cache_hits_total subjects": 4, "cache_misses_total subjects": 3, "cache_loads_total subjects": 3, "cache_loads_total rbac": 1,
			"cache_load_errors_total subjects": 1, "cache_evictions_total subjects": 1, "cache_size policies": 1, "cache_hits_total roles": 6,
			"cache_load_duration_seconds subjects": 0.015,
			"bus_live":                             1, "bus_sent_events_total": 3, "bus_received_events_total": 1, "bus_publish_failures_total": 1,
			"poll_queries_total":                  float64(engine.Stats().Poll.Queries),
			"poll_last_success_timestamp_seconds": float64(began.Unix()) + 1.51,
		} {
			assert.InDelta(t, want, got["usher_"+name], 1e-6, name)
		}

		for i := range 100 {
			_, _ = engine.Check(t.Context(), request(fmt.Sprint("user-", i), fmt.Sprint("action-", i)))
		}
		assert.Len(t, scrape(t, registry), len(got), "requests make no new series")
		problems, err := testutil.GatherAndLint(registry)
		require.NoError(t, err)
		assert.Empty(t, problems)
	})
}

func TestMetricsCountEachRoleOnDemand(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		metrics, registry := usherprom.New(), prometheus.NewPedanticRegistry()
		engine := newEngine(t, slowRoles{usher.NewMemoryAdapter()}, usher.WithHooks(metrics.Hooks()), usher.WithRolesOnDemand(3))
		registry.MustRegister(metrics.Collector(engine))
		require.NoError(t, engine.Admin().Apply(t.Context(), usher.Document{
			Roles: []usher.Role{{ID: "a"}, {ID: "b"}, {ID: "c"}, {ID: "broken"}},
			Subjects: []usher.Subject{
				{ID: "ben", Assignments: []usher.Assignment{{Role: "a"}, {Role: "b"}}},
				{ID: "cy", Assignments: []usher.Assignment{{Role: "c"}}}, {ID: "di", Assignments: []usher.Assignment{{Role: "broken"}}},
			},
		}))
		for _, subject := range []string{"ana", "ana", "ben", "ben", "cy", "di"} {
			_, _ = engine.Check(t.Context(), request(subject, "read"))
		}

		got := scrape(t, registry)
		for name, want := range map[string]float64{
			"hits_total": 3, "misses_total": 5, "loads_total": 5, "load_errors_total": 1, "evictions_total": 1, "size": 3,
		} {
			assert.InDelta(t, want, got["usher_cache_"+name+" roles"], 0, name)
			assert.InDelta(t, want, got["usher_cache_"+name+" rbac"], 0, name)
		}
		assert.InDelta(t, 5*0.005, got["usher_cache_load_duration_seconds roles"], 1e-6, "each role is a load, also if it shares a read")
		assert.InDelta(t, 5, got["usher_cache_hits_total policies"], 0)
		assert.InDelta(t, 2, got["usher_cache_hits_total subjects"], 0)
		assert.InDelta(t, 1, got["usher_decisions_total error"], 0)
	})
}

// slowRoles takes 5 ms for any number of roles.
type slowRoles struct{ *usher.MemoryAdapter }

func (s slowRoles) GetRoles(ctx context.Context, ids []string) ([]usher.Role, error) {
	if time.Sleep(5 * time.Millisecond); ids[0] == "broken" {
		return nil, errors.New("broken")
	}
	return s.MemoryAdapter.GetRoles(ctx, ids)
}

func TestTwoEnginesShareARegistry(t *testing.T) {
	registry := prometheus.NewPedanticRegistry()
	for _, name := range []string{"a", "b"} {
		metrics := usherprom.New()
		engine := newEngine(t, usher.NewMemoryAdapter(), usher.WithHooks(metrics.Hooks()))
		require.NoError(t, prometheus.WrapRegistererWith(prometheus.Labels{"engine": name}, registry).Register(metrics.Collector(engine)))
	}
	count, err := testutil.GatherAndCount(registry, "usher_bus_live")
	require.NoError(t, err)
	assert.Equal(t, 2, count)
}
