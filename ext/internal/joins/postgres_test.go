package joins

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

func onPostgres(t *testing.T) *service {
	d := testdb.New(t, sqlstore.Postgres)
	d.DSN += "&application_name=" + d.Name
	return newService(t, d, 4)
}

// overtaken runs ours at repeatable read, after theirs has committed behind its snapshot.
func (s *service) overtaken(theirs, ours write) error {
	return way{true, sql.LevelRepeatableRead}.run(s, ours, func() { s.must(theirs(s.ctx, s.Admin())) }, func() {})
}

func saveRole(id string, parents ...string) write {
	return func(ctx context.Context, a *usher.Admin) error {
		return a.SaveRole(ctx, usher.Role{ID: id, Inherits: parents})
	}
}

func TestOldPostgresSnapshotIsNeverTakenForThePresent(t *testing.T) {
	s := onPostgres(t)
	fresh(t, s.Admin(), set("admin"))
	require.ErrorContains(t, s.overtaken(deleteAna, func(ctx context.Context, a *usher.Admin) error {
		return errors.Join(set("x")(ctx, a), set("y")(ctx, a))
	}), "40001", "the deleted attribute would be back")
	for _, mode := range modes {
		s.use(mode)
		fresh(t, s.Admin(), nil)
		require.ErrorContains(t, s.overtaken(saveRole("owner", "other"), saveRole("other", "owner")), "40001", "that would close a cycle")
	}
	require.ErrorIs(t, s.overtaken(
		func(ctx context.Context, a *usher.Admin) error { return a.SavePolicy(ctx, usher.Policy{ID: "p"}) },
		func(ctx context.Context, a *usher.Admin) error { return a.DeletePolicy(ctx, "p") }), errors.ErrUnsupported)
}

func TestSubjectThatAJoinedAssignmentMadeOutlivesIt(t *testing.T) {
	s := onPostgres(t)
	for _, end := range []struct {
		role   string
		remove write
	}{{"owner", revoke}, {"other", deleteRole}} {
		fresh(t, s.Admin(), nil)
		// In an old snapshot, too, it is no conflict that another has just made the subject.
		s.must(s.overtaken(set("a"), assign(end.role)))
		s.must(deleteAna(s.ctx, s.Admin()))
		s.must(way{joined: true}.run(s, assign(end.role), func() {}, func() {}))
		s.must(end.remove(s.ctx, s.Admin()))
		s.must(deleteAna(s.ctx, s.Admin()))
	}
}

func TestSavepointCannotHideACycle(t *testing.T) {
	s := onPostgres(t)
	for _, mode := range modes {
		s.use(mode)
		fresh(t, s.Admin(), saveRole("heir", "other"))
		require.ErrorContains(t, s.join(sql.LevelDefault, func(ctx context.Context, tx *sql.Tx, admin *usher.Admin) error {
			testdb.Exec(t, tx, `SAVEPOINT s`)
			s.must(saveRole("heir", "owner")(ctx, admin))
			testdb.Exec(t, tx, `ROLLBACK TO s`)
			return saveRole("other", "heir")(ctx, admin)
		}), "cycle", mode)
	}
}

func TestWhatOnlyLooksLikeACommitIsRefused(t *testing.T) {
	s := onPostgres(t)
	conn, err := pgx.Connect(s.ctx, s.DSN)
	s.must(err)
	defer conn.Close(s.ctx)
	outer, err := conn.Begin(s.ctx)
	s.must(err)
	require.ErrorContains(t, s.Admin().Join(s.ctx, func(ctx context.Context, in inFunc) error {
		return pgx.BeginFunc(ctx, outer, func(tx pgx.Tx) error { return assign("owner")(ctx, in(sqlstore.PgxTx(s.store, tx))) })
	}), "savepoint")
	require.ErrorContains(t, s.Admin().Join(s.ctx, func(ctx context.Context, in inFunc) error {
		s.must(assign("owner")(ctx, in(sqlstore.PgxTx(s.store, outer))))
		_, err := outer.Query(ctx, `SELECT 1`) // the connection is busy until the rows are read
		return err
	}), "still open")
}

// awaitBlocked runs fn on the side until it waits for a lock, or has ended. The channel gives its error.
func (s *service) awaitBlocked(fn func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- fn() }()
	for len(done) == 0 && !s.blocked() {
		time.Sleep(time.Millisecond)
	}
	return done
}

func TestBatchThatReadsAndSavesUndoesNoWriteMadeMeanwhile(t *testing.T) {
	s := onPostgres(t)
	fresh(t, s.Admin(), set("a"))
	var meanwhile <-chan error
	s.must(s.Admin().Batch(s.ctx, func(ctx context.Context, tx *usher.Admin) error {
		ana, err := tx.Subject(ctx, "ana")
		meanwhile = s.awaitBlocked(func() error { return way{joined: true}.run(s, assign("owner"), func() {}, func() {}) })
		return errors.Join(err, tx.SaveSubject(ctx, ana))
	}))
	s.must(<-meanwhile)
	assert.True(t, s.mayEdit("ana"))
}

func TestRoleThatPlainSQLIsDeletingIsNotAssigned(t *testing.T) {
	s := onPostgres(t)
	tx, err := s.db.BeginTx(s.ctx, nil)
	s.must(err)
	testdb.Exec(t, tx, `DELETE FROM usher_roles`, `DELETE FROM usher_assignments`)
	assigned := s.awaitBlocked(func() error { return assign("owner")(s.ctx, s.Admin()) })
	s.must(tx.Commit())
	require.ErrorIs(t, <-assigned, usher.ErrNotFound)
}

func TestOldPostgresSnapshotNeverPassesOverANewerAssignment(t *testing.T) {
	s := onPostgres(t)
	for i, write := range []write{revoke, deleteAna, save("other"), deleteRole} {
		fresh(t, s.Admin(), set("a"))
		err := s.overtaken(assign("owner", "other"), write)
		if i == 0 {
			require.ErrorContains(t, err, "40001", "ErrNotFound would pass for gone")
		} else {
			require.ErrorIs(t, err, errors.ErrUnsupported)
		}
	}
}

func TestPostgresWritersDoNotWaitForEachOther(t *testing.T) {
	s := onPostgres(t)
	before, err := s.store.Revision(s.ctx)
	s.must(err)
	told := func() (ids []string) {
		var events []usher.Event
		events, before, err = s.store.Changes(s.ctx, before)
		s.must(err)
		for _, event := range events {
			ids = append(ids, event.SubjectID)
		}
		return slices.Sorted(slices.Values(ids))
	}
	for _, level := range []sql.IsolationLevel{sql.LevelReadCommitted, sql.LevelRepeatableRead, sql.LevelSerializable} {
		s.must(s.join(level, func(ctx context.Context, _ *sql.Tx, admin *usher.Admin) error {
			s.must(admin.AssignRole(ctx, "first", "owner"))
			s.must(s.Admin().AssignRole(s.ctx, "own", "owner"))
			s.must(s.join(sql.LevelRepeatableRead, func(ctx context.Context, _ *sql.Tx, admin *usher.Admin) error {
				return admin.AssignRole(ctx, "second", "owner")
			}))
			assert.Equal(t, []string{"own", "second"}, told())
			return nil
		}))
		assert.Equal(t, []string{"first"}, told(), "it began first and committed last")
	}
}
