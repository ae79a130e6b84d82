// Package redisbus carries usher's events over Redis pub/sub.
//
//	client := redis.NewClient(&redis.Options{Addr: "localhost:6379"})
//	bus := redisbus.New(client)
//
// The client stays yours: close it after the engine. It may be for a single server, Sentinel, a Cluster or a Ring. A
// subscription takes one connection of its own, pings it every second, and fails after four seconds of silence. On a
// quiet channel it also publishes probes, and fails within 15 seconds if they do not come back.
//
// The Redis user needs PUBLISH, SUBSCRIBE, PING and the channel. Without PUBLISH the bus listens but sends no probes,
// and without PING only the probes notice a silent connection. Without both, only TCP's keep-alive does. The engine's
// logger is told once of each.
//
// # Limits
//
// Channels are shared by all the databases of a server, so use [WithChannel] to keep deployments apart.
//
// go-redis cannot interrupt a command or a handshake. Publish and Subscribe return when their context ends, but on a
// silent connection that step goes on in the background until the client's timeouts end it: don't turn them off.
// They also decide how soon Publish gives up a silent connection in the pool.
//
// Redis does not tell a subscriber of a message lost between its nodes, and probes find only a fault that lasts. In a
// Cluster they go through another master than the subscription's, so that a node which is cut off is noticed. The
// client may learn the cluster's layout from that node, so it can take several tries to be live again. With Sentinel or
// a Ring they go where the client sends events, so the bus notices a failover only after the client has.
package redisbus

import (
	"context"
	"errors"
	"reflect"

	"github.com/redis/go-redis/v9"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/hearing"
)

// Bus is a [usher.Bus] on a Redis channel. It is safe for concurrent use.
type Bus struct {
	client  redis.UniversalClient
	channel string
	core    *hearing.Bus
	detour  *detour
}

// Option configures a [Bus].
type Option func(*Bus)

// WithChannel sets the channel. The default is "iam:invalidate".
func WithChannel(name string) Option { return func(b *Bus) { b.channel = name } }

// New returns a bus on client. It does no I/O; Publish and Subscribe report a bad argument.
func New(client redis.UniversalClient, options ...Option) *Bus {
	b := &Bus{client: client, channel: "iam:invalidate"}
	for _, option := range options {
		option(b)
	}
	if cluster, ok := client.(*redis.ClusterClient); ok {
		b.detour = &detour{cluster: cluster}
	}
	b.core = &hearing.Bus{Name: "redisbus", Channel: b.channel, Send: b.send, Probe: b.probe, Listen: b.listen}
	switch v := reflect.ValueOf(client); {
	case client == nil, v.Kind() == reflect.Pointer && v.IsNil():
		b.core.Err = errors.New("redisbus: the client is nil")
	case b.channel == "":
		b.core.Err = errors.New("redisbus: the channel is empty")
	}
	return b
}

// Publish returns nil once Redis has the event.
func (b *Bus) Publish(ctx context.Context, event usher.Event) error {
	return b.core.Publish(ctx, event)
}

// Subscribe delivers events until ctx ends, the connection is lost or silent, or probes do not come back. It always
// returns an error.
func (b *Bus) Subscribe(ctx context.Context, deliver func(usher.Event)) error {
	return b.core.Subscribe(ctx, deliver)
}
