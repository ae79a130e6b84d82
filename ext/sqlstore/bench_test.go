package sqlstore_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
	"github.com/usher-authz/usher/internal/gcp"
	"github.com/usher-authz/usher/internal/measure"
)

// scaled shrinks a size under -short, where the benchmarks only show that they work.
func scaled(n int) int {
	if testing.Short() {
		return n / 100
	}
	return n
}

// stopLogging drops the triggers for inserts. They would take minutes, and no read uses them.
func stopLogging(b *testing.B, d testdb.Database, tables ...string) {
	db := d.Open(b)
	for _, table := range tables {
		name := map[sqlstore.Dialect]string{sqlstore.SQLite: table + "_insert", sqlstore.MySQL: table + "_on_insert", sqlstore.Postgres: "usher_changed ON " + table}
		testdb.Exec(b, db, `DROP TRIGGER `+name[d.Dialect])
	}
}

// crowd returns a database of n editors, each with two roles and three attributes.
func crowd(b *testing.B, dialect sqlstore.Dialect, n int) testdb.Database {
	d := testdb.New(b, dialect)
	seeded(b, d)
	db := d.Open(b)
	stopLogging(b, d, "usher_subjects", "usher_assignments")
	for from := 0; from < n; from += 1000 {
		var subjects, assignments []string
		for i := from; i < from+1000; i++ {
			subjects = append(subjects, fmt.Sprintf(`('user-%07d', '{"team":"news","level":3,"region":"eu"}')`, i))
			assignments = append(assignments, fmt.Sprintf(`('user-%07d', 'editor'), ('user-%07[1]d', 'viewer')`, i))
		}
		testdb.Exec(b, db, `INSERT INTO usher_subjects VALUES `+strings.Join(subjects, ","),
			`INSERT INTO usher_assignments (subject_id, role_id) VALUES `+strings.Join(assignments, ","))
	}
	if dialect == sqlstore.Postgres {
		testdb.Exec(b, db, `VACUUM ANALYZE usher_subjects, usher_assignments`)
	}
	return d
}

// BenchmarkMiss compares a whole check of a subject that is not cached with the bare query: prepared, with a
// deadline as a load has, and its rows scanned but not decoded.
func BenchmarkMiss(b *testing.B) {
	for _, dialect := range testdb.Dialects {
		b.Run(string(dialect), func(b *testing.B) {
			random := rand.New(rand.NewPCG(1, 0))
			anyOf := func(n int) string { return fmt.Sprintf("user-%07d", random.IntN(n)) }
			miss := func(d testdb.Database, n int) func() time.Duration {
				engine := newEngine(b, d.Store(b), usher.WithMaxCacheSize(1))
				return measure.Each(200, func() {
					if decision, err := engine.Check(b.Context(), update(anyOf(n))); !decision.Allowed {
						b.Fatal(decision, err)
					}
				})
			}
			few, many := scaled(100_000), scaled(1_000_000)
			small, large := crowd(b, dialect, few), crowd(b, dialect, many)

			statement, err := small.Open(b).PrepareContext(b.Context(), sqlstore.SubjectQuery(dialect))
			require.NoError(b, err)
			defer statement.Close()
			bare := measure.Each(200, func() {
				ctx, cancel := context.WithTimeout(b.Context(), time.Minute)
				defer cancel()
				id, n := anyOf(few), 0
				rows, err := statement.QueryContext(ctx, id, id, id)
				require.NoError(b, err)
				for c := make([]any, 6); rows.Next() && rows.Scan(&c[0], &c[1], &c[2], &c[3], &c[4], &c[5]) == nil; {
					n++
				}
				if n != 3 || rows.Err() != nil {
					b.Fatal(n, rows.Err())
				}
			})

			s := measure.Race(b, miss(small, few), bare, miss(large, many))
			b.ReportMetric(s[0].Median(time.Microsecond), "µs/miss")
			b.ReportMetric(s[1].Median(time.Microsecond), "µs/query")
			b.ReportMetric(s[0].Over(s[1]), "miss/query")
			b.ReportMetric(s[2].Over(s[0]), "1M/100k")
		})
	}
}

// BenchmarkApply compares the Google roles and 10,000 subjects with every fourth of them. Linear is 4.
func BenchmarkApply(b *testing.B) {
	path := os.Getenv("USHER_GCP_ROLES")
	if path == "" {
		b.Skip("USHER_GCP_ROLES is not set")
	}
	roles, err := gcp.Load(path)
	require.NoError(b, err)
	for _, dialect := range testdb.Dialects {
		b.Run(string(dialect), func(b *testing.B) {
			apply := func(step int) func() time.Duration {
				var document usher.Document
				for i := 0; i < scaled(len(roles)); i += step {
					document.Roles = append(document.Roles, roles[i])
				}
				for i := range scaled(10_000) / step {
					document.Subjects = append(document.Subjects, usher.Subject{
						ID: fmt.Sprint("user-", i), Attributes: usher.Attributes{"team": "news"},
						Assignments: []usher.Assignment{{Role: document.Roles[i%len(document.Roles)].ID}},
					})
				}
				return func() time.Duration {
					admin := newEngine(b, testdb.New(b, dialect).Store(b)).Admin()
					return measure.Each(1, func() { require.NoError(b, admin.Apply(b.Context(), document)) })()
				}
			}
			s := measure.Race(b, apply(1), apply(4))
			b.ReportMetric(s[0].Median(time.Second), "s/apply")
			b.ReportMetric(s[0].Over(s[1]), "whole/quarter")
		})
	}
}
