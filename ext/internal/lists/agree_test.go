package lists

import (
	"database/sql"
	"fmt"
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

// Each text column has a collation that takes different strings for equal.
var tables = map[sqlstore.Dialect][]string{
	sqlstore.SQLite: {`CREATE TABLE docs (n INTEGER, id TEXT COLLATE RTRIM, s TEXT COLLATE NOCASE, s2 TEXT,
		i INTEGER, i2 INTEGER, f REAL, b BOOLEAN, b2 BOOLEAN, t DATETIME, t2 TEXT)`},
	sqlstore.Postgres: {`CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false)`,
		`CREATE TABLE docs (n int, id varchar(20), s text COLLATE loose, s2 text COLLATE "und-x-icu",
		i bigint, i2 int, f float8, b boolean, b2 boolean, t timestamptz, t2 timestamp)`},
	sqlstore.MySQL: {`CREATE TABLE docs (n INT, id VARBINARY(20), s VARCHAR(20) COLLATE utf8mb4_general_ci, s2 TEXT COLLATE utf8mb4_bin,
		i BIGINT, i2 INT, f DOUBLE, b BOOLEAN, b2 BOOLEAN, t DATETIME(6), t2 DATETIME(6))`},
}

const attribute = "resource.attributes."

var columns = sqlfilter.Columns{
	"resource.id": sqlfilter.Text("docs.id"), attribute + "s": sqlfilter.Text("s"), attribute + "s2": sqlfilter.Text("coalesce(s2, NULL)"),
	attribute + "i": sqlfilter.Number("i"), attribute + "i2": sqlfilter.Number("i2"), attribute + "f": sqlfilter.Number("f"),
	attribute + "b": sqlfilter.Bool("b"), attribute + "b2": sqlfilter.Bool("b2"), attribute + "t": sqlfilter.Time("t"), attribute + "t2": sqlfilter.Time("t2"),
}

type random struct{ *naive.Random }

func pick[T any](r random, choices ...T) T { return naive.One(r.Random, choices...) }

func (r random) text() string {
	return pick(r, "a", "a", "A", "á", "a ", "ab", "b", "", " ", "%", "a%", "_", `\`, `a\`, "'", `"`, "?", "1", "0", "🦆", "🐓", "a🦆")
}

func (r random) integer() int64 {
	return pick[int64](r, 0, 1, 1, 2, -1, 1<<53, 1<<53+1, 1<<53+3, math.MaxInt64, math.MinInt64, math.MinInt64+1)
}

func (r random) float() float64 {
	return pick(r, 0, 1, 1.5, 0.1, -1, 1<<53, 1<<53+4, 1<<63, 1<<64, -(1 << 63), 1e300)
}

func (r random) number() any {
	return pick[any](r, r.integer(), r.integer(), r.float(), uint64(math.MaxUint64), uint64(1<<63+1))
}

func (r random) instant(unit time.Duration) time.Time {
	return time.Date(pick(r, 2030, 2030, 2030, 1960), 1, 1, 0, 0, 0, 0, time.UTC).Add(pick(r, 0, unit, -unit, time.Microsecond, time.Hour))
}

func (r random) scalar(kind string) any {
	if r.IntN(10) == 0 {
		kind = pick(r, "s", "i", "b")
	}
	return map[string]any{"s": r.text(), "i": r.number(), "b": r.IntN(2) == 0}[kind]
}

// known is the subject's attributes, and the environment.
func (r random) known() usher.Attributes {
	attributes := usher.Attributes{"t": r.instant(1).In(time.FixedZone("", pick(r, 0, 19800)))}
	for _, kind := range []string{"s", "i", "b"} {
		list := []any{}
		for range r.IntN(4) {
			list = append(list, r.scalar(kind))
		}
		attributes[kind], attributes[kind+"s"] = r.scalar(kind), list
	}
	delete(attributes, pick(r, "s", "i", "ss", "t", "none", "none", "none"))
	return attributes
}

func (r random) column(kind string) string {
	if r.IntN(12) == 0 && kind != "t" {
		kind = pick(r, "s", "i", "b")
	}
	if kind == "s" && r.IntN(3) == 0 {
		return "resource.id"
	}
	return attribute + kind + pick(r, "", "2")
}

func (r random) leaf() *usher.Condition {
	kind := pick(r, "s", "s", "s", "i", "i", "i", "b", "t")
	column, other, known := r.column(kind), r.column(kind), pick(r, "subject.attributes.", "environment.")+kind
	operators := map[string][]usher.Operator{
		"s": {usher.OpEq, usher.OpNeq, usher.OpStartsWith, usher.OpEndsWith}, "b": {usher.OpEq, usher.OpNeq},
		"i": {usher.OpEq, usher.OpNeq, usher.OpGt, usher.OpGte, usher.OpLt, usher.OpLte}, "t": {usher.OpBefore, usher.OpAfter},
	}
	operator := pick(r, operators[kind]...)
	literal := map[string]any{"s": r.text(), "i": r.number(), "b": r.IntN(2) == 0, "t": r.instant(1)}[kind]
	switch n := r.IntN(10); {
	case n == 0:
		return pick(r, usher.Exists, usher.NotExists)(column)
	case n == 1:
		return &usher.Condition{Field: column, Operator: operator, Value: "$" + other}
	case n < 4 && kind == "i":
		column = attribute + "f"
	}
	switch n := r.IntN(8); {
	case n == 0:
		return &usher.Condition{Field: column, Operator: operator, Value: "$" + known}
	case n == 1:
		return &usher.Condition{Field: known, Operator: operator, Value: "$" + column}
	case n == 2 && kind != "t":
		return pick(r, usher.In, usher.Nin)(column, pick[any](r, "$"+known+"s", []any{literal}))
	case n == 3 && kind != "t":
		return pick(r, usher.Contains, usher.NotContains)(known+"s", "$"+column)
	}
	return &usher.Condition{Field: column, Operator: operator, Value: literal}
}

func (r random) condition(depth int) *usher.Condition {
	if depth == 0 || r.IntN(2) == 0 {
		return r.leaf()
	}
	return pick(r, usher.All, usher.Any, usher.None)(r.condition(depth-1), r.condition(depth-1))
}

func (r random) document() usher.Document {
	all := []string{"*"}
	rule := func(id string, effect usher.Effect, c *usher.Condition) usher.Rule {
		return usher.Rule{ID: id, Effect: effect, Priority: r.IntN(3), Actions: all, Resources: all, Conditions: c}
	}
	d := usher.Document{Roles: []usher.Role{{ID: "r"}}, Subjects: []usher.Subject{{ID: "u", Assignments: []usher.Assignment{{Role: "r"}}, Attributes: r.known()}}}
	if r.IntN(2) == 0 { // one leaf alone, so that no other hides a fault in it
		d.Policies = []usher.Policy{{ID: "p", Rules: []usher.Rule{rule("r", usher.Allow, pick(r, usher.All, usher.None)(r.leaf()))}}}
		return d
	}
	d.Roles[0].Permissions = []usher.Permission{{Action: "*", Resource: "*", Conditions: pick(r, nil, r.condition(1))}}
	for _, id := range []string{"p", "q"} {
		policy := usher.Policy{ID: id, Algorithm: pick(r, usher.DenyOverrides, usher.AllowOverrides, usher.FirstMatch, usher.HighestPriority)}
		for i := range r.IntN(4) {
			policy.Rules = append(policy.Rules, rule(fmt.Sprint(i), pick(r, usher.Allow, usher.Allow, usher.Deny), r.condition(2)))
		}
		d.Policies = append(d.Policies, policy)
	}
	return d
}

// fill inserts random rows, and returns them as a service would hand them to Check.
func (r random) fill(t *testing.T, db *sql.DB, dialect sqlstore.Dialect) (rows []usher.Resource) {
	unit, insert := time.Microsecond, `INSERT INTO docs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`
	switch dialect {
	case sqlstore.Postgres:
		insert = `INSERT INTO docs VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)`
	case sqlstore.SQLite:
		unit = time.Nanosecond
	}
	for n := range 80 {
		zone := time.FixedZone("IST", pick(r, 0, 19800))
		values := []any{n, r.text(), r.text(), r.text(), r.integer(), r.IntN(4) - 1, r.float(), r.IntN(2) == 0, r.IntN(2) == 0, r.instant(unit).In(zone), r.instant(unit)}
		switch {
		case dialect == sqlstore.Postgres && n%10 == 0:
			values[6] = math.NaN()
		case dialect == sqlstore.SQLite && n%10 == 0:
			values[10] = values[10].(time.Time).In(zone).Format(time.RFC3339Nano)
		}
		row := usher.Resource{Type: "doc", Attributes: usher.Attributes{}}
		for i, name := range strings.Fields("id s s2 i i2 f b b2 t t2") {
			if r.IntN(7) == 0 {
				values[i+1] = nil
			}
			row.Attributes[name] = values[i+1]
		}
		row.ID, _ = values[1].(string)
		_, err := db.ExecContext(t.Context(), insert, values...)
		require.NoError(t, err)
		rows = append(rows, row)
	}
	return rows
}

func selected(t testing.TB, db *sql.DB, query string, args ...any) []int {
	rows, err := db.QueryContext(t.Context(), query, args...)
	require.NoError(t, err, "%s\n%#v", query, args)
	defer rows.Close()
	found := []int{}
	for rows.Next() {
		found = append(found, 0)
		require.NoError(t, rows.Scan(&found[len(found)-1]))
	}
	require.NoError(t, rows.Err())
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
		r, db, partial := random{naive.NewRandom(1)}, d.Open(t), 0
		testdb.Exec(t, db, tables[d.Dialect]...)
		rows := r.fill(t, db, d.Dialect)
		for range 2500 {
			engine := engineFor(t, r.document())
			request := usher.Request{Subject: "u", Action: "read", Resource: usher.Resource{Type: "doc"}, Environment: r.known()}
			filter, err := engine.Filter(t.Context(), request)
			require.NoError(t, err)
			want := []int{}
			for n, row := range rows {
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
		assert.Greater(t, partial, 1200, "too few filters pick some rows and not others")
	})
}

func allowing(t testing.TB, dialect sqlstore.Dialect, columns sqlfilter.Columns, rules ...usher.Rule) func() (string, []any) {
	for i := range rules {
		rules[i].ID, rules[i].Actions, rules[i].Resources = fmt.Sprint(i), []string{"read"}, []string{"doc"}
	}
	engine := engineFor(t, usher.Document{Policies: []usher.Policy{{ID: "p", Algorithm: usher.FirstMatch, Rules: rules}}})
	return func() (string, []any) {
		filter, err := engine.Filter(t.Context(), usher.Request{Subject: "user-7", Action: "read", Resource: usher.Resource{Type: "doc"}})
		require.NoError(t, err)
		where, args, err := sqlfilter.Where(filter, sqlfilter.Dialect(dialect), columns)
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

func TestSQLiteTextInANumberColumnIsUnknown(t *testing.T) {
	d := testdb.New(t, sqlstore.SQLite)
	db := d.Open(t)
	testdb.Exec(t, db, append(tables[d.Dialect], `INSERT INTO docs (n, i) VALUES (0, 'many'), (1, 9)`)...)
	where, args := allowing(t, d.Dialect, columns, usher.Rule{Effect: usher.Allow, Conditions: usher.Gt(attribute+"i", 5)})()
	assert.Equal(t, []int{1}, selected(t, db, `SELECT n FROM docs WHERE `+where, args...))
}
