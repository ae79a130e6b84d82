package usherprom_test

import (
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/usherprom"
	"github.com/usher-authz/usher/internal/measure"
	"github.com/usher-authz/usher/usheraudit"
	"github.com/usher-authz/usher/usherhttp"
)

// BenchmarkCost gives what the metrics, the audit log and the middleware each add to a cached check that allows.
func BenchmarkCost(b *testing.B) {
	checking := func(hooks usher.Hooks) func() {
		engine, ctx, r := newEngine(b, usher.NewMemoryAdapter(), usher.WithHooks(hooks)), b.Context(), request("ana", "read")
		return func() {
			if decision, err := engine.Check(ctx, r); !decision.Allowed {
				b.Error(decision, err)
			}
		}
	}
	onAllCores := func(check func()) func() time.Duration {
		return func() time.Duration {
			var wg sync.WaitGroup
			began := time.Now()
			for range runtime.GOMAXPROCS(0) {
				wg.Go(func() { measure.Each(50_000, check)() })
			}
			wg.Wait()
			return time.Since(began) / 50_000
		}
	}
	onOneCore := func(check func()) func() time.Duration { return measure.Each(20_000, check) }

	guard := usherhttp.Guard{Engine: newEngine(b, usher.NewMemoryAdapter()), Subject: usherhttp.Fixed("ana")}
	guard.Refuse = func(_ http.ResponseWriter, _ *http.Request, refusal usherhttp.Refusal) { b.Error(refusal) }
	handler := guard.Require(usherhttp.Fixed("read"), usherhttp.Resource("post", nil))(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)
	logger := slog.New(slog.NewJSONHandler(io.Discard, nil))

	for _, c := range []struct {
		name  string
		trial func(func()) func() time.Duration
		check func()
	}{
		{"metrics", onOneCore, checking(usherprom.New().Hooks())},
		{"metrics-on-all-cores", onAllCores, checking(usherprom.New().Hooks())},
		{"audit-denials-only", onOneCore, checking(usheraudit.Hooks(logger, usheraudit.WithDenialsOnly()))},
		{"audit", onOneCore, checking(usheraudit.Hooks(logger))},
		{"middleware", onOneCore, func() { handler.ServeHTTP(w, r) }},
	} {
		b.Run(c.name, func(b *testing.B) {
			allocations := testing.AllocsPerRun(100, c.check)
			s := measure.Race(b, c.trial(c.check), c.trial(checking(usher.Hooks{})))
			b.ReportMetric(s[0].Median(time.Nanosecond), "ns/with")
			b.ReportMetric(s[1].Median(time.Nanosecond), "ns/without")
			b.ReportMetric(s[0].Over(s[1]), "with/without")
			b.ReportMetric(allocations, "allocations")
		})
	}
}
