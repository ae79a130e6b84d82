package cluster

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/brokers"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

const team, company = "group:team", "group:company"

// brokerFor gives each database another broker. The events are the same on all, so every pair would show no more.
var brokerFor = map[sqlstore.Dialect]brokers.Broker{sqlstore.SQLite: brokers.Redis, sqlstore.Postgres: brokers.NATS, sqlstore.MySQL: brokers.AMQP}

// save writes past every engine, so it publishes nothing.
func save(t *testing.T, store *sqlstore.Store, subjects ...usher.Subject) {
	t.Helper()
	require.NoError(t, store.Transact(t.Context(), func(tx usher.Adapter) error {
		for _, subject := range subjects {
			if err := tx.SaveSubject(t.Context(), subject); err != nil {
				return err
			}
		}
		return nil
	}))
}

func allowed(t *testing.T, engine *usher.Engine, request usher.Request) bool {
	t.Helper()
	decision, err := engine.Check(t.Context(), request)
	require.NoError(t, err)
	return decision.Allowed
}

func uncounted(_ int, err error) error { return err }

// removals each take away the one way in which u may update the post: as a member of a team in a company that shares it.
var removals = map[string]func(context.Context, *usher.Admin) error{
	"the member leaves":      func(ctx context.Context, a *usher.Admin) error { return a.RemoveMember(ctx, team, "u") },
	"the inner group leaves": func(ctx context.Context, a *usher.Admin) error { return a.RemoveMember(ctx, company, team) },
	"the scope is revoked":   func(ctx context.Context, a *usher.Admin) error { return uncounted(a.RevokeScope(ctx, "post:1")) },
	"the group is deleted":   func(ctx context.Context, a *usher.Admin) error { return a.DeleteSubject(ctx, company) },
	"the group's grant is gone": func(ctx context.Context, a *usher.Admin) error {
		return a.RevokeRole(ctx, company, "editor", usher.InScope("post:1"))
	},
	"a new group takes a deleted one's name": func(ctx context.Context, a *usher.Admin) error {
		return a.Batch(ctx, func(ctx context.Context, tx *usher.Admin) error {
			if err := tx.DeleteSubject(ctx, team); err != nil {
				return err
			}
			return tx.AssignRole(ctx, team, "editor")
		})
	},
}

// follower is an engine that hears of the writer's changes in one way.
type follower struct {
	*usher.Engine
	way string
}

// sees requires something of a strong engine at once, and of any other in the end.
func (f follower) sees(t *testing.T, holds func() bool) {
	t.Helper()
	if f.way == "strong" {
		require.True(t, holds(), "the strong engine is stale")
		return
	}
	eventually(t, "the engine stays stale with "+f.way, holds)
}

func testRemovalsHold(t *testing.T, d testdb.Database, store *sqlstore.Store, mode ...usher.Option) {
	channel, other := brokerFor[d.Dialect].New(t), d.Store(t)
	writer := newEngine(t, store, append(mode, usher.WithBus(channel.Bus(t)))...)
	followers := []follower{
		{newEngine(t, other, append(mode, usher.WithStrongConsistency())...), "strong"},
		{newEngine(t, other, append(mode, often)...), "polling"},
		{newEngine(t, other, append(mode, usher.WithBus(channel.Bus(t)))...), "a bus"},
	}
	live(t, true, writer, followers[2].Engine)
	request := update("u")
	request.Resource.Scopes = []string{"post:1"}

	// share leaves the grant in each follower's cache, and no change on its way there.
	share := func(t *testing.T) {
		sent(t, writer)
		eventually(t, "events are lost", func() bool { return followers[2].Stats().Bus.Received > writer.Stats().Bus.Sent }) // one more made it live
		save(t, store, usher.Subject{ID: "u", Groups: []string{team}}, usher.Subject{ID: team, Groups: []string{company}},
			usher.Subject{ID: company, Assignments: []usher.Assignment{{Role: "editor", Scope: "post:1"}}})
		for _, f := range followers {
			f.Invalidate()
			require.True(t, allowed(t, f.Engine, request))
		}
	}
	denied := func(t *testing.T, followers []follower) {
		for _, f := range followers {
			f.sees(t, func() bool { decision, err := f.Check(t.Context(), request); return err == nil && !decision.Allowed })
		}
	}
	for name, remove := range removals {
		t.Run(name, func(t *testing.T) {
			share(t)
			roleLoads := followers[2].Stats().Roles.Loads
			require.NoError(t, remove(t.Context(), writer.Admin()))
			denied(t, followers)
			assert.Equal(t, roleLoads, followers[2].Stats().Roles.Loads, "the events name the subjects, and do not clear them all")
		})
	}
	t.Run("plain SQL deletes the member", func(t *testing.T) {
		share(t)
		testdb.Exec(t, d.Open(t), `DELETE FROM usher_members WHERE member_id = 'u'`)
		denied(t, followers[:2])
	})
	// An ended grant allows nothing either way. So this one is cut short where the bus does not tell of it, and the
	// engine that has only the bus goes on allowing until the purge.
	t.Run("an ended grant is purged", func(t *testing.T) {
		share(t)
		require.NoError(t, store.AssignRole(t.Context(), company, usher.Assignment{Role: "editor", Scope: "post:1", Until: time.Unix(1, 0)}))
		denied(t, followers[:2])
		require.True(t, allowed(t, followers[2].Engine, request))
		loads := []uint64{followers[0].Stats().Subjects.Loads, followers[1].Stats().Subjects.Loads}

		purged, err := writer.Admin().PurgeEnded(t.Context())
		require.NoError(t, err)
		require.Equal(t, 1, purged)
		denied(t, followers)
		for i, f := range followers[:2] {
			f.sees(t, func() bool {
				_, err := f.Check(t.Context(), request)
				return err == nil && f.Stats().Subjects.Loads > loads[i]
			})
		}
	})
}

// The tests of groups share a database, since making one takes longer than they do.
func TestGroupsAcrossEngines(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		store := seed(t, d.Store(t))
		for name, mode := range map[string][]usher.Option{"all roles": nil, "roles on demand": {onDemand}} {
			t.Run(name+"/a removal on one holds on the others", func(t *testing.T) { testRemovalsHold(t, d, store, mode...) })
			t.Run(name+"/who leaves never gets what the group gains", func(t *testing.T) { testBatchIsSeenWhole(t, d, store, mode...) })
		}
	})
}
