package sqlfilter

import (
	"strings"
)

// A column may not be what it was declared to be, and a database converts where usher does not. So PostgreSQL is
// made to refuse the query, and the others test each value.

// scalar is one value in SQL: a column, an item of a list, or a parameter.
type scalar struct {
	kind    kind
	sql     expr
	known   expr // true where it is present and of its kind
	value   any  // if it is a parameter
	indexed bool // it may have an index
}

func kindOf(v any) kind {
	switch v.(type) {
	case string:
		return text
	case int64, uint64, float64:
		return number
	case bool:
		return boolean
	}
	return none
}

func (t *translator) scalar(s side) scalar {
	if s.field == "" {
		return scalar{kind: kindOf(s.value), sql: bind(s.value), known: yes, value: s.value}
	}
	t.check(s, true)
	result := scalar{kind: s.column.kind, sql: s.column.expr(), indexed: true}
	template := tests[t.dialect][result.kind]
	if t.dialect == MySQL && s.field == idField && result.kind == text {
		template = "(" + template + " OR " + mysqlNumberOrTime + " AND CONVERT({0} USING utf8mb4) REGEXP '^(0|-*[1-9][0-9]*)$')" // an ID is text, whatever holds it
	}
	result.known = and(format(template, result.sql), not(t.emptyID(s)))
	return result
}

const (
	// Numbers and times have a coercibility of their own, and the character set "binary".
	mysqlNumberOrTime = "COERCIBILITY({0}) = COERCIBILITY(0)"
	// HEX gives the value of a BIT, and the bytes of a string.
	mysqlNumber = "CASE WHEN " + mysqlNumberOrTime + " THEN CONCAT({0}) NOT LIKE '____-__-%' AND CONCAT({0}) NOT LIKE '%:%' " +
		"ELSE HEX({0}) = HEX({0} + 0) END"
	// MySQL 8.4 may put a value in place of the column that equals it, and -1 + 0 overflows where that is unsigned.
	mysqlPlainNumber = "({0} + CAST(0 AS DECIMAL))"
	mysql64Bits      = " BETWEEN -9223372036854775808 AND 18446744073709551615"
	// Bytes are text if they are UTF-8.
	mysqlString = "(CHARSET({0}) <> 'binary' OR NOT (" + mysqlNumberOrTime + ") AND CAST(CONVERT({0} USING utf8mb4) AS BINARY) = {0})"
	// JSON_ARRAY quotes text, and takes JSON as it is.
	mysqlNotJSON = "(JSON_VALID({0}) = 0 OR JSON_ARRAY({0}) = JSON_ARRAY(CONCAT({0})))"
)

// tests tell whether a value is of a kind.
var tests = map[Dialect]map[kind]string{
	SQLite: {
		text:      "typeof({0}) = 'text'",
		number:    "typeof({0}) IN ('integer', 'real')",
		boolean:   "typeof({0}) = 'integer' AND +{0} IN (0, 1)",
		instant:   "typeof({0}) = 'text' AND date(substr({0}, 1, 10), '+0 days') = substr({0}, 1, 10)", // not "now", or 30 February
		integerID: "typeof({0}) = 'integer'",
		uuid:      "typeof({0}) = 'text' AND {0} GLOB '" + strings.ReplaceAll(uuidShape, "x", "[0-9a-f]") + "'",
	},
	Postgres: {
		text:      "{0} IS NOT NULL",
		number:    "CAST({0} AS float8) <> 'NaN'", // which would be the greatest number
		boolean:   "{0} IS NOT NULL",
		instant:   "{0} >= '0001-01-01 00:00+00' AND {0} < '10000-01-01 00:00+00'", // not infinity
		integerID: "{0} IS NOT NULL",
		uuid:      "{0} IS NOT NULL",
	},
	MySQL: {
		text:      "{0} IS NOT NULL AND " + mysqlString + " AND " + mysqlNotJSON,
		number:    mysqlNumber,
		boolean:   "HEX({0}) IN ('0', '1') AND {0} + 0 IN (0, 1)",
		instant:   mysqlNumberOrTime + " AND CONCAT({0}) LIKE '____-__-__%' AND MONTH({0}) > 0 AND DAYOFMONTH({0}) > 0",
		integerID: mysqlNumber + " AND CONCAT(" + mysqlPlainNumber + ") NOT REGEXP '[.e]' AND {0}" + mysql64Bits,
		uuid: "CHAR_LENGTH({0}) = 36 AND CONVERT({0} USING utf8mb4) COLLATE utf8mb4_bin REGEXP '" +
			strings.ReplaceAll(uuidShape, "x", "[0-9a-f]") + "'",
	},
}

// emptyID is true for a resource's ID that is empty, and so is missing.
func (t *translator) emptyID(s side) expr {
	if s.field != idField || s.column.kind == integerID {
		return no
	}
	return format("length({0}) = 0", t.bytes(scalar{sql: s.column.expr()}))
}

func (t *translator) isNull(e expr) expr {
	return format(t.pick("{0} IS NULL", "{0} IS NULL", "{0} <=> NULL"), e) // in MySQL a zero date IS NULL
}

// exists translates exists and not_exists. JSON's null is missing too.
func (t *translator) exists(s side, negated bool) expr {
	if s.column.related != nil { // with no rows it is empty, and not missing
		if negated {
			return no
		}
		return yes
	}
	t.check(s, false)
	column := s.column.expr()
	null, blank := t.isNull(column), t.emptyID(s)
	switch {
	case s.isList() && t.dialect != Postgres:
		blank = format("coalesce({0}, '') = 'null'", t.jsonType(column))
	case t.dialect == MySQL && !negated: // negated, it would cost every other column its index
		blank = or(blank, format("CONCAT(JSON_ARRAY({0})) = '[null]'", column))
	}
	if negated {
		return or(null, blank)
	}
	return and(format("{0} IS NOT NULL", column), not(blank))
}

// check is a column whose type PostgreSQL must test.
type check struct {
	Column
	id       bool
	compared bool // and not only tested with exists
}

func (t *translator) check(s side, compared bool) {
	c := check{s.column, s.field == idField, compared}
	if t.dialect == Postgres && !t.checked[c] {
		t.checked[c], t.checks = true, append(t.checks, c)
	}
}

var postgresTypes = map[kind]struct{ name, types string }{
	text:      {"Text", ""},
	number:    {"Number", "'smallint', 'integer', 'bigint', 'numeric', 'real', 'double precision'"},
	boolean:   {"Bool", "'boolean'"},
	instant:   {"Time", "'date', 'timestamp without time zone', 'timestamp with time zone'"},
	integerID: {"IntegerID", "'smallint', 'integer', 'bigint'"},
	uuid:      {"UUID", "'uuid'"},
}

// postgresText finds the type {0} among strings, enums, addresses and the like, or in the categories {1}. It renames
// the catalog's columns, which would hide the table's.
const postgresText = "(SELECT usher_ok FROM (SELECT oid, typcategory IN ('S', 'E', 'I'{1}) OR typname IN ('uuid', 'char', 'macaddr', 'ltree') " +
	"FROM pg_catalog.pg_type) usher_type (usher_oid, usher_ok) WHERE usher_oid = {0})"

// typeChecks returns for each check what is true or else fails, with a message that names the type.
func (t *translator) typeChecks() (tests []expr) {
	for _, c := range t.checks {
		if !c.compared && t.checked[check{c.Column, c.id, true}] {
			continue
		}
		column, want := c.expr(), postgresTypes[c.kind]
		if r := c.related; r != nil {
			column = format("(SELECT {0} FROM {1} WHERE ({2}))", column, raw(r.tables), raw(r.condition))
		} else if c.lists > 0 && c.compared {
			column = format("({0})[1]", column)
		}
		// The CASE gives a domain's base type. It also folds to a constant, so the test runs once and not for each row.
		actual := format("pg_typeof(CASE WHEN false THEN {0} END)", column)
		ok := format("CAST({0} AS text) IN ("+want.types+")", actual)
		switch {
		case !c.compared:
			ok = format("CAST({0} AS text) NOT IN ('json', 'jsonb')", actual)
		case c.kind == text && c.id:
			ok = format(postgresText, actual, raw(", 'N'")) // an ID is text, whatever holds it
		case c.kind == text:
			ok = format(postgresText, actual, raw(""))
		}
		tests = append(tests, format("CAST(CASE WHEN {0} THEN 'true' ELSE concat('sqlfilter: a column that is declared "+want.name+
			" has the type ', {1}) END AS boolean)", ok, actual))
	}
	return tests
}
