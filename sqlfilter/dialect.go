package sqlfilter

import (
	"fmt"
	"math/big"
	"strings"
	"time"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/value"
)

// What it takes to make each database compare as usher does.

func (t *translator) pick(sqlite, postgres, mysql string) string {
	switch t.dialect {
	case SQLite:
		return sqlite
	case Postgres:
		return postgres
	}
	return mysql
}

// exact returns text that compares byte for byte.
func (t *translator) exact(e expr) expr {
	return format(t.pick("CAST({0} AS BLOB)", `CAST({0} AS text) COLLATE "C"`, "CAST(CONVERT({0} USING utf8mb4) AS BINARY)"), e)
}

// exactValue returns a parameter to compare with exact text.
func (t *translator) exactValue(e expr) expr {
	return format(t.pick("CAST({0} AS BLOB)", "{0}", "CAST({0} AS BINARY)"), e)
}

// bytes returns text in a form whose length and substrings count bytes.
func (t *translator) bytes(e expr) expr {
	if t.dialect == Postgres {
		return format("convert_to(CAST({0} AS text), 'UTF8')", e)
	}
	return t.exact(e)
}

// affix returns as much of the beginning or the end of whole as part is long. Unlike LIKE, it has no wildcards.
func (t *translator) affix(operator usher.Operator, whole, part expr) expr {
	cut := format("substr({0}, 1, length({1}))", whole, part)
	if operator == usher.OpEndsWith {
		cut = format("substr({0}, length({0}) - length({1}) + 1)", whole, part)
	}
	return format(t.pick("coalesce({0}, x'')", "{0}", "{0}"), cut) // SQLite cuts NULL from an empty blob
}

// emptyID compares the length of a resource's ID with 0, since an empty ID is a missing one.
func (t *translator) emptyID(s side, relation string) expr {
	switch {
	case s.field == idField:
		return format("length({0}) "+relation+" 0", t.bytes(s.sql))
	case relation == "=":
		return no
	}
	return yes
}

func (t *translator) present(s side) expr {
	return and(format("{0} IS NOT NULL", s.sql), t.emptyID(s, ">"))
}

// ofItsKind is false for an empty ID, and for what SQLite lets a column of another kind hold.
func (t *translator) ofItsKind(s side) expr {
	typed := yes
	if t.dialect == SQLite && s.field != "" {
		types := map[kind]string{text: "= 'text'", instant: "= 'text'", number: "IN ('integer', 'real')", boolean: "= 'integer'"}
		typed = format("typeof({0}) "+types[s.kind], s.sql)
	}
	return and(typed, t.emptyID(s, ">"))
}

// notNaN is needed in PostgreSQL, which takes NaN for the greatest number.
func (t *translator) notNaN(s side) expr {
	if t.dialect == Postgres && s.kind == number && s.field != "" {
		return format("CAST({0} AS float8) <> 'NaN'", s.sql)
	}
	return yes
}

// compareNumber compares a column of any numeric type with a value, by their exact values.
func (t *translator) compareNumber(column side, relation string, v side) expr {
	n := new(big.Int)
	switch number := v.value.(type) {
	case int64:
		n.SetInt64(number)
	case uint64:
		n.SetUint64(number)
	default:
		return format("{0} "+relation+" "+t.pick("{1}", "CAST({1} AS float8)", "{1}"), column.sql, v.sql)
	}
	test := format("{0} "+relation+" {1}", column.sql, t.integer(n))
	nearest, _ := n.Float64()
	rounded, _ := big.NewFloat(nearest).Int(nil)
	if rounded.Cmp(n) == 0 || t.dialect == SQLite && n.IsInt64() {
		return test
	}
	// Against a floating-point column the database rounds n. That matters in the rows that hold just the rounded
	// number, and only those seem to equal both.
	tie := format("({0} = {1} AND {0} = {2})", column.sql, t.integer(n), t.integer(rounded))
	if strings.Contains(relation, map[int]string{-1: "<", 1: ">"}[rounded.Cmp(n)]) {
		return or(test, tie)
	}
	return and(test, format("NOT {0}", tie))
}

func (t *translator) integer(n *big.Int) expr {
	if n.IsInt64() {
		return format(t.pick("{0}", "CAST({0} AS bigint)", "{0}"), bind(n.Int64()))
	}
	if nearest, _ := n.Float64(); t.dialect == SQLite {
		return bind(nearest)
	}
	return format(t.pick("", "CAST(CAST({0} AS text) AS numeric)", "CAST({0} AS DECIMAL(20, 0))"), bind(n.String()))
}

// sqliteTime is a column's text as seconds and nanoseconds. SQLite's own functions keep only milliseconds, and
// do not know the zone that time.Time's String writes, as in "15:04:05.5 +0100 CET".
var sqliteTime = fmt.Sprintf(`(CAST(strftime('%%s', substr({0}, 1, 19) || CASE WHEN %[1]s GLOB ' [+-][0-9][0-9][0-9][0-9]*' `+
	`THEN substr(%[1]s, 2, 3) || ':' || substr(%[1]s, 5, 2) ELSE %[1]s END) AS INTEGER), `+
	`CASE substr({0}, 20, 1) WHEN '.' THEN CAST(round(CAST(substr({0}, 20, 10) AS REAL) * 1e9) AS INTEGER) ELSE 0 END)`,
	`ltrim(substr({0}, 20), '.0123456789')`)

// times translates before and after. a is a column.
func (t *translator) times(c *usher.Clause, a, b side, refuse func(string) (expr, *refusal)) (expr, *refusal) {
	if a.kind != instant || b.field != "" && b.kind != instant {
		return no, nil
	}
	// PostgreSQL would cut the parameter down to a date for a date column.
	column := t.pick(sqliteTime, "({0} + interval '0')", "{0}")
	other := format(column, b.sql)
	if b.field == "" {
		at, _ := value.ParseTime(b.value.(string))
		if at.Year() < 1 || at.Add(time.Microsecond).Year() > 9999 {
			return refuse("is compared with a time outside the years 1 to 9999")
		}
		// These columns hold microseconds. Rounding away from the rows that are wanted changes no answer.
		micro := at.Truncate(time.Microsecond)
		if c.Operator == usher.OpBefore && !micro.Equal(at) {
			micro = micro.Add(time.Microsecond)
		}
		if other = bind(micro); t.dialect == SQLite {
			other = list(", ", []expr{bind(at.Unix()), bind(int64(at.Nanosecond()))})
		}
	}
	test := format("{0} "+relation(relations[c.Operator], c.Negated)+" {1}", format(column, a.sql), other)
	return and(test, t.ofItsKind(a), t.ofItsKind(b)), nil
}
