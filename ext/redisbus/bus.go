// Package redisbus carries usher's events over Redis pub/sub.
//
//	client := redis.NewClient(&redis.Options{Addr: "localhost:6379"})
//	bus := redisbus.New(client)
//
// The client stays yours: close it after the engine. A subscription takes one connection of its own, pings it every
// second, and fails after four seconds of silence. The Redis user needs PUBLISH, SUBSCRIBE, PING and the channel.
//
// # Limits
//
// Channels are shared by all the databases of a server, so use [WithChannel] to keep deployments apart.
//
// go-redis cannot interrupt a command or a handshake. Publish and Subscribe return when their context ends, but on a
// silent connection that step goes on in the background until the client's timeouts end it: don't turn them off.
// They also decide how soon Publish gives up a silent connection in the pool.
//
// Only a single server has been tested. Redis does not tell a subscriber of a message lost between its nodes.
package redisbus

import (
	"context"
	"errors"
	"fmt"
	"reflect"

	"github.com/redis/go-redis/v9"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/detach"
	"github.com/usher-authz/usher/ext/internal/wire"
)

// Bus is a [usher.Bus] on a Redis channel. It is safe for concurrent use.
type Bus struct {
	client  redis.UniversalClient
	channel string
	err     error // what is wrong with the set-up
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
	switch v := reflect.ValueOf(client); {
	case client == nil, v.Kind() == reflect.Pointer && v.IsNil():
		b.err = errors.New("redisbus: the client is nil")
	case b.channel == "":
		b.err = errors.New("redisbus: the channel is empty")
	}
	return b
}

// Publish returns nil once Redis has the event.
func (b *Bus) Publish(ctx context.Context, event usher.Event) error {
	if b.err != nil {
		return b.err
	}
	err := detach.Call(ctx, func() error { return b.client.Publish(ctx, b.channel, wire.Encode(event)).Err() })
	if err != nil {
		return fmt.Errorf("redisbus: publish to %q: %w", b.channel, err)
	}
	return nil
}

// Subscribe delivers events until ctx ends or the connection is lost or silent. It always returns an error.
func (b *Bus) Subscribe(ctx context.Context, deliver func(usher.Event)) error {
	if b.err != nil {
		return b.err
	}
	return fmt.Errorf("redisbus: subscribe to %q: %w", b.channel, b.subscribe(ctx, deliver))
}
