package main

import (
	"runtime"
	"slices"
	"time"
)

// A trial does a little work, and returns what one unit of it cost in nanoseconds.
type trial func() float64

// race runs the trials in turn, round after round, so that the machine's drift hits them all alike.
func (b *bench) race(rounds int, trials ...trial) []series {
	if b.once {
		rounds = 1
	}
	runtime.GC()
	results := make([]series, len(trials))
	for round := range rounds {
		for turn := range trials {
			i := (round + turn) % len(trials)
			results[i] = append(results[i], trials[i]())
		}
	}
	return results
}

// series is one trial's result in each round.
type series []float64

func (s series) median() float64 { return slices.Sorted(slices.Values(s))[len(s)/2] }

// over returns the median of the rounds' ratios.
func (s series) over(other series) float64 {
	ratios := make(series, len(s))
	for i := range s {
		ratios[i] = s[i] / other[i]
	}
	return ratios.median()
}

// A contender answers request number i of a workload.
type contender func(i int) bool

// rotate asks n requests in turn, beginning at from, and verifies each answer.
func (w *workload) rotate(ask contender, from, n int) {
	for i := from % len(w.want); n > 0; n-- {
		if ask(i) != w.want[i] {
			fail("wrong answer to %+v", w.requests[i])
		}
		if i++; i == len(w.want) {
			i = 0
		}
	}
}

// checks returns a trial of some milliseconds of checks. It has asked every request once, so caches are full.
func (b *bench) checks(w *workload, ask contender) trial {
	w.rotate(ask, 0, len(w.want))
	each := timed(func() { w.rotate(ask, 0, 100) }) / 100
	n, next := 1+int(10e6/each), 0
	if b.once {
		n = 1
	}
	return func() float64 {
		runtime.GC() // one contender's garbage is not for the next to collect
		w.rotate(ask, next, n/5)
		next += n
		return timed(func() { w.rotate(ask, next, n) }) / float64(n)
	}
}

func timed(fn func()) float64 {
	start := time.Now()
	fn()
	return float64(max(1, time.Since(start)))
}

// retained returns how many more bytes are in use after fn than before.
func retained(fn func()) float64 {
	before := heap()
	fn()
	return heap() - before
}

func heap() float64 {
	runtime.GC()
	runtime.GC() // the second empties the pools
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}
