package redisbus

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/detach"
	"github.com/usher-authz/usher/ext/internal/wire"
)

const (
	pingInterval = time.Second
	maxSilence   = 4 * time.Second
)

// subscribe leaves every call on the client to other goroutines, since any of them can hang in a handshake.
func (b *Bus) subscribe(ctx context.Context, deliver func(usher.Event)) error {
	var wg sync.WaitGroup
	defer detach.Cleanup(wg.Wait)
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)

	replies := make(chan any)
	wg.Go(func() {
		pubsub := b.client.Subscribe(ctx, b.channel)
		defer pubsub.Close() // which interrupts receive
		wg.Go(func() { cancel(receive(ctx, pubsub, replies)) })
		cancel(ping(ctx, pubsub))
	})

	silence := time.NewTimer(maxSilence)
	defer silence.Stop()
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-silence.C:
			return fmt.Errorf("no answer from the server for %v", maxSilence)
		case reply := <-replies:
			switch reply := reply.(type) {
			case *redis.Message:
				deliver(wire.Decode([]byte(reply.Payload)))
			case *redis.Subscription: // the confirmation, which comes again if the client reconnects by itself
				if reply.Kind != "subscribe" {
					return fmt.Errorf("the server sent %q", reply.Kind)
				}
				deliver(usher.Event{Kind: usher.EventAll})
			}
			silence.Reset(maxSilence)
		}
	}
}

// receive stands in for PubSub.Channel, which hides errors and drops messages.
func receive(ctx context.Context, pubsub *redis.PubSub, replies chan<- any) error {
	for {
		reply, err := pubsub.Receive(ctx)
		if err != nil {
			return err
		}
		select {
		case replies <- reply:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// ping keeps replies coming on a quiet channel, so that silence means a fault.
func ping(ctx context.Context, pubsub *redis.PubSub) error {
	for {
		select {
		case <-time.After(pingInterval):
			if err := pubsub.Ping(ctx); err != nil {
				return err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
