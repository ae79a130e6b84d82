package joins

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

type write func(context.Context, *usher.Admin) error

func set(key string) write {
	return func(ctx context.Context, a *usher.Admin) error {
		return a.SetAttributes(ctx, "ana", usher.Attributes{key: true})
	}
}

func assign(roles ...string) write {
	return func(ctx context.Context, a *usher.Admin) (err error) {
		for _, role := range roles {
			err = errors.Join(err, a.AssignRole(ctx, "ana", role))
		}
		return err
	}
}

func save(role string) write {
	return func(ctx context.Context, a *usher.Admin) error {
		return a.SaveSubject(ctx, usher.Subject{ID: "ana", Assignments: []usher.Assignment{{Role: role}}, Attributes: usher.Attributes{role: true}})
	}
}

func revoke(ctx context.Context, a *usher.Admin) error     { return a.RevokeRole(ctx, "ana", "owner") }
func deleteAna(ctx context.Context, a *usher.Admin) error  { return a.DeleteSubject(ctx, "ana") }
func deleteRole(ctx context.Context, a *usher.Admin) error { return a.DeleteRole(ctx, "other") }
func inherit(ctx context.Context, a *usher.Admin) error {
	return a.SaveRole(ctx, usher.Role{ID: "heir", Inherits: []string{"other"}})
}

// race is a pair of writes that touch the same rows, and what comes before them.
type race struct{ before, a, b write }

var races = map[string]race{
	"two keys of a new subject":   {nil, set("a"), set("b")},
	"two keys":                    {set("c"), set("a"), set("b")},
	"assign and delete the role":  {nil, assign("other"), deleteRole},
	"save and delete the role":    {nil, save("other"), deleteRole},
	"inherit and delete the role": {nil, inherit, deleteRole},
	"two roles close a cycle":     {nil, saveRole("owner", "other"), saveRole("other", "owner")},
	"two saves":                   {nil, save("owner"), save("other")},
	"save and delete":             {assign("owner"), save("other"), deleteAna},
	"save and revoke":             {save("owner"), save("owner"), revoke},
	"assign two and delete":       {assign("owner"), assign("owner", "other"), deleteAna},
}

// fresh resets a store to the roles "owner" and "other".
func fresh(t testing.TB, admin *usher.Admin, before write) {
	_, _, _ = deleteTeam(t.Context(), admin), deleteAna(t.Context(), admin), admin.DeleteRole(t.Context(), "heir")
	require.NoError(t, admin.Apply(t.Context(), usher.Document{Roles: []usher.Role{owner, {ID: "other"}}}))
	if before != nil {
		require.NoError(t, before(t.Context(), admin))
	}
}

// outcome is what the store holds, and how each write ended.
func outcome(t testing.TB, admin *usher.Admin, errs [2]error) string {
	document, err := admin.Export(t.Context())
	require.NoError(t, err)
	return fmt.Sprint(document, ending(errs[0]), ending(errs[1]))
}

func ending(err error) string {
	switch {
	case err == nil:
		return " done"
	case errors.Is(err, usher.ErrNotFound):
		return " not found"
	case errors.Is(err, usher.ErrInvalid):
		return " refused"
	}
	return " failed" // the service would try again
}

// serially returns the outcomes of the writes in either order. One that failed did not happen.
func serially(t testing.TB, before write, writes [2]write, errs [2]error) (outcomes []string) {
	for first := range 2 {
		engine, err := usher.New(usher.NewMemoryAdapter(), usher.WithScopeSeparator("/"))
		require.NoError(t, err)
		fresh(t, engine.Admin(), before)
		for _, i := range []int{first, 1 - first} {
			if ending(errs[i]) != " failed" {
				errs[i] = engine.Admin().Batch(t.Context(), writes[i])
			}
		}
		outcomes = append(outcomes, outcome(t, engine.Admin(), errs))
	}
	return outcomes
}

// way is how a write is made: in the service's transaction at some level, or else in the store's own.
type way struct {
	joined bool
	level  sql.IsolationLevel
}

// run calls begun once the transaction has its snapshot, and written before it commits.
func (w way) run(s *service, write write, begun, written func()) error {
	if !w.joined {
		begun()
		return s.Admin().Batch(s.ctx, func(ctx context.Context, tx *usher.Admin) error { defer written(); return write(ctx, tx) })
	}
	return s.join(w.level, func(ctx context.Context, tx *sql.Tx, admin *usher.Admin) error {
		var n int
		err := tx.QueryRowContext(ctx, `SELECT count(*) FROM docs`).Scan(&n)
		begun()
		defer written()
		return errors.Join(err, write(ctx, admin))
	})
}

// blocked reports whether a transaction waits for the holder's lock. MySQL does not tell quickly, but there every
// second writer waits, so a moment will do.
func (s *service) blocked() bool {
	if s.Dialect != sqlstore.Postgres {
		time.Sleep(5 * time.Millisecond)
		return true
	}
	return s.count(`pg_stat_activity WHERE wait_event_type = 'Lock' AND application_name = current_setting('application_name')`) > 0
}

// stage runs two writes, of which the second takes its snapshot first. It then runs while the first is open, or after
// that has committed. Ana is checked before each commit, so that the cache has something to forget.
func (s *service) stage(ways [2]way, writes [2]write, overlap bool) (errs [2]error) {
	check := func() { _, _ = s.Check(s.ctx, edit("ana")) }
	begun, proceed, done := make(chan struct{}), make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		errs[1] = ways[1].run(s, writes[1], func() { close(begun); <-proceed }, check)
	}()
	<-begun
	errs[0] = ways[0].run(s, writes[0], func() {}, func() {
		if check(); overlap {
			close(proceed)
			for (ways[0].joined || ways[1].joined) && !isClosed(done) && !s.blocked() {
				time.Sleep(time.Millisecond)
			}
		}
	})
	if !overlap {
		close(proceed)
	}
	<-done
	return errs
}

// runRaces stages each in both orders. A write is the store's own or at the first level, and the second may also be at
// the further ones. Only a race of roles runs in both modes, since other writes do the same in either; the rest take turns.
func runRaces(t *testing.T, races map[string]race, levels ...sql.IsolationLevel) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		ways := []way{{}}
		for _, level := range levels {
			ways = append(ways, way{true, level})
		}
		switch d.Dialect {
		case sqlstore.SQLite:
			ways = []way{{}, {joined: true}}
		case sqlstore.Postgres:
			d.DSN += "&application_name=" + d.Name
		}
		s, endings := newService(t, d, 4), map[string]int{}
		for name, race := range races {
			turns := 2
			if strings.Contains(name, "role") {
				turns = 4
			}
			for turn := range turns {
				writes, mode := [][2]write{{race.a, race.b}, {race.b, race.a}}[turn%2], modes[(turn+turn/2)%2]
				s.use(mode)
				for n := range 2 * 2 * len(ways) {
					overlap, first, second := n%2 == 0, ways[n/2%2], ways[n/4]
					if !overlap && !second.joined {
						continue // the store's own transaction has no old snapshot, so that is no race
					}
					fresh(t, s.Admin(), race.before)
					errs := s.stage([2]way{first, second}, writes, overlap)
					staged := fmt.Sprintf("%s, with %s: %+v, then %+v (overlap: %t): %v", name, mode, first, second, overlap, errs)
					require.Contains(t, serially(t, race.before, writes, errs), outcome(t, s.Admin(), errs), staged)
					cached := s.mayEdit("ana")
					s.InvalidateSubject("ana")
					s.InvalidateSubject(team)
					require.Equal(t, s.mayEdit("ana"), cached, "the cache is stale after "+staged)
					endings[strings.TrimSpace(ending(errs[1]))]++
					if !second.joined || second.level == levels[0] && d.Dialect != sqlstore.SQLite { // which refuses an old snapshot
						require.NotContains(t, []string{ending(errs[0]), ending(errs[1])}, " failed", staged)
					}
				}
			}
		}
		assert.Greater(t, endings["done"], 2*len(races), endings)
	})
}

func TestRacingWritesEndAsIfOneCameFirst(t *testing.T) {
	runRaces(t, races, sql.LevelReadCommitted, sql.LevelRepeatableRead, sql.LevelSerializable)
}

func isClosed(c chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func TestNoReadWaitsForAnOpenWrite(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		s := newService(t, d, 4)
		fresh(t, s.Admin(), save("owner"))
		strong := []*usher.Engine{s.newEngine(usher.WithStrongConsistency()), s.newEngine(usher.WithStrongConsistency(), usher.WithRolesOnDemand(100))}
		s.must(s.join(sql.LevelDefault, func(ctx context.Context, _ *sql.Tx, admin *usher.Admin) error {
			s.must(errors.Join(deleteAna(ctx, admin), deleteRole(ctx, admin), admin.SavePolicy(ctx, usher.Policy{ID: "p"})))
			for _, engine := range strong {
				decision, err := engine.Check(ctx, edit("ana"))
				assert.True(t, decision.Allowed, err)
			}
			_, err := s.Admin().Export(ctx)
			s.Store(t) // it looks at the triggers
			return err
		}))
	})
}
