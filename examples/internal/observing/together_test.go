package observing

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/usherprom"
	"github.com/usher-authz/usher/usheraudit"
	"github.com/usher-authz/usher/usherotel"
)

type store struct{ *usher.MemoryAdapter }

func (s store) GetSubject(ctx context.Context, id string) (usher.Subject, error) {
	if time.Sleep(3 * time.Millisecond); id == "broken" {
		return usher.Subject{}, errors.New("broken")
	}
	return s.MemoryAdapter.GetSubject(ctx, id)
}

// bus goes live, takes two events, and then fails.
type bus struct{ taken int }

func (b *bus) Publish(context.Context, usher.Event) error {
	if b.taken++; b.taken > 2 {
		return errors.New("away")
	}
	return nil
}

func (*bus) Subscribe(ctx context.Context, deliver func(usher.Event)) error {
	for range 5 {
		deliver(usher.Event{Kind: usher.EventAll})
	}
	<-ctx.Done()
	return ctx.Err()
}

func TestOpenTelemetryPrometheusAndTheAuditLogAgree(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, spans, metrics := sdkmetric.NewManualReader(), tracetest.NewInMemoryExporter(), usherprom.New()
		var audit bytes.Buffer
		telemetry, err := usherotel.New(usherotel.WithMeterProvider(sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))))
		require.NoError(t, err)
		engine, err := usher.New(store{usher.NewMemoryAdapter()},
			usher.WithHooks(telemetry.Hooks()), usher.WithHooks(metrics.Hooks()), usher.WithHooks(usheraudit.Hooks(slog.New(slog.NewTextHandler(&audit, nil)))),
			usher.WithBus(new(bus)), usher.WithPollInterval(time.Hour), usher.WithMaxCacheSize(2), usher.WithLogger(slog.New(slog.DiscardHandler)))
		require.NoError(t, err)
		defer engine.Close()
		_, err = telemetry.Observe(engine)
		require.NoError(t, err)
		registry := prometheus.NewRegistry()
		registry.MustRegister(metrics.Collector(engine))

		require.NoError(t, engine.Admin().SaveRole(t.Context(), usher.Role{ID: "viewer", Permissions: []usher.Permission{{Action: "read", Resource: "post"}}}))
		for _, id := range []string{"ana", "ben", "cy", "di"} {
			require.NoError(t, engine.Admin().AssignRole(t.Context(), id, "viewer"))
		}
		time.Sleep(time.Second)
		ctx, span := sdktrace.NewTracerProvider(sdktrace.WithSyncer(spans)).Tracer("test").Start(t.Context(), "call")
		for _, id := range []string{"ana", "ana", "ana", "ana", "ben", "eve", "eve", "cy", "broken"} {
			_, _ = engine.Check(ctx, usher.Request{Subject: id, Action: "read", Resource: usher.Resource{Type: "post"}})
		}
		span.End()
		synctest.Wait()

		series := fromOpenTelemetry(t, reader)
		assert.Equal(t, fromPrometheus(t, registry), series)
		assert.Equal(t, "6", series["usher_decisions_total result=allowed"])
		assert.Equal(t, 9, strings.Count(audit.String(), "usher decision"))
		events := map[string]int{}
		for _, event := range spans.GetSpans()[0].Events {
			events[event.Name]++
		}
		assert.Equal(t, map[string]int{"usher.decision": 9, "usher.wait": 5}, events)
	})
}

func fromPrometheus(t *testing.T, registry *prometheus.Registry) map[string]string {
	families, err := registry.Gather()
	require.NoError(t, err)
	series := map[string]string{}
	for _, family := range families {
		for _, m := range family.GetMetric() {
			name := family.GetName() + " "
			for _, label := range m.GetLabel() {
				name += label.GetName() + "=" + label.GetValue()
			}
			series[name] = fmt.Sprint(m.GetCounter().GetValue() + m.GetGauge().GetValue())
			if h := m.GetHistogram(); h != nil {
				var bounds []float64
				for _, bucket := range h.GetBucket() {
					bounds = append(bounds, bucket.GetUpperBound())
				}
				series[name] = fmt.Sprintf("%d %.6f %v", h.GetSampleCount(), h.GetSampleSum(), bounds)
			}
		}
	}
	return series
}

// fromOpenTelemetry names each series as an export to Prometheus does.
func fromOpenTelemetry(t *testing.T, reader sdkmetric.Reader) map[string]string {
	var collected metricdata.ResourceMetrics
	require.NoError(t, reader.Collect(t.Context(), &collected))
	series := map[string]string{}
	for _, m := range collected.ScopeMetrics[0].Metrics {
		name := strings.ReplaceAll(m.Name, ".", "_") + map[string]string{"s": "_seconds"}[m.Unit]
		key := func(labels attribute.Set) string { return name + " " + labels.Encoded(attribute.DefaultEncoder()) }
		switch data := m.Data.(type) {
		case metricdata.Sum[int64]:
			if data.IsMonotonic {
				name += "_total"
			}
			for _, point := range data.DataPoints {
				series[key(point.Attributes)] = fmt.Sprint(point.Value)
			}
		case metricdata.Gauge[float64]:
			for _, point := range data.DataPoints {
				series[key(point.Attributes)] = fmt.Sprint(point.Value)
			}
		case metricdata.Histogram[float64]:
			for _, point := range data.DataPoints {
				series[key(point.Attributes)] = fmt.Sprintf("%d %.6f %v", point.Count, point.Sum, point.Bounds)
			}
		default:
			t.Errorf("%s is a %T", m.Name, data)
		}
	}
	return series
}
