package lists

import (
	"database/sql"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
	"github.com/usher-authz/usher/sqlfilter"
)

// sqlType is a type that a column may really have.
type sqlType struct {
	name string
	// The kinds of Column that must select just the rows that Check allows. With "?", the database may also refuse a
	// value that the type cannot hold. With "!", SQL cannot tell that the kind (or any List, or any Scalar) is wrong.
	// Any other kind may be refused or select fewer rows, but never one that Check denies.
	kinds string
	rows  cells
}

// cells are SQL literals, each with what a service would hand to Check.
type cells map[string]any

type (
	list   = []any
	object = map[string]any
)

var (
	midnight  = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	words     = cells{"'a'": "a", "'A'": "A", "'1'": "1", "'true'": "true", "'2030-01-01 00:00:00'": "2030-01-01 00:00:00", "''": ""}
	integers  = cells{"0": 0, "1": 1, "2": 2}
	bits      = cells{"0": 0, "1": 1}
	fractions = cells{"1": 1, "1.5": 1.5, "0.1": 0.1}
	uuids     = cells{"'" + uuidA + "'": uuidA, "'" + uuidB + "'": uuidB}
	dates     = cells{"'2030-01-01'": midnight, "'2029-12-31'": midnight.AddDate(0, 0, -1)}
	times     = cells{"'2030-01-01 00:00:00'": midnight, "'2030-01-01 02:00:00'": midnight.Add(2 * time.Hour), "'2029-12-31 22:00:00'": midnight.Add(-2 * time.Hour)}
	arrays    = cells{`'["a"]'`: list{"a"}, `'[]'`: list{}, `'[1, "b", null]'`: list{1, "b", nil}, `'[["a"]]'`: list{list{"a"}}, `'{"a": "a"}'`: object{"a": "a"}, `'null'`: nil}
	scalars   = cells{`'"a"'`: "a", `'1'`: 1, `'true'`: true}
)

var sqlTypes = map[sqlstore.Dialect][]sqlType{
	sqlstore.Postgres: {
		{"text", "Text", words}, {"varchar(20)", "Text", words}, {"citext", "Text", words}, {"word", "Text", words},
		{"char(3)", "Text", cells{"'a'": "a  ", "'abc'": "abc"}},
		{"letter", "Text?", cells{"'a'": "a", "'b'": "b"}},
		{"uuid", "UUID Text?", uuids},
		{"inet", "Text?", cells{"'10.0.0.1'": "10.0.0.1", "'10.0.0.0/8'": "10.0.0.0/8"}},
		{"bytea", "", cells{"'a'": []byte("a")}},
		{"json", "", arrays}, {"jsonb", "", arrays}, {"jsonb", "", scalars},
		{"pair", "", cells{"'(a,b)'": object{"x": "a", "y": "b"}}},
		{"text[]", "List(Text)", cells{"'{a}'": list{"a"}, "'{}'": list{}, "'{b,NULL}'": list{"b", nil}, "'{{a},{b}}'": list{list{"a"}, list{"b"}}}},
		{"letter[]", "List(Text)", cells{"'{a}'": list{"a"}, "'{a,b}'": list{"a", "b"}}},
		{"words", "List(Text)", cells{"'{a}'": list{"a"}, "'[0:1]={A,b}'": list{"A", "b"}}},
		{"int[]", "List(Number) List(IntegerID)", cells{"'{1}'": list{1}, "'{0,2}'": list{0, 2}}},
		{"uuid[]", "List(UUID) List(Text)", cells{"'{" + uuidA + "}'": list{uuidA}}},
		{"smallint", "Number IntegerID", integers}, {"bigint", "Number IntegerID", integers}, {"counter", "Number IntegerID", integers},
		{"numeric", "Number", fractions}, {"float8", "Number", cells{"'NaN'": math.NaN(), "'Infinity'": math.Inf(1), "1": 1}},
		{"real", "Number", cells{"0.1": float32(0.1), "1": 1, "16777216": 16777216}},
		{"money", "", cells{"1": "$1.00"}},
		{"boolean", "Bool", cells{"true": true, "false": false}},
		{"date", "Time", dates}, {"timestamp", "Time", times},
		{"timestamptz", "Time", cells{"'2030-01-01 00:00Z'": midnight, "'2030-01-01 02:00Z'": midnight.Add(2 * time.Hour)}},
		{"timestamptz", "", cells{"'infinity'": "infinity", "'-infinity'": "-infinity"}},
		{"interval", "", cells{"'1 hour'": time.Hour}}, {"time", "", cells{"'10:00'": "10:00:00"}},
	},
	sqlstore.MySQL: {
		{"YEAR", "", map[string]any{"2001": 2001, "2002": 2002}}, // against it, 1 means 2001
		{"VARCHAR(20)", "Text", words}, {"TEXT", "Text", words}, {"CHAR(20)", "Text", words}, {"VARBINARY(20)", "Text", words},
		{"VARCHAR(20) CHARACTER SET latin1", "Text", cells{"'é'": "é", "'e'": "e"}},
		{"ENUM('b', 'a', '1')", "Text", cells{"'a'": "a", "'b'": "b", "'1'": "1"}},
		{"SET('a', 'b')", "Text", cells{"'a'": "a", "'a,b'": "a,b"}},
		{"CHAR(36)", "Text UUID", uuids}, {"CHAR(36)", "Text", cells{"UPPER('" + uuidA + "')": strings.ToUpper(uuidA)}},
		{"BINARY(16)", "", cells{"UNHEX(REPLACE('" + uuidA + "', '-', ''))": uuidA}},
		{"UUID", "UUID Text", uuids}, {"INET6", "Text", cells{"'::1'": "::1", "'fe80::1'": "fe80::1"}},
		{"TEXT", "Scalar! List(Text)", arrays},
		{"JSON", "List(Text) List(Number) List(Bool)", arrays}, {"JSON", "", scalars},
		{"BIT(1)", "Bool Number Text!", bits},
		{"BOOLEAN", "Bool", bits}, {"TINYINT(1)", "Number IntegerID", integers}, {"INT(4) ZEROFILL", "Number IntegerID", integers},
		{"BIGINT UNSIGNED", "Number IntegerID", cells{"1": 1, "18446744073709551615": uint64(math.MaxUint64)}},
		{"DECIMAL(5, 2)", "Number", fractions}, {"DOUBLE", "Number", cells{"1": 1, "-1.5e-100": -1.5e-100, "1e300": 1e300}},
		{"FLOAT", "Number", cells{"0.1": float32(0.1), "1": 1, "16777216": 16777216}},
		{"DATE", "Time", dates}, {"DATETIME", "Time", times}, {"TIMESTAMP NULL", "Time", times},
		{"DATETIME", "Time", cells{"'0001-01-01'": time.Time{}}},
		{"DATE NOT NULL", "", cells{"'0000-00-00'": time.Time{}, "'2030-00-00'": "2030-00-00"}},
		{"TIME", "", cells{"'10:00'": "10:00:00"}},
	},
	sqlstore.SQLite: {
		{"TEXT", "Text Time! List!", words}, {"TEXT", "Text UUID", uuids},
		{"TEXT", "Text", cells{"'now'": "now", "'10:00'": "10:00", "'2030-02-30'": "2030-02-30", "UPPER('" + uuidA + "')": strings.ToUpper(uuidA)}},
		{"TEXT", "List(Text) List(Number) List(Bool) Scalar!", arrays},
		{"BOOLEAN", "Bool", bits}, {"INTEGER", "Number IntegerID", integers}, {"REAL", "Number", fractions},
		{"NUMERIC", "", cells{"'1'": 1, "'a'": "a", "1.5": 1.5}}, {"", "List!", cells{"'1'": "1", "1": 1, "x'61'": []byte("a")}},
		{"BLOB", "", cells{"x'a0eebc999c0b4ef8bb6d6bb9bd380a11'": uuidA}},
		{"DATETIME", "Time Text!", times}, {"DATE", "Time Text!", dates},
		{"DATETIME", "Number! IntegerID! List!", cells{"1893456000": midnight, "2462502.5": midnight}},
	},
}

var kinds = map[string]func(string) sqlfilter.Column{
	"Text": sqlfilter.Text, "Number": sqlfilter.Number, "Bool": sqlfilter.Bool, "Time": sqlfilter.Time,
	"IntegerID": sqlfilter.IntegerID, "UUID": sqlfilter.UUID,
}

// declared returns v as a service that declared the kind would read it.
func declared(kind string, v any, dialect sqlstore.Dialect) any {
	switch n := v.(type) {
	case list:
		items := make(list, len(n))
		for i := range n {
			items[i] = declared(kind, n[i], sqlstore.Postgres) // JSON has booleans too
		}
		return items
	case int, uint64:
		if strings.Contains(kind, "IntegerID") {
			return fmt.Sprint(n)
		} else if kind == "Bool" && dialect != sqlstore.Postgres && (n == 0 || n == 1) {
			return n == 1
		}
	}
	return v
}

// probes returns a filter for each operator and its negation: on the column c, with values and with the columns d and at.
func probes(t *testing.T, values ...any) (filters []usher.Filter) {
	const c, d = attribute + "c", attribute + "d"
	leaves := []*usher.Condition{usher.Exists(c), usher.Before(c, "$"+attribute+"at"), usher.In(c, "$environment.empty")}
	for _, v := range append(values, "$"+d, list{"a", "zzz"}, list{1, 16777217}, list{true}) {
		for _, operator := range strings.Fields("eq gt starts_with ends_with before after in contains subset_of superset_of") {
			leaves = append(leaves, &usher.Condition{Field: c, Operator: usher.Operator(operator), Value: v})
		}
	}
	engine := engineFor(t, usher.Document{})
	for _, leaf := range leaves {
		for _, condition := range []*usher.Condition{leaf, usher.None(leaf)} {
			rule := usher.Rule{ID: "r", Effect: usher.Allow, Actions: []string{"*"}, Resources: []string{"*"}, Conditions: condition}
			if err := engine.Admin().SavePolicy(t.Context(), usher.Policy{ID: "p", Rules: []usher.Rule{rule}}); err != nil {
				require.ErrorIs(t, err, usher.ErrInvalid) // the operator takes no such value
				continue
			}
			filter, err := engine.Filter(t.Context(), usher.Request{
				Subject: "u", Action: "read", Resource: usher.Resource{Type: "doc"}, Environment: usher.Attributes{"empty": list{}},
			})
			require.NoError(t, err)
			filters = append(filters, filter)
		}
	}
	return filters
}

func TestNoTypeOfColumnSelectsARowThatCheckDenies(t *testing.T) {
	common := probes(t, "a", "1", 1, true, midnight.Add(time.Hour))
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		db, at := openInIndia(t, d), "DATETIME DEFAULT '2030-01-01 01:00:00'"
		db.SetMaxOpenConns(1)
		var version string
		switch d.Dialect {
		case sqlstore.Postgres:
			at = "timestamptz DEFAULT '2030-01-01 01:00Z'"
			// A database has an extension once, so runs of this test take turns.
			testdb.Exec(t, db, `SELECT pg_advisory_lock(hashtext('citext'))`)
			defer testdb.Exec(t, db, `DO $$ BEGIN IF to_regtype(current_schema || '.citext') IS NOT NULL THEN DROP EXTENSION citext CASCADE; END IF; END $$`)
			testdb.Exec(t, db, `CREATE TYPE letter AS ENUM ('b', 'a')`, `CREATE TYPE pair AS (x text, y text)`,
				`CREATE DOMAIN word AS text`, `CREATE DOMAIN words AS text[]`, `CREATE DOMAIN counter AS int`, `CREATE EXTENSION IF NOT EXISTS citext`,
				`SELECT set_config('search_path', current_schema || ',' || extnamespace::regnamespace, false) FROM pg_extension WHERE extname = 'citext'`)
		case sqlstore.MySQL:
			testdb.Exec(t, db, `SET sql_mode = ''`) // for zero dates
			require.NoError(t, db.QueryRowContext(t.Context(), `SELECT version()`).Scan(&version))
		}
		for i, typ := range sqlTypes[d.Dialect] {
			if (typ.name == "UUID" || typ.name == "INET6") && !strings.Contains(version, "MariaDB") {
				continue
			}
			table := fmt.Sprint("t", i)
			testdb.Exec(t, db, fmt.Sprintf(`CREATE TABLE %s (n int, oid %s, d %[2]s, at %s)`, table, typ.name, at))
			var rows [][2]any
			var own []any
			for c, first := range typ.rows {
				for d, second := range typ.rows {
					testdb.Exec(t, db, fmt.Sprintf(`INSERT INTO %s (n, oid, d) VALUES (%d, %s, %s)`, table, len(rows), c, d))
					rows = append(rows, [2]any{first, second})
				}
				if _, isList := first.(list); !isList {
					own = append(own, first)
				}
				if text := strings.Trim(c, "'"); text != first && text[0] != '[' {
					own = append(own, text)
				}
			}
			if !strings.HasSuffix(typ.name, "NOT NULL") {
				testdb.Exec(t, db, fmt.Sprintf(`INSERT INTO %s (n) VALUES (%d)`, table, len(rows)))
				rows = append(rows, [2]any{})
			}
			filters := append(probes(t, own...), common...)
			for kind, column := range kinds {
				typ.try(t, db, d.Dialect, table, kind, column, rows, filters)
				typ.try(t, db, d.Dialect, table, "List("+kind+")", func(name string) sqlfilter.Column { return sqlfilter.List(column(name)) }, rows, filters)
			}
		}
	})
}

func (typ sqlType) try(t *testing.T, db *sql.DB, dialect sqlstore.Dialect, table, kind string, column func(string) sqlfilter.Column, rows [][2]any, filters []usher.Filter) {
	marked := func(s string) bool { return slices.Contains(strings.Fields(typ.kinds), s) }
	if marked(kind+"!") || marked(map[bool]string{true: "List!", false: "Scalar!"}[strings.HasPrefix(kind, "List")]) {
		return
	}
	columns := sqlfilter.Columns{attribute + "c": column("oid"), attribute + "d": column("d"), attribute + "at": sqlfilter.Time("at")}
	type answer struct {
		rows []int
		err  error
	}
	answers, some := map[string]answer{}, false
	for _, filter := range filters {
		where, args, err := sqlfilter.Where(filter, sqlfilter.Dialect(dialect), columns)
		if errors.Is(err, errors.ErrUnsupported) {
			continue
		}
		require.NoError(t, err)
		key := fmt.Sprintf("%s %#v", where, args)
		got, asked := answers[key]
		if !asked {
			got.rows, got.err = query(t, db, `SELECT n FROM `+table+` WHERE `+where+` ORDER BY n`, args...)
			answers[key] = got
		}
		exact := marked(kind) || marked(kind+"?") && got.err == nil
		if !exact && len(got.rows) == 0 {
			continue
		}
		want := []int{}
		for n, row := range rows {
			if filter.Match(usher.Resource{Attributes: usher.Attributes{
				"c": declared(kind, row[0], dialect), "d": declared(kind, row[1], dialect), "at": midnight.Add(time.Hour),
			}}) {
				want = append(want, n)
			}
		}
		if exact && (got.err != nil || !slices.Equal(want, got.rows)) || slices.ContainsFunc(got.rows, func(n int) bool { return !slices.Contains(want, n) }) {
			t.Errorf("%s as %s, %v: Check allows %v, and SQL gives %v, of %.300s", typ.name, kind, filter, want, got, fmt.Sprint(rows))
			return
		}
		some = some || len(got.rows) > 0 && len(args) > 0
	}
	if marked(kind) && (kind == "Text" || kind == "UUID" || kind == "IntegerID") {
		where, args := allowing(t, dialect, sqlfilter.Columns{"resource.id": column("oid")}, allow(usher.Neq("resource.id", "zzz")))()
		assert.NotEmpty(t, selected(t, db, `SELECT n FROM `+table+` WHERE `+where, args...), "%s as the ID", typ.name)
	}
	assert.True(t, some || !marked(kind) && !marked(kind+"?"), "%s as %s selects nothing", typ.name, kind)
}

func TestAnIDIsTextWhateverHoldsIt(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		db := d.Open(t)
		testdb.Exec(t, db, `CREATE TABLE docs (id INTEGER)`, `INSERT INTO docs VALUES (1), (42)`)
		columns := []sqlfilter.Column{sqlfilter.IntegerID("id"), sqlfilter.Text("CAST(id AS CHAR(2))"), sqlfilter.Text("id")}
		switch d.Dialect {
		case sqlstore.Postgres:
			columns[1] = sqlfilter.Text("id::text")
		case sqlstore.SQLite:
			columns = columns[:2]
		}
		for _, column := range columns {
			for want, condition := range map[int]*usher.Condition{42: usher.In("resource.id", []string{"42", "01"}), 1: usher.Nin("resource.id", []string{"42", "01"})} {
				where, args := allowing(t, d.Dialect, sqlfilter.Columns{"resource.id": column}, usher.Rule{Effect: usher.Allow, Conditions: condition})()
				assert.Equal(t, []int{want}, selected(t, db, `SELECT id FROM docs WHERE `+where, args...), where)
			}
		}
	})
}

func TestPostgresNamesTheTypeThatItRefuses(t *testing.T) {
	d := testdb.New(t, sqlstore.Postgres)
	db := d.Open(t)
	testdb.Exec(t, db, `CREATE TABLE docs (n int, s text[])`)
	where, args := allowing(t, d.Dialect, columns, usher.Rule{Effect: usher.Allow, Conditions: usher.Nin(attribute+"s", []string{"secret"})})()
	_, err := query(t, db, `SELECT n FROM docs WHERE `+where, args...)
	assert.ErrorContains(t, err, "a column that is declared Text has the type text[]")
}
