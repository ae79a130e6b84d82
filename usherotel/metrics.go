package usherotel

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/usher-authz/usher"
)

// result is the reason of a decision, or failed.
type result usher.Reason

const failed = result(usher.DeniedByRule + 1)

func resultOf(reason usher.Reason, err error) result {
	if err != nil {
		return failed
	}
	return result(reason)
}

func (r result) String() string {
	if r == failed {
		return "error"
	}
	return usher.Reason(r).String()
}

// tally counts decisions by result until they are collected. A synchronous instrument would cost as much as the check.
type tally [failed + 1]atomic.Uint64

// Observe reports the decisions and the engine's [usher.Stats] at each collection, until the registration is undone.
// Call it once.
func (t *Telemetry) Observe(engine *usher.Engine) (metric.Registration, error) {
	if engine == nil {
		return nil, errors.New("usherotel: Observe needs an engine")
	}
	in := instruments{meter: t.meter}
	var (
		decisions = in.counter("usher.decisions", "{decision}", "Checks, by result. A check that fails denies.")

		size       = in.level("usher.cache.size", "{entry}", "Entries, expired ones included.")
		hits       = in.counter("usher.cache.hits", "{lookup}", "Lookups that found a fresh entry.")
		misses     = in.counter("usher.cache.misses", "{lookup}", "Lookups that found none.")
		loads      = in.counter("usher.cache.loads", "{load}", "Loads begun. Concurrent misses share one.")
		loadErrors = in.counter("usher.cache.load.errors", "{load}", "Loads that failed.")
		evictions  = in.counter("usher.cache.evictions", "{entry}", "Entries dropped to make room.")

		live     = in.level("usher.bus.live", "{subscription}", "1 while the subscription is confirmed; 0 also without a bus.")
		queued   = in.level("usher.bus.queued_events", "{event}", "Events that are not sent yet.")
		sent     = in.counter("usher.bus.sent_events", "{event}", "Events that the broker took.")
		received = in.counter("usher.bus.received_events", "{event}", "Events from others, and from the bus when it may have missed one.")
		unsent   = in.counter("usher.bus.publish_failures", "{try}", "Failed tries to publish. Each is made again.")

		lastPoll     = in.timestamp("usher.poll.last_success_timestamp", "When the last successful query for changes began, or 0.")
		polls        = in.counter("usher.poll.queries", "{query}", "Queries for changes, by polls, loads, Sync and strong checks.")
		pollFailures = in.counter("usher.poll.failures", "{query}", "Queries for changes that failed.")
	)
	if in.err != nil {
		return nil, fmt.Errorf("usherotel: making the instruments: %w", in.err)
	}

	registration, err := t.meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		for r := range failed + 1 {
			o.ObserveInt64(decisions, int64(t.decisions[r].Load()), t.labels(attribute.String("result", r.String())))
		}

		stats := engine.Stats()
		for name, cache := range map[string]*usher.CacheStats{
			"policies": &stats.Policies, "roles": &stats.Roles, "rbac": &stats.RBAC, "subjects": &stats.Subjects,
		} {
			labels := t.labels(attribute.String("cache", name))
			o.ObserveInt64(size, int64(cache.Size), labels)
			o.ObserveInt64(hits, int64(cache.Hits), labels)
			o.ObserveInt64(misses, int64(cache.Misses), labels)
			o.ObserveInt64(loads, int64(cache.Loads), labels)
			o.ObserveInt64(loadErrors, int64(cache.LoadErrors), labels)
			o.ObserveInt64(evictions, int64(cache.Evictions), labels)
		}

		labels := t.labels()
		var subscriptions, milliseconds int64
		if stats.Bus.Live {
			subscriptions = 1
		}
		o.ObserveInt64(live, subscriptions, labels)
		o.ObserveInt64(queued, int64(stats.Bus.Queued), labels)
		o.ObserveInt64(sent, int64(stats.Bus.Sent), labels)
		o.ObserveInt64(received, int64(stats.Bus.Received), labels)
		o.ObserveInt64(unsent, int64(stats.Bus.Failed), labels)

		if !stats.Poll.LastSuccess.IsZero() {
			milliseconds = stats.Poll.LastSuccess.UnixMilli()
		}
		o.ObserveFloat64(lastPoll, float64(milliseconds)/1000, labels)
		o.ObserveInt64(polls, int64(stats.Poll.Queries), labels)
		o.ObserveInt64(pollFailures, int64(stats.Poll.Failed), labels)
		return nil
	}, in.all...)
	if err != nil {
		return nil, fmt.Errorf("usherotel: registering the instruments: %w", err)
	}
	return registration, nil
}

// instruments makes the instruments of one callback, and gathers their errors.
type instruments struct {
	meter metric.Meter
	all   []metric.Observable
	err   error
}

func (in *instruments) counter(name, unit, description string) metric.Int64Observable {
	made, err := in.meter.Int64ObservableCounter(name, metric.WithUnit(unit), metric.WithDescription(description))
	in.add(made, err)
	return made
}

func (in *instruments) level(name, unit, description string) metric.Int64Observable {
	made, err := in.meter.Int64ObservableUpDownCounter(name, metric.WithUnit(unit), metric.WithDescription(description))
	in.add(made, err)
	return made
}

func (in *instruments) timestamp(name, description string) metric.Float64Observable {
	made, err := in.meter.Float64ObservableGauge(name, metric.WithUnit("s"), metric.WithDescription(description))
	in.add(made, err)
	return made
}

func (in *instruments) add(made metric.Observable, err error) {
	in.all, in.err = append(in.all, made), errors.Join(in.err, err)
}
