// Package measure is for benchmarks: it times several things in turn, so that the machine's drift hits all alike.
package measure

import (
	"slices"
	"testing"
	"time"
)

// Series is one trial's time in each round.
type Series []float64

// Race runs each trial once in each round of the benchmark's loop.
func Race(b *testing.B, trials ...func() time.Duration) []Series {
	results := make([]Series, len(trials))
	for round := 0; b.Loop(); round++ {
		for turn := range trials {
			i := (round + turn) % len(trials)
			results[i] = append(results[i], float64(trials[i]()))
		}
	}
	b.ReportMetric(0, "ns/op") // a round as a whole means nothing
	return results
}

// Each returns a trial that calls fn n times, and gives the time of one call.
func Each(n int, fn func()) func() time.Duration {
	return func() time.Duration {
		start := time.Now()
		for range n {
			fn()
		}
		return time.Since(start) / time.Duration(n)
	}
}

// Median returns the median in some unit.
func (s Series) Median(unit time.Duration) float64 {
	return slices.Sorted(slices.Values(s))[len(s)/2] / float64(unit)
}

// Over returns the median of the rounds' ratios.
func (s Series) Over(other Series) float64 {
	ratios := make(Series, len(s))
	for i := range s {
		ratios[i] = s[i] / other[i]
	}
	return ratios.Median(1)
}
