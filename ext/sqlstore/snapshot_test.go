package sqlstore_test

import (
	"context"
	"fmt"
	"iter"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

// patient is a context that turns a wait for ever into a failure.
func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	t.Cleanup(cancel)
	return ctx
}

func export(t *testing.T, store usher.Adapter) usher.Document {
	t.Helper()
	document, err := newEngine(t, store).Admin().Export(patient(t))
	require.NoError(t, err)
	return document
}

// generation is a role, a policy that targets it, and subjects who have it.
func generation(n int, subjects ...string) usher.Document {
	role := fmt.Sprint("role-", n)
	d := usher.Document{Roles: []usher.Role{{ID: role}}, Policies: []usher.Policy{{ID: "p", Targets: usher.Targets{Roles: []string{role}}}}}
	for _, id := range subjects {
		d.Subjects = append(d.Subjects, usher.Subject{ID: id, Assignments: []usher.Assignment{{Role: role}}, Groups: []string{"group:" + role}})
	}
	return d
}

func TestExportIsOneMomentThoughAWriterCommitsAfterEachQuery(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		writer, n := newEngine(t, d.Store(t)).Admin(), 0
		require.NoError(t, writer.Apply(t.Context(), generation(0, "a", "z")))
		// The pool's own settings would give no snapshot, or one that locks.
		d.DSN += map[sqlstore.Dialect]string{sqlstore.SQLite: "&_txlock=immediate"}[d.Dialect]
		store := watch(t, d, 1, 0, sqlstore.WithReadOnly())
		if d.Dialect == sqlstore.MySQL {
			testdb.Exec(t, store.db, "SET SESSION TRANSACTION ISOLATION LEVEL SERIALIZABLE")
		}
		store.after = func(statement string) {
			if strings.HasPrefix(statement, "SELECT") {
				n++
				_, err := writer.ApplyAndPrune(patient(t), generation(n, "a", "z"), usher.PruneOptions{})
				assert.NoError(t, err)
			}
		}
		assert.Equal(t, generation(0, "a", "z"), export(t, store.Store))
		assert.GreaterOrEqual(t, n, 4)
	})
}

func TestExportDoesNotWaitForAnOpenWrite(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		store := seeded(t, d)
		admin, before := newEngine(t, store).Admin(), export(t, store)
		require.NoError(t, admin.Batch(t.Context(), func(ctx context.Context, tx *usher.Admin) error {
			require.NoError(t, tx.DeleteRole(ctx, "editor"))
			during, err := admin.Export(patient(t))
			assert.Equal(t, before, during)
			return err
		}))
	})
}

// overriding is a store as a user might wrap it: with a role of its own, and with its subjects read one by one.
type overriding struct {
	*sqlstore.Store
	meanwhile func(ctx context.Context)
}

func (o *overriding) ListRoles(ctx context.Context) ([]usher.Role, error) {
	o.meanwhile(ctx)
	roles, err := o.GetRoles(ctx, []string{"editor"})
	return append(roles, usher.Role{ID: "own"}), err
}

func (o *overriding) ListSubjects(ctx context.Context) iter.Seq2[usher.Subject, error] {
	return func(yield func(usher.Subject, error) bool) { yield(o.GetSubject(ctx, "u")) }
}

func TestOverridesReadTheSnapshotAndNobodyElseDoes(t *testing.T) {
	test := func(t *testing.T, d testdb.Database) {
		t.Parallel()
		want := export(t, seeded(t, d))
		want.Roles, want.Subjects = append(want.Roles, usher.Role{ID: "own"}), want.Subjects[:1]
		one := watch(t, d, 1, 0) // which the override needs for its write and its checks
		other, err := sqlstore.New(t.Context(), one.db, d.Dialect)
		require.NoError(t, err)
		assignments := func(ctx context.Context, store usher.Adapter) []usher.Assignment {
			subject, err := store.GetSubject(ctx, "u")
			require.NoError(t, err)
			return subject.Assignments
		}

		store := &overriding{Store: one.Store}
		engine := newEngine(t, store, usher.WithRolesOnDemand(10), usher.WithStrongConsistency())
		var afterwards func() []usher.Assignment
		store.meanwhile = func(ctx context.Context) {
			require.NoError(t, engine.Admin().DeleteRole(patient(t), "editor"))
			decision, err := engine.Check(ctx, update("u"))
			require.NoError(t, err)
			assert.False(t, decision.Allowed)
			assert.Empty(t, assignments(ctx, other))
			require.NoError(t, store.Transact(ctx, func(tx usher.Adapter) error {
				assert.Empty(t, assignments(ctx, tx))
				return nil
			}))
			one.statements()
			assert.Len(t, assignments(ctx, store), 1)
			assert.Empty(t, one.statements(), "so there is no query that others could share")
			afterwards = func() []usher.Assignment { return assignments(ctx, store) }
		}
		got, err := engine.Admin().Export(patient(t))
		require.NoError(t, err)
		assert.Equal(t, want, got)
		assert.Empty(t, afterwards())
	}
	testdb.Each(t, test)
	t.Run("sqlite without WAL", func(t *testing.T) {
		d := testdb.New(t, sqlstore.SQLite)
		d.DSN = strings.Replace(d.DSN, "(WAL)", "(DELETE)", 1)
		test(t, d)
	})
}
