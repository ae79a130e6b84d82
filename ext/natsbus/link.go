package natsbus

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/usher-authz/usher/ext/internal/hearing"
)

const pingTimeout = 3 * time.Second

// action is something that takes a permission.
type action struct{ permission, inRefusal string }

var (
	publishing  = action{"publish", "publish"}
	subscribing = action{"subscribe", "subscription"}
)

var errLost = errors.New("the connection was lost")

// link is one unbroken stretch of a connection. The client reconnects unseen, and NATS replays nothing.
type link struct {
	conn       *nats.Conn
	reconnects uint64
	lastError  error
	action     action
	channel    string
}

func (b *Bus) link(action action) (link, error) {
	l := link{b.conn, b.conn.Stats().Reconnects, b.conn.LastError(), action, b.channel}
	switch status := b.conn.Status(); status {
	case nats.CONNECTED:
		return l, nil
	case nats.CLOSED:
		return l, fmt.Errorf("%w (was it made with nats.MaxReconnects(-1)?)", nats.ErrConnectionClosed)
	default: // the client would put messages in a buffer and report success
		return l, fmt.Errorf("the connection is %v", status)
	}
}

// confirm returns nil once the server has accepted all that was sent on the link.
func (l link) confirm(ctx context.Context) error {
	received := l.conn.Stats().InMsgs
	ping, cancel := context.WithTimeout(ctx, pingTimeout)
	defer cancel()
	err := l.conn.FlushWithContext(ping)
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case !l.conn.IsConnected() || l.conn.Stats().Reconnects != l.reconnects:
		return errLost
	case errors.Is(err, context.DeadlineExceeded):
		// A connection that still brings messages is only busy.
		if l.conn.Opts.AllowReconnect && l.conn.Stats().InMsgs == received {
			_ = l.conn.ForceReconnect() // fails only on a closed connection, which the next call reports
		}
		return fmt.Errorf("no answer from the server for %v", pingTimeout)
	case err != nil:
		return err
	}
	return l.refusal()
}

// refusal finds a lack of permission. The server reports it ahead of the pong, and the client only keeps it as its
// last error.
func (l link) refusal() error {
	err := l.conn.LastError()
	if !errors.Is(err, nats.ErrPermissionViolation) || errors.Is(err, l.lastError) {
		return nil
	}
	ours := strings.ToLower(fmt.Sprintf("%s to %q", l.action.inRefusal, l.channel))
	switch {
	case strings.Contains(strings.ToLower(err.Error()), ours):
		return &hearing.Refusal{Right: l.action.permission, Err: err}
	case l.action == publishing:
		return fmt.Errorf("another refusal may have hidden one of this message: %w", err)
	}
	return nil
}
