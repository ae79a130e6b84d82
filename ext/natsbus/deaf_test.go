package natsbus_test

import (
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/brokers"
	"github.com/usher-authz/usher/ext/internal/bustest"
	"github.com/usher-authz/usher/ext/internal/hearing"
	"github.com/usher-authz/usher/ext/natsbus"
)

const users = `authorization { users = [
	{user: all, password: secret}
	{user: listener, password: secret, permissions: {publish: {deny: ">"}}}
	{user: speaker, password: secret, permissions: {subscribe: {deny: ">"}}}
]}
max_subscriptions: 1`

func TestOnAServerOfItsOwn(t *testing.T) {
	server := brokers.StartNATS(t, users)
	// Each test has a subject of its own.
	connect := func(t *testing.T, user string, options ...nats.Option) (*natsbus.Bus, *nats.Conn) {
		quiet := nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {})
		conn, err := nats.Connect(server.Addr, append(options, nats.UserInfo(user, "secret"), quiet)...)
		require.NoError(t, err)
		t.Cleanup(conn.Close)
		return natsbus.New(conn, natsbus.WithChannel(t.Name())), conn
	}
	publisher := func(t *testing.T) *natsbus.Bus {
		bus, _ := connect(t, "all")
		return bus
	}
	pastTheLimit := func(user string, options ...nats.Option) func(*testing.T) {
		return func(t *testing.T) {
			bus, conn := connect(t, user, options...)
			taken, err := conn.SubscribeSync("other")
			require.NoError(t, err)
			i := bustest.Start(t, bus)
			i.Fails(hearing.ErrDeaf.Error() + ": " + nats.ErrMaxSubscriptionsExceeded.Error())
			i.Stays(false)
			assert.Zero(t, i.Stats().Bus.Received, "it was never live")
			require.NoError(t, taken.Unsubscribe())
			i.Hears(publisher(t))
		}
	}
	bustest.Together(t, map[string]func(*testing.T){
		"PastMaxSubscriptionsItIsNotLive": pastTheLimit("all"),
		"NorWithNoEcho":                   pastTheLimit("all", nats.NoEcho()),
		"NorWithoutPublish":               pastTheLimit("listener"),
		"WithNoEchoItStaysLive": func(t *testing.T) {
			bus, _ := connect(t, "all", nats.NoEcho())
			i := bustest.Start(t, bus).Becomes(true)
			i.Stays(true)
			i.Hears(publisher(t))
		},
		"WithoutPublishItListens": func(t *testing.T) {
			bus, _ := connect(t, "listener")
			bustest.ListensOnly(t, bus, "publish", publisher(t))
		},
		"WithoutSubscribeItSaysSo": func(t *testing.T) {
			bus, _ := connect(t, "speaker")
			i := bustest.Start(t, bus)
			i.Stays(false)
			i.WarnedOnce("subscribe")
		},
		"OneRefusalDoesNotHideAnother": func(t *testing.T) {
			bus, conn := connect(t, "listener")
			other := natsbus.New(conn, natsbus.WithChannel("other"))
			for range 200 {
				done := make(chan error)
				go func() { done <- other.Publish(t.Context(), usher.Event{Kind: usher.EventAll}) }()
				err := bus.Publish(t.Context(), usher.Event{Kind: usher.EventAll})
				require.ErrorIs(t, <-done, nats.ErrPermissionViolation)
				require.ErrorIs(t, err, nats.ErrPermissionViolation)
			}
		},
	})
}
