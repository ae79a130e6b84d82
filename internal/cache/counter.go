package cache

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// Counter counts from many cores without making them share a cache line.
type Counter struct {
	stripes []stripe
	pool    sync.Pool // hands each processor the stripe that it had last
}

type stripe struct {
	count   atomic.Uint64
	weights [2]atomic.Uint64
	_       [104]byte
}

// NewCounter returns a counter at zero.
func NewCounter() *Counter {
	c := &Counter{stripes: make([]stripe, 4*runtime.GOMAXPROCS(0))}
	var next atomic.Uint64
	c.pool.New = func() any { return &c.stripes[next.Add(1)%uint64(len(c.stripes))] }
	return c
}

// Inc counts one event.
func (c *Counter) Inc() {
	s := c.pool.Get().(*stripe)
	s.count.Add(1)
	c.pool.Put(s)
}

// Weigh counts one event, and adds to two sums that go with it.
func (c *Counter) Weigh(first, second int) {
	s := c.pool.Get().(*stripe)
	s.count.Add(1)
	if s.weights[0].Add(uint64(first)); second != 0 {
		s.weights[1].Add(uint64(second))
	}
	c.pool.Put(s)
}

// Sum returns the number of events, and the two sums.
func (c *Counter) Sum() (count, first, second uint64) {
	for i := range c.stripes {
		s := &c.stripes[i]
		count, first, second = count+s.count.Load(), first+s.weights[0].Load(), second+s.weights[1].Load()
	}
	return count, first, second
}
