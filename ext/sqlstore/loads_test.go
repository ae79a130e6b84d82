package sqlstore_test

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

const latency = 25 * time.Millisecond

// tenants returns a PostgreSQL database of n tenants. Each has five roles, of which each inherits from the one before,
// and five users, who each hold one of them.
func tenants(t testing.TB, n int) testdb.Database {
	d := testdb.New(t, sqlstore.Postgres)
	d.Store(t)
	each := fmt.Sprintf(` FROM generate_series(0, %d) t, generate_series(0, 4) r`, n-1)
	testdb.Exec(t, d.Open(t), `ALTER TABLE usher_roles DISABLE TRIGGER usher_changed`, `ALTER TABLE usher_assignments DISABLE TRIGGER usher_changed`,
		`INSERT INTO usher_roles SELECT format('t%s/role%s', t, r), json_build_object('scope', 't' || t,
			'inherits', CASE WHEN r > 0 THEN ARRAY[format('t%s/role%s', t, r - 1)] END,
			'permissions', json_build_array(json_build_object('action', 'act' || r, 'resource', 'post')))`+each,
		`INSERT INTO usher_assignments (subject_id, role_id, scope) SELECT format('t%s/user%s', t, r), format('t%s/role%s', t, r), 't' || t`+each,
		`ALTER TABLE usher_roles ENABLE TRIGGER usher_changed`, `ALTER TABLE usher_assignments ENABLE TRIGGER usher_changed`,
		`VACUUM ANALYZE usher_roles, usher_assignments`)
	return d
}

// act is a request that each of a tenant's users may make, by the role that all the others inherit from.
func act(tenant, user int) usher.Request {
	return usher.Request{Subject: fmt.Sprintf("t%d/user%d", tenant, user), Scope: fmt.Sprint("t", tenant), Action: "act0", Resource: usher.Resource{Type: "post"}}
}

var (
	onDemand = usher.WithRolesOnDemand(10_000)
	polling  = usher.WithPollInterval(time.Second)
	strongly = usher.WithStrongConsistency()
)

var coldStarts = []struct {
	name    string
	options []usher.Option
}{
	{"default", nil},
	{"polling", []usher.Option{polling}},
	{"strong", []usher.Option{strongly}},
	{"on-demand", []usher.Option{onDemand}},
	{"on-demand-polling", []usher.Option{onDemand, polling}},
	{"on-demand-strong", []usher.Option{onDemand, strongly}},
}

// coldStart checks all users of n tenants at once on a new engine, and returns how many were allowed.
func coldStart(t testing.TB, store usher.Adapter, n int, options []usher.Option) (allows int) {
	engine := newEngine(t, store, append([]usher.Option{usher.WithMaxCacheSize(5 * n)}, options...)...)
	defer engine.Close()
	var wg sync.WaitGroup
	var count atomic.Int64
	start := make(chan struct{})
	for i := range 5 * n {
		request := act(i/5, i%5)
		wg.Go(func() {
			<-start
			if decision, _ := engine.Check(t.Context(), request); decision.Allowed {
				count.Add(1)
			}
		})
	}
	close(start)
	wg.Wait()
	return int(count.Load())
}

func TestPostgresServesFiveThousandColdSubjectsInFewQueries(t *testing.T) {
	t.Parallel()
	d := tenants(t, 1000)
	for _, c := range coldStarts {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				store := watch(t, d, 10, latency)
				assert.Equal(t, 5000, coldStart(t, store, 1000, c.options))
				queries := len(store.statements())
				assert.LessOrEqual(t, queries, 200)
				t.Log(queries, "queries")
			})
		})
	}
}

func TestPostgresPollDoesNotQueueBehindLoads(t *testing.T) {
	d := tenants(t, 1)
	for connections, loads := range map[int]int{1: 1, 2: 1, 10: 5, 40: 8, 0: 8} {
		t.Run(fmt.Sprint(connections), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				store, ctx := watch(t, d, connections, latency), t.Context()
				var wg sync.WaitGroup
				defer wg.Wait()
				for i := range 600 {
					wg.Go(func() {
						_, err := store.GetSubject(ctx, fmt.Sprint(i))
						assert.NoError(t, err)
					})
					wg.Go(func() {
						_, err := store.GetRoles(ctx, []string{fmt.Sprint(i)})
						assert.NoError(t, err)
					})
				}
				synctest.Wait()
				assert.Equal(t, loads, store.db.Stats().InUse)

				began, want := time.Now(), 2*latency
				revision, err := store.Revision(ctx)
				require.NoError(t, err)
				_, _, err = store.Changes(ctx, revision)
				require.NoError(t, err)
				if connections == 1 {
					want *= 2 // each waits for the one load that is in flight
				}
				assert.LessOrEqual(t, time.Since(began), want)
			})
		})
	}
}

// sharing makes the calls while the store's only connection is busy, and requires that they share one query.
func sharing(t *testing.T, d testdb.Database, n int, call func(t *testing.T, store *watched, i int)) {
	synctest.Test(t, func(t *testing.T) {
		store := watch(t, d, 1, latency)
		go func() { _, _ = store.GetSubject(t.Context(), "first") }()
		synctest.Wait()
		together(t, n, func(i int) error { call(t, store, i); return nil })
		require.Len(t, store.statements(), 2)
	})
}

// lookalikes are IDs that a collation, a pattern or a careless quote would take for each other.
var lookalikes = []string{"ana", "Ana", "ana ", "aná", "ana\u0301", "an_", "a%", `a"n'a\`, "{a,b}", "NULL", "1", "01", "?", "$1", "🦆", "🦉"}

func TestSubjectsThatShareAQueryEachGetTheirOwn(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		store := seeded(t, d)
		ids, want := append([]string{"ANA", "", "unreadable", "ana"}, lookalikes...), map[string]usher.Subject{"ANA": {ID: "ANA"}, "": {}}
		for i, id := range lookalikes {
			want[id] = usher.Subject{
				ID: id, Attributes: usher.Attributes{"own": []any{id}}, Groups: []string{fmt.Sprint("group:", i)},
				Assignments: []usher.Assignment{{Role: "editor", Scope: fmt.Sprint(i), Until: time.Date(2100, 1, 1, 0, 0, i, 1, time.UTC)}},
			}
			require.NoError(t, store.SaveSubject(t.Context(), want[id]))
		}
		testdb.Exec(t, d.Open(t), `INSERT INTO usher_subjects VALUES ('unreadable', '[]')`)

		got := make([]usher.Subject, len(ids))
		sharing(t, d, len(ids), func(t *testing.T, store *watched, i int) {
			var err error
			if got[i], err = store.GetSubject(t.Context(), ids[i]); ids[i] == "unreadable" {
				assert.ErrorIs(t, err, usher.ErrInvalid)
			} else if assert.NoError(t, err) {
				assert.Equal(t, want[ids[i]], got[i])
			}
		})
		got[3].Attributes["own"].([]any)[0], got[3].Groups[0], got[3].Assignments[0].Role = "", "", ""
		assert.Equal(t, want["ana"], got[4], "two callers of one ID share nothing")
	})
}

func TestRolesThatShareAQueryEachGetTheirOwn(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		store := seeded(t, d)
		for _, id := range lookalikes {
			require.NoError(t, store.SaveRole(t.Context(), usher.Role{ID: id, Name: id}))
		}
		testdb.Exec(t, d.Open(t), `INSERT INTO usher_roles VALUES ('unreadable', '[]')`)
		sharing(t, d, len(lookalikes)+1, func(t *testing.T, store *watched, i int) {
			if i == len(lookalikes) {
				_, err := store.GetRoles(t.Context(), []string{"ana", "unreadable"})
				assert.ErrorIs(t, err, usher.ErrInvalid)
				return
			}
			roles, err := store.GetRoles(t.Context(), []string{lookalikes[i], "ANA"})
			assert.NoError(t, err)
			assert.Equal(t, []usher.Role{{ID: lookalikes[i], Name: lookalikes[i]}}, roles)
		})
	})
}

func TestSharedQueryOnSchema1SeesGroupsOnceThereAreAny(t *testing.T) {
	d := testdb.New(t, sqlstore.SQLite)
	load(t, d, "format1-sqlite.sql")
	synctest.Test(t, func(t *testing.T) {
		early := watch(t, d, 1, latency, sqlstore.WithReadOnly())
		_, err := early.Revision(t.Context())
		require.NoError(t, err)
		require.NoError(t, d.Store(t).AddMember(t.Context(), team, "u"))
		go func() { _, _ = early.GetRoles(t.Context(), []string{"first"}) }()
		synctest.Wait()
		together(t, 2, func(int) error {
			subject, err := early.GetSubject(t.Context(), "u")
			assert.Equal(t, []string{team}, subject.Groups)
			return err
		})
		assert.Equal(t, 1, containing(early.statements(), "usher_members WHERE"))
	})
}

func TestPostgresRowThatFailsASharedQueryFailsOnlyItsSubject(t *testing.T) {
	d := testdb.New(t, sqlstore.Postgres)
	seeded(t, d)
	testdb.Exec(t, d.Open(t), `UPDATE usher_subjects SET attributes = '{"name": "🦆"}' WHERE id = 'v'`)
	d.DSN += "&client_encoding=LATIN1" // which has no duck
	synctest.Test(t, func(t *testing.T) {
		store, ids := watch(t, d, 1, latency), []string{"u", "v", "w"}
		go func() { _, _ = store.GetSubject(t.Context(), "first") }()
		synctest.Wait()
		together(t, len(ids), func(i int) error {
			_, err := store.GetSubject(t.Context(), ids[i])
			assert.Equal(t, ids[i] == "v", err != nil, "%s: %v", ids[i], err)
			return nil
		})
		assert.Positive(t, containing(store.statements(), " IN ("))
	})
}

func TestReadInATransactionDoesNotWaitForLoads(t *testing.T) {
	d := testdb.New(t, sqlstore.SQLite)
	seeded(t, d)
	synctest.Test(t, func(t *testing.T) {
		store, ctx := watch(t, d, 1, latency), t.Context()
		var wg sync.WaitGroup
		require.NoError(t, store.Transact(ctx, func(tx usher.Adapter) error {
			require.NoError(t, tx.DeleteRole(ctx, "editor"))
			wg.Go(func() { _, _ = store.GetSubject(ctx, "v") }) // it has the only place, and waits for the connection
			synctest.Wait()
			began := time.Now()
			subject, err := tx.GetSubject(ctx, "u")
			require.NoError(t, err)
			roles, err := tx.(usher.RoleGetter).GetRoles(ctx, []string{"editor"})
			assert.Empty(t, subject.Assignments)
			assert.Empty(t, roles)
			assert.Equal(t, 2*latency, time.Since(began))
			return err
		}))
		wg.Wait()
	})
}

func TestGetRolesTakesAnyIDsAndAnyNumberOfThem(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		store, ctx := seeded(t, d), t.Context()
		require.NoError(t, store.SaveRole(ctx, usher.Role{ID: "0"}))
		ids := []string{"editor", "\xff", "a\x00", "", strings.Repeat("long", 1000), "editor"}
		for i := range 70_000 { // more than any of the databases has parameters
			ids = append(ids, fmt.Sprint(i))
		}
		all, err := store.ListRoles(ctx)
		require.NoError(t, err)
		roles, err := store.GetRoles(ctx, ids)
		require.NoError(t, err)
		assert.ElementsMatch(t, all, roles)
		assert.Equal(t, "\xff", ids[1], "the caller's slice is left alone")
	})
}
