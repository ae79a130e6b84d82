// Package usherprom gives Prometheus an engine's decisions, caches, load times, bus and polling.
//
//	metrics := usherprom.New()
//	engine, err := usher.New(store, usher.WithHooks(metrics.Hooks()))
//	...
//	prometheus.MustRegister(metrics.Collector(engine))
//
// No label takes its value from a request or from the store, so the number of series is fixed. For several engines
// in one process, tell them apart with [prometheus.WrapRegistererWith].
package usherprom

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/usher-authz/usher"
)

// Metrics holds what one engine's hooks have counted.
type Metrics struct {
	decisions *prometheus.CounterVec
	loads     *prometheus.HistogramVec
}

// New returns metrics at zero.
func New() *Metrics {
	return &Metrics{
		decisions: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "usher_decisions_total", Help: "Checks, by result. A check that fails denies.",
		}, []string{"result"}),
		loads: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "usher_cache_load_duration_seconds", Help: "Time to read and compile an entry, failed loads included.",
			Buckets: []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 10},
		}, []string{"cache"}),
	}
}

// Hooks count decisions and time loads. Without them the rest still works, and costs a check nothing.
func (m *Metrics) Hooks() usher.Hooks {
	// Looking a label up would cost more than the check.
	failed := m.decisions.WithLabelValues("error")
	var byReason []prometheus.Counter
	for reason := range usher.DeniedByRule + 1 {
		byReason = append(byReason, m.decisions.WithLabelValues(reason.String()))
	}
	loads := map[string]prometheus.Observer{}
	for _, cache := range []string{"policies", "roles", "subjects"} {
		loads[cache] = m.loads.WithLabelValues(cache)
	}
	return usher.Hooks{
		OnDecision: func(_ context.Context, _ usher.Request, decision usher.Decision, err error) {
			if err != nil {
				failed.Inc()
			} else {
				byReason[decision.Reason].Inc()
			}
		},
		OnLoad: func(cache string, took time.Duration, _ error) { loads[cache].Observe(took.Seconds()) },
	}
}

// Collector returns the collector to register. At each scrape it reads the engine's [usher.Stats].
func (m *Metrics) Collector(engine *usher.Engine) prometheus.Collector {
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		m.decisions.Collect(out)
		m.loads.Collect(out)
		collect(out, engine.Stats())
	})
}

func collect(out chan<- prometheus.Metric, stats usher.Stats) {
	var labels prometheus.Labels
	emit := func(name, help string, kind prometheus.ValueType, value float64) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("usher_"+name, help, nil, labels), kind, value)
	}
	counter := func(name, help string, n uint64) { emit(name+"_total", help, prometheus.CounterValue, float64(n)) }
	gauge := func(name, help string, value float64) { emit(name, help, prometheus.GaugeValue, value) }

	var live, lastPoll float64
	if stats.Bus.Live {
		live = 1
	}
	gauge("bus_live", "1 while the subscription is confirmed; 0 also without a bus.", live)
	gauge("bus_queued_events", "Events that are not sent yet.", float64(stats.Bus.Queued))
	counter("bus_sent_events", "Events that the broker took.", stats.Bus.Sent)
	counter("bus_received_events", "Events from others, and from the bus when it may have missed one.", stats.Bus.Received)
	counter("bus_publish_failures", "Failed tries to publish. Each is made again.", stats.Bus.Failed)

	if !stats.Poll.LastSuccess.IsZero() {
		lastPoll = float64(stats.Poll.LastSuccess.UnixMilli()) / 1000
	}
	gauge("poll_last_success_timestamp_seconds", "When the last successful query for changes began, or 0.", lastPoll)
	counter("poll_queries", "Queries for changes, by polls, loads, Sync and strong checks.", stats.Poll.Queries)
	counter("poll_failures", "Queries for changes that failed.", stats.Poll.Failed)

	for name, cache := range map[string]usher.CacheStats{
		"policies": stats.Policies, "roles": stats.Roles, "rbac": stats.RBAC, "subjects": stats.Subjects,
	} {
		labels = prometheus.Labels{"cache": name}
		gauge("cache_size", "Entries, expired ones included.", float64(cache.Size))
		counter("cache_hits", "Lookups that found a fresh entry.", cache.Hits)
		counter("cache_misses", "Lookups that found none.", cache.Misses)
		counter("cache_loads", "Loads begun. Concurrent misses share one.", cache.Loads)
		counter("cache_load_errors", "Loads that failed.", cache.LoadErrors)
		counter("cache_evictions", "Entries dropped to make room.", cache.Evictions)
	}
}
