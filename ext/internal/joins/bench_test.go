package joins

import (
	"context"
	"database/sql"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
	"github.com/usher-authz/usher/internal/measure"
)

// plainTable has the columns and indexes of usher_assignments, and no triggers.
func plainTable(s *service) {
	testdb.Exec(s.t, s.db, `CREATE TABLE plain (subject_id varchar(64), role_id varchar(64), scope varchar(64) DEFAULT '', until timestamp NULL,
		PRIMARY KEY (subject_id, role_id, scope))`,
		`CREATE INDEX plain_by_scope ON plain (scope, subject_id, role_id)`, `CREATE INDEX plain_by_role_scope ON plain (role_id, scope, subject_id)`)
}

// BenchmarkWriters has 16 writers, whose transactions each insert an assignment and then work for 5 ms.
func BenchmarkWriters(b *testing.B) {
	const writers = 16
	each := map[bool]int{false: 20, true: 1}[testing.Short()]
	for _, dialect := range testdb.Dialects {
		for _, level := range []sql.IsolationLevel{sql.LevelReadCommitted, sql.LevelRepeatableRead} {
			if dialect == sqlstore.SQLite && level == sql.LevelReadCommitted {
				continue
			}
			b.Run(fmt.Sprint(dialect, "/", level), func(b *testing.B) {
				s := newService(b, testdb.New(b, dialect), writers)
				plainTable(s)
				var made, failed atomic.Int64
				trial := func(write func(ctx context.Context, tx *sql.Tx, admin *usher.Admin, id string) error) func() time.Duration {
					return measure.Each(1, func() {
						var wg sync.WaitGroup
						for range writers {
							wg.Go(func() {
								for range each {
									if s.join(level, func(ctx context.Context, tx *sql.Tx, admin *usher.Admin) error {
										defer time.Sleep(5 * time.Millisecond)
										return write(ctx, tx, admin, fmt.Sprint("user-", made.Add(1)))
									}) != nil {
										failed.Add(1)
									}
								}
							})
						}
						wg.Wait()
					})
				}
				insert := func(table string) func() time.Duration {
					query := `INSERT INTO ` + table + ` (subject_id, role_id) VALUES (` + map[bool]string{true: "$1", false: "?"}[dialect == sqlstore.Postgres] + `, 'owner')`
					return trial(func(ctx context.Context, tx *sql.Tx, _ *usher.Admin, id string) error {
						_, err := tx.ExecContext(ctx, query, id)
						return err
					})
				}
				trials := []func() time.Duration{insert("plain"), insert("usher_assignments"),
					trial(func(ctx context.Context, _ *sql.Tx, admin *usher.Admin, id string) error {
						return admin.AssignRole(ctx, id, "owner")
					})}
				if dialect == sqlstore.Postgres { // the least that a log in the order of the commits can do
					testdb.Exec(b, s.db, `CREATE TABLE least (LIKE plain INCLUDING ALL)`, `CREATE TABLE log (id bigserial PRIMARY KEY, subject_id text)`,
						`CREATE FUNCTION log() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_advisory_xact_lock(TG_RELID::bigint);
							INSERT INTO log (subject_id) VALUES (NEW.subject_id); RETURN NULL; END $$`,
						`CREATE CONSTRAINT TRIGGER log AFTER INSERT ON least INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION log()`)
					trials = append(trials, insert("least"))
				}
				r := measure.Race(b, trials...)
				if dialect == sqlstore.Postgres {
					b.ReportMetric(100*r[0].Over(r[3]), "%-least-log")
				}
				b.ReportMetric(float64(writers*each)/r[0].Median(time.Second), "plain/s")
				b.ReportMetric(100*r[0].Over(r[1]), "%-by-SQL")
				b.ReportMetric(100*r[0].Over(r[2]), "%-by-Join")
				b.ReportMetric(float64(failed.Load()), "failed")
			})
		}
	}
}

// BenchmarkBulk inserts 100,000 assignments with one statement, and times a polled miss while that is open.
func BenchmarkBulk(b *testing.B) {
	rows := `SELECT concat('user-', a.id, '-', b.id), 'owner' FROM docs a, docs b WHERE b.id < ` + map[bool]string{false: "100", true: "1"}[testing.Short()]
	for _, dialect := range testdb.Dialects {
		b.Run(string(dialect), func(b *testing.B) {
			s := newService(b, testdb.New(b, dialect), 4)
			plainTable(s)
			numbers := `INSERT INTO docs VALUES (0)`
			for i := 1; i < 1000; i++ {
				numbers += fmt.Sprintf(", (%d)", i)
			}
			testdb.Exec(b, s.db, numbers)
			polling, err := usher.New(s.store, usher.WithPollInterval(time.Hour))
			s.must(err)
			defer polling.Close()
			miss := measure.Each(20, func() { polling.InvalidateSubject("ana"); s.must(polling.Preload(s.ctx, "ana")) })
			misses := map[string]measure.Series{}
			insert := func(table string) func() time.Duration {
				return func() time.Duration {
					defer testdb.Exec(b, s.db, map[bool]string{true: `DELETE FROM `, false: `TRUNCATE `}[dialect == sqlstore.SQLite]+table)
					miss()
					tx, err := s.db.BeginTx(s.ctx, nil)
					s.must(err)
					took := measure.Each(1, func() { testdb.Exec(b, tx, `INSERT INTO `+table+` (subject_id, role_id) `+rows) })()
					misses[table] = append(misses[table], float64(miss()))
					return took + measure.Each(1, func() { s.must(tx.Commit()) })()
				}
			}
			r := measure.Race(b, insert("plain"), insert("usher_assignments"))
			b.ReportMetric(r[0].Median(time.Second), "s/plain")
			b.ReportMetric(r[1].Median(time.Second), "s/usher")
			b.ReportMetric(misses["plain"].Median(time.Microsecond), "µs/miss")
			b.ReportMetric(misses["usher_assignments"].Median(time.Microsecond), "µs/miss-beside")
		})
	}
}
