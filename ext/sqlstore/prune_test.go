package sqlstore_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

// afterLooking is a store whose transactions call looked once they have listed a role's assignments, and before they
// delete it.
type afterLooking struct {
	*sqlstore.Store
	looked func()
}

func (a afterLooking) Transact(ctx context.Context, fn func(usher.Adapter) error) error {
	return a.Store.Transact(ctx, func(tx usher.Adapter) error { return fn(afterLooking{tx.(*sqlstore.Store), a.looked}) })
}

func (a afterLooking) DeleteRole(ctx context.Context, id string) error {
	a.looked()
	return a.Store.DeleteRole(ctx, id)
}

func TestPruneNeverTakesAnAssignmentThatCommitsAfterItHasLooked(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		ctx, store, db := patient(t), d.Store(t), d.Open(t)
		service := newEngine(t, store).Admin()
		require.NoError(t, service.SaveRole(ctx, usher.Role{ID: "old"}))

		var assigned error
		var done chan struct{}
		assign := func() {
			defer close(done)
			assigned = service.Join(ctx, func(ctx context.Context, in func(usher.Adapter) *usher.Admin) error {
				tx, err := db.BeginTx(ctx, nil)
				if err != nil {
					return err
				}
				defer tx.Rollback() //nolint:errcheck // it fails after a commit
				if err := in(store.Tx(tx)).AssignRole(ctx, "ana", "old"); err != nil {
					return err
				}
				return tx.Commit()
			})
		}
		// Only PostgreSQL lets the service get as far as its commit. The others stop it at its first statement.
		overOrCommitting := func() bool {
			select {
			case <-done:
				return true
			default:
			}
			waits := d.Dialect != sqlstore.Postgres
			return waits || db.QueryRowContext(ctx, `SELECT count(*) > 0 FROM pg_locks
				WHERE locktype = 'advisory' AND classid = 'usher_changes'::regclass AND NOT granted`).Scan(&waits) == nil && waits
		}
		_, refused := newEngine(t, afterLooking{d.Store(t), func() {
			if done == nil {
				done = make(chan struct{})
				go assign()
				require.Eventually(t, overOrCommitting, 30*time.Second, 5*time.Millisecond)
			}
		}}).Admin().ApplyAndPrune(ctx, generation(1), usher.PruneOptions{})
		<-done

		want := generation(1)
		if assigned == nil { // the prune has lost a deadlock, and looked again
			require.ErrorContains(t, refused, `is assigned to "ana"`)
			want = usher.Document{Roles: []usher.Role{{ID: "old"}}, Subjects: []usher.Subject{{ID: "ana", Assignments: []usher.Assignment{{Role: "old"}}}}}
		} else {
			require.NoError(t, refused)
		}
		assert.Equal(t, want, export(t, store))
	})
}

func TestPruneStopsAtARowThatCannotBeReadUnlessTheDocumentReplacesIt(t *testing.T) {
	d := testdb.New(t, sqlstore.SQLite)
	admin := newEngine(t, d.Store(t)).Admin()
	testdb.Exec(t, d.Open(t), `INSERT INTO usher_policies VALUES ('p', '{"rulez": []}')`, `INSERT INTO usher_roles VALUES (' spaced', '{}')`)
	_, err := admin.ApplyAndPrune(t.Context(), usher.Document{Roles: generation(1).Roles}, usher.PruneOptions{Force: true})
	require.ErrorContains(t, err, `stored policy "p"`)
	pruned, err := admin.ApplyAndPrune(t.Context(), generation(1), usher.PruneOptions{})
	require.NoError(t, err)
	assert.Equal(t, usher.Pruned{Roles: []string{" spaced"}}, pruned)
}
