package cluster

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/proxy"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
	"github.com/usher-authz/usher/internal/measure"
)

const revokeBySQL = `DELETE FROM usher_assignments WHERE subject_id = 'u'`

var often = usher.WithPollInterval(5 * time.Millisecond)

func TestPlainSQLTakesEffectWithPolling(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		store, db := d.Store(t), d.Open(t)
		for _, options := range [][]usher.Option{{often}, {often, onDemand}} {
			engine := newEngine(t, seed(t, store), options...)
			converges(t, true, engine)
			before := engine.Stats()
			eventually(t, "it polls", func() bool { return engine.Stats().Poll.Queries > before.Poll.Queries+5 })
			assert.Equal(t, before.Subjects, engine.Stats().Subjects, "an idle poll clears nothing")

			testdb.Exec(t, db, revokeBySQL)
			converges(t, false, engine)
			assert.Equal(t, before.Roles.Loads, engine.Stats().Roles.Loads)

			for _, statement := range []string{`UPDATE usher_roles SET definition = '{}'`, `UPDATE usher_roles SET id = 'author', definition = '{}'`, `DELETE FROM usher_roles`} {
				seed(t, store)
				converges(t, true, engine)
				testdb.Exec(t, db, statement)
				converges(t, false, engine)
			}
		}
	})
}

func TestPollingConvergesAfterEachFault(t *testing.T) {
	for dialect, holdsRevision := range map[sqlstore.Dialect]string{sqlstore.Postgres: "usher_changes", sqlstore.MySQL: "usher_revision"} {
		for name, c := range map[string]struct {
			fail  func(*proxy.Proxy)
			after []string
		}{
			"the database is away":   {(*proxy.Proxy).Down, nil},
			"it is silent":           {(*proxy.Proxy).Silence, nil},
			"the log was pruned":     {(*proxy.Proxy).Down, []string{`DELETE FROM usher_changes`, `INSERT INTO usher_subjects (id) VALUES ('v')`}},
			"the revision went back": {(*proxy.Proxy).Down, []string{`DELETE FROM usher_changes`, `UPDATE ` + holdsRevision + ` SET revision = 1`}},
		} {
			t.Run(fmt.Sprint(dialect, "/", name), func(t *testing.T) {
				direct := testdb.New(t, dialect)
				d, network := direct.Proxied(t)
				engines := inBothModes(t, seed(t, d.Store(t)), often, usher.WithLoadTimeout(time.Second))
				converges(t, true, engines...)
				failed := []uint64{engines[0].Stats().Poll.Failed, engines[1].Stats().Poll.Failed}

				c.fail(network)
				testdb.Exec(t, direct.Open(t), append([]string{revokeBySQL}, c.after...)...)
				for i, engine := range engines {
					eventually(t, "a poll fails", func() bool { return engine.Stats().Poll.Failed > failed[i] })
				}
				converges(t, true, engines...) // from the cache
				network.Up()
				converges(t, false, engines...)
				network.Down() // frees the silent connections, and with them any lock
			})
		}
	}
}

func TestSyncReadsYourWritesOnAnotherEngine(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		store, ctx := d.Store(t), t.Context()
		writer, readers := newEngine(t, store), inBothModes(t, d.Store(t))
		synced := func(want bool) {
			revision, err := writer.Revision(ctx)
			require.NoError(t, err)
			for _, reader := range readers {
				require.ErrorIs(t, reader.Sync(ctx, revision+1), usher.ErrInvalid)
				require.NoError(t, reader.Sync(ctx, revision))
				assert.Equal(t, want, allowed(t, reader, update("u")))
			}
		}
		seed(t, store)
		synced(true)
		require.NoError(t, writer.Admin().RevokeRole(ctx, "u", "editor"))
		synced(false)
		seed(t, store)
		synced(true)
		require.NoError(t, writer.Admin().SaveRole(ctx, usher.Role{ID: "editor"}))
		synced(false)
	})
}

func checks(b *testing.B, engine *usher.Engine) func() {
	ctx, request := b.Context(), update("u")
	return func() {
		if decision, err := engine.Check(ctx, request); !decision.Allowed {
			b.Error(decision, err)
		}
	}
}

// BenchmarkPolling makes an engine for each turn, so that the one without polling has no poller beside it.
func BenchmarkPolling(b *testing.B) {
	store := seed(b, testdb.New(b, sqlstore.Postgres).Store(b))
	with := func(options ...usher.Option) func() time.Duration {
		return func() time.Duration {
			engine := newEngine(b, store, options...)
			defer engine.Close()
			check := checks(b, engine)
			check()
			return measure.Each(1, func() {
				for range 1_000_000 {
					check()
				}
			})()
		}
	}
	s := measure.Race(b, with(usher.WithPollInterval(20*time.Millisecond)), with())
	b.ReportMetric(s[0].Median(time.Millisecond), "ns/check")
	b.ReportMetric(s[0].Over(s[1]), "polling/without")
}

func BenchmarkStrong(b *testing.B) {
	for _, dialect := range testdb.Dialects {
		b.Run(string(dialect), func(b *testing.B) {
			store := seed(b, testdb.New(b, dialect).Store(b))
			engine := newEngine(b, store, usher.WithStrongConsistency())
			check := checks(b, engine)
			check()
			revision := engine.Stats().Poll.Revision
			var made, queries float64
			s := measure.Race(b, measure.Each(100, check), measure.Each(100, func() {
				ctx, cancel := context.WithTimeout(b.Context(), time.Minute)
				defer cancel()
				_, _, err := store.Changes(ctx, revision)
				require.NoError(b, err)
			}), func() time.Duration {
				before := engine.Stats().Poll.Queries
				var wg sync.WaitGroup
				for range 64 {
					wg.Go(func() { measure.Each(50, check)() })
				}
				wg.Wait()
				made, queries = made+64*50, queries+float64(engine.Stats().Poll.Queries-before)
				return 0
			})
			b.ReportMetric(s[0].Median(time.Microsecond), "µs/lone-check")
			b.ReportMetric(s[1].Median(time.Microsecond), "µs/idle-poll")
			b.ReportMetric(made/queries, "checks/query")
		})
	}
}
