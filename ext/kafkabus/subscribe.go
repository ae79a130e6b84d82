package kafkabus

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/usher-authz/usher/ext/internal/hearing"
)

const (
	inspectInterval = time.Second
	maxTrouble      = 3 * time.Second // how long fetches may fail, as they do while a partition's leader moves
	troubleOver     = 8 * time.Second // longer than the client's pause between tries
)

func (b *Bus) listen(ctx context.Context, ear *hearing.Ear) error {
	c, err := b.newClient()
	if err != nil {
		return err
	}
	defer c.Close()
	// The client would look up "the end" at some later time, and skip what is published until then.
	start, err := c.inspect(ctx)
	if err != nil {
		return naming("Describe", err)
	}
	c.kafka.AddConsumePartitions(map[string]map[int32]kgo.Offset{b.topic: start.ends})
	ear.Confirm()

	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() { ear.Fail(c.receive(ctx, ear)) })
	err = naming("Describe", c.watch(ctx, start))
	ear.Fail(err)
	return err
}

// receive minds the errors of every partition, since a probe passes through only one.
func (c *client) receive(ctx context.Context, ear *hearing.Ear) error {
	var first, last time.Time // of the errors in a row
	for {
		fetches := c.kafka.PollFetches(ctx)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		for _, failed := range fetches.Errors() {
			if time.Since(last) > troubleOver {
				first = time.Now()
			}
			if last = time.Now(); !kerr.IsRetriable(failed.Err) || !ear.Live() || last.Sub(first) > maxTrouble {
				return fmt.Errorf("%w: partition %d: %w", hearing.ErrDeaf, failed.Partition, naming("Read", failed.Err))
			}
		}
		fetches.EachRecord(func(record *kgo.Record) { ear.Hear(record.Value) })
	}
}

// watch returns once the subscription is in doubt. The client itself retries for ever and says nothing.
func (c *client) watch(ctx context.Context, start *topicState) error {
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(inspectInterval):
		}
		now, err := c.inspect(ctx)
		if err != nil {
			return err
		}
		if now.id != start.id || len(now.ends) != len(start.ends) {
			return errors.New("the topic has gained partitions or been made anew")
		}
	}
}
