// Package detach bounds calls into clients that can block without regard to a context.
package detach

import (
	"context"
	"time"
)

// Call returns the result of f, or the cause of ctx if that ends first. Then f finishes in the background.
func Call(ctx context.Context, f func() error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return await(ctx, f)
}

// await starts f even if ctx has ended.
func await(ctx context.Context, f func() error) error {
	result := make(chan error, 1)
	go func() { result <- f() }()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Cleanup runs f, and waits for it long enough for a client that is not stuck.
func Cleanup(f func()) {
	ctx, cancel := context.WithTimeout(context.Background(), 250*time.Millisecond)
	defer cancel()
	_ = await(ctx, func() error { f(); return nil })
}
