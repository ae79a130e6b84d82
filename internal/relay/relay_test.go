package relay

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const all = -1

// broker carries numbers. It refuses to publish those that are marked, and fails its subscription when told to.
type broker struct {
	mu                  sync.Mutex
	refused             map[int]bool
	published, received []int
	incoming            chan int
	cut                 chan struct{}
}

func (b *broker) set(fn func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	fn()
}

func (b *broker) seen() (published, received []int) {
	synctest.Wait()
	b.set(func() { published, received = b.published, b.received })
	return published, received
}

func start(refused ...int) (*broker, *Relay[int]) {
	b := &broker{refused: map[int]bool{}, incoming: make(chan int), cut: make(chan struct{})}
	for _, n := range refused {
		b.refused[n] = true
	}
	return b, Start(context.Background(), Config[int]{
		All: all, Kind: func(int) string { return "number" }, Logger: slog.New(slog.DiscardHandler),
		Receive: func(n int) { b.set(func() { b.received = append(b.received, n) }) },
		Publish: func(_ context.Context, n int) (err error) {
			b.set(func() {
				if b.refused[n] {
					err = errors.New("refused")
				} else {
					b.published = append(b.published, n)
				}
			})
			return err
		},
		Subscribe: func(ctx context.Context, deliver func(int)) error {
			for deliver(all); ; {
				select {
				case n := <-b.incoming:
					deliver(n)
				case <-b.cut:
					panic("cut")
				case <-ctx.Done():
					return ctx.Err()
				}
			}
		},
	})
}

func TestQueueHoldsEachEventOnceAndCollapsesWhenFull(t *testing.T) {
	q := newQueue(all)
	for _, n := range []int{1, 2, 1} {
		q.push(n, 0)
	}
	first, _ := q.pop()
	q.push(first, 0)
	assert.Equal(t, []int{2, 1}, q.events, "one that has been taken is queued again")
	for n := range 2 * maxQueued {
		q.push(n, 0)
	}
	assert.Equal(t, []int{all}, q.events)
}

func TestFailedEventBlocksNoOtherAndIsSentLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, r := start(1)
		r.Send(1, 2, 3)
		time.Sleep(time.Minute)
		published, _ := b.seen()
		assert.Equal(t, []int{2, 3}, published)
		assert.Equal(t, 1, r.Stats().Queued)
		assert.InDelta(t, 45, r.Stats().Failed, 15, "it backs off to a try every second or two")

		b.set(func() { clear(b.refused) })
		require.NoError(t, r.Close())
		published, _ = b.seen()
		assert.Equal(t, []int{2, 3, 1}, published)
	})
}

func TestBrokenSubscriptionCountsAsEveryEventAndIsMadeAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, r := start()
		b.incoming <- 7
		b.cut <- struct{}{}
		_, received := b.seen()
		assert.Equal(t, []int{all, 7, all}, received)
		assert.False(t, r.Stats().Live)
		time.Sleep(leastPause)
		synctest.Wait()
		assert.Equal(t, Stats{Live: true, Received: 3}, r.Stats())
		require.NoError(t, r.Close())
	})
}

func TestCloseWaitsForAWriteAndTellsWhatIsLeft(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, r := start(2)
		ended := make(chan struct{})
		time.AfterFunc(time.Second, func() { r.Send(1, 2); close(ended) })
		require.ErrorContains(t, r.Close(ended), `1 events were not published, the first of kind "number"`)
		published, _ := b.seen()
		assert.Equal(t, []int{1}, published)

		_, r = start()
		require.ErrorContains(t, r.Close(make(chan struct{})), "a write is still under way")
	})
}
