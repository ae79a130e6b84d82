package brokers

import (
	"context"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/redisbus"
)

func newRedis(t testing.TB) *Channel {
	addr, at := server(t, "USHER_TEST_REDIS")
	name, ctx := freshName(), context.WithoutCancel(t.Context())
	connect := func(t testing.TB, addr string) *redis.Client {
		options, err := redis.ParseURL(at(addr))
		require.NoError(t, err)
		client := redis.NewClient(options)
		t.Cleanup(func() { _ = client.Close() })
		return client
	}
	return &Channel{
		Name: name,
		Addr: addr,
		bus: func(t testing.TB, addr string) (usher.Bus, func() error) {
			client := connect(t, addr)
			return redisbus.New(client, redisbus.WithChannel(name)), func() error { return client.Ping(ctx).Err() }
		},
		publisher: func(t testing.TB) func([]byte) error {
			client := connect(t, addr)
			require.NoError(t, client.Ping(ctx).Err())
			return func(message []byte) error { return client.Publish(ctx, name, message).Err() }
		},
		listen: func(t testing.TB, receive func([]byte)) {
			pubsub := connect(t, addr).Subscribe(ctx, name)
			t.Cleanup(func() { _ = pubsub.Close() })
			_, err := pubsub.Receive(ctx)
			require.NoError(t, err)
			go func() {
				for {
					message, err := pubsub.ReceiveMessage(ctx)
					if err != nil {
						return
					}
					receive([]byte(message.Payload))
				}
			}()
		},
	}
}
