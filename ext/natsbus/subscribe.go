package natsbus

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/usher-authz/usher/ext/internal/hearing"
)

const pingInterval = time.Second

func (b *Bus) listen(ctx context.Context, ear *hearing.Ear) error {
	link, err := b.link(subscribing)
	if err != nil {
		return err
	}
	// Polling would do, but an engine should not count as live for a second after a cut.
	changed := b.conn.StatusChanged(nats.RECONNECTING, nats.DISCONNECTED, nats.CLOSED)
	defer b.conn.RemoveStatusListener(changed)
	sub, err := b.conn.SubscribeSync(b.channel)
	if err != nil {
		return err
	}
	defer func() { _ = sub.Unsubscribe() }()
	if err := link.confirm(ctx); err != nil {
		return err
	}
	// This error names no subject, and the client keeps it until there is another. So it may be an old one, or be about
	// another subscription.
	if err := b.conn.LastError(); !errors.Is(err, nats.ErrMaxSubscriptionsExceeded) {
		ear.Confirm()
	} else if errors.Is(link.lastError, err) {
		ear.Suspect(err)
	} else {
		return err
	}

	var wg sync.WaitGroup
	wg.Go(func() { ear.Fail(receive(ctx, sub, ear)) })
	for err == nil {
		select {
		case <-time.After(pingInterval):
			err = link.confirm(ctx)
		case <-changed:
			err = errLost
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	ear.Fail(err)
	wg.Wait()
	return err
}

func receive(ctx context.Context, sub *nats.Subscription, ear *hearing.Ear) error {
	for {
		message, err := sub.NextMsgWithContext(ctx)
		if err != nil {
			return err
		}
		// NextMsg can miss an overflow: the client forgets it as soon as another message fits.
		if dropped, _ := sub.Dropped(); dropped > 0 {
			return nats.ErrSlowConsumer
		}
		ear.Hear(message.Data)
	}
}
