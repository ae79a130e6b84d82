package lists

import (
	"database/sql"
	"fmt"
	"maps"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
	"github.com/usher-authz/usher/internal/naive"
	"github.com/usher-authz/usher/sqlfilter"
)

// Each text column has a collation that takes different strings for equal. Two have names that json_each has too.
var tables = map[sqlstore.Dialect][]string{
	sqlstore.SQLite: {`CREATE TABLE docs (n INTEGER, id TEXT COLLATE RTRIM, s TEXT COLLATE NOCASE, s2 TEXT,
		i INTEGER, i2 INTEGER, f REAL, b BOOLEAN, b2 BOOLEAN, t DATETIME, t2 TEXT,
		k INTEGER, k2 INTEGER, u TEXT COLLATE NOCASE, u2 TEXT, value TEXT, type TEXT COLLATE NOCASE, li TEXT, li2 TEXT, lb TEXT, lk TEXT, lu TEXT)`},
	sqlstore.Postgres: {`CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false)`,
		`CREATE TABLE docs (n int, id varchar(20), s text COLLATE loose, s2 text COLLATE "und-x-icu",
		i bigint, i2 int, f float8, b boolean, b2 boolean, t timestamptz, t2 timestamp,
		k bigint, k2 int, u uuid, u2 uuid, value text[] COLLATE loose, type varchar(20)[], li bigint[], li2 float8[], lb boolean[], lk bigint[], lu uuid[])`},
	sqlstore.MySQL: {`CREATE TABLE docs (n INT, id VARBINARY(20), s VARCHAR(20) COLLATE utf8mb4_general_ci, s2 TEXT COLLATE utf8mb4_bin,
		i BIGINT, i2 INT, f DOUBLE, b BOOLEAN, b2 BOOLEAN, t DATETIME(6), t2 DATETIME(6),
		k BIGINT, k2 INT(4) ZEROFILL, u CHAR(36), u2 VARBINARY(36), value JSON, type VARCHAR(200) COLLATE utf8mb4_general_ci, li JSON, li2 JSON, lb JSON, lk JSON, lu JSON)`},
}

const attribute = "resource.attributes."

var columns = sqlfilter.Columns{
	"resource.id": sqlfilter.Text("docs.id"), attribute + "s": sqlfilter.Text("s"), attribute + "s2": sqlfilter.Text("coalesce(s2, NULL)"),
	attribute + "i": sqlfilter.Number("i"), attribute + "i2": sqlfilter.Number("i2"), attribute + "f": sqlfilter.Number("f"),
	attribute + "b": sqlfilter.Bool("b"), attribute + "b2": sqlfilter.Bool("b2"), attribute + "t": sqlfilter.Time("t"), attribute + "t2": sqlfilter.Time("t2"),
	attribute + "k": sqlfilter.IntegerID("k"), attribute + "k2": sqlfilter.IntegerID("k2"), attribute + "u": sqlfilter.UUID("u"), attribute + "u2": sqlfilter.UUID("u2"),
	attribute + "ls": sqlfilter.List(sqlfilter.Text("value")), attribute + "ls2": sqlfilter.List(sqlfilter.Text("type")),
	attribute + "li": sqlfilter.List(sqlfilter.Number("li")), attribute + "li2": sqlfilter.List(sqlfilter.Number("docs.li2")),
	attribute + "lb": sqlfilter.List(sqlfilter.Bool("lb")), attribute + "lk": sqlfilter.List(sqlfilter.IntegerID("lk")),
	attribute + "lu": sqlfilter.List(sqlfilter.UUID("coalesce(lu, NULL)")),
}

// fill inserts random rows, and returns them as a service would hand them to Check.
func (r random) fill(t *testing.T, db *sql.DB, dialect sqlstore.Dialect, count int) (rows []usher.Resource) {
	names := strings.Fields("id s s2 i i2 f b b2 t t2 k k2 u u2 ls ls2 li li2 lb lk lu")
	unit, insert := time.Microsecond, "?"+strings.Repeat(", ?", len(names))
	switch dialect {
	case sqlstore.Postgres:
		for i := range len(names) + 1 {
			insert = strings.Replace(insert, "?", fmt.Sprint("$", i+1), 1)
		}
	case sqlstore.SQLite:
		unit = time.Nanosecond
	}
	for n := range count {
		zone := time.FixedZone("IST", pick(r, 0, 19800))
		values := []any{n, r.text(), r.text(), r.text(), r.integer(), r.IntN(4) - 1, r.float(), r.IntN(2) == 0, r.IntN(2) == 0, r.instant(unit).In(zone), r.instant(unit),
			r.integerID(), r.IntN(3), r.uuid(), r.uuid()}
		switch {
		case dialect == sqlstore.Postgres && n%10 == 0:
			values[6] = math.NaN()
		case dialect == sqlstore.SQLite && n%10 == 0:
			values[10] = values[10].(time.Time).In(zone).Format(time.RFC3339Nano)
		}
		row := usher.Resource{Type: "doc", Attributes: usher.Attributes{}}
		for i, name := range names {
			switch name[0] {
			case 'l':
				values = append(values, nil)
				values[i+1], row.Attributes[name] = r.list(name, dialect)
			case 'k':
				row.Attributes[name] = fmt.Sprint(values[i+1])
			default:
				row.Attributes[name] = values[i+1]
			}
			if r.IntN(7) == 0 {
				values[i+1], row.Attributes[name] = nil, nil
			}
		}
		_, err := db.ExecContext(t.Context(), `INSERT INTO docs VALUES (`+insert+`)`, values...)
		require.NoError(t, err)
		rows = append(rows, row)
	}
	return rows
}

// openInIndia returns a pool whose sessions are not in UTC.
func openInIndia(t testing.TB, d testdb.Database) *sql.DB {
	separator := map[bool]string{true: "&", false: "?"}[strings.Contains(d.DSN, "?")]
	d.DSN += map[sqlstore.Dialect]string{
		sqlstore.Postgres: separator + "timezone=Asia/Kolkata", sqlstore.MySQL: separator + "time_zone=%27%2B05%3A30%27",
	}[d.Dialect]
	return d.Open(t)
}

func query(t testing.TB, db *sql.DB, text string, args ...any) ([]int, error) {
	rows, err := db.QueryContext(t.Context(), text, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	found := []int{}
	for rows.Next() {
		found = append(found, 0)
		require.NoError(t, rows.Scan(&found[len(found)-1]))
	}
	return found, rows.Err()
}

func selected(t testing.TB, db *sql.DB, text string, args ...any) []int {
	found, err := query(t, db, text, args...)
	require.NoError(t, err, "%.2000s", text)
	return found
}

func engineFor(t testing.TB, document usher.Document) *usher.Engine {
	engine, err := usher.New(usher.NewMemoryAdapter())
	require.NoError(t, err)
	require.NoError(t, engine.Admin().Apply(t.Context(), document))
	return engine
}

func TestCheckMatchAndSQLAgree(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		r, db, partial, columns := random{naive.NewRandom(1)}, openInIndia(t, d), 0, maps.Clone(columns)
		ids := map[string]sqlfilter.Column{"id": columns["resource.id"], "k": columns[attribute+"k"], "u": columns[attribute+"u"]}
		testdb.Exec(t, db, tables[d.Dialect]...)
		rows := r.fill(t, db, d.Dialect, 80)
		rounds := map[bool]int{false: 2500, true: 600}[raced && d.Dialect == sqlstore.SQLite]
		for range rounds {
			engine := engineFor(t, r.document())
			request := usher.Request{Subject: "u", Action: "read", Resource: usher.Resource{Type: "doc"}, Environment: r.known()}
			filter, err := engine.Filter(t.Context(), request)
			require.NoError(t, err)
			want, id := []int{}, pick(r, "id", "id", "id", "k", "u")
			columns["resource.id"] = ids[id]
			for n, row := range rows {
				row.ID, _ = row.Attributes[id].(string)
				request.Resource = row
				decision, err := engine.Check(t.Context(), request)
				if err != nil || decision.Allowed != filter.Match(row) {
					t.Fatalf("%v\n%+v: Check says %v, %v", filter, row, decision, err)
				} else if decision.Allowed {
					want = append(want, n)
				}
			}
			where, args, err := sqlfilter.Where(filter, sqlfilter.Dialect(d.Dialect), columns)
			require.NoError(t, err, filter)
			require.Equal(t, want, selected(t, db, `SELECT n FROM docs WHERE `+where+` ORDER BY n`, args...), "%v\n%s\n%#v", filter, where, args)
			if len(want) > 0 && len(want) < len(rows) {
				partial++
			}
		}
		assert.Greater(t, partial, rounds*2/5, "too few filters pick some rows and not others")
	})
}

func allowing(t testing.TB, dialect sqlstore.Dialect, columns sqlfilter.Columns, rules ...usher.Rule) func() (string, []any) {
	filter := filterOf(t, nil, rules)
	return func() (string, []any) {
		where, args, err := sqlfilter.Where(filter(), sqlfilter.Dialect(dialect), columns)
		require.NoError(t, err)
		return where, args
	}
}

func TestManyRulesStillRun(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		db := d.Open(t)
		testdb.Exec(t, db, append(tables[d.Dialect], `INSERT INTO docs (n, i) VALUES (0, 0), (1, 1), (198, 198), (5000, 5000)`)...)
		rules := func(n int, effects ...usher.Effect) (list []usher.Rule) {
			for i := range n {
				list = append(list, usher.Rule{Effect: effects[i%len(effects)], Conditions: usher.Eq(attribute+"i", i)})
			}
			return list
		}
		where, args := allowing(t, d.Dialect, columns, rules(3000, usher.Allow)...)()
		assert.ElementsMatch(t, []int{0, 1, 198}, selected(t, db, `SELECT n FROM docs WHERE `+where, args...))
		where, args = allowing(t, d.Dialect, columns, rules(200, usher.Allow, usher.Deny)...)()
		assert.ElementsMatch(t, []int{0, 198}, selected(t, db, `SELECT n FROM docs WHERE `+where, args...))
	})
}

func TestMySQLTakesAValueOfTheOtherSign(t *testing.T) {
	db := testdb.New(t, sqlstore.MySQL).Open(t)
	testdb.Exec(t, db, `CREATE TABLE docs (n INT, c BIGINT, u BIGINT UNSIGNED)`, `INSERT INTO docs VALUES (0, 30, 30)`)
	for column, outside := range map[string]any{"c": uint64(1 << 63), "u": -1} {
		columns := sqlfilter.Columns{"resource.id": sqlfilter.IntegerID(column), attribute + "i": sqlfilter.Number(column)}
		for _, condition := range []*usher.Condition{usher.Eq("resource.id", fmt.Sprint(outside)), usher.Eq(attribute+"i", outside)} {
			for _, beside := range []*usher.Condition{usher.Lt(attribute+"i", 50), usher.StartsWith("resource.id", "3")} {
				where, args := allowing(t, sqlstore.MySQL, columns, usher.Rule{Effect: usher.Allow, Conditions: usher.All(condition, beside)})()
				assert.Empty(t, selected(t, db, `SELECT n FROM docs WHERE `+where, args...), where)
			}
		}
	}
}

func TestSQLiteTextInANumberColumnIsUnknown(t *testing.T) {
	d := testdb.New(t, sqlstore.SQLite)
	db := d.Open(t)
	testdb.Exec(t, db, append(tables[d.Dialect], `INSERT INTO docs (n, i) VALUES (0, 'many'), (1, 9)`)...)
	where, args := allowing(t, d.Dialect, columns, usher.Rule{Effect: usher.Allow, Conditions: usher.Gt(attribute+"i", 5)})()
	assert.Equal(t, []int{1}, selected(t, db, `SELECT n FROM docs WHERE `+where, args...))
}
