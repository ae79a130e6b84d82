// Package kafkabus carries usher's events over a Kafka topic. It is tested against franz-go's in-process broker,
// kfake, and has not met a real Kafka.
//
//	bus := kafkabus.New([]string{"kafka-1:9092", "kafka-2:9092"},
//		kafkabus.WithClientOptions(kgo.DialTLS()))
//
// Create the topic, unless the brokers create topics on demand. One partition and a short retention are enough: a
// subscription reads every partition from its end, with no consumer group. The user needs Describe, Read and Write.
// Without Write the bus listens but sends no probes, and the engine's logger is told once.
//
// The bus owns its clients, and there is nothing to close. Each Subscribe has one. Another, for publishing, is made
// by the first event or probe and closed when the last Subscribe returns; with none running, each Publish dials.
//
// # Limits
//
// Every second, a subscription asks for the topic's metadata and end offsets. It fails if that takes three seconds,
// if a partition has no leader, or if the topic has gained partitions or been made anew. It also fails if fetches
// do for three seconds. So a broker's restart can clear the caches.
//
// On a quiet topic a subscription publishes probes, and fails within 15 seconds if they do not come back. They stay in
// the topic like any event: 15,000 small records a day from one instance, and 30,000 from a thousand.
//
// A publishing connection that has been idle for nine minutes is closed, and the next Publish dials.
package kafkabus

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/hearing"
	"github.com/usher-authz/usher/ext/internal/lease"
)

// Bus is a [usher.Bus] on a Kafka topic. It is safe for concurrent use.
type Bus struct {
	seeds      []string
	topic      string
	clientOpts []kgo.Opt
	publisher  *lease.Lease
	core       *hearing.Bus
}

// Option configures a [Bus].
type Option func(*Bus)

// WithChannel sets the topic. The default is "iam.invalidate", since a topic cannot hold a colon.
func WithChannel(name string) Option { return func(b *Bus) { b.topic = name } }

// WithClientOptions says how to connect: TLS, SASL, a dialer, a logger. Leave producing and consuming to the bus.
func WithClientOptions(options ...kgo.Opt) Option {
	return func(b *Bus) { b.clientOpts = append(b.clientOpts, options...) }
}

var topicName = regexp.MustCompile(`^[a-zA-Z0-9._-]{1,249}$`)

// New returns a bus on the cluster with the given seed brokers, each a host and port. It does no I/O; Publish and
// Subscribe report a bad argument.
func New(seeds []string, options ...Option) *Bus {
	b := &Bus{seeds: slices.Clone(seeds), topic: "iam.invalidate"}
	for _, option := range options {
		option(b)
	}
	b.publisher = lease.New(func(context.Context) (lease.Conn, error) { return b.newClient() })
	b.core = &hearing.Bus{Name: "kafkabus", Channel: b.topic, Send: b.publisher.Send, Probe: b.publisher.Send, Listen: b.listen}
	switch {
	case len(seeds) == 0 || slices.Contains(seeds, ""):
		b.core.Err = errors.New("kafkabus: a seed broker is missing")
	case !topicName.MatchString(b.topic) || b.topic == "." || b.topic == "..":
		b.core.Err = fmt.Errorf(`kafkabus: channel %q: use 1 to 249 letters, digits, ".", "_" and "-"`, b.topic)
	}
	return b
}

// Publish returns nil once every in-sync replica has the event.
func (b *Bus) Publish(ctx context.Context, event usher.Event) error {
	return b.core.Publish(ctx, event)
}

// Subscribe delivers events until ctx ends, a partition cannot be read, the topic changes, or probes do not come back.
// It always returns an error.
func (b *Bus) Subscribe(ctx context.Context, deliver func(usher.Event)) error {
	b.publisher.Hold()
	defer b.publisher.Release()
	return b.core.Subscribe(ctx, deliver)
}
