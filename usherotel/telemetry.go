// Package usherotel gives OpenTelemetry an engine's metrics, and puts each decision and each wait for the store on the
// caller's span.
//
//	telemetry, err := usherotel.New()
//	...
//	engine, err := usher.New(store, usher.WithHooks(telemetry.Hooks()))
//	...
//	registration, err := telemetry.Observe(engine)
//
// It records no ID of a subject or a resource, no scope and no attribute's value, unless an option asks for them.
package usherotel

import (
	"context"
	"fmt"
	"slices"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/usher-authz/usher"
)

// Telemetry holds what one engine's hooks have counted.
type Telemetry struct {
	options
	meter     metric.Meter
	loads     metric.Float64Histogram
	decisions tally
}

// Option sets what is recorded, and where.
type Option func(*options)

type options struct {
	provider        metric.MeterProvider
	engine          []attribute.KeyValue // its name, if it has one
	ids, attributes bool
}

// WithMeterProvider sends the metrics to a provider other than the global one.
func WithMeterProvider(provider metric.MeterProvider) Option {
	return func(o *options) { o.provider = provider }
}

// WithEngineName adds the attribute usher.engine to each metric and event, to tell the engines of one process apart.
func WithEngineName(name string) Option {
	return func(o *options) { o.engine = []attribute.KeyValue{text("usher.engine", name)} }
}

// WithIDs adds each request's subject, resource ID and scope to its event.
func WithIDs() Option { return func(o *options) { o.ids = true } }

// WithAttributes adds each request's resource attributes and environment to its event, and [usher.Decision.Found].
// Together with [WithIDs] it also adds the text of an error, which may hold either.
func WithAttributes() Option { return func(o *options) { o.attributes = true } }

// New returns telemetry for one engine. It needs no tracer, since it starts no span.
func New(options ...Option) (*Telemetry, error) {
	t := new(Telemetry)
	for _, option := range options {
		option(&t.options)
	}
	if t.provider == nil {
		t.provider = otel.GetMeterProvider()
	}
	t.meter = t.provider.Meter("github.com/usher-authz/usher/usherotel")
	var err error
	t.loads, err = t.meter.Float64Histogram("usher.cache.load.duration", metric.WithUnit("s"),
		metric.WithDescription("Time to read and compile an entry, failed loads included."),
		metric.WithExplicitBucketBoundaries(.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 10))
	if err != nil {
		return nil, fmt.Errorf("usherotel: making the instruments: %w", err)
	}
	return t, nil
}

// Hooks count decisions, time loads, and add events to the span in the caller's context if that is recording.
func (t *Telemetry) Hooks() usher.Hooks {
	byCache := map[string]metric.MeasurementOption{}
	for _, cache := range []string{"policies", "roles", "subjects"} {
		byCache[cache] = t.labels(attribute.String("cache", cache))
	}
	return usher.Hooks{
		OnDecision: func(ctx context.Context, request usher.Request, decision usher.Decision, err error) {
			result := resultOf(decision.Reason, err)
			t.decisions[result].Add(1)
			if span := trace.SpanFromContext(ctx); span.IsRecording() {
				t.addDecision(span, result, &request, &decision, err)
			}
		},
		OnWait: func(ctx context.Context, took time.Duration) {
			if span := trace.SpanFromContext(ctx); span.IsRecording() {
				t.addWait(span, took)
			}
		},
		OnLoad: func(cache string, took time.Duration, _ error) {
			t.loads.Record(context.Background(), took.Seconds(), byCache[cache])
		},
	}
}

func (t *Telemetry) labels(own ...attribute.KeyValue) metric.MeasurementOption {
	return metric.WithAttributeSet(attribute.NewSet(slices.Concat(own, t.engine)...))
}
