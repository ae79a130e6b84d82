// Package amqpbus carries usher's events over RabbitMQ (AMQP 0-9-1).
//
//	bus := amqpbus.New("amqps://user:password@rabbit.internal/vhost")
//
// The channel is a durable fanout exchange, which the bus declares. Each subscription binds an exclusive queue to it,
// named by the server. The user needs configure, write and read permission on the exchange and on "amq.gen-*".
//
// The bus owns its connections, and there is nothing to close. Each Subscribe has one. Another, for publishing, is
// opened by the first event or probe and closed when the last Subscribe returns; with none running, each Publish dials.
// Heartbeats find a silent connection within five seconds, unless a heartbeat parameter in the URL slows them.
//
// On a quiet channel a subscription publishes probes, and fails within 15 seconds if they do not come back. So if the
// exchange is deleted, which RabbitMQ tells no subscriber, the bus declares and binds it again.
//
// # Limits
//
// Without write permission on the exchange the bus listens but sends no probes, and the engine's logger is told once.
// Such a bus does not notice that the exchange was deleted.
//
// Nothing is dropped for a slow subscriber; its events wait in the process's memory.
//
// The bus takes one URL. Put a load balancer in front of a cluster. Only a single server has been tested.
package amqpbus

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"strings"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/hearing"
	"github.com/usher-authz/usher/ext/internal/lease"
)

// Bus is a [usher.Bus] on a fanout exchange. It is safe for concurrent use.
type Bus struct {
	url       string
	exchange  string
	tls       *tls.Config
	publisher *lease.Lease
	core      *hearing.Bus
}

// Option configures a [Bus].
type Option func(*Bus)

// WithChannel sets the name of the exchange. The default is "iam:invalidate".
func WithChannel(name string) Option { return func(b *Bus) { b.exchange = name } }

// WithTLS sets the configuration for an amqps URL, for a private authority or a client certificate.
func WithTLS(config *tls.Config) Option { return func(b *Bus) { b.tls = config } }

// New returns a bus on the server at url. It does no I/O; Publish and Subscribe report a bad argument.
func New(url string, options ...Option) *Bus {
	b := &Bus{url: url, exchange: "iam:invalidate"}
	for _, option := range options {
		option(b)
	}
	b.publisher = lease.New(func(ctx context.Context) (lease.Conn, error) { return b.dial(ctx, (*conn).confirmSends) })
	b.core = &hearing.Bus{Name: "amqpbus", Channel: b.exchange, Send: b.publisher.Send, Probe: b.publisher.Send, Listen: b.listen}
	switch uri, err := amqp.ParseURI(url); {
	case err != nil: // its text can hold the password
		b.core.Err = errors.New("amqpbus: the URL is not valid: use amqp[s]://user:password@host:port/vhost")
	case b.tls != nil && uri.Scheme != "amqps":
		b.core.Err = errors.New("amqpbus: WithTLS needs an amqps URL")
	case b.exchange == "" || len(b.exchange) > 255 || strings.HasPrefix(b.exchange, "amq."):
		b.core.Err = fmt.Errorf(`amqpbus: channel %q: use 1 to 255 bytes that do not begin with "amq."`, b.exchange)
	}
	return b
}

// Publish returns nil once the server has confirmed the event.
func (b *Bus) Publish(ctx context.Context, event usher.Event) error {
	return b.core.Publish(ctx, event)
}

// Subscribe delivers events until ctx ends, the connection is lost or silent, or probes do not come back. It always
// returns an error.
func (b *Bus) Subscribe(ctx context.Context, deliver func(usher.Event)) error {
	b.publisher.Hold()
	defer b.publisher.Release()
	return b.core.Subscribe(ctx, deliver)
}

// listen does not share the publisher's connection, which RabbitMQ stops reading when it is short of memory.
func (b *Bus) listen(ctx context.Context, ear *hearing.Ear) error {
	c, err := b.dial(ctx, (*conn).consume)
	if err != nil {
		return err
	}
	defer c.Close()
	ear.Confirm()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case delivery, ok := <-c.deliveries:
			if !ok {
				return c.reason("the server ended the subscription")
			}
			ear.Hear(delivery.Body)
		}
	}
}
