package amqpbus_test

import (
	"bytes"
	"net"
	"os"
	"strings"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher/ext/internal/brokers"
	"github.com/usher-authz/usher/ext/internal/bustest"
	"github.com/usher-authz/usher/ext/internal/hearing"
)

func operator(t *testing.T) *amqp.Channel {
	conn, err := amqp.Dial(os.Getenv("USHER_TEST_AMQP"))
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	channel, err := conn.Channel()
	require.NoError(t, err)
	return channel
}

func TestADeletedExchangeIsNoticedAndMadeAgain(t *testing.T) {
	t.Parallel()
	c := brokers.AMQP.New(t)
	i := bustest.Start(t, c.Bus(t)).Becomes(true)
	require.NoError(t, operator(t).ExchangeDelete(c.Name, false, false))
	i.Fails(hearing.ErrDeaf.Error())
	i.Becomes(true).Hears(c.Bus(t))
}

// A user with fewer rights would change the shared server. So what the bus publishes is turned to an internal
// exchange, which RabbitMQ refuses in the same way.
func TestWithoutWriteItListens(t *testing.T) {
	t.Parallel()
	c := brokers.AMQP.New(t)
	admin, internal := operator(t), strings.ToUpper(c.Name)
	require.NoError(t, admin.ExchangeDeclare(internal, amqp.ExchangeFanout, false, false, true, false, nil))
	t.Cleanup(func() { require.NoError(t, admin.ExchangeDelete(internal, false, false)) })

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	publishTo := func(name string) []byte { return append([]byte{0, 60, 0, 40, 0, 0, byte(len(name))}, name...) }
	go forward(replacing{listener, publishTo(c.Name), publishTo(internal)}, c.Addr)
	bus, _ := c.BusAt(t, listener.Addr().String())
	bustest.ListensOnly(t, bus, "write", c.Bus(t))
}

// replacing changes what its clients send, for bytes of the same length.
type replacing struct {
	net.Listener
	from, to []byte
}

func (l replacing) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return replacingConn{conn, l}, err
}

type replacingConn struct {
	net.Conn
	by replacing
}

func (c replacingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	copy(p, bytes.ReplaceAll(p[:n], c.by.from, c.by.to))
	return n, err
}
