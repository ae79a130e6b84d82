package amqpbus

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"

	"github.com/usher-authz/usher/ext/internal/hearing"
)

const (
	heartbeat    = 3 * time.Second // the client gives up after one and a half of these
	replyTimeout = 5 * time.Second
	closeTimeout = 250 * time.Millisecond
)

// conn is a connection with one AMQP channel. The client's calls ignore contexts once they have begun, so it keeps
// the socket, to interrupt them by closing it.
type conn struct {
	socket     net.Conn
	connection *amqp.Connection
	channel    *amqp.Channel
	closed     chan *amqp.Error
	exchange   string
	deliveries <-chan amqp.Delivery
}

// dial connects, declares the exchange and calls prepare.
func (b *Bus) dial(ctx context.Context, prepare func(*conn) error) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, replyTimeout)
	defer cancel()
	c := &conn{exchange: b.exchange}
	stop := func() bool { return true }
	err := c.open(b.url, amqp.Config{
		Heartbeat:       heartbeat,
		TLSClientConfig: b.tls.Clone(), // the client writes to it
		Dial: func(network, address string) (socket net.Conn, err error) {
			if c.socket, err = new(net.Dialer).DialContext(ctx, network, address); err == nil {
				stop = context.AfterFunc(ctx, c.abort)
			}
			return c.socket, err
		},
	})
	if err == nil {
		err = prepare(c)
	}
	if !stop() {
		err = fmt.Errorf("no answer from the server: %w", ctx.Err())
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *conn) open(url string, config amqp.Config) error {
	connection, err := amqp.DialConfig(url, config)
	if err != nil {
		return err
	}
	c.connection = connection
	if c.channel, err = connection.Channel(); err != nil {
		return err
	}
	c.closed = c.channel.NotifyClose(make(chan *amqp.Error, 1))
	const durable = true
	return naming("configure", c.channel.ExchangeDeclare(c.exchange, amqp.ExchangeFanout, durable, false, false, false, nil))
}

func (c *conn) confirmSends() error { return c.channel.Confirm(false) }

func (c *conn) consume() error {
	const autoDelete, exclusive, autoAck = true, true, true
	queue, err := c.channel.QueueDeclare("", false, autoDelete, exclusive, false, nil)
	if err != nil {
		return naming("configure", err)
	}
	if err := c.channel.QueueBind(queue.Name, "", c.exchange, false, nil); err != nil {
		return naming("read on the exchange, or write on the queue", err)
	}
	c.deliveries, err = c.channel.Consume(queue.Name, "", autoAck, exclusive, false, false, nil)
	return naming("read", err)
}

// Send publishes a message and waits for the confirmation.
func (c *conn) Send(ctx context.Context, message []byte) error {
	ctx, cancel := context.WithTimeout(ctx, replyTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, c.abort)()
	confirmation, err := c.channel.PublishWithDeferredConfirm(c.exchange, "", false, false,
		amqp.Publishing{ContentType: "application/json", Body: message})
	if err != nil {
		return err
	}
	acked, err := confirmation.WaitContext(ctx)
	if err != nil {
		return fmt.Errorf("no answer from the server: %w", err)
	}
	if !acked {
		return naming("write", c.reason("the server did not accept the event"))
	}
	return nil
}

// naming says which permission is missing, if that is what err means.
func naming(permission string, err error) error {
	if failure, ok := errors.AsType[*amqp.Error](err); ok && failure.Code == amqp.AccessRefused {
		return &hearing.Refusal{Right: permission, Err: err}
	}
	return err
}

// reason returns why the channel closed, or else an error with the given text.
func (c *conn) reason(otherwise string) error {
	select {
	case err := <-c.closed:
		if err != nil {
			return err
		}
	default:
	}
	return errors.New(otherwise)
}

// Broken reports whether the client knows the connection to be lost.
func (c *conn) Broken() bool { return c.channel.IsClosed() }

// Close tries the closing handshake first, since RabbitMQ logs a warning without it.
func (c *conn) Close() {
	if c.connection != nil {
		defer time.AfterFunc(closeTimeout, c.abort).Stop()
		_ = c.connection.Close()
	}
	if c.socket != nil {
		c.abort()
	}
}

func (c *conn) abort() { _ = c.socket.Close() }
