package bustest

import (
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/brokers"
	"github.com/usher-authz/usher/ext/internal/wire"
)

func everySubscriberGetsEveryEvent(t *testing.T, c *brokers.Channel) {
	bus := c.Bus(t)
	require.NoError(t, bus.Publish(t.Context(), subject("too early")))
	subscriptions := []*Subscription{Live(t, bus), Live(t, bus), Live(t, c.Bus(t))}
	events := []usher.Event{
		{Kind: usher.EventRoles}, {Kind: usher.EventRoles, RoleID: `acme/é"<`}, {Kind: usher.EventPolicies}, {Kind: usher.EventAll, Origin: "a"},
	}
	for i := range 20 {
		events = append(events, subject(`é"<`+strconv.Itoa(i)))
	}
	var wg sync.WaitGroup
	for _, event := range events {
		wg.Go(func() { assert.NoError(t, bus.Publish(t.Context(), event)) })
	}
	wg.Wait()
	for _, s := range subscriptions {
		var got []usher.Event
		for range events {
			got = append(got, s.Next())
		}
		assert.ElementsMatch(t, events, got)
	}
	subscriptions[0].stop()
	carries(t, bus, subscriptions[1])
}

func theWireIsPlainJSON(t *testing.T, c *brokers.Channel) {
	const message = `{"kind":"subject","subjectId":"user-1"}`
	event := usher.Event{Kind: usher.EventSubject, SubjectID: "user-1"}
	bus := c.Bus(t)
	s := Live(t, bus)
	c.PublishRaw(t, []byte(message))
	assert.Equal(t, event, s.Next())

	_, received := c.Bare(t)
	require.NoError(t, bus.Publish(t.Context(), event))
	for probe := true; probe; {
		select {
		case got := <-received:
			if _, probe = wire.ProbeToken(wire.Decode(got)); !probe {
				assert.Equal(t, message, string(got))
			}
		case <-time.After(patience):
			t.Fatal("the bare client got nothing")
		}
	}
}

func garbageClearsEverything(t *testing.T, c *brokers.Channel) {
	bus := c.Bus(t)
	s := Live(t, bus)
	publish, _ := c.Bare(t) // on Kafka, to each partition in turn
	for _, message := range []string{"", "\xff\x00", `{"kind":"new","origin":"a"}`, `{"kind":"subject"}`, `{"kind":"roles"}x`} {
		publish([]byte(message))
		assert.Equal(t, all, s.Next(), "%q", message)
	}
	carries(t, bus, s)
}

func channelsAreSeparate(t *testing.T, c, other *brokers.Channel) {
	bus := c.Bus(t)
	s := Live(t, bus)
	require.NoError(t, other.Bus(t).Publish(t.Context(), subject("elsewhere")))
	carries(t, bus, s)
}

func aQuietChannelStaysLive(t *testing.T, c *brokers.Channel) {
	bus := c.Bus(t)
	s := Live(t, bus)
	carries(t, bus, s)
	time.Sleep(noticed)
	carries(t, bus, s)
}

func aSlowSubscriberLearnsOfLoss(t *testing.T, c *brokers.Channel) {
	const count = 1500
	s, publisher := Live(t, c.Bus(t)), c.Bus(t)
	Live(t, publisher) // or some buses dial for each event
	for i := range count {
		require.NoError(t, publisher.Publish(t.Context(), subject(strconv.Itoa(i))))
	}
	for seen := map[usher.Event]bool{}; len(seen) < count && !seen[all]; {
		select {
		case event := <-s.events:
			seen[event] = true
		case <-s.done:
			require.Error(t, s.err)
			t.Log(s.err)
			return
		case <-time.After(noticed):
			t.Fatalf("%d events were lost without a sign", count-len(seen))
		}
	}
}

// nothingIsLeft looks while the user's client is still open, since closing it could hide a leak.
func nothingIsLeft(t *testing.T, c *brokers.Channel) {
	bus, ping := c.BusAt(t, c.Addr)
	if ping != nil {
		require.NoError(t, ping()) // so that the client's own goroutines are running
	}
	before := goleak.IgnoreCurrent()
	require.NoError(t, bus.Publish(t.Context(), all))
	goleak.VerifyNone(t, before)

	s := Live(t, bus)
	carries(t, bus, s)
	s.stop()
	goleak.VerifyNone(t, before)
	if ping != nil {
		require.NoError(t, ping())
	}
}
