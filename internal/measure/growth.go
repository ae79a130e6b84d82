package measure

import (
	"runtime"
	"testing"
	"time"
)

// Growth reports how many times the time and the allocated bytes of some work rise from an input of size n/10 to one
// of size n. prepare makes the input, and is not counted. With -short both are a tenth as large.
func Growth(b *testing.B, n int, prepare func(n int) (work func())) {
	if testing.Short() {
		n /= 10
	}
	var bytes [2]float64
	trial := func(i, n int) func() time.Duration {
		return func() time.Duration {
			work := prepare(n)
			var before, after runtime.MemStats
			runtime.GC()
			runtime.GC() // the second empties the pools
			runtime.ReadMemStats(&before)
			took := Each(1, work)()
			runtime.ReadMemStats(&after)
			bytes[i] = float64(after.TotalAlloc - before.TotalAlloc)
			return took
		}
	}
	s := Race(b, trial(0, n/10), trial(1, n))
	b.ReportMetric(s[1].Median(time.Millisecond), "ms")
	b.ReportMetric(s[1].Over(s[0]), "x-time")
	b.ReportMetric(bytes[1]/1e6, "MB")
	b.ReportMetric(bytes[1]/max(1, bytes[0]), "x-bytes")
}
