package sqlstore_test

import (
	"bufio"
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/adaptertest"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
	"github.com/usher-authz/usher/internal/naive"
)

func newEngine(t testing.TB, store usher.Adapter, options ...usher.Option) *usher.Engine {
	t.Helper()
	engine, err := usher.New(store, append(options, usher.WithLogger(slog.New(slog.DiscardHandler)))...)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, engine.Close()) })
	return engine
}

// eachServer is testdb.Each without SQLite.
func eachServer(t *testing.T, test func(t *testing.T, d testdb.Database)) {
	for _, dialect := range []sqlstore.Dialect{sqlstore.Postgres, sqlstore.MySQL} {
		t.Run(string(dialect), func(t *testing.T) { test(t, testdb.New(t, dialect)) })
	}
}

// seeded returns a store in which u and v are editors.
func seeded(t testing.TB, d testdb.Database) *sqlstore.Store {
	t.Helper()
	store, editor := d.Store(t), []usher.Assignment{{Role: "editor"}}
	require.NoError(t, newEngine(t, store).Admin().Apply(t.Context(), usher.Document{
		Roles:    []usher.Role{{ID: "editor", Permissions: []usher.Permission{{Action: "update", Resource: "post"}}}},
		Subjects: []usher.Subject{{ID: "u", Assignments: editor}, {ID: "v", Assignments: editor}},
	}))
	return store
}

func update(subject string) usher.Request {
	return usher.Request{Subject: subject, Action: "update", Resource: usher.Resource{Type: "post"}}
}

func allowed(t *testing.T, engine *usher.Engine, subject string) bool {
	t.Helper()
	decision, err := engine.Check(t.Context(), update(subject))
	require.NoError(t, err)
	return decision.Allowed
}

func TestConforms(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		adaptertest.Run(t, func(t *testing.T) usher.Adapter { return testdb.New(t, d.Dialect).Store(t) })
	})
}

func TestValuesSurviveAnyMySQLConnectionSettings(t *testing.T) {
	d := testdb.New(t, sqlstore.MySQL)
	subject := usher.Subject{ID: "zoë🦆", Attributes: usher.Attributes{"a": `🦆 \ '`}, Assignments: []usher.Assignment{
		{Role: "editor", Until: time.Date(2100, 1, 1, 0, 0, 0, 1, time.UTC)},
	}}
	plain := seeded(t, d)
	for _, settings := range []string{"parseTime=true&loc=Asia%2FTokyo&time_zone=%27%2B09%3A00%27", "charset=latin1", "interpolateParams=true&clientFoundRows=true"} {
		odd := testdb.Database{Dialect: d.Dialect, DSN: d.DSN + map[bool]string{true: "&", false: "?"}[strings.Contains(d.DSN, "?")] + settings}.Store(t)
		require.NoError(t, odd.SaveSubject(t.Context(), subject))
		for _, store := range []*sqlstore.Store{plain, odd} {
			got, err := store.GetSubject(t.Context(), subject.ID)
			require.NoError(t, err)
			assert.Equal(t, subject, got, settings)
		}
		require.NoError(t, odd.DeleteSubject(t.Context(), subject.ID))
	}
}

func TestEngineOnEachDatabaseAgreesWithTheNaiveEvaluator(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		allows := 0
		for seed := range uint64(4) {
			r, model := naive.NewRandom(seed), naive.NewStore("/")
			r.Sharing = seed%2 == 1
			engine := newEngine(t, d.Store(t, sqlstore.WithTablePrefix(fmt.Sprintf("seed%d_", seed))), usher.WithScopeSeparator("/"))
			for range 100 {
				require.NoError(t, model.Write(t.Context(), r, engine.Admin(), time.Hour), "seed %d", seed)
				for range 6 {
					request := r.Request()
					want, _ := model.Check(request, time.Now())
					got, err := engine.Check(t.Context(), request)
					require.NoError(t, err)
					if got.Unknown, got.Cause, got.Found = "", 0, ""; got.Allowed {
						allows++
					}
					require.Equal(t, want, got, "seed %d", seed)
				}
			}
		}
		assert.Greater(t, allows, 200)
	})
}

func together(t *testing.T, n int, call func(i int) error) {
	t.Helper()
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { assert.NoError(t, call(i)) })
	}
	wg.Wait()
}

// One store queues its own writes, so these races need two.
func TestTwoProcessesLoseNoAttributeAndLeaveNoOrphan(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		stores, ctx := []*sqlstore.Store{d.Store(t), d.Store(t)}, t.Context()
		together(t, 60, func(i int) error { return stores[i%2].SetAttributes(ctx, "u", usher.Attributes{fmt.Sprint(i): true}) })
		for range 30 {
			require.NoError(t, stores[0].SaveRole(ctx, usher.Role{ID: "r"}))
			together(t, 2, func(i int) error {
				if i == 0 {
					return stores[0].DeleteRole(ctx, "r")
				}
				_ = stores[1].AssignRole(ctx, "u", usher.Assignment{Role: "r"})
				return nil
			})
			subject, err := stores[0].GetSubject(ctx, "u")
			require.NoError(t, err)
			require.Empty(t, subject.Assignments)
			require.Len(t, subject.Attributes, 60)
		}
	})
}

func TestCycleThatTwoProcessesCloseHangsNoCheck(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		store := seeded(t, d)
		require.NoError(t, store.SaveRole(t.Context(), usher.Role{ID: "a", Inherits: []string{"b"}}))
		require.NoError(t, d.Store(t).SaveRole(t.Context(), usher.Role{ID: "b", Inherits: []string{"a", "editor"}}))
		require.NoError(t, store.AssignRole(t.Context(), "w", usher.Assignment{Role: "a"}))
		assert.True(t, allowed(t, newEngine(t, store), "w"))
	})
}

func TestDeadlockIsRetried(t *testing.T) {
	eachServer(t, func(t *testing.T, d testdb.Database) {
		store, db := seeded(t, d), d.Open(t)
		testdb.Exec(t, db, `CREATE TABLE ballast (n int)`)
		other, err := db.BeginTx(t.Context(), nil)
		require.NoError(t, err)
		// MySQL gives up the smaller transaction, and PostgreSQL the one that looks for the deadlock first.
		testdb.Exec(t, other, `INSERT INTO ballast VALUES (0)`+strings.Repeat(", (0)", 200), `SELECT id FROM usher_subjects WHERE id = 'v' FOR UPDATE`)
		if d.Dialect == sqlstore.Postgres {
			testdb.Exec(t, other, `SET LOCAL deadlock_timeout = '1min'`)
		}

		tries := 0
		var wg sync.WaitGroup
		require.NoError(t, newEngine(t, store).Admin().Batch(t.Context(), func(ctx context.Context, tx *usher.Admin) error {
			_ = tx.SetAttributes(ctx, "u", usher.Attributes{fmt.Sprint("try", tries): true})
			if tries++; tries == 1 {
				wg.Go(func() {
					_, err := other.ExecContext(ctx, `UPDATE usher_subjects SET attributes = attributes WHERE id = 'u'`)
					assert.NoError(t, err)
					assert.NoError(t, other.Commit())
				})
			}
			return tx.SetAttributes(ctx, "v", usher.Attributes{"a": true})
		}))
		wg.Wait()
		subject, err := store.GetSubject(t.Context(), "u")
		require.NoError(t, err)
		assert.Greater(t, tries, 1) // a retry that overtakes the other transaction deadlocks again
		assert.Equal(t, usher.Attributes{fmt.Sprint("try", tries-1): true}, subject.Attributes)
	})
}

func TestBusySQLiteIsRetriedWithinTheContext(t *testing.T) {
	d := testdb.New(t, sqlstore.SQLite)
	d.DSN, _, _ = strings.Cut(d.DSN, "?") // no busy timeout
	store := seeded(t, d)
	other, err := d.Open(t).BeginTx(t.Context(), nil)
	require.NoError(t, err)
	testdb.Exec(t, other, `DELETE FROM usher_assignments WHERE subject_id = 'v'`)

	done := make(chan error)
	patient := d.Store(t)
	go func() { done <- patient.DeleteSubject(t.Context(), "u") }()
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	require.ErrorIs(t, store.DeleteSubject(ctx, "u"), context.DeadlineExceeded)
	require.NoError(t, other.Commit())
	require.NoError(t, <-done)
}

func TestListSubjectsHoldsNoConnectionInTheLoop(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		db := d.Open(t)
		store, err := sqlstore.New(t.Context(), db, d.Dialect)
		require.NoError(t, err)
		// More assignments than a page has, of a subject with no row of its own, before others of each sort.
		insert := `INSERT INTO usher_assignments (subject_id, role_id) VALUES ('c', 'r')`
		for i := range 1200 {
			insert += fmt.Sprintf(`, ('a', 'r%d')`, i)
		}
		testdb.Exec(t, db, insert, `INSERT INTO usher_subjects (id) VALUES ('b'), ('d')`)
		var got []string
		for subject, err := range store.ListSubjects(t.Context()) {
			require.NoError(t, err)
			require.Zero(t, db.Stats().InUse)
			got = append(got, fmt.Sprint(subject.ID, len(subject.Assignments)))
		}
		assert.Equal(t, []string{"a1200", "b0", "c1", "d0"}, got)
	})
}

func TestOutageServesTheCachedDeniesTheRestAndHeals(t *testing.T) {
	eachServer(t, func(t *testing.T, d testdb.Database) {
		d, network := d.Proxied(t)
		engine := newEngine(t, seeded(t, d))
		require.True(t, allowed(t, engine, "u"))

		network.Down()
		assert.True(t, allowed(t, engine, "u"))
		decision, err := engine.Check(t.Context(), update("v"))
		require.Error(t, err)
		assert.False(t, decision.Allowed)
		require.Error(t, engine.Admin().DeleteSubject(t.Context(), "v"))

		network.Up()
		require.Eventually(t, func() bool { // the pool may hand out a dead connection or two
			decision, _ := engine.Check(t.Context(), update("v"))
			return decision.Allowed
		}, 30*time.Second, time.Millisecond)
		require.Eventually(t, func() bool { return engine.Admin().DeleteSubject(t.Context(), "v") == nil }, 30*time.Second, time.Millisecond)
		assert.False(t, allowed(t, engine, "v"))
	})
}

const childVariable = "USHER_TEST_CHILD"

// TestMain lets the test binary be a writer that stops in the middle of a batch.
func TestMain(m *testing.M) {
	dialect, dsn, isChild := strings.Cut(os.Getenv(childVariable), " ")
	if !isChild {
		os.Exit(m.Run())
	}
	ctx := context.Background()
	db, _ := testdb.Database{Dialect: sqlstore.Dialect(dialect), DSN: dsn}.Connect()
	store, err := sqlstore.New(ctx, db, sqlstore.Dialect(dialect))
	if err == nil {
		err = store.Transact(ctx, func(tx usher.Adapter) error {
			fmt.Println(tx.DeleteSubject(ctx, "u"), tx.SaveRole(ctx, usher.Role{ID: "editor"}))
			_, err := os.Stdin.Read(make([]byte, 1))
			return err
		})
	}
	fmt.Println(err)
}

func TestKilledWriterLeavesNothingOfItsBatch(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		store := seeded(t, d)
		child := exec.CommandContext(t.Context(), os.Args[0])
		child.Env = append(os.Environ(), fmt.Sprintf("%s=%s %s", childVariable, d.Dialect, d.DSN))
		_, err := child.StdinPipe()
		require.NoError(t, err)
		out, err := child.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, child.Start())
		line, _ := bufio.NewReader(out).ReadString('\n')
		require.NoError(t, child.Process.Kill())
		require.Error(t, child.Wait())
		require.Equal(t, "<nil> <nil>\n", line)

		require.NoError(t, store.DeleteSubject(t.Context(), "v"), "its lock is gone")
		assert.True(t, allowed(t, newEngine(t, store), "u"))
	})
}
