package brokers

import (
	"errors"
	"testing"

	amqp "github.com/rabbitmq/amqp091-go"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/amqpbus"
)

func newAMQP(t testing.TB) *Channel {
	addr, at := server(t, "USHER_TEST_AMQP")
	name := freshName()
	connect := func(t testing.TB) *amqp.Channel {
		conn, err := amqp.Dial(at(addr))
		require.NoError(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		channel, err := conn.Channel()
		require.NoError(t, err)
		return channel
	}
	declare := func(t testing.TB) *amqp.Channel {
		channel := connect(t)
		require.NoError(t, channel.ExchangeDeclare(name, amqp.ExchangeFanout, true, false, false, false, nil))
		return channel
	}
	owner := connect(t)
	t.Cleanup(func() { require.NoError(t, owner.ExchangeDelete(name, false, false)) })
	return &Channel{
		Name: name,
		Addr: addr,
		bus: func(_ testing.TB, addr string) (usher.Bus, func() error) {
			return amqpbus.New(at(addr), amqpbus.WithChannel(name)), nil
		},
		publisher: func(t testing.TB) func([]byte) error {
			channel := declare(t)
			require.NoError(t, channel.Confirm(false))
			return func(message []byte) error {
				confirmation, err := channel.PublishWithDeferredConfirm(name, "", false, false, amqp.Publishing{Body: message})
				if err == nil && !confirmation.Wait() {
					return errors.New("not confirmed")
				}
				return err
			}
		},
		listen: func(t testing.TB, receive func([]byte)) {
			channel := declare(t)
			queue, err := channel.QueueDeclare("", false, true, true, false, nil)
			require.NoError(t, err)
			require.NoError(t, channel.QueueBind(queue.Name, "", name, false, nil))
			deliveries, err := channel.Consume(queue.Name, "", true, true, false, false, nil)
			require.NoError(t, err)
			go func() {
				for delivery := range deliveries {
					receive(delivery.Body)
				}
			}()
		},
	}
}
