package coherence

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/usher-authz/usher/internal/errs"
)

// Log is a store's own account of what has changed, whoever changed it.
type Log struct {
	// Revision rises with every commit, in their order, and no later than a read can see the change.
	Revision func(ctx context.Context) (uint64, error)
	// Changes returns the current revision, and keys that cover every change after since up to that: each value that
	// has changed, even one that [Config.Clears] would drop anyway.
	Changes func(ctx context.Context, since uint64) (changed []Key, now uint64, err error)
}

// LogStats tells of the queries of the log.
type LogStats struct {
	Queries, Failed uint64
	LastSuccess     time.Time // when it began
}

// follower asks the log, one query at a time.
type follower struct {
	seen    atomic.Uint64 // the revision up to which the caches know of every change
	started atomic.Bool   // seen has been read from the store

	mu      sync.Mutex
	next    *query // for the callers that came after the running query began
	running bool
	failing bool
	stats   LogStats
}

type query struct {
	least uint64 // the lowest revision that one of its callers wants
	done  chan struct{}
	now   uint64
	err   error
}

// Seen returns the revision up to which the caches know of every change.
func (k *Keeper) Seen() uint64 { return k.follower.seen.Load() }

// LogStats tells of the queries so far.
func (k *Keeper) LogStats() LogStats {
	k.follower.mu.Lock()
	defer k.follower.mu.Unlock()
	return k.follower.stats
}

// CatchUp drops what has changed, unless the store is still before the wanted revision, and returns the store's. It
// needs a Log. Callers share a query, but never one that is already running, which may have missed a commit from just
// before the call.
func (k *Keeper) CatchUp(ctx context.Context, wanted uint64) (uint64, error) {
	if k.Closed() {
		return 0, k.config.ErrClosed
	}
	f := &k.follower
	f.mu.Lock()
	if f.next == nil {
		f.next = &query{least: wanted, done: make(chan struct{})}
	}
	q := f.next
	if q.least = min(q.least, wanted); !f.running {
		f.running = true
		go k.runQueries()
	}
	f.mu.Unlock()

	select {
	case <-q.done:
		return q.now, q.err
	case <-ctx.Done():
		return 0, errs.Wrap(ctx.Err(), "asking what has changed")
	}
}

// Poll catches up at once and then at each interval, until Close.
func (k *Keeper) Poll(interval time.Duration) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for !k.Closed() {
		_, _ = k.CatchUp(k.ctx, 0) // it logs and counts a failure
		select {
		case <-ticker.C:
		case <-k.ctx.Done():
		}
	}
}

// following does a load's read between the queries that it needs, if any.
func (k *Keeper) following(ctx context.Context, read func() error) (err error) {
	if !k.config.Follow {
		return read()
	}
	if !k.follower.started.Load() {
		_, err = k.CatchUp(ctx, 0)
	}
	if err == nil {
		err = read()
	}
	if err == nil {
		_, err = k.CatchUp(ctx, 0)
	}
	return err
}

// runQueries makes one query after another while there are callers.
func (k *Keeper) runQueries() {
	for f := &k.follower; ; {
		f.mu.Lock()
		q := f.next
		f.next, f.running = nil, q != nil
		f.mu.Unlock()
		if q == nil {
			return
		}

		began := time.Now()
		ctx, cancel := context.WithTimeout(k.ctx, k.config.LoadTimeout)
		// If the store ignores its context, it keeps this goroutine, and another takes over.
		stop := context.AfterFunc(ctx, func() {
			k.finishQuery(q, began, nil, 0, k.noAnswer(ctx))
			k.runQueries()
		})
		changed, now, err := k.askLog(ctx)
		inTime := stop()
		if cancel(); !inTime {
			return
		}
		k.finishQuery(q, began, changed, now, err)
	}
}

func (k *Keeper) askLog(ctx context.Context) (changed []Key, now uint64, err error) {
	since, started := k.Seen(), k.follower.started.Load()
	err = errs.Recover(func() (err error) {
		if started {
			changed, now, err = k.config.Log.Changes(ctx, since)
		} else {
			now, err = k.config.Log.Revision(ctx)
		}
		return err
	})
	// A keeper that follows the store loads nothing before its first query. Any other may have.
	if now < since || !started && !k.config.Follow {
		changed = k.all
	}
	return changed, now, err
}

func (k *Keeper) finishQuery(q *query, began time.Time, changed []Key, now uint64, err error) {
	f := &k.follower
	q.now, q.err = now, errs.Wrap(err, "asking what has changed")
	if k.Closed() {
		q.err = k.config.ErrClosed
	} else if err == nil && now >= q.least {
		k.Locked(func() {
			for h := range k.holds {
				h.changed.add(changed...)
			}
			k.invalidate(changed)
		})
		f.seen.Store(now) // only now, or a caller of Seen could go on before the caches are cleared
		f.started.Store(true)
	}

	f.mu.Lock()
	turned := f.failing != (err != nil) && !k.Closed()
	f.failing = err != nil
	if f.stats.Queries++; err != nil {
		f.stats.Failed++
	} else if now >= q.least {
		f.stats.LastSuccess = began
	}
	f.mu.Unlock()
	close(q.done)

	if turned && err != nil {
		k.config.Logger.Warn("usher: asking the store what has changed failed", "error", err)
	} else if turned {
		k.config.Logger.Info("usher: asking the store what has changed works again")
	}
}
