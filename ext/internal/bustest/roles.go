package bustest

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/brokers"
)

func aRoleEventClearsJustThatRole(t *testing.T, c *brokers.Channel) {
	store, tenants := usher.NewMemoryAdapter(), []string{"acme", "globex"}
	for _, id := range tenants { // each has one role, and one subject who holds it
		require.NoError(t, store.SaveRole(t.Context(), usher.Role{ID: id, Permissions: []usher.Permission{{Action: "read", Resource: "post"}}}))
		require.NoError(t, store.AssignRole(t.Context(), id, usher.Assignment{Role: id}))
	}
	open := func(options ...usher.Option) *usher.Engine {
		engine, err := usher.New(store, append(options, usher.WithBus(c.Bus(t)), usher.WithCacheTTL(time.Hour))...)
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, engine.Close()) })
		Eventually(t, "the bus is live", func() bool { return engine.Stats().Bus.Live })
		return engine
	}
	allows := func(engine *usher.Engine, id string) bool {
		decision, err := engine.Check(t.Context(), usher.Request{Subject: id, Action: "read", Resource: usher.Resource{Type: "post"}})
		require.NoError(t, err)
		return decision.Allowed
	}
	writer, reader := open(), open(usher.WithRolesOnDemand(10))
	require.True(t, allows(reader, "acme") && allows(reader, "globex"))

	// Nobody is told of this write, so it shows only once that role is cleared.
	require.NoError(t, store.SaveRole(t.Context(), usher.Role{ID: "globex"}))
	require.NoError(t, writer.Admin().SaveRole(t.Context(), usher.Role{ID: "acme"}))
	Eventually(t, "the saved role is seen", func() bool { return !allows(reader, "acme") })
	assert.True(t, allows(reader, "globex"), "another role was cleared")

	c.PublishRaw(t, []byte(`{"kind":"roles"}`))
	Eventually(t, "all roles are cleared", func() bool { return !allows(reader, "globex") })
}

func anOverlongRoleIDIsNotLost(t *testing.T, c *brokers.Channel) {
	bus := c.Bus(t)
	s := Live(t, bus)
	tooLong := strings.Repeat("x", 2<<20) // for NATS and Kafka, as they are set up by default
	require.NoError(t, bus.Publish(t.Context(), usher.Event{Kind: usher.EventRoles, RoleID: tooLong}))
	got := s.Next()
	assert.Equal(t, usher.EventRoles, got.Kind)
	assert.Zero(t, len(got.RoleID))
}
