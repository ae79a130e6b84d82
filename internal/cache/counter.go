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
	count, weight atomic.Uint64
	_             [112]byte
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

// Weigh counts one event that has a weight.
func (c *Counter) Weigh(weight int) {
	s := c.pool.Get().(*stripe)
	s.count.Add(1)
	s.weight.Add(uint64(weight))
	c.pool.Put(s)
}

// Sum returns the number of events, and the sum of their weights.
func (c *Counter) Sum() (count, weight uint64) {
	for i := range c.stripes {
		count, weight = count+c.stripes[i].count.Load(), weight+c.stripes[i].weight.Load()
	}
	return count, weight
}
