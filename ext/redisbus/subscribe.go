package redisbus

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/usher-authz/usher/ext/internal/hearing"
)

const (
	pingInterval = time.Second
	maxSilence   = 4 * time.Second
)

// listen stands in for PubSub.Channel, which hides errors and drops messages.
func (b *Bus) listen(ctx context.Context, ear *hearing.Ear) error {
	silence := time.AfterFunc(maxSilence, func() { ear.Fail(fmt.Errorf("no answer from the server for %v", maxSilence)) })
	defer silence.Stop()
	if err := b.detour.subscribing(ctx, b.channel); err != nil {
		return err
	}
	pubsub := b.client.Subscribe(ctx, b.channel)

	var wg sync.WaitGroup
	defer wg.Wait()
	pinging, stopPinging := context.WithCancel(ctx)
	defer stopPinging()
	wg.Go(func() {
		defer pubsub.Close() // which interrupts Receive
		if err := ping(pinging, pubsub); pinging.Err() == nil {
			ear.Fail(err)
		}
		<-ctx.Done()
	})

	for confirmed := false; ; {
		reply, err := pubsub.Receive(ctx)
		silence.Stop() // a slow subscriber is not a silent server
		switch reply := reply.(type) {
		case *redis.Message:
			b.detour.heard(reply.Payload)
			ear.Hear([]byte(reply.Payload))
		case *redis.Subscription: // the confirmation, which comes again if the client reconnects by itself
			if confirmed = reply.Kind == "subscribe"; confirmed {
				ear.Confirm()
			} else {
				err = fmt.Errorf("the server sent %q", reply.Kind)
			}
		}
		switch {
		case confirmed && refused(err): // nothing else is sent after SUBSCRIBE
			stopPinging()
			ear.Lacks(&hearing.Refusal{Right: "PING", Err: err}, "only probes notice a silent connection, which takes longer")
		case err != nil:
			ear.Fail(naming("SUBSCRIBE", err))
			return err
		case pinging.Err() == nil:
			silence.Reset(maxSilence)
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
