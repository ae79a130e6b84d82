package usher

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

// WithPollInterval asks a [Versioned] adapter every interval what has changed, and clears just that. So a write is
// seen within about that time whoever made it, and no decision mixes old and new. Each load costs one more query.
func WithPollInterval(interval time.Duration) Option {
	return func(o *options) { o.pollInterval, o.polls = interval, true }
}

// WithStrongConsistency makes every check ask a [Versioned] adapter what has changed, so that it sees each write
// that committed before it began. Concurrent checks share the query. A check fails if the query does.
func WithStrongConsistency() Option { return func(o *options) { o.strong = true } }

// Revision reads the store's revision. After a write, hand it to the client, and give it to [Engine.Sync] on
// whichever instance gets the client's next request. It needs a [Versioned] adapter.
func (e *Engine) Revision(ctx context.Context) (Revision, error) {
	f, err := e.followerFor("Revision")
	if err != nil {
		return 0, err
	}
	revision, err := f.store.Revision(ctx)
	return revision, wrap(err, "reading the revision")
}

// Sync returns once checks see every write up to the revision. It costs nothing if they already do. For a revision
// that the store has not reached it returns [ErrInvalid] and clears nothing. It needs a [Versioned] adapter.
func (e *Engine) Sync(ctx context.Context, revision Revision) error {
	f, err := e.followerFor("Sync")
	if err != nil || revision <= Revision(f.seen.Load()) {
		return err
	}
	now, err := f.catchUp(ctx, revision)
	if err == nil && now < revision {
		return invalid("revision", "the store has not reached %d", revision)
	}
	return err
}

func (e *Engine) followerFor(call string) (*follower, error) {
	switch c := e.caches; {
	case c.closed():
		return nil, errClosed
	case c.follower == nil:
		return nil, unsupported(call, "Versioned", c.adapter)
	}
	return e.caches.follower, nil
}

// PollStats tells of the queries for changes, whether a poll, a load, Sync or a strong check made them.
type PollStats struct {
	Queries     uint64    `json:"queries"`
	Failed      uint64    `json:"failed"`
	LastSuccess time.Time `json:"lastSuccess,omitzero"` // when it began
	Revision    Revision  `json:"revision"`             // up to which the caches know of every change
}

// follower keeps the caches up with a Versioned store.
//
// When the engine polls or is strong, all that is cached is as the store had it at revision seen. A query keeps that
// true by clearing what changed. A load does by catching up after its read: if its key has changed since the load
// began, that voids it like any invalidation, and if not, the value is that of the new revision too.
type follower struct {
	store   Versioned
	caches  *caches
	seen    atomic.Uint64
	started atomic.Bool // seen has been read

	mu      sync.Mutex
	next    *query // the callers that came after the running query began
	running bool
	failing bool
	stats   PollStats
}

type query struct {
	least Revision // that one of its callers asked for
	done  chan struct{}
	now   Revision
	err   error
}

// catchUp clears what has changed, unless the store is still before the wanted revision, and returns the store's.
// It never shares a query that is already running, which may have missed a commit from just before the call.
func (f *follower) catchUp(ctx context.Context, wanted Revision) (Revision, error) {
	if f.caches.closed() {
		return 0, errClosed
	}
	f.mu.Lock()
	if f.next == nil {
		f.next = &query{least: wanted, done: make(chan struct{})}
	}
	q := f.next
	if q.least = min(q.least, wanted); !f.running {
		f.running = true
		go f.run()
	}
	f.mu.Unlock()

	select {
	case <-q.done:
		return q.now, q.err
	case <-ctx.Done():
		return 0, wrap(ctx.Err(), "asking what has changed")
	}
}

// run makes one query after another while there are callers.
func (f *follower) run() {
	for {
		f.mu.Lock()
		q := f.next
		f.next, f.running = nil, q != nil
		f.mu.Unlock()
		if q == nil {
			return
		}

		began := time.Now()
		ctx, cancel := context.WithTimeout(f.caches.ctx, f.caches.loadTimeout)
		// If the adapter ignores its context, it keeps this goroutine, and another takes over.
		stop := context.AfterFunc(ctx, func() {
			f.finish(q, began, nil, 0, f.caches.noAnswer(ctx))
			f.run()
		})
		events, now, err := f.ask(ctx)
		inTime := stop()
		if cancel(); !inTime {
			return
		}
		f.finish(q, began, events, now, err)
	}
}

func (f *follower) ask(ctx context.Context) (events []Event, now Revision, err error) {
	since := Revision(f.seen.Load())
	err = safely(func() (err error) {
		if f.started.Load() {
			events, now, err = f.store.Changes(ctx, since)
		} else {
			now, err = f.store.Revision(ctx)
		}
		return err
	})
	// An engine that follows the store loads nothing before its first query. Any other may have.
	if now < since || !f.started.Load() && !f.caches.follows() {
		events = []Event{{Kind: EventAll}}
	}
	return events, now, err
}

func (f *follower) finish(q *query, began time.Time, events []Event, now Revision, err error) {
	q.now, q.err = now, wrap(err, "asking what has changed")
	if f.caches.closed() {
		q.err = errClosed
	} else if err == nil && now >= q.least {
		f.caches.follow(events)
		f.seen.Store(uint64(now)) // only now, or Sync could return before the caches are cleared
		f.started.Store(true)
	}

	f.mu.Lock()
	turned := f.failing != (err != nil) && !f.caches.closed()
	f.failing = err != nil
	if f.stats.Queries++; err != nil {
		f.stats.Failed++
	} else if now >= q.least {
		f.stats.LastSuccess = began
	}
	f.mu.Unlock()
	close(q.done)

	if logger := f.caches.hooks.logger; turned && err != nil {
		logger.Warn("usher: asking the store what has changed failed", slog.Any("error", err))
	} else if turned {
		logger.Info("usher: asking the store what has changed works again")
	}
}

// around does a load's read between the queries that it needs.
func (f *follower) around(ctx context.Context, read func() error) (err error) {
	if !f.started.Load() {
		_, err = f.catchUp(ctx, 0)
	}
	if err == nil {
		err = read()
	}
	if err == nil {
		_, err = f.catchUp(ctx, 0)
	}
	return err
}

// poll runs until the engine is closed.
func (f *follower) poll(interval time.Duration) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for ctx := f.caches.ctx; ctx.Err() == nil; {
		_, _ = f.catchUp(ctx, 0) // it logs and counts a failure
		select {
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
}

func (f *follower) status() PollStats {
	if f == nil {
		return PollStats{}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	stats := f.stats
	stats.Revision = Revision(f.seen.Load())
	return stats
}
