package coherence_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing/synctest"
	"time"
)

// scheduler lets one parked goroutine go on at a time, and waits until all have stopped again.
//
// All code of the simulation runs under mu, and gives it up to park or to call the keeper. A goroutine may draw from
// rand only in the step that it was picked for, and before it calls the keeper.
type scheduler struct {
	mu      sync.Mutex
	rand    *rand.Rand
	epoch   time.Time
	parked  []*actor      // by name
	running int           // actors that were spawned and have not ended
	pause   time.Duration // passes before the next step
	trace   []event
	failure string // the first
}

// actor is a goroutine that the scheduler controls.
type actor struct {
	name    string
	speed   int // its share of the picks
	wake    chan struct{}
	stalled time.Duration // until when it is not picked
}

type event struct {
	at     time.Duration
	who    string
	format string
	args   []any
}

func newActor(name string, speed int) *actor {
	return &actor{name: name, speed: speed, wake: make(chan struct{})}
}

func (s *scheduler) now() time.Duration { return time.Since(s.epoch) }

func (s *scheduler) oneIn(n int) bool { return n > 0 && s.rand.IntN(n) == 0 }

func pick[T any](s *scheduler, from ...T) T { return from[s.rand.IntN(len(from))] }

// spawn starts an actor, which must park before it does anything else.
func (s *scheduler) spawn(a *actor, act func(*actor)) {
	s.running++
	go func() {
		defer s.enter()()
		act(a)
		s.running--
	}()
}

// enter is for code that the keeper calls. It returns how to leave.
func (s *scheduler) enter() func() {
	s.mu.Lock()
	return s.mu.Unlock
}

// outside is for calling the keeper.
func (s *scheduler) outside(call func()) {
	s.mu.Unlock()
	defer s.mu.Lock()
	call()
}

// park returns when the actor is picked.
func (s *scheduler) park(a *actor) {
	place, _ := slices.BinarySearchFunc(s.parked, a, func(a, b *actor) int { return strings.Compare(a.name, b.name) })
	s.parked = slices.Insert(s.parked, place, a)
	s.outside(func() { <-a.wake })
}

func (s *scheduler) isParked(a *actor) bool { return slices.Contains(s.parked, a) }

// step runs one actor until all have stopped, or lets time pass if none can run. No two steps have the same time.
func (s *scheduler) step() {
	s.sleep(s.pause + time.Microsecond)
	s.pause = 0
	var next *actor
	total, now := 0, s.now()
	for _, a := range s.parked {
		if a.stalled <= now {
			if total += a.speed; s.rand.IntN(total) < a.speed {
				next = a
			}
		}
	}
	if next == nil {
		s.sleep(loadTimeout / 7)
		return
	}
	s.parked = slices.DeleteFunc(s.parked, func(a *actor) bool { return a == next })
	s.outside(func() {
		next.wake <- struct{}{}
		synctest.Wait()
	})
}

func (s *scheduler) sleep(d time.Duration) {
	s.outside(func() {
		time.Sleep(d)
		synctest.Wait()
	})
}

// note adds to the trace, which ends at the first failure. The arguments must not change afterwards.
func (s *scheduler) note(a *actor, format string, args ...any) {
	if s.failure == "" {
		s.trace = append(s.trace, event{s.now(), a.name, format, args})
	}
}

func (s *scheduler) fail(broken promise, format string, args ...any) {
	if s.failure == "" {
		s.failure = fmt.Sprintf("%q is broken at %v: %s", broken, s.now(), fmt.Sprintf(format, args...))
	}
}

func (s *scheduler) lines() (lines []string) {
	for _, e := range s.trace {
		lines = append(lines, fmt.Sprintf("%12v  %-26s %s", e.at, e.who, fmt.Sprintf(e.format, e.args...)))
	}
	return lines
}
