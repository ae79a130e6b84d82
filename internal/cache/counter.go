package cache

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// Counter keeps a few tallies for many cores, without making them share a cache line.
type Counter struct {
	stripes []Stripe
	next    atomic.Uint64
	pool    sync.Pool // hands each processor the stripe that it had last
}

// Stripe is one of the parts that a counter adds up.
type Stripe struct {
	tallies [4]atomic.Uint64
	_       [96]byte
}

// NewCounter returns a counter at zero.
func NewCounter() *Counter {
	c := &Counter{stripes: make([]Stripe, 4*runtime.GOMAXPROCS(0))}
	c.pool.New = func() any { return c.Stripe() }
	return c
}

// Stripe returns each stripe in turn. It is for a caller that has a pool already, and keeps one in each of its items.
func (c *Counter) Stripe() *Stripe { return &c.stripes[c.next.Add(1)%uint64(len(c.stripes))] }

// Inc adds one to a tally.
func (c *Counter) Inc(tally int) {
	s := c.pool.Get().(*Stripe)
	s.tallies[tally].Add(1)
	c.pool.Put(s)
}

// Add adds to a tally.
func (s *Stripe) Add(tally, n int) {
	if n > 0 {
		s.tallies[tally].Add(uint64(n))
	}
}

// Sum returns a tally.
func (c *Counter) Sum(tally int) (sum uint64) {
	for i := range c.stripes {
		sum += c.stripes[i].tallies[tally].Load()
	}
	return sum
}
