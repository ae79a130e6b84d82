package sqlfilter

import (
	"fmt"
	"math/big"
	"slices"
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

// exact returns a column's text in a form that compares byte for byte.
func (t *translator) exact(s scalar) expr {
	if t.dialect == MySQL && s.kind == integerID {
		s.sql = format(mysqlPlainNumber, s.sql) // drops the zeros of ZEROFILL
	}
	// concat gives the text that a driver reads. A cast would trim a char(n), and add a mask to an inet.
	return format(t.pick("CAST({0} AS BLOB)", `concat({0}) COLLATE "C"`, "CAST(CONVERT({0} USING utf8mb4) AS BINARY)"), s.sql)
}

// bytes returns text in a form whose length and substrings count bytes.
func (t *translator) bytes(s scalar) expr {
	switch {
	case s.value != nil:
		return format(t.pick("CAST({0} AS BLOB)", "convert_to(CAST({0} AS text), 'UTF8')", "CAST({0} AS BINARY)"), s.sql)
	case t.dialect == Postgres:
		return format("convert_to(concat({0}), 'UTF8')", s.sql)
	}
	return t.exact(s)
}

// affix returns as much of the beginning or the end of whole as part is long. Unlike LIKE, it has no wildcards.
func (t *translator) affix(operator usher.Operator, whole, part expr) expr {
	cut := format("substr({0}, 1, length({1}))", whole, part)
	if operator == usher.OpEndsWith {
		cut = format("substr({0}, length({0}) - length({1}) + 1)", whole, part)
	}
	return format(t.pick("coalesce({0}, x'')", "{0}", "{0}"), cut) // SQLite cuts NULL from an empty blob
}

// compareNumber orders a column of any numeric type and a value, by their exact values.
func (t *translator) compareNumber(column scalar, relation string, v scalar) expr {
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
	tie := and(format("{0} = {1}", column.sql, t.integer(n)), format("{0} = {1}", column.sql, t.integer(rounded)))
	if strings.Contains(relation, map[int]string{-1: "<", 1: ">"}[rounded.Cmp(n)]) {
		return or(test, tie)
	}
	return and(test, not(tie))
}

// notAsYear repeats a test on the column's plain number where MySQL would take a value such as 30 for the YEAR 2030.
// The first test stays, for the index.
func (t *translator) notAsYear(column scalar, values []any, test func(scalar) expr) expr {
	short := func(v any) bool {
		n, least, most := value.Of(v), value.Of(0), value.Of(100)
		return value.Compare(&n, &least) > 0 && value.Compare(&n, &most) < 0
	}
	if t.dialect != MySQL || column.value != nil || !slices.ContainsFunc(values, short) {
		return test(column)
	}
	plain := column
	plain.sql = format(mysqlPlainNumber, column.sql)
	return and(test(column), test(plain))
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
func (t *translator) times(operator usher.Operator, relation string, a, b scalar) expr {
	if a.kind != instant || b.value == nil && b.kind != instant {
		return no
	}
	if b.value == nil {
		// PostgreSQL would take a timestamp to be in the session's zone, where drivers read it as UTC.
		column := t.pick(sqliteTime, "extract(epoch FROM {0})", "{0}")
		return and(format("{0} "+relation+" {1}", format(column, a.sql), format(column, b.sql)), a.known, b.known)
	}
	at, _ := value.ParseTime(b.value.(string))
	// These columns hold microseconds. Rounding away from the rows that are wanted changes no answer.
	micro := at.Truncate(time.Microsecond)
	if operator == usher.OpBefore && !micro.Equal(at) {
		micro = micro.Add(time.Microsecond)
	}
	other := bind(micro)
	if t.dialect == SQLite {
		other = list(", ", []expr{bind(at.Unix()), bind(int64(at.Nanosecond()))})
	} else if t.dialect == MySQL && micro.IsZero() {
		other = bind(micro.Format(time.DateTime)) // the driver would send 0000-00-00
	}
	// PostgreSQL would cut the parameter down to a date for a date column.
	column := format(t.pick(sqliteTime, "({0} + interval '0')", "{0}"), a.sql)
	return and(format("{0} "+relation+" {1}", column, other), a.known)
}
