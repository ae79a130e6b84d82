package usher_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/usher-authz/usher"
)

// Package adaptertest runs its suite on the memory adapter. Here is only what is peculiar to it.

func TestMemoryAdapterTellsAllOnceItsHistoryIsGone(t *testing.T) {
	r := newRig(t)
	many := func(ctx context.Context, a usher.Adapter) {
		for range 20_001 {
			r.must(a.AssignRole(ctx, "u", asEditor))
		}
	}
	for _, write := range []func(){
		func() { many(r.ctx, r.MemoryAdapter) },
		func() {
			r.must(r.MemoryAdapter.Transact(r.ctx, func(tx usher.Adapter) error { many(r.ctx, tx); return nil }))
		},
	} {
		before, err := r.MemoryAdapter.Revision(r.ctx)
		r.must(err)
		write()
		events, _, err := r.MemoryAdapter.Changes(r.ctx, before)
		r.must(err)
		assert.Equal(t, []usher.Event{{Kind: usher.EventAll}}, events)
	}
}
