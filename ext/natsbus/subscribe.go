package natsbus

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/detach"
	"github.com/usher-authz/usher/ext/internal/wire"
)

const pingInterval = time.Second

// subscribe leaves every call on the connection to another goroutine, since the client holds its lock throughout a
// handshake.
func (b *Bus) subscribe(ctx context.Context, deliver func(usher.Event)) error {
	var wg sync.WaitGroup
	defer detach.Cleanup(wg.Wait)
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)

	live := make(chan *nats.Subscription, 1)
	wg.Go(func() { b.maintain(ctx, live, cancel) })
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case sub := <-live:
		deliver(usher.Event{Kind: usher.EventAll})
		err := receive(ctx, sub, deliver)
		return cmp.Or(context.Cause(ctx), err)
	}
}

func receive(ctx context.Context, sub *nats.Subscription, deliver func(usher.Event)) error {
	for {
		message, err := sub.NextMsgWithContext(ctx)
		if err != nil {
			return err
		}
		// NextMsg can miss an overflow: the client forgets it as soon as another message fits.
		if dropped, _ := sub.Dropped(); dropped > 0 {
			return nats.ErrSlowConsumer
		}
		deliver(wire.Decode(message.Data))
	}
}

// maintain subscribes, hands over the subscription once it is confirmed, and calls fail when it is in doubt.
func (b *Bus) maintain(ctx context.Context, live chan<- *nats.Subscription, fail func(error)) {
	link, err := b.link("subscription")
	if err != nil {
		fail(err)
		return
	}
	// Polling would do, but an engine should not count as live for a second after a cut.
	changed := b.conn.StatusChanged(nats.RECONNECTING, nats.DISCONNECTED, nats.CLOSED)
	defer b.conn.RemoveStatusListener(changed)
	sub, err := b.conn.SubscribeSync(b.channel)
	if err != nil {
		fail(err)
		return
	}
	defer func() { _ = sub.Unsubscribe() }()

	if err = link.confirm(ctx); err == nil {
		live <- sub
	}
	for err == nil {
		select {
		case <-time.After(pingInterval):
			err = link.confirm(ctx)
		case <-changed:
			err = errLost
		case <-ctx.Done():
			return
		}
	}
	fail(err)
}
