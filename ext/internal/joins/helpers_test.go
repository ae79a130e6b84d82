package joins

import (
	"context"
	"database/sql"
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

type inFunc = func(usher.Adapter) *usher.Admin

// service has a table of its own beside usher's, and the role "owner".
type service struct {
	*usher.Engine
	testdb.Database
	t     testing.TB
	ctx   context.Context
	db    *sql.DB
	store *sqlstore.Store
	heard chan usher.Change
	modes map[string]*usher.Engine
}

var owner = usher.Role{ID: "owner", Permissions: []usher.Permission{{Action: "edit", Resource: "doc"}}}

func newService(t testing.TB, d testdb.Database, connections int) *service {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute) // only so that a deadlock ends
	t.Cleanup(cancel)
	s := &service{Database: d, t: t, ctx: ctx, db: d.Open(t), heard: make(chan usher.Change, 100)}
	s.db.SetMaxOpenConns(connections)
	s.db.SetMaxIdleConns(connections)
	var err error
	s.store, err = sqlstore.New(ctx, s.db, d.Dialect)
	s.must(err)
	s.Engine = s.newEngine()
	s.modes = map[string]*usher.Engine{allRoles: s.Engine, onDemand: s.newEngine(usher.WithRolesOnDemand(100))}
	s.must(s.store.SaveRole(ctx, owner))
	testdb.Exec(t, s.db, `CREATE TABLE docs (id int PRIMARY KEY)`)
	return s
}

func (s *service) newEngine(options ...usher.Option) *usher.Engine {
	engine, err := usher.New(s.store, append(options, usher.WithCacheTTL(time.Hour), usher.WithScopeSeparator("/"), usher.WithLogger(slog.New(slog.DiscardHandler)),
		usher.WithHooks(usher.Hooks{OnChange: func(_ context.Context, change usher.Change) {
			select {
			case s.heard <- change:
			default:
			}
		}}))...)
	s.must(err)
	s.t.Cleanup(func() { s.must(engine.Close()) })
	return engine
}

// The modes of an engine. A service begins in the first.
const allRoles, onDemand = "all roles", "roles on demand"

var modes = []string{allRoles, onDemand}

// use changes the engine, and keeps the database, which takes longer to make than most tests do.
func (s *service) use(mode string) {
	s.Engine = s.modes[mode]
	s.Invalidate() // it has not heard of the other's writes
}

func (s *service) must(err error) {
	s.t.Helper()
	require.NoError(s.t, err)
}

func edit(subject string) usher.Request {
	return usher.Request{Subject: subject, Action: "edit", Scope: "acme/doc", Resource: usher.Resource{Type: "doc"}}
}

func (s *service) mayEdit(subject string) bool {
	s.t.Helper()
	decision, err := s.Check(s.ctx, edit(subject))
	s.must(err)
	return decision.Allowed
}

func (s *service) count(table string) (n int) {
	s.t.Helper()
	s.must(s.db.QueryRowContext(s.ctx, `SELECT count(*) FROM `+table).Scan(&n))
	return n
}

// join runs one transaction as the manual does.
func (s *service) join(level sql.IsolationLevel, fn func(ctx context.Context, tx *sql.Tx, admin *usher.Admin) error) error {
	return s.Admin().Join(s.ctx, func(ctx context.Context, in inFunc) error {
		tx, err := s.db.BeginTx(ctx, &sql.TxOptions{Isolation: level})
		if err != nil {
			return err
		}
		defer tx.Rollback() //nolint:errcheck // it fails after a commit
		if err := fn(ctx, tx, in(s.store.Tx(tx))); err != nil {
			return err
		}
		return tx.Commit()
	})
}
