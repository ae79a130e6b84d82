package lists

import (
	"database/sql"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
	"github.com/usher-authz/usher/internal/measure"
	"github.com/usher-authz/usher/sqlfilter"
)

// posts returns a table of n rows, 1000 owners and an ordinary index, and the filter "mine, unless it is on hold".
func posts(t testing.TB, d testdb.Database, n int) (*sql.DB, func() (string, []any)) {
	db := d.Open(t)
	testdb.Exec(t, db, `CREATE TABLE posts (id INTEGER PRIMARY KEY, owner_id VARCHAR(40), on_hold BOOLEAN)`)
	for from := 0; from < n; from += 5000 {
		rows := make([]string, 5000)
		for i := range rows {
			rows[i] = fmt.Sprintf("(%d, 'user-%d', %t)", from+i, i%1000, (from+i)%7 == 0)
		}
		testdb.Exec(t, db, `INSERT INTO posts VALUES `+strings.Join(rows, ","))
	}
	analyze := map[bool]string{true: `ANALYZE TABLE posts`, false: `ANALYZE posts`}[d.Dialect == sqlstore.MySQL]
	testdb.Exec(t, db, `CREATE INDEX posts_by_owner ON posts (owner_id, id)`, analyze)
	return db, allowing(t, d.Dialect, sqlfilter.Columns{attribute + "owner": sqlfilter.Text("owner_id"), attribute + "hold": sqlfilter.Bool("on_hold")},
		usher.Rule{Effect: usher.Deny, Conditions: usher.All(usher.Exists(attribute+"hold"), usher.Eq(attribute+"hold", true))},
		usher.Rule{Effect: usher.Allow, Conditions: usher.Eq(attribute+"owner", "$subject.id")})
}

func TestOwnerEqualsAValueUsesTheIndex(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		db, filter := posts(t, d, 20_000)
		where, args := filter()
		c := map[sqlstore.Dialect][2]string{
			sqlstore.SQLite:   {"EXPLAIN QUERY PLAN", `SEARCH posts USING INDEX posts_by_owner \(owner_id=\?\)`},
			sqlstore.Postgres: {"EXPLAIN", `(?s)Index Scan (using|on) posts_by_owner[^\n]* rows=(1\d|20) .*Index Cond: [^\n]*owner_id`},
			sqlstore.MySQL:    {"EXPLAIN FORMAT=JSON", `(?s)"access_type": "(ref|range)".*"key": "posts_by_owner"`},
		}[d.Dialect]
		rows, err := db.QueryContext(t.Context(), c[0]+` SELECT * FROM posts WHERE `+where, args...)
		require.NoError(t, err)
		defer rows.Close()
		names, err := rows.Columns()
		require.NoError(t, err)
		var plan string
		for rows.Next() {
			line := make([]any, len(names))
			var text string
			for i := range line {
				line[i] = &text // the last column stays
			}
			require.NoError(t, rows.Scan(line...))
			plan += text + "\n"
		}
		require.NoError(t, rows.Err())
		t.Log(plan)
		assert.Regexp(t, c[1], plan)
	})
}

// BenchmarkFirstPage counts making the filter and its SQL as well as the query.
func BenchmarkFirstPage(b *testing.B) {
	for _, dialect := range testdb.Dialects {
		b.Run(string(dialect), func(b *testing.B) {
			db, filter := posts(b, testdb.New(b, dialect), map[bool]int{false: 1_000_000, true: 70_000}[testing.Short()])
			page := func(where string, args []any) {
				if found := selected(b, db, `SELECT id FROM posts WHERE `+where+` ORDER BY id LIMIT 50`, args...); len(found) != 50 || found[0] != 1007 {
					b.Fatal(found)
				}
			}
			byHand := `owner_id = ` + map[bool]string{true: "$1", false: "?"}[dialect == sqlstore.Postgres] + ` AND on_hold IS NOT TRUE`
			s := measure.Race(b, measure.Each(30, func() { page(filter()) }), measure.Each(30, func() { page(byHand, []any{"user-7"}) }))
			b.ReportMetric(s[0].Median(time.Microsecond), "µs/filtered")
			b.ReportMetric(s[1].Median(time.Microsecond), "µs/by-hand")
			b.ReportMetric(s[0].Over(s[1]), "filtered/by-hand")
		})
	}
}
