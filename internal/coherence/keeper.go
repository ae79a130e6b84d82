package coherence

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"
)

// Config is what a keeper needs from its owner.
type Config struct {
	// Clears calls drop with a key that has changed, and with each other key that the change outdates. It runs
	// under the lock. To find keys by their values, it calls [Table.DropNaming].
	Clears func(changed Key, drop func(Key))
	// Log is nil if the store cannot tell what has changed. With Follow, it is asked after each load.
	Log    *Log
	Follow bool

	LoadTimeout time.Duration                                    // bounds each load, each query of the log and each hold
	RefreshAge  time.Duration                                    // from which [Table.Refresh] loads an entry again
	OnLoad      func(name string, took time.Duration, err error) // hears of each load; may be nil
	Logger      *slog.Logger
	ErrClosed   error // what calls return after Close
}

// Keeper keeps the caches of its tables coherent. It is safe for concurrent use, once they are all added.
type Keeper struct {
	epoch    time.Time // entries are dated from it, on the monotonic clock
	config   Config
	ctx      context.Context // ends at Close
	cancel   context.CancelFunc
	tables   [maxKinds]*table
	all      []Key // one for each table
	single   kinds
	dropKey  func(Key) // the method drop, bound once so that invalidating allocates nothing
	follower follower

	mu     sync.Mutex // guards what follows, the claims, and all changes to the caches
	writes []*Write   // the oldest first
	holds  map[*hold]struct{}
}

// New returns a keeper with no tables yet; see [AddTable].
func New(config Config) *Keeper {
	k := &Keeper{epoch: time.Now(), config: config, holds: map[*hold]struct{}{}}
	k.ctx, k.cancel = context.WithCancel(context.Background())
	k.dropKey = k.drop
	return k
}

// Now reads the clock by which entries are dated.
func (k *Keeper) Now() time.Duration { return time.Since(k.epoch) }

// At is what Now returned at t, for a caller that needs the wall clock too and would read it only once.
func (k *Keeper) At(t time.Time) time.Duration { return t.Sub(k.epoch) }

// Invalidate drops, as one step, all that the changes outdate. Call it after they have committed. It never waits for
// a load.
func (k *Keeper) Invalidate(changed ...Key) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.invalidate(changed)
}

func (k *Keeper) invalidate(changed []Key) {
	for _, key := range changed {
		k.config.Clears(key, k.dropKey)
	}
}

func (k *Keeper) drop(key Key) { k.tables[key.Kind].drop(key.ID) }

// Locked runs fn under the lock. It may read the caches' counts, and replace an entry by one that means the same.
func (k *Keeper) Locked(fn func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	fn()
}

// Busy returns how many claims, writes and holds there are. It is 0 once all readers, loads and writes have ended.
func (k *Keeper) Busy() int {
	k.mu.Lock()
	defer k.mu.Unlock()
	busy := len(k.writes) + len(k.holds)
	for _, key := range k.all {
		t := k.tables[key.Kind]
		if busy += len(t.claims); t.last != nil && t.last.holders == 0 && !t.last.void {
			busy--
		}
	}
	return busy
}

// Close empties the caches, cancels the loads, and ends Poll. It returns a channel for the end of each write that is
// under way; no other can begin.
func (k *Keeper) Close() (writes []<-chan struct{}) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.cancel()
	for _, key := range k.all {
		k.drop(key)
		k.tables[key.Kind].dispatch()
	}
	for _, w := range k.writes {
		writes = append(writes, w.ended)
	}
	return writes
}

// Closed reports whether Close has been called.
func (k *Keeper) Closed() bool { return k.ctx.Err() != nil }

func (k *Keeper) noAnswer(ctx context.Context) error {
	return fmt.Errorf("no answer within the load timeout of %v: %w", k.config.LoadTimeout, ctx.Err())
}
