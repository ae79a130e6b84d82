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
	count atomic.Uint64
	_     [120]byte
}

// NewCounter returns a counter at zero.
func NewCounter() *Counter {
	c := &Counter{stripes: make([]stripe, 4*runtime.GOMAXPROCS(0))}
	var next atomic.Uint64
	c.pool.New = func() any { return &c.stripes[next.Add(1)%uint64(len(c.stripes))] }
	return c
}

// Inc adds one.
func (c *Counter) Inc() { c.Add(1) }

// Add adds n.
func (c *Counter) Add(n int) {
	s := c.pool.Get().(*stripe)
	s.count.Add(uint64(n))
	c.pool.Put(s)
}

// Sum returns the count.
func (c *Counter) Sum() (sum uint64) {
	for i := range c.stripes {
		sum += c.stripes[i].count.Load()
	}
	return sum
}
