package hearing_test

import (
	"context"
	"sync"
	"time"

	"github.com/usher-authz/usher/ext/internal/hearing"
)

// broker is a channel in memory, on one or more nodes that pass nothing to each other.
type broker struct {
	latency time.Duration

	mu               sync.Mutex
	ears             map[*hearing.Ear]int // the node of each subscription
	sent, deliveries int
}

// client is how one bus reaches the broker. Change it only through the broker's set.
type client struct {
	sendsTo, listensOn int
	err                error // of each send
	suspicion          error
	tries              int
}

func newBroker() *broker { return &broker{latency: 5 * time.Millisecond, ears: map[*hearing.Ear]int{}} }

func (b *broker) set(change func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	change()
}

func (b *broker) bus(c *client) *hearing.Bus {
	send := func(_ context.Context, message []byte) error {
		b.mu.Lock()
		defer b.mu.Unlock()
		if c.tries++; c.err != nil {
			return c.err
		}
		b.sent++
		var ears []*hearing.Ear
		for ear, node := range b.ears {
			if node == c.sendsTo {
				ears = append(ears, ear)
			}
		}
		b.deliveries += len(ears)
		time.AfterFunc(b.latency, func() {
			for _, ear := range ears {
				ear.Hear(message)
			}
		})
		return nil
	}
	return &hearing.Bus{Channel: "test", Send: send, Probe: send, Listen: func(ctx context.Context, ear *hearing.Ear) error {
		var suspicion error
		b.set(func() { b.ears[ear], suspicion = c.listensOn, c.suspicion })
		defer b.set(func() { delete(b.ears, ear) })
		if suspicion != nil {
			ear.Suspect(suspicion)
		} else {
			ear.Confirm()
		}
		<-ctx.Done()
		return ctx.Err()
	}}
}

// deafen moves every subscription to a node that nobody sends to.
func (b *broker) deafen() {
	for ear := range b.ears {
		b.ears[ear] = nowhere
	}
}

const nowhere = -1
