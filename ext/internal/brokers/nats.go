package brokers

import (
	"errors"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/natsbus"
)

func newNATS(t testing.TB) *Channel {
	addr, at := server(t, "USHER_TEST_NATS")
	name := freshName()
	connect := func(t testing.TB, addr string, opts ...nats.Option) *nats.Conn {
		conn, err := nats.Connect(at(addr), append(opts,
			nats.MaxReconnects(-1), nats.RetryOnFailedConnect(true), nats.ReconnectWait(50*time.Millisecond))...)
		require.NoError(t, err)
		t.Cleanup(conn.Close)
		return conn
	}
	return &Channel{
		Name: name,
		Addr: addr,
		bus: func(t testing.TB, addr string) (usher.Bus, func() error) {
			conn := connect(t, addr, nats.SyncQueueLen(1024)) // small enough for a test to overflow
			return natsbus.New(conn, natsbus.WithChannel(name)), func() error {
				if conn.NumSubscriptions() > 0 {
					return errors.New("a subscription is left")
				}
				return conn.Flush()
			}
		},
		publisher: func(t testing.TB) func([]byte) error {
			conn := connect(t, addr)
			return func(message []byte) error { return errors.Join(conn.Publish(name, message), conn.Flush()) }
		},
		listen: func(t testing.TB, receive func([]byte)) {
			conn := connect(t, addr)
			_, err := conn.Subscribe(name, func(message *nats.Msg) { receive(message.Data) })
			require.NoError(t, err)
			require.NoError(t, conn.Flush())
		},
	}
}
