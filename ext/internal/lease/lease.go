// Package lease keeps a bus's publishing connection open for as long as any call on the bus is running, so that
// the bus needs no Close.
package lease

import (
	"context"
	"sync"
)

// Conn is a connection that a Lease can own.
type Conn interface {
	Send(ctx context.Context, message []byte) error
	Broken() bool
	Close()
}

// Lease owns at most one connection, which it opens on demand.
type Lease struct {
	open func(context.Context) (Conn, error)
	turn chan struct{} // a lock on conn that a context can stop waiting for
	conn Conn

	mu      sync.Mutex
	holders int
}

// New returns a lease on the connections that open makes.
func New(open func(context.Context) (Conn, error)) *Lease {
	return &Lease{open: open, turn: make(chan struct{}, 1)}
}

// Hold keeps the connection open until Release.
func (l *Lease) Hold() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.holders++
}

// Release ends a Hold. The last one closes the connection.
func (l *Lease) Release() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.holders--; l.holders == 0 {
		l.discard() // every Send is a holder, so none has the turn
	}
}

// Send sends a message. After a failure the connection is in doubt, so the next Send opens another.
func (l *Lease) Send(ctx context.Context, message []byte) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	l.Hold()
	defer l.Release()
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	err := l.send(ctx, message)
	if err != nil {
		l.discard()
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return err
}

func (l *Lease) send(ctx context.Context, message []byte) error {
	if l.conn == nil || l.conn.Broken() {
		l.discard()
		conn, err := l.open(ctx)
		if err != nil {
			return err
		}
		l.conn = conn
	}
	return l.conn.Send(ctx, message)
}

func (l *Lease) discard() {
	if l.conn != nil {
		l.conn.Close()
		l.conn = nil
	}
}
