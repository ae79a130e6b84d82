package usher_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

type callerKey struct{}

// heard notes each wait, with the caller that its context names, and each decision.
type heard struct {
	mu    sync.Mutex
	notes []string
}

func (h *heard) note(text string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.notes = append(h.notes, text)
}

func (h *heard) hooks() usher.Option {
	return usher.WithHooks(usher.Hooks{
		OnWait: func(ctx context.Context, took time.Duration) {
			h.note(fmt.Sprint(ctx.Value(callerKey{}), " waited ", took))
		},
		OnDecision: func(context.Context, usher.Request, usher.Decision, error) { h.note("decided") },
	})
}

func (h *heard) take() (all []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	all, h.notes = h.notes, nil
	return all
}

func TestOnWaitHearsOnceOfACallThatMissesAndNeverOfAHit(t *testing.T) {
	for name, c := range map[string]struct {
		call      func(ctx context.Context, r *rig) error
		waited    string
		decisions []string
	}{
		"Check": {func(ctx context.Context, r *rig) error { _, err := r.Check(ctx, update("u")); return err }, "1s", []string{"decided"}},
		"CheckAll": {func(ctx context.Context, r *rig) error {
			_, err := r.CheckAll(ctx, []usher.Request{update("u"), update("v")})
			return err
		}, "3s", []string{"decided", "decided"}},
		"CheckAs": {func(ctx context.Context, r *rig) error {
			_, err := r.CheckAs(ctx, usher.Subject{ID: "w", Groups: []string{"group:g"}}, update("w"))
			return err
		}, "4s", []string{"decided"}},
		"Explain":        {func(ctx context.Context, r *rig) error { _, err := r.Explain(ctx, update("u")); return err }, "1s", nil},
		"Filter":         {func(ctx context.Context, r *rig) error { _, err := r.Filter(ctx, update("u")); return err }, "1s", nil},
		"AllowedActions": {func(ctx context.Context, r *rig) error { _, err := r.AllowedActions(ctx, update("u")); return err }, "1s", nil},
		"Preload":        {func(ctx context.Context, r *rig) error { return r.Preload(ctx, "u", "v") }, "3s", nil},
	} {
		t.Run(name, func(t *testing.T) {
			var h heard
			staged(t, func(t *testing.T, r *rig) {
				r.each("before GetSubject u", takes(time.Second))
				r.each("before GetSubject v", takes(2*time.Second))
				r.each("before GetSubject group:g", takes(4*time.Second))
				ctx := context.WithValue(r.ctx, callerKey{}, "ana")
				r.must(c.call(ctx, r))
				assert.Equal(t, append([]string{"ana waited " + c.waited}, c.decisions...), h.take())
				r.must(c.call(ctx, r))
				assert.Equal(t, c.decisions, h.take())
			}, h.hooks())
		})
	}
}

func TestOnWaitTellsEachCallerOfItsOwnShareOfALoad(t *testing.T) {
	var h heard
	staged(t, func(t *testing.T, r *rig) {
		r.once("before GetSubject u", takes(3*time.Second))
		impatient, cancel := context.WithTimeout(context.WithValue(r.ctx, callerKey{}, "ana"), 2*time.Second)
		defer cancel()
		first := r.startCheck(impatient, "u")
		time.Sleep(1500 * time.Millisecond)
		second := r.startCheck(context.WithValue(r.ctx, callerKey{}, "ben"), "u")
		time.Sleep(time.Second)
		require.ErrorIs(t, first.failure(t), context.DeadlineExceeded)
		assert.Equal(t, []string{"ana waited 2s", "decided"}, h.take())
		time.Sleep(time.Second)
		require.True(t, second.result(t))
		assert.Equal(t, []string{"ben waited 1.5s", "decided"}, h.take())
	}, h.hooks())
}

func TestOnWaitHearsOfACheckAllThatFails(t *testing.T) {
	var h heard
	staged(t, func(t *testing.T, r *rig) {
		r.once("before GetSubject v", func(context.Context) error { return errors.New("down") })
		_, err := r.CheckAll(r.ctx, []usher.Request{update("u"), update("v")})
		require.Error(t, err)
		assert.Equal(t, []string{"<nil> waited 0s", "decided"}, h.take())
	}, h.hooks())
}

func TestOnWaitIsSilentIfACallFailsBeforeItWaits(t *testing.T) {
	var h heard
	staged(t, func(t *testing.T, r *rig) {
		ended, cancel := context.WithCancel(r.ctx)
		cancel()
		_, err := r.Check(ended, update("u"))
		require.ErrorIs(t, err, context.Canceled)
		assert.Equal(t, []string{"decided"}, h.take())
	}, h.hooks())
}

func TestOnWaitAddsAStrongChecksQueryToItsLoads(t *testing.T) {
	var h heard
	staged(t, func(t *testing.T, r *rig) {
		r.allowed("u")
		h.take()
		r.each("before Changes", takes(time.Second))
		r.allowed("u")
		assert.Equal(t, []string{"<nil> waited 1s", "decided"}, h.take())
		r.allowed("v") // a load asks again after it has read
		assert.Equal(t, []string{"<nil> waited 2s", "decided"}, h.take())
	}, h.hooks(), usher.WithStrongConsistency())
}

func TestOnWaitHearsOfASyncThatIsBehind(t *testing.T) {
	var h heard
	stagedOnce(t, func(t *testing.T, r *rig) {
		ctx := context.WithValue(r.ctx, callerKey{}, "ana")
		sync := func() []string {
			revision, err := r.Revision(ctx)
			r.must(err)
			r.must(r.Sync(ctx, revision))
			return h.take()
		}
		sync()
		r.each("before Changes", takes(time.Second))
		r.must(r.MemoryAdapter.AssignRole(ctx, "v", asEditor))
		assert.Equal(t, []string{"ana waited 1s"}, sync())
		assert.Empty(t, sync())
	}, h.hooks(), usher.WithHooks(usher.Hooks{OnWait: func(context.Context, time.Duration) { panic("in the hook") }}))
}

func TestOnWaitIncludesTheTriesThatWritesHaveSpoiled(t *testing.T) {
	var h heard
	stagedOnce(t, func(t *testing.T, r *rig) {
		for range 2 {
			r.once("after GetSubject u", func(ctx context.Context) error {
				time.Sleep(time.Second)
				return r.admin.AssignRole(context.WithoutCancel(ctx), "u", "editor")
			})
		}
		r.once("after GetSubject u", takes(time.Second))
		require.True(t, r.allowed("u"))
		assert.Equal(t, []string{"<nil> waited 3s", "decided"}, h.take())
	}, h.hooks())
}
