package bustest

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/brokers"
	"github.com/usher-authz/usher/ext/internal/proxy"
)

func theBrokerIsAwayAtFirst(t *testing.T, c *brokers.Channel) {
	p := proxy.Start(t, c.Addr)
	p.Down()
	bus, _ := c.BusAt(t, p.Addr())
	start(t, bus).Fails()
	p.Up()
	carries(t, bus, Live(t, bus))
}

func aCutIsReported(t *testing.T, c *brokers.Channel) { recovers(t, c, (*proxy.Proxy).Down) }

func silenceIsReported(t *testing.T, c *brokers.Channel) { recovers(t, c, (*proxy.Proxy).Silence) }

func recovers(t *testing.T, c *brokers.Channel, fault func(*proxy.Proxy)) {
	bus, p := c.ProxiedBus(t)
	s := Live(t, bus)
	carries(t, bus, s)
	fault(p)
	s.Fails()
	p.Up()
	carries(t, bus, Live(t, bus))
}

func contextsEndDespiteSilence(t *testing.T, c *brokers.Channel) {
	bus, p := c.ProxiedBus(t)
	s := Live(t, bus)
	carries(t, bus, s)
	p.Silence()
	require.ErrorIs(t, publishBriefly(t, bus), context.DeadlineExceeded)
	s.stop()

	// These two are stuck in the handshake.
	s = start(t, bus)
	require.Error(t, publishBriefly(t, bus))
	s.stop()

	p.Up()
	publishesAgain(t, c, bus)
}

func publishFailsWhileDown(t *testing.T, c *brokers.Channel) {
	bus, p := c.ProxiedBus(t)
	require.NoError(t, bus.Publish(t.Context(), all))
	p.Down()
	require.Error(t, publishBriefly(t, bus))
	p.Up()
	publishesAgain(t, c, bus)
}

func publishBriefly(t *testing.T, bus usher.Bus) error {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer cancel()
	began := time.Now()
	err := bus.Publish(ctx, all)
	require.Less(t, time.Since(began), promptly)
	return err
}

// publishesAgain expects Publish to recover with no Subscribe to help it.
func publishesAgain(t *testing.T, c *brokers.Channel, bus usher.Bus) {
	t.Helper()
	s := Live(t, c.Bus(t))
	for deadline := time.Now().Add(patience); ; time.Sleep(50 * time.Millisecond) {
		err := bus.Publish(t.Context(), subject("again"))
		if err == nil {
			break
		}
		require.True(t, time.Now().Before(deadline), "Publish still fails: %v", err)
	}
	for s.Next() != subject("again") {
		t.Log("an event whose Publish failed has arrived, as it may")
	}
}
