package usherotel_test

import (
	"context"
	"testing"
	"time"

	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/measure"
	"github.com/usher-authz/usher/usherotel"
)

// BenchmarkCost gives what the hooks add to a cached check that allows. On a span that is not sampled, the aim is a
// ratio of at most 1.5.
func BenchmarkCost(b *testing.B) {
	checks := 20_000
	if testing.Short() {
		checks = 100
	}
	sampled, _ := sdktrace.NewTracerProvider().Tracer("test").Start(b.Context(), "call")
	provider := usherotel.WithMeterProvider(sdkmetric.NewMeterProvider(sdkmetric.WithReader(sdkmetric.NewManualReader())))
	for _, c := range []struct {
		name string
		ctx  context.Context
	}{{"not-sampled", unsampled(b)}, {"sampled", sampled}} {
		b.Run(c.name, func(b *testing.B) {
			checking := func(hooks usher.Hooks) func() {
				engine, r := newEngine(b, hooks), request("private-ana", "read")
				check := func() {
					if decision, err := engine.Check(c.ctx, r); !decision.Allowed {
						b.Error(decision, err)
					}
				}
				check()
				return check
			}
			with, without := checking(newTelemetry(b, provider).Hooks()), checking(usher.Hooks{})
			s := measure.Race(b, measure.Each(checks, with), measure.Each(checks, without))
			b.ReportMetric(s[0].Over(s[1]), "with/without")
			b.ReportMetric(s[0].Median(time.Nanosecond), "ns/with")
			b.ReportMetric(s[1].Median(time.Nanosecond), "ns/without")
			b.ReportMetric(testing.AllocsPerRun(100, with), "allocations")
		})
	}
}
