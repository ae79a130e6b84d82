package coherence_test

// The simulation runs readers, writers and faults against one keeper, in an order that a seed decides.
//
//	sim_scheduler_test.go   who goes next
//	sim_store_test.go       the store and its history
//	sim_world_test.go       one run: its settings, and what the keeper calls
//	sim_readers_test.go     the actors that read
//	sim_writers_test.go     the actors that write
//	sim_promises_test.go    what must hold

import (
	"flag"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	seeds    = flag.Uint64("seeds", 1200, "how many seeds the simulation runs; a quarter of that with -race")
	onlySeed = flag.Uint64("seed", 0, "run the simulation with this seed alone, and print its whole trace")
)

// hardCase is something that the runs must come to, or they would pass by being idle.
type hardCase int

const (
	claimVoided hardCase = iota
	holdTaken
	lateKeyHeld
	writeHeldBack
	holdMetEarlierWrite
	holdBroken
	holdLostElsewhere
	holdTookVoidClaim
	holdTimedOut
	loadDropped
	loadShared
	loadFailed
	loadPanicked
	loadTimedOut
	loadAbandoned
	loadOfSeveral
	entryInDoubtUsed
	entryRefreshed
	entryEvicted
	keysOutnumberedCache
	readCancelled
	readClosed
	glanceHit
	glanceOvertaken
	logFailed
	hardCases
)

var hardCaseNames = [hardCases]string{
	claimVoided: "a claim was voided", holdTaken: "a reader took a hold", lateKeyHeld: "a hold grew by a late key",
	writeHeldBack: "a write waited for a hold", holdMetEarlierWrite: "a hold met a write under way",
	holdBroken: "a write began under a hold", holdLostElsewhere: "a hold lost to writes made elsewhere",
	holdTookVoidClaim: "a held reader took a void claim", holdTimedOut: "a hold timed out",
	loadDropped: "a load within a wide footprint was dropped", loadShared: "readers shared a load",
	loadFailed: "a load failed", loadPanicked: "a load panicked", loadTimedOut: "a load timed out",
	loadAbandoned: "a load that nobody wanted was cancelled", entryInDoubtUsed: "a reader used an entry in doubt",
	entryRefreshed: "an entry was refreshed", entryEvicted: "an entry was evicted",
	keysOutnumberedCache: "a reader's keys outnumbered the cache", readCancelled: "a reader was cancelled",
	readClosed: "a reader met Close", glanceHit: "a reader without the lock hit",
	loadOfSeveral:   "a load read several keys",
	glanceOvertaken: "a reader without the lock was overtaken", logFailed: "a query of the log failed",
}

// oneAtATime makes the goroutines that one step wakes go on in the same order each time. That matters only to loads
// that share a query of the log, since nothing can park them before they finish. The race detector shuffles them still.
func oneAtATime(t *testing.T) {
	before := runtime.GOMAXPROCS(1)
	t.Cleanup(func() { runtime.GOMAXPROCS(before) })
}

func TestPromisesHoldInRandomInterleavings(t *testing.T) {
	oneAtATime(t)
	if *onlySeed != 0 {
		w := simulate(t, *onlySeed)
		t.Logf("%+v\n%s", w.settings, strings.Join(w.lines(), "\n"))
		assert.Empty(t, w.failure)
		return
	}

	runs := *seeds
	if raceDetector {
		runs /= 4
	}
	var reachedIn [hardCases]uint64
	for seed := uint64(1); seed <= runs; seed++ {
		w := simulate(t, seed)
		if w.failure != "" {
			lines := w.lines()
			t.Fatalf("seed %d: %s\n%+v\n%s\nFor the whole trace: go test -v -run %s -seed %[1]d",
				seed, w.failure, w.settings, strings.Join(lines[max(0, len(lines)-60):], "\n"), t.Name())
		}
		for c, reached := range w.reached {
			if reached {
				reachedIn[c]++
			}
		}
	}
	for c, name := range hardCaseNames {
		t.Logf("in %d of %d runs, %s", reachedIn[c], runs, name)
		assert.GreaterOrEqual(t, reachedIn[c], runs/200, "too few runs in which %s", name)
	}
}

func TestSeedReplaysTheSameRun(t *testing.T) {
	oneAtATime(t)
	for seed := uint64(1); seed <= 30; seed++ {
		if first := simulate(t, seed); !first.follow {
			require.Equal(t, first.lines(), simulate(t, seed).lines(), "seed %d", seed)
		}
	}
}
