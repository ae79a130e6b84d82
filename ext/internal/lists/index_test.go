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

// plan returns how the database would select the rows of a table.
func plan(t *testing.T, d testdb.Database, db *sql.DB, table, where string, args []any) (plan string) {
	explain := map[sqlstore.Dialect]string{sqlstore.SQLite: "EXPLAIN QUERY PLAN", sqlstore.Postgres: "EXPLAIN", sqlstore.MySQL: "EXPLAIN FORMAT=JSON"}
	rows, err := db.QueryContext(t.Context(), explain[d.Dialect]+` SELECT * FROM `+table+` WHERE `+where, args...)
	require.NoError(t, err)
	defer rows.Close()
	names, err := rows.Columns()
	require.NoError(t, err)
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
	return plan
}

// lookup matches a plan that looks a column's values up in an index.
func lookup(dialect sqlstore.Dialect, index, column string) string {
	return fmt.Sprintf(map[sqlstore.Dialect]string{
		sqlstore.SQLite:   `SEARCH \w+ USING INDEX %s \(%s=\?\)`,
		sqlstore.Postgres: `Index Scan (using|on) %s[^\n]*\n *Index Cond: [^\n]*%s(\)::text)? = `,
		// MariaDB's and MySQL 8's format, then MySQL 9's
		sqlstore.MySQL: `(?s)"access_type": "(ref|range)".*"key": "%[1]s".*%[2]s|Index (lookup|range scan) on \w+ using %[1]s (over )?\(%[2]s = `,
	}[dialect], index, column)
}

func TestOwnerEqualsAValueUsesTheIndex(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		db, filter := posts(t, d, 20_000)
		where, args := filter()
		got := plan(t, d, db, "posts", where, args)
		assert.Regexp(t, lookup(d.Dialect, "posts_by_owner", "owner_id"), got)
		if d.Dialect == sqlstore.Postgres {
			assert.Regexp(t, `^Result .* rows=(1\d|20) .*\n *One-Time Filter`, got, "the types are checked once, and the estimate is right")
		}
	})
}

func TestIDsUseTheirIndexes(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		db, rows := d.Open(t), make([]string, 5000)
		for i := range rows {
			rows[i] = fmt.Sprintf("(%d, '%s', 'x')", i, nthUUID(i))
		}
		testdb.Exec(t, db, `CREATE TABLE docs (k INTEGER, u `+map[bool]string{true: "uuid", false: "CHAR(36)"}[d.Dialect == sqlstore.Postgres]+`, s TEXT)`,
			`INSERT INTO docs VALUES `+strings.Join(rows, ","), `CREATE INDEX by_k ON docs (k)`, `CREATE INDEX by_u ON docs (u)`,
			map[bool]string{true: `ANALYZE TABLE docs`, false: `ANALYZE docs`}[d.Dialect == sqlstore.MySQL])
		for name, ids := range map[string][]string{"k": {"7", "8", "abc"}, "u": {nthUUID(7), nthUUID(8), "abc"}} {
			for _, condition := range []*usher.Condition{usher.Eq("resource.id", ids[0]), usher.In("resource.id", ids)} {
				where, args := allowing(t, d.Dialect, sqlfilter.Columns{"resource.id": columns[attribute+name]}, usher.Rule{Effect: usher.Allow, Conditions: condition})()
				assert.Regexp(t, lookup(d.Dialect, "by_"+name, name), plan(t, d, db, "docs", where, args))
			}
		}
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
