package joins

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

const team = "group:team"

func addAna(ctx context.Context, a *usher.Admin) error     { return a.AddMember(ctx, team, "ana") }
func removeAna(ctx context.Context, a *usher.Admin) error  { return a.RemoveMember(ctx, team, "ana") }
func deleteTeam(ctx context.Context, a *usher.Admin) error { return a.DeleteSubject(ctx, team) }
func teamOwns(ctx context.Context, a *usher.Admin) error   { return a.AssignRole(ctx, team, "owner") }

// revokeAcme fails if it finds nothing, so that a race shows a row that was passed over.
func revokeAcme(ctx context.Context, a *usher.Admin) error {
	removed, err := a.RevokeScope(ctx, "acme")
	if err == nil && removed == 0 {
		return usher.ErrNotFound
	}
	return err
}

func purge(ctx context.Context, a *usher.Admin) error {
	_, err := a.PurgeEnded(ctx)
	return err
}

func share(scope string) write {
	return func(ctx context.Context, a *usher.Admin) error {
		return a.AssignRole(ctx, "ana", "owner", usher.InScope(scope))
	}
}

func saveAna(ana usher.Subject) write {
	ana.ID = "ana"
	return func(ctx context.Context, a *usher.Admin) error { return a.SaveSubject(ctx, ana) }
}

var (
	saveInTeam = saveAna(usher.Subject{Groups: []string{team}})
	saveShared = saveAna(usher.Subject{Assignments: []usher.Assignment{{Role: "owner", Scope: "acme/doc"}}})
	saveEnded  = saveAna(usher.Subject{Assignments: []usher.Assignment{{Role: "owner", Until: time.Unix(1e9, 0)}}})
)

func inTurn(writes ...write) write {
	return func(ctx context.Context, a *usher.Admin) (err error) {
		for i := 0; i < len(writes) && err == nil; i++ {
			err = writes[i](ctx, a)
		}
		return err
	}
}

func TestRacingSharingWritesEndAsIfOneCameFirst(t *testing.T) {
	runRaces(t, map[string]race{
		"add and delete the group":        {teamOwns, addAna, inTurn(deleteTeam, teamOwns)},
		"add again and delete the group":  {addAna, inTurn(addAna, teamOwns), deleteTeam},
		"save and delete the group":       {addAna, saveInTeam, deleteTeam},
		"save and remove":                 {inTurn(teamOwns, addAna), saveInTeam, removeAna},
		"assign two and revoke the scope": {share("acme"), inTurn(share("acme"), share("acme/doc")), revokeAcme},
		"save and revoke the scope":       {share("acme"), saveShared, revokeAcme},
		"renew and purge":                 {saveEnded, assign("owner"), purge},
	}, sql.LevelDefault) // read committed in PostgreSQL, and an old snapshot in MySQL
}

func TestSharingWritesCommitAndRollBackWithTheService(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		s := newService(t, d, 1)
		for _, c := range []struct {
			before, write write
			was, becomes  bool
			heard         usher.ChangeKind
			table         string
			rows          int // that it adds
		}{
			{teamOwns, addAna, false, true, usher.MemberAdded, "usher_members", 1},
			{inTurn(teamOwns, addAna), removeAna, true, false, usher.MemberRemoved, "usher_members", -1},
			{inTurn(teamOwns, addAna), inTurn(deleteTeam, teamOwns), true, false, usher.SubjectDeleted, "usher_members", -1},
			{inTurn(share("acme"), share("acme/doc"), share("acme2")), revokeAcme, true, false, usher.RoleRevoked, "usher_assignments", -2},
			{saveEnded, purge, false, false, usher.RoleRevoked, "usher_assignments", -1},
		} {
			fresh(t, s.Admin(), c.before)
			for len(s.heard) > 0 {
				<-s.heard
			}
			rows := s.count(c.table)
			end := func(err error) error {
				return s.join(sql.LevelDefault, func(ctx context.Context, _ *sql.Tx, admin *usher.Admin) error {
					s.must(c.write(ctx, admin))
					return err
				})
			}
			require.ErrorIs(t, end(errGiveUp), errGiveUp)
			assert.Equal(t, c.was, s.mayEdit("ana"), c.heard)
			assert.Equal(t, rows, s.count(c.table), c.heard)
			assert.Empty(t, s.heard)

			s.must(end(nil))
			assert.Equal(t, c.becomes, s.mayEdit("ana"), c.heard)
			assert.Equal(t, rows+c.rows, s.count(c.table), c.heard)
			require.NotEmpty(t, s.heard)
			assert.Equal(t, c.heard, (<-s.heard).Kind)
		}
	})
}

func TestOldPostgresSnapshotNeverPassesOverANewerMemberOrShare(t *testing.T) {
	s := onPostgres(t)
	require.ErrorContains(t, s.overtaken(addAna, removeAna), "40001", "ErrNotFound would pass for gone")
	for _, write := range []write{deleteTeam, revokeAcme, purge} {
		require.ErrorIs(t, s.overtaken(share("acme"), write), errors.ErrUnsupported)
	}
}

// impatient ends a context as soon as a statement has inserted something.
type impatient struct {
	*sql.Tx
	cancel *context.CancelFunc
}

func (tx impatient) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	if strings.HasPrefix(query, "INSERT") {
		defer (*tx.cancel)()
	}
	return tx.Tx.ExecContext(ctx, query, args...)
}

// To see past an old snapshot, a removal that finds nothing inserts the row for a moment.
func TestRemoveMemberThatIsCutShortAddsNobody(t *testing.T) {
	s := newService(t, testdb.New(t, sqlstore.Postgres), 1)
	tx, err := s.db.BeginTx(s.ctx, nil)
	s.must(err)
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	require.Error(t, s.Admin().Join(ctx, func(ctx context.Context, in inFunc) error {
		_ = removeAna(ctx, in(s.store.Tx(impatient{tx, &cancel})))
		return tx.Commit()
	}))
	require.Error(t, ctx.Err())
	assert.Zero(t, s.count("usher_members"))
}
