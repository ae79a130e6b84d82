package kafkabus

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/usher-authz/usher/ext/internal/hearing"
)

const sendTimeout = 5 * time.Second

// client is a Kafka client for the bus's topic.
type client struct {
	kafka *kgo.Client
	topic string
	abort context.CancelFunc
}

func (b *Bus) newClient() (*client, error) {
	ctx, abort := context.WithCancel(context.Background())
	kafka, err := kgo.NewClient(slices.Concat(b.clientOpts, []kgo.Opt{
		kgo.WithContext(ctx),
		kgo.SeedBrokers(b.seeds...),
		kgo.AllowAutoTopicCreation(),
		kgo.DisableClientMetrics(),
		kgo.MetadataMinAge(250 * time.Millisecond), // a retry waits for new metadata
		kgo.ConnIdleTimeout(9 * time.Minute),       // events are rare, and brokers allow ten minutes

		kgo.ProducerLinger(0),
		kgo.RequiredAcks(kgo.AllISRAcks()),
		kgo.DisableIdempotentWrite(), // a repeated event does no harm
		kgo.ProducerBatchCompression(kgo.NoCompression()),

		// Fetches have a connection of their own. If only that goes silent, it is replaced after the sum of these.
		kgo.FetchMaxWait(time.Second),
		kgo.RequestTimeoutOverhead(inspectTimeout),
		kgo.ConsumeResetOffset(kgo.NoResetOffset()), // a gap must be an error
		kgo.KeepRetryableFetchErrors(),
	})...)
	if err != nil {
		abort()
		return nil, err
	}
	c := &client{kafka: kafka, topic: b.topic, abort: abort}
	if kafka.OptValue(kgo.ConsumerGroup) != "" || kafka.OptValue(kgo.ShareGroup) != "" {
		c.Close()
		return nil, errors.New("every engine must read every event: remove the group from the client options")
	}
	return c, nil
}

// Send avoids ProduceSync, which outlasts its context once the request is on its way.
func (c *client) Send(ctx context.Context, message []byte) error {
	ctx, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	result := make(chan error, 1)
	c.kafka.Produce(ctx, &kgo.Record{Topic: c.topic, Value: message},
		func(_ *kgo.Record, err error) { result <- err })
	select {
	case err := <-result:
		return naming("Write", err)
	case <-ctx.Done():
		return fmt.Errorf("no answer from the brokers: %w", ctx.Err())
	}
}

// naming says which operation the user may not do, if that is what err means.
func naming(operation string, err error) error {
	if errors.Is(err, kerr.TopicAuthorizationFailed) {
		return &hearing.Refusal{Right: operation, Err: err}
	}
	return err
}

// Broken is always false, since the client redials by itself.
func (c *client) Broken() bool { return false }

// Close aborts first, so as not to wait for a silent broker.
func (c *client) Close() {
	c.abort()
	c.kafka.Close()
}
