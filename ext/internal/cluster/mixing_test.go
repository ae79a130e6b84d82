package cluster

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

// leaveAndGrant takes u out of the team and makes the team editors, so u is an editor neither before nor after.
func leaveAndGrant(ctx context.Context, tx *usher.Admin) error {
	return errors.Join(tx.RemoveMember(ctx, team, "u"), tx.AssignRole(ctx, team, "editor"))
}

// heldBus keeps back each event of a subject, for the test to deliver.
type heldBus struct {
	usher.Bus
	held chan func()
}

func (b heldBus) Subscribe(ctx context.Context, deliver func(usher.Event)) error {
	return b.Bus.Subscribe(ctx, func(event usher.Event) {
		if event.Kind != usher.EventSubject {
			deliver(event)
			return
		}
		select {
		case b.held <- func() { deliver(event) }:
		case <-ctx.Done():
		}
	})
}

// interrupted runs a function once, just before it next reads the team.
type interrupted struct {
	*sqlstore.Store
	before atomic.Pointer[func()]
}

func (s *interrupted) GetSubject(ctx context.Context, id string) (usher.Subject, error) {
	if id == team {
		if before := s.before.Swap(nil); before != nil {
			(*before)()
		}
	}
	return s.Store.GetSubject(ctx, id)
}

// timing is one way for the batch to meet an engine that has u, v and their team in its cache.
type timing struct {
	name        string
	evicted     string // from the cache, before the batch
	inACheck    bool   // the batch commits when a check has u, and is about to read the team
	reordered   bool   // the team's event comes before u's
	busAloneMix bool   // an engine that has only a bus pairs the old u with the new team
}

var timings = []timing{
	{name: "the events come in order"},
	{name: "the member is not cached", evicted: "u"},
	{name: "the group's event comes first", reordered: true, busAloneMix: true},
	{name: "the group is not cached", evicted: team, busAloneMix: true},
	{name: "the commit falls within a check", evicted: team, inACheck: true, busAloneMix: true},
}

// testBatchIsSeenWhole also shows, with a bus alone, that the timings are ones that can go wrong.
func testBatchIsSeenWhole(t *testing.T, d testdb.Database, store *sqlstore.Store, mode ...usher.Option) {
	channel, other := brokerFor[d.Dialect].New(t), &interrupted{Store: d.Store(t)}
	writer := newEngine(t, store, usher.WithBus(channel.Bus(t)))
	for _, way := range []struct {
		name    string
		hasBus  bool
		options []usher.Option
	}{
		{"polling", false, []usher.Option{often}},
		{"strong", false, []usher.Option{usher.WithStrongConsistency()}},
		{"a bus between two polls", true, []usher.Option{usher.WithPollInterval(time.Hour)}},
		{"a bus alone", true, nil},
	} {
		t.Run(way.name, func(t *testing.T) {
			sent(t, writer) // or this bus would get the last one's events
			bus, options := heldBus{channel.Bus(t), make(chan func(), 2)}, slices.Concat(mode, way.options)
			if way.hasBus {
				options = append(options, usher.WithBus(bus))
			}
			reader := newEngine(t, other, options...)
			live(t, way.hasBus, reader)
			for _, c := range timings {
				save(t, store, usher.Subject{ID: "u", Groups: []string{team}}, usher.Subject{ID: "v", Groups: []string{team}}, usher.Subject{ID: team})
				reader.Invalidate()
				require.False(t, allowed(t, reader, update("u")) || allowed(t, reader, update("v")))
				reader.InvalidateSubject(c.evicted)

				commit := func() { assert.NoError(t, writer.Admin().Batch(t.Context(), leaveAndGrant)) }
				if c.inACheck {
					other.before.Store(&commit)
				} else {
					commit()
				}
				mixed := allowed(t, reader, update("u"))
				require.Nil(t, other.before.Load(), "the check did not read the team")
				if way.hasBus {
					eventually(t, "events are lost", func() bool { return len(bus.held) == 2 })
					events := []func(){<-bus.held, <-bus.held}
					if c.reordered {
						slices.Reverse(events)
					}
					for _, deliver := range events {
						deliver()
						mixed = allowed(t, reader, update("u")) || mixed
					}
				}
				eventually(t, "v, who stays, does not get the role", func() bool {
					stays, _ := reader.Check(t.Context(), update("v"))
					left, _ := reader.Check(t.Context(), update("u"))
					mixed = mixed || left.Allowed
					return stays.Allowed
				})
				assert.Equal(t, way.options == nil && c.busAloneMix, mixed, "whether u was ever allowed, when %s", c.name)
				assert.False(t, allowed(t, reader, update("u")), "in the end, when %s", c.name)
			}
		})
	}
}
