// Package natsbus carries usher's events over core NATS.
//
//	conn, err := nats.Connect(url, nats.MaxReconnects(-1), nats.RetryOnFailedConnect(true))
//	bus := natsbus.New(conn)
//
// Without MaxReconnects(-1) the connection closes for good after 60 attempts, and the bus fails from then on. The
// connection and its handlers stay yours: close it after the engine.
//
// The client takes minutes to notice a silent connection, so a subscription pings the server every second. When a
// ping has no answer for three seconds and no message came either, the bus calls [nats.Conn.ForceReconnect], unless
// you turned reconnecting off. Your subscriptions survive that; your requests under way fail.
//
// On a quiet channel a subscription also publishes probes, and fails within 15 seconds if they do not come back. The
// user needs permission to publish and to subscribe. Without the first, the bus listens but sends no probes, and the
// engine's logger is told once.
//
// # Limits
//
// Engines that share one connection made with [nats.NoEcho] do not hear each other. Such a bus sends no probes.
//
// Past the server's max_subscriptions the bus is not live. When there is room again, it is live from the next message
// or probe that it hears.
//
// Publish and Subscribe return when their context ends, but on a silent connection a ping, or a call that waits for
// the client's handshake, may go on in the background for a few seconds.
//
// Only a single server has been tested. In a cluster it is the connected server that confirms, and NATS does not tell
// a subscriber of a message lost between servers.
package natsbus

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nats-io/nats.go"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/detach"
	"github.com/usher-authz/usher/ext/internal/hearing"
)

// Bus is a [usher.Bus] on a NATS subject. It is safe for concurrent use.
type Bus struct {
	conn    *nats.Conn
	channel string
	core    *hearing.Bus
}

// Option configures a [Bus].
type Option func(*Bus)

// WithChannel sets the NATS subject, which can have no wildcard. The default is "iam:invalidate".
func WithChannel(name string) Option { return func(b *Bus) { b.channel = name } }

// New returns a bus on conn. It does no I/O; Publish and Subscribe report a bad argument.
func New(conn *nats.Conn, options ...Option) *Bus {
	b := &Bus{conn: conn, channel: "iam:invalidate"}
	for _, option := range options {
		option(b)
	}
	b.core = &hearing.Bus{Name: "natsbus", Channel: b.channel, Send: b.send, Listen: b.listen}
	if conn != nil && !conn.Opts.NoEcho {
		b.core.Probe = b.send
	}
	switch {
	case conn == nil:
		b.core.Err = errors.New("natsbus: the connection is nil")
	case len(b.channel) > 255 || slices.ContainsFunc(strings.Split(b.channel, "."), badToken):
		// The server answers an overlong subject by closing the connection, which is the user's.
		b.core.Err = fmt.Errorf("natsbus: channel %q: use up to 255 bytes, with no space, wildcard or empty token", b.channel)
	}
	return b
}

func badToken(token string) bool {
	return token == "" || token == "*" || token == ">" || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' })
}

// Publish returns nil once the server has the event.
func (b *Bus) Publish(ctx context.Context, event usher.Event) error {
	return b.core.Publish(ctx, event)
}

func (b *Bus) send(ctx context.Context, message []byte) error {
	return detach.Call(ctx, func() error {
		link, err := b.link(publishing)
		if err != nil {
			return err
		}
		if err := b.conn.Publish(b.channel, message); err != nil {
			return err
		}
		// The ping outlives ctx, or callers with short deadlines would never find the connection silent.
		return link.confirm(context.WithoutCancel(ctx))
	})
}

// Subscribe delivers events until ctx ends, the connection is lost or silent, a message is dropped, or probes do not
// come back. It always returns an error.
func (b *Bus) Subscribe(ctx context.Context, deliver func(usher.Event)) error {
	return b.core.Subscribe(ctx, deliver)
}
