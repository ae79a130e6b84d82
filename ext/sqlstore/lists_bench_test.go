package sqlstore_test

import (
	"fmt"
	"iter"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
	"github.com/usher-authz/usher/internal/measure"
)

// listed is the size of a small group or scope, and of what is read from a large one.
const listed = 50

// shares returns an Admin over 2n memberships and 2n assignments. Each of n users is in one large group and scope, and
// in one of many small ones.
func shares(b *testing.B, dialect sqlstore.Dialect, n int) *usher.Admin {
	d := testdb.New(b, dialect)
	admin, db := newEngine(b, d.Store(b), usher.WithScopeSeparator("/")).Admin(), d.Open(b)
	stopLogging(b, d, "usher_members", "usher_assignments")
	for from := 0; from < n; from += 500 {
		var members, assignments []string
		for i := from; i < from+500; i++ {
			small := i % (n / listed)
			members = append(members, fmt.Sprintf(`('group:all', 'user-%07d'), ('group:%d', 'user-%07[1]d')`, i, small))
			assignments = append(assignments, fmt.Sprintf(`('user-%07d', 'viewer', 'all'), ('user-%07[1]d', 'viewer', 't%d/doc')`, i, small))
		}
		testdb.Exec(b, db, `INSERT INTO usher_members (group_id, member_id) VALUES `+strings.Join(members, ","),
			`INSERT INTO usher_assignments (subject_id, role_id, scope) VALUES `+strings.Join(assignments, ","))
	}
	if dialect == sqlstore.Postgres {
		testdb.Exec(b, db, `VACUUM ANALYZE usher_members, usher_assignments`)
	}
	return admin
}

// readPage fails unless the list has enough.
func readPage[T any](b *testing.B, list iter.Seq2[T, error]) {
	n := 0
	for _, err := range list {
		if err != nil {
			b.Fatal(err)
		} else if n++; n == listed {
			return
		}
	}
	b.Fatal("the list has only ", n)
}

// BenchmarkLists compares a list of 50 from tables of 50,000 rows with the same from ten times the rows. It is all of a
// small group or scope, or a page from within the large one.
func BenchmarkLists(b *testing.B) {
	few := max(scaled(25_000), 500)
	for _, dialect := range testdb.Dialects {
		b.Run(string(dialect), func(b *testing.B) {
			small, large := shares(b, dialect, few), shares(b, dialect, 10*few)
			random := rand.New(rand.NewPCG(1, 0))
			anySmall := func(format string, n int) string { return fmt.Sprintf(format, random.IntN(n/listed)) }
			anyUser := func(n int) string { return fmt.Sprintf("user-%07d", random.IntN(n/2)) }
			holdings := func(a *usher.Admin, scope string, q usher.AssignmentQuery) {
				q.Scopes = []string{scope}
				readPage(b, a.Assignments(b.Context(), q))
			}
			for _, c := range []struct {
				name string
				list func(a *usher.Admin, n int)
			}{
				{"members", func(a *usher.Admin, n int) { readPage(b, a.Members(b.Context(), anySmall("group:%d", n), "")) }},
				{"members-page", func(a *usher.Admin, n int) { readPage(b, a.Members(b.Context(), "group:all", anyUser(n))) }},
				{"scope", func(a *usher.Admin, n int) { holdings(a, anySmall("t%d/doc", n), usher.AssignmentQuery{}) }},
				{"scope-role", func(a *usher.Admin, n int) {
					holdings(a, anySmall("t%d/doc", n), usher.AssignmentQuery{Role: "viewer"})
				}},
				{"scope-below", func(a *usher.Admin, n int) { holdings(a, anySmall("t%d", n), usher.AssignmentQuery{Below: true}) }},
				{"scope-page", func(a *usher.Admin, n int) {
					holdings(a, "all", usher.AssignmentQuery{After: usher.Holding{Scope: "all", Subject: anyUser(n), Role: "viewer"}})
				}},
			} {
				b.Run(c.name, func(b *testing.B) {
					s := measure.Race(b, measure.Each(20, func() { c.list(small, few) }), measure.Each(20, func() { c.list(large, 10*few) }))
					b.ReportMetric(s[0].Median(time.Microsecond), "µs/list")
					b.ReportMetric(s[1].Over(s[0]), "500k/50k")
				})
			}
		})
	}
}
