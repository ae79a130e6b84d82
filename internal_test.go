package usher

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher/internal/eval"
)

func TestHitTakesNoLock(t *testing.T) {
	hitTakesNoLock(t)
	hitTakesNoLock(t, WithRolesOnDemand(5))
}

func hitTakesNoLock(t *testing.T, options ...Option) {
	engine, err := New(NewMemoryAdapter(), options...)
	require.NoError(t, err)
	require.NoError(t, engine.Admin().SaveRole(t.Context(), Role{ID: "r"}))
	require.NoError(t, engine.Admin().AssignRole(t.Context(), "group:g", "r"))
	require.NoError(t, engine.Admin().AddMember(t.Context(), "group:g", "member"))
	require.NoError(t, engine.Preload(t.Context(), "u", "member"))

	engine.caches.keeper.Locked(func() {
		done := make(chan error, 1)
		go func() {
			_, err := engine.Check(t.Context(), Request{Subject: "u", Action: "read", Resource: Resource{Type: "post"}})
			_, memberErr := engine.Check(t.Context(), Request{Subject: "member", Action: "read", Resource: Resource{Type: "post", Scopes: []string{"s"}}})
			done <- errors.Join(err, memberErr)
		}()
		select {
		case err := <-done:
			require.NoError(t, err)
		case <-time.After(30 * time.Second): // only so that a failure ends
			t.Fatal("the check waits for the lock")
		}
	})
}

func TestNothingIsKeptForIDsThatCameAndWent(t *testing.T) {
	engine, err := New(NewMemoryAdapter(), WithMaxCacheSize(10))
	require.NoError(t, err)
	for i := range 1000 {
		id := fmt.Sprint(i)
		require.NoError(t, engine.Admin().SetAttributes(t.Context(), id, nil))
		require.NoError(t, engine.Preload(t.Context(), id))
		engine.InvalidateSubject("never-seen-" + id)
	}
	assert.Zero(t, engine.caches.keeper.Busy())
	assert.Equal(t, 10, engine.Stats().Subjects.Size)
}

func TestHitRefusesRulesThatWereReplacedBeforeTheSubjectWasRead(t *testing.T) {
	engine, err := New(NewMemoryAdapter())
	require.NoError(t, err)
	require.NoError(t, engine.Preload(t.Context()))
	old := engine.caches.rules.Load()
	require.NoError(t, engine.Admin().SavePolicy(t.Context(), Policy{ID: "new"}))
	require.NoError(t, engine.Preload(t.Context(), "u"))

	request := Request{Subject: "u", Action: "read", Resource: Resource{Type: "post"}}
	assert.False(t, engine.caches.hit(old, &request, new(eval.Input)))
	assert.True(t, engine.caches.hit(engine.caches.rules.Load(), &request, new(eval.Input)))
}

func TestShortWayOnDemandRefusesIfAnythingWasDroppedSinceItBegan(t *testing.T) {
	for name, drop := range map[string]func(*Engine){
		"the policies": (*Engine).InvalidatePolicies,
		"the subject":  func(e *Engine) { e.InvalidateSubject("u") },
		"a role":       func(e *Engine) { e.InvalidateRole("parent") },
	} {
		engine, err := New(NewMemoryAdapter(), WithRolesOnDemand(5))
		require.NoError(t, err)
		require.NoError(t, engine.Admin().Apply(t.Context(), Document{
			Roles:    []Role{{ID: "parent"}, {ID: "r", Inherits: []string{"parent"}}},
			Subjects: []Subject{{ID: "u", Assignments: []Assignment{{Role: "r"}}}},
		}))
		require.NoError(t, engine.Preload(t.Context(), "u"))
		c, request := engine.caches, Request{Subject: "u", Action: "read", Resource: Resource{Type: "post"}}
		rules, marks := c.rules.Load(), c.marks()
		drop(engine)
		require.NoError(t, engine.Preload(t.Context(), "u"))

		assert.False(t, c.decideFew(rules, marks, &request, new(eval.Input), new(Decision)), name)
		assert.True(t, c.decideOnDemand(c.rules.Load(), &request, new(eval.Input), new(Decision)), name)
	}
}
