// Package brokers is for tests: it gives each one a fresh channel on any of the brokers that have a bus.
package brokers

import (
	"crypto/rand"
	"net/url"
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/proxy"
)

// Broker is one kind of broker.
type Broker struct {
	Name string
	// New returns a fresh channel, or skips the test if the broker's variable is not set.
	New func(t testing.TB) *Channel
}

// The brokers. Kafka runs in the process and needs no variable.
var (
	Redis = Broker{"redis", newRedis}
	NATS  = Broker{"nats", newNATS}
	AMQP  = Broker{"amqp", newAMQP}
	Kafka = Broker{"kafka", newKafka}

	All = []Broker{Redis, NATS, AMQP, Kafka}
)

// Channel is a channel that no other test uses. What its methods open is closed with the test they are given.
type Channel struct {
	Name string
	Addr string // the broker's host and port

	bus       func(t testing.TB, addr string) (bus usher.Bus, ping func() error)
	publisher func(t testing.TB) func([]byte) error
	listen    func(t testing.TB, receive func([]byte)) // returns once it is live
}

// Bus returns a bus with a client of its own.
func (c *Channel) Bus(t testing.TB) usher.Bus {
	bus, _ := c.BusAt(t, c.Addr)
	return bus
}

// ProxiedBus returns a bus with a client of its own, which reaches the broker only through the proxy.
func (c *Channel) ProxiedBus(t testing.TB) (usher.Bus, *proxy.Proxy) {
	p := proxy.Start(t, c.Addr)
	bus, _ := c.BusAt(t, p.Addr())
	return bus, p
}

// BusAt returns a bus that connects to addr. ping tries the client that the bus was handed; it is nil if the bus
// makes its own.
func (c *Channel) BusAt(t testing.TB, addr string) (bus usher.Bus, ping func() error) {
	return c.bus(t, addr)
}

// PublishRaw publishes a message as a foreign program would, and returns once the broker has it.
func (c *Channel) PublishRaw(t testing.TB, message []byte) {
	t.Helper()
	require.NoError(t, c.publisher(t)(message))
}

// Bare returns a publisher and a live subscriber, on a client each, with no bus between. Like a bus's Publish,
// publish waits for the broker.
func (c *Channel) Bare(t testing.TB) (publish func([]byte), received <-chan []byte) {
	messages, ctx := make(chan []byte, 1024), t.Context()
	c.listen(t, func(message []byte) {
		select {
		case messages <- message:
		case <-ctx.Done():
		}
	})
	send := c.publisher(t)
	return func(message []byte) {
		if err := send(message); err != nil {
			t.Errorf("bare publish: %v", err)
		}
	}, messages
}

func freshName() string { return "usher-test-" + rand.Text() }

// server returns the address in a variable's URL, and a function that gives that URL with another address.
func server(t testing.TB, variable string) (addr string, at func(addr string) string) {
	t.Helper()
	if os.Getenv(variable) == "" {
		t.Skip(variable + " is not set")
	}
	u, err := url.Parse(os.Getenv(variable))
	require.NoError(t, err)
	require.NotEmpty(t, u.Port(), "%s needs a port", variable)
	return u.Host, func(addr string) string {
		moved := *u
		moved.Host = addr
		return moved.String()
	}
}
