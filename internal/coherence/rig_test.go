package coherence_test

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/usher-authz/usher/internal/cache"
	"github.com/usher-authz/usher/internal/coherence"
)

const loadTimeout = time.Second

var errClosed = errors.New("closed")

// rig is for the tests that stage one interleaving by hand: a keeper with one kind, over a store of strings.
type rig struct {
	keeper *coherence.Keeper
	table  *coherence.Table[string]
	cache  *cache.Cache[string]

	mu     sync.Mutex
	stored map[string]string
	log    []coherence.Key
}

type rigOption func(*coherence.Config, *coherence.Source[string])

func following(c *coherence.Config, _ *coherence.Source[string]) { c.Follow = true }
func instant(_ *coherence.Config, s *coherence.Source[string])   { s.Instant = true }

func newRig(options ...rigOption) *rig {
	r := &rig{cache: cache.New[string](10, time.Minute), stored: map[string]string{}}
	config := coherence.Config{
		Clears:      func(changed coherence.Key, drop func(coherence.Key)) { drop(changed) },
		Log:         &coherence.Log{Revision: r.revision, Changes: r.changes},
		LoadTimeout: loadTimeout, RefreshAge: time.Minute, Logger: slog.New(slog.DiscardHandler), ErrClosed: errClosed,
	}
	source := coherence.Source[string]{Cache: r.cache, Read: r.get, Describe: func(id string) string { return id }}
	for _, option := range options {
		option(&config, &source)
	}
	r.keeper = coherence.New(config)
	r.table = coherence.AddTable(r.keeper, source)
	return r
}

// staged runs a test in a bubble, and checks that it leaves the keeper idle.
func staged(t *testing.T, test func(*testing.T, *rig), options ...rigOption) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(options...)
		test(t, r)
		synctest.Wait()
		assert.Zero(t, r.keeper.Busy())
	})
}

func (r *rig) get(_ context.Context, id string) (string, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.stored[id], nil
}

func (r *rig) revision(ctx context.Context) (uint64, error) {
	_, now, err := r.changes(ctx, 0)
	return now, err
}

func (r *rig) changes(_ context.Context, since uint64) ([]coherence.Key, uint64, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.log[since:]), uint64(len(r.log)), nil
}

// commit changes the store and does not tell the keeper. It returns the keys.
func (r *rig) commit(values map[string]string) (keys []coherence.Key) {
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.Copy(r.stored, values)
	for id := range values {
		keys = append(keys, coherence.Key{ID: id})
	}
	r.log = append(r.log, keys...)
	return keys
}

// round asks for the IDs and waits for their values.
func (r *rig) round(reader *coherence.Reader, ids ...string) (values []string, err error) {
	var tickets []coherence.Ticket[string]
	for _, id := range ids {
		tickets = append(tickets, r.table.Ask(reader, id))
	}
	if err := reader.Wait(); err != nil {
		return nil, err
	}
	for _, ticket := range tickets {
		values = append(values, ticket.Entry().Value)
	}
	return values, nil
}

// read is a whole read of one round.
func (r *rig) read(ctx context.Context, ids ...string) (values []string, err error) {
	_, err = r.keeper.Read(ctx, func(reader *coherence.Reader) (err error) {
		values, err = r.round(reader, ids...)
		return err
	})
	return values, err
}
