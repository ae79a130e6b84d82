package usherotel_test

import (
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/usher-authz/usher/usherotel"
)

// The test in examples/internal/observing compares every series with that of usherprom.

func TestEnginesOnOneProviderAreReportedApartUntilTheyUnregister(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader := sdkmetric.NewManualReader()
		provider := usherotel.WithMeterProvider(sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader)))
		observe := func(name string, actions ...string) (unregister func() error) {
			telemetry := newTelemetry(t, provider, usherotel.WithEngineName(name))
			engine := newEngine(t, telemetry.Hooks())
			registration, err := telemetry.Observe(engine)
			require.NoError(t, err)
			for _, action := range actions {
				checks(request("private-ana", action))(t.Context(), engine)
			}
			return registration.Unregister
		}
		decisions := func() map[string]int64 {
			var data metricdata.ResourceMetrics
			require.NoError(t, reader.Collect(t.Context(), &data))
			counts := map[string]int64{}
			for _, m := range data.ScopeMetrics[0].Metrics {
				sum, _ := m.Data.(metricdata.Sum[int64])
				for _, point := range sum.DataPoints {
					if assert.True(t, point.Attributes.HasValue("usher.engine"), m.Name); m.Name == "usher.decisions" && point.Value > 0 {
						counts[point.Attributes.Encoded(attribute.DefaultEncoder())] = point.Value
					}
				}
			}
			return counts
		}

		observe("one", "read", "read", "burn")
		unregister := observe("two", "read")
		want := map[string]int64{"result=allowed,usher.engine=one": 2, "result=denied-by-rule,usher.engine=one": 1, "result=allowed,usher.engine=two": 1}
		assert.Equal(t, want, decisions())
		require.NoError(t, unregister())
		delete(want, "result=allowed,usher.engine=two")
		assert.Equal(t, want, decisions())
	})
}

func TestObserveRefusesANilEngine(t *testing.T) {
	_, err := newTelemetry(t).Observe(nil)
	assert.ErrorContains(t, err, "needs an engine")
}
