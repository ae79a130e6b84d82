package joins

import (
	"context"
	"database/sql"
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gorm.io/driver/mysql"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
	"github.com/usher-authz/usher/internal/naive"
)

// transact runs body in a transaction, as one library does. adapter makes a new one for it at each call.
type transact func(ctx context.Context, level sql.IsolationLevel, body func(exec func(string) error, adapter func() usher.Adapter) error) error

func withSQL(s *service) transact {
	return func(ctx context.Context, level sql.IsolationLevel, body func(func(string) error, func() usher.Adapter) error) error {
		tx, err := s.db.BeginTx(ctx, &sql.TxOptions{Isolation: level})
		s.must(err)
		defer tx.Rollback() //nolint:errcheck // it fails after a commit
		exec := func(query string) error { _, err := tx.ExecContext(ctx, query); return err }
		if err := body(exec, func() usher.Adapter { return s.store.Tx(tx) }); err != nil {
			return err
		}
		return tx.Commit()
	}
}

func (s *service) gorm(prepare bool) *gorm.DB {
	dialector := postgres.New(postgres.Config{Conn: s.db})
	if s.Dialect == sqlstore.MySQL {
		dialector = mysql.New(mysql.Config{Conn: s.db})
	}
	db, err := gorm.Open(dialector, &gorm.Config{PrepareStmt: prepare, Logger: logger.Discard})
	s.must(err)
	return db
}

func withGORM(s *service, prepare bool) transact {
	db := s.gorm(prepare)
	return func(ctx context.Context, level sql.IsolationLevel, body func(func(string) error, func() usher.Adapter) error) error {
		return db.WithContext(ctx).Transaction(func(tx *gorm.DB) error {
			return body(func(query string) error { return tx.Exec(query).Error }, func() usher.Adapter { return s.store.Tx(tx.Statement.ConnPool) })
		}, &sql.TxOptions{Isolation: level})
	}
}

func withPgx(s *service) transact {
	pool, err := pgxpool.New(s.ctx, s.DSN+"&pool_max_conns=1")
	s.must(err)
	s.t.Cleanup(pool.Close)
	return func(ctx context.Context, level sql.IsolationLevel, body func(func(string) error, func() usher.Adapter) error) error {
		options := pgx.TxOptions{IsoLevel: map[sql.IsolationLevel]pgx.TxIsoLevel{sql.LevelRepeatableRead: pgx.RepeatableRead}[level]}
		return pgx.BeginTxFunc(ctx, pool, options, func(tx pgx.Tx) error {
			return body(func(query string) error { _, err := tx.Exec(ctx, query); return err }, func() usher.Adapter { return sqlstore.PgxTx(s.store, tx) })
		})
	}
}

// eachLibrary gives each a pool of one connection.
func eachLibrary(t *testing.T, d testdb.Database, test func(t *testing.T, s *service, transact transact)) {
	libraries := map[string]func(*service) transact{"sql": withSQL}
	if d.Dialect != sqlstore.SQLite {
		libraries["gorm"] = func(s *service) transact { return withGORM(s, false) }
		libraries["gorm-prepared"] = func(s *service) transact { return withGORM(s, true) }
	}
	if d.Dialect == sqlstore.Postgres {
		libraries["pgx"] = withPgx
	}
	for name, library := range libraries {
		t.Run(name, func(t *testing.T) {
			s := newService(t, testdb.New(t, d.Dialect), 1)
			test(t, s, library(s))
		})
	}
}

var errGiveUp = errors.New("the service gives up")

func TestDocumentAndOwnerCommitAsOne(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		eachLibrary(t, d, func(t *testing.T, s *service, transact transact) {
			create := func(role string, end func() error) error {
				return s.Admin().Join(s.ctx, func(ctx context.Context, in inFunc) error {
					return transact(ctx, sql.LevelDefault, func(exec func(string) error, adapter func() usher.Adapter) error {
						s.must(exec(`INSERT INTO docs VALUES (1)`))
						s.must(in(adapter()).SetAttributes(ctx, "ana", usher.Attributes{"docs": 1}))
						if err := in(adapter()).AssignRole(ctx, "ana", role, usher.Until(time.Now().Add(time.Hour))); err != nil {
							return err
						}
						return end()
					})
				})
			}
			require.False(t, s.mayEdit("ana"))
			require.ErrorIs(t, create("owner", func() error { return errGiveUp }), errGiveUp)
			require.ErrorIs(t, create("onwer", nil), usher.ErrNotFound)
			require.Panics(t, func() { _ = create("owner", func() error { panic("in the service") }) })
			assert.False(t, s.mayEdit("ana"))
			assert.Zero(t, s.count("docs")+s.count("usher_subjects")+len(s.heard))

			s.must(create("owner", func() error { return nil }))
			assert.True(t, s.mayEdit("ana"))
			assert.Equal(t, 1, s.count("docs"))
			assert.Len(t, s.heard, 2, "two adapters for one transaction are one attempt")

			err := transact(s.ctx, sql.LevelDefault, func(_ func(string) error, adapter func() usher.Adapter) error {
				return s.Admin().Join(s.ctx, func(ctx context.Context, in inFunc) error { return in(adapter()).RevokeRole(ctx, "ana", "owner") })
			})
			require.ErrorContains(t, err, "still open")
			assert.True(t, s.mayEdit("ana"))
		})
	})
}

func TestTransactionReadsItsOwnRolesByID(t *testing.T) {
	d := testdb.New(t, sqlstore.Postgres)
	eachLibrary(t, d, func(t *testing.T, s *service, transact transact) {
		s.must(transact(s.ctx, sql.LevelDefault, func(exec func(string) error, adapter func() usher.Adapter) error {
			s.must(exec(`INSERT INTO usher_roles VALUES ('new', '{}'), ('broken', '[]')`))
			getter := adapter().(usher.RoleGetter)
			_, err := getter.GetRoles(s.ctx, []string{"new", "broken"})
			require.ErrorIs(t, err, usher.ErrInvalid)
			roles, err := getter.GetRoles(s.ctx, []string{"new", "owner", "Owner"})
			assert.ElementsMatch(t, []usher.Role{{ID: "new"}, owner}, roles)
			return err
		}))
	})
}

func TestRetryAfterASerializationFailure(t *testing.T) {
	d := testdb.New(t, sqlstore.Postgres)
	eachLibrary(t, d, func(t *testing.T, s *service, transact transact) {
		other, tries := s.Store(t), 0
		s.must(s.Admin().Join(s.ctx, func(ctx context.Context, in inFunc) error {
			for {
				err := transact(ctx, sql.LevelRepeatableRead, func(exec func(string) error, adapter func() usher.Adapter) error {
					s.must(exec(`INSERT INTO docs VALUES (1)`))
					s.must(in(adapter()).AssignRole(ctx, "ben", "owner"))
					if tries++; tries == 1 {
						s.must(other.SetAttributes(ctx, "ana", usher.Attributes{"theirs": true}))
					}
					return in(adapter()).SetAttributes(ctx, "ana", usher.Attributes{"ours": true})
				})
				if failure, ok := errors.AsType[*pgconn.PgError](err); !ok || failure.Code != "40001" {
					return err
				}
			}
		}))
		ana, err := s.store.GetSubject(s.ctx, "ana")
		s.must(err)
		assert.Equal(t, usher.Attributes{"theirs": true, "ours": true}, ana.Attributes)
		assert.Equal(t, []int{2, 2}, []int{tries, len(s.heard)})
	})
}

func TestWhatIsNoTransactionIsRefused(t *testing.T) {
	s := newService(t, testdb.New(t, sqlstore.Postgres), 4)
	conn, err := s.db.Conn(s.ctx)
	s.must(err)
	defer conn.Close()
	for _, tx := range []sqlstore.Tx{nil, (*sql.Tx)(nil), s.db, conn, struct{ *sql.DB }{s.db}, s.gorm(true).Statement.ConnPool} {
		err := s.Admin().Join(s.ctx, func(ctx context.Context, in inFunc) error { return in(s.store.Tx(tx)).AssignRole(ctx, "ana", "owner") })
		require.ErrorIs(t, err, usher.ErrInvalid, "%T", tx)
	}
	assert.Zero(t, s.count("usher_assignments"))
}

func TestJoinedWritesAgreeWithTheNaiveModel(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		eachLibrary(t, d, func(t *testing.T, s *service, transact transact) {
			r, model, allows := naive.NewRandom(3), naive.NewStore("/"), 0
			for i := range 160 {
				if i%20 == 0 {
					s.use(modes[i/20%2])
				}
				_ = s.Admin().Join(s.ctx, func(ctx context.Context, in inFunc) error { // the model says which writes fail
					return transact(ctx, sql.LevelDefault, func(_ func(string) error, adapter func() usher.Adapter) error {
						s.must(model.Write(ctx, r, in(adapter()), time.Hour))
						_, aborted := in(adapter()).Subject(ctx, "u1")
						return aborted
					})
				})
				for range 4 {
					request := r.Request()
					want, _ := model.Check(request, time.Now())
					got, err := s.Check(s.ctx, request)
					s.must(err)
					require.Equal(t, [2]string{want.Policy, want.Rule}, [2]string{got.Policy, got.Rule})
					if got.Allowed {
						allows++
					}
				}
			}
			assert.Greater(t, allows, 20)
		})
	})
}
