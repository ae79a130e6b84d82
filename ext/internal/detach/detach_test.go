package detach

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
)

func TestAnEndedContextStopsCallButNotAwait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		var called, awaited bool
		assert.ErrorIs(t, Call(ctx, func() error { called = true; return nil }), context.Canceled)
		_ = await(ctx, func() error { awaited = true; return nil })
		synctest.Wait()
		assert.False(t, called)
		assert.True(t, awaited)
	})
}
