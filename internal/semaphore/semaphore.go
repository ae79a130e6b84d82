// Package semaphore is a lock whose waiters can give up.
package semaphore

import (
	"context"
	"sync"
)

// Lock lets in one holder at a time. The zero Lock is free.
type Lock struct {
	once  sync.Once
	taken chan struct{}
}

// Acquire waits for the lock. It fails if ctx has ended, even if the lock is free.
func (l *Lock) Acquire(ctx context.Context) error {
	l.once.Do(func() { l.taken = make(chan struct{}, 1) })
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case l.taken <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Release frees the lock.
func (l *Lock) Release() { <-l.taken }
