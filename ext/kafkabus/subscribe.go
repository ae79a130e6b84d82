package kafkabus

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/wire"
)

const probeInterval = time.Second

func (b *Bus) subscribe(ctx context.Context, deliver func(usher.Event)) error {
	c, err := b.newClient()
	if err != nil {
		return err
	}
	defer c.Close()
	// The client would look up "the end" at some later time, and skip what is published until then.
	start, err := c.probe(ctx)
	if err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	c.kafka.AddConsumePartitions(map[string]map[int32]kgo.Offset{b.topic: start.ends})

	var wg sync.WaitGroup
	defer wg.Wait()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	wg.Go(func() { cancel(c.watch(ctx, start)) })

	deliver(usher.Event{Kind: usher.EventAll})
	for {
		fetches := c.kafka.PollFetches(ctx)
		if err := cmp.Or(context.Cause(ctx), fetches.Err()); err != nil {
			return err
		}
		for records := fetches.RecordIter(); !records.Done() && ctx.Err() == nil; {
			deliver(wire.Decode(records.Next().Value))
		}
	}
}

// watch returns once the subscription is in doubt. The client itself retries for ever and says nothing.
func (c *client) watch(ctx context.Context, start *topicState) error {
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(probeInterval):
		}
		now, err := c.probe(ctx)
		if err != nil {
			return err
		}
		if now.id != start.id || len(now.ends) != len(start.ends) {
			return errors.New("the topic has gained partitions or been made anew")
		}
	}
}
