package sqlfilter

import (
	"slices"

	"github.com/usher-authz/usher"
)

// items is a list in SQL, with a row for each item.
type items struct {
	valid expr // true where the column holds a list
	from  expr // the rows, ending in WHERE or AND; zero for a scalar, which is its own one item
	// readings are what an item may be: one for an array, and one for each kind in JSON. An item is known in at most one.
	readings []scalar
	exists   bool // EXISTS can be trusted with the rows
}

// some is true if the test is true for an item.
func (l items) some(test expr) expr {
	if l.from.sql == "" || test.is(no) {
		return test
	}
	if l.exists {
		return format("EXISTS (SELECT 1 FROM {0} {1})", l.from, test)
	}
	return format("(SELECT count(*) FROM {0} {1}) > 0", l.from, test) // MySQL loses the outer row in EXISTS on JSON_TABLE
}

// every is true if the test is true for each item.
func (l items) every(test expr) expr {
	if l.from.sql == "" {
		return test
	}
	return not(l.some(format("{0} IS NOT TRUE", test.inParentheses())))
}

// anyReading is true if the test is true for the reading that the item has.
func (l items) anyReading(test func(scalar) expr) expr {
	tests := make([]expr, len(l.readings))
	for i, s := range l.readings {
		tests[i] = test(s)
	}
	return or(tests...)
}

// jsonType gives the type of a column's JSON in lower case, or NULL if it is not JSON.
func (t *translator) jsonType(column expr) expr {
	return format("lower(json_type({0}))", validJSON(column))
}

func validJSON(column expr) expr { return format("CASE WHEN json_valid({0}) THEN {0} END", column) }

// items reads a list. Whatever the rows of a List bring into scope begins with usher_, so as to hide no column.
func (t *translator) items(s side, alias string) items {
	if s.column.related != nil {
		return t.relatedItems(s)
	}
	column, name, item := s.column.expr(), raw(alias), raw(alias+".usher_item")
	if t.dialect == Postgres {
		t.check(s, true)
		known := and(format(tests[Postgres][s.column.kind], item), format("array_ndims({0}) = 1", column)) // else the items are lists
		return items{
			valid: format("cardinality({0}) IS NOT NULL", column), from: format("unnest({0}) {1} (usher_item) WHERE", column, name),
			readings: []scalar{{kind: s.column.kind, sql: item, known: known}},
		}
	}
	// Both make a list of one from a scalar.
	from := "(SELECT value AS usher_item, type AS usher_type FROM (SELECT {0} AS usher_list), json_each(usher_list)) {1} WHERE"
	readings := sqliteReadings
	if t.dialect == MySQL {
		// Without RAND, MariaDB reuses the answer for a row whose text is equal by its collation.
		from = "JSON_TABLE(JSON_MERGE_PRESERVE('[]', {0}), '$[*]' COLUMNS (usher_item JSON PATH '$')) {1} WHERE RAND() < 2 AND"
		readings = mysqlReadings
	}
	l := items{valid: format("{0} = 'array'", t.jsonType(column)), from: format(from, validJSON(column), name)}
	for _, r := range readings {
		if r.kind == s.column.kind || r.kind == r.kind.inRules() && s.column.kind == s.column.kind.inRules() {
			known := format(r.known, item, raw(alias+".usher_type"))
			reading := scalar{kind: r.kind, sql: format(r.sql, item), known: known}
			if r.kind == uuid {
				reading.known = and(known, format(tests[t.dialect][uuid], reading.sql))
			}
			l.readings = append(l.readings, reading)
		}
	}
	return l
}

// jsonReading is how to read an item {0} of JSON, whose type in SQLite is {1}.
type jsonReading struct {
	kind       kind
	sql, known string
}

var sqliteReadings = []jsonReading{
	{text, "{0}", "{1} = 'text'"},
	{number, "{0}", "{1} IN ('integer', 'real') AND {1} = typeof({0})"}, // not an integer that was rounded to fit
	{boolean, "{0}", "{1} IN ('true', 'false')"},
	{integerID, "{0}", "{1} = 'integer' AND {1} = typeof({0})"},
	{uuid, "{0}", "{1} = 'text'"},
}

const (
	mysqlItemNumber  = "CASE WHEN JSON_TYPE({0}) IN ('INTEGER', 'UNSIGNED INTEGER', 'DOUBLE', 'DECIMAL') THEN JSON_UNQUOTE({0}) END"
	mysqlItemFloat   = "(" + mysqlItemNumber + " + 0e0)"
	mysqlItemInteger = "CAST(" + mysqlItemNumber + " AS DECIMAL(65, 0))"
	mysqlItemIsLarge = "abs(" + mysqlItemFloat + ") BETWEEN 9007199254740992 AND 18446744073709551616"
)

var mysqlReadings = []jsonReading{
	{text, "JSON_UNQUOTE({0})", "JSON_TYPE({0}) = 'STRING'"},
	{number, mysqlItemFloat, "NOT (" + mysqlItemIsLarge + ")"},
	{number, mysqlItemInteger, mysqlItemIsLarge}, // which a float would round
	{boolean, "(JSON_UNQUOTE({0}) = 'true')", "JSON_TYPE({0}) = 'BOOLEAN'"},
	{integerID, mysqlItemInteger, "JSON_TYPE({0}) LIKE '%INTEGER' AND " + mysqlItemInteger + mysql64Bits},
	{uuid, "JSON_UNQUOTE({0})", "JSON_TYPE({0}) = 'STRING'"},
}

// itemsOrScalar reads the left side of in, where a scalar counts as a list of one.
func (t *translator) itemsOrScalar(s side) items {
	if !s.isList() {
		only := t.scalar(s)
		return items{valid: only.known, readings: []scalar{only}}
	}
	l := t.items(s, "usher_a")
	if s.column.related != nil {
		return l
	}
	switch column := s.column.expr(); t.dialect {
	case SQLite:
		l.valid = format("{0} NOT IN ('null', 'object')", t.jsonType(column))
	case MySQL: // in a column of text, 1 may be just text
		l.valid = or(l.valid, format("{0} NOT IN ('null', 'object') AND NOT {1}", t.jsonType(column), format(mysqlNotJSON, column)))
	}
	return l
}

// among is true if the current item of a equals an item of b, or, negated, is known to differ from each.
func (t *translator) among(a items, b side, negated bool) (test, valid expr) {
	if b.field == "" {
		return a.anyReading(func(x scalar) expr { return t.member(x, b.values(), negated) }), yes
	}
	other := t.items(b, "usher_b")
	test = a.anyReading(func(x scalar) expr {
		return other.anyReading(func(y scalar) expr { return t.compare(usher.OpEq, negated, x, y) })
	})
	if negated {
		return other.every(test), other.valid
	}
	return other.some(test), other.valid
}

// overlap translates in and contains: some item of a equals some item of b.
func (t *translator) overlap(a items, b side, negated bool) expr {
	if negated && b.field == "" && len(b.values()) == 0 {
		return a.valid // there is no pair that could be unknown
	}
	test, valid := t.among(a, b, negated)
	if negated {
		return and(a.valid, valid, a.every(test))
	}
	return and(a.valid, valid, a.some(test))
}

// subset is true if each item of a is in b. Negated, some scalar of a is known to differ from all of b.
func (t *translator) subset(a, b side, negated bool) expr {
	if a.field == "" {
		return t.holdsAll(t.items(b, "usher_b"), distinct(a.values()), negated)
	}
	l := t.items(a, "usher_a")
	test, valid := t.among(l, b, negated)
	if negated {
		return and(l.valid, valid, l.some(and(test, l.anyReading(func(s scalar) expr { return s.known }))))
	}
	return and(l.valid, valid, l.every(test))
}

// holdsAll translates "the values are a subset of l" by counting those that are found, so that the SQL does not grow
// with them.
func (t *translator) holdsAll(l items, values []any, negated bool) expr {
	if !negated && slices.Contains(values, nil) {
		return no
	}
	var tests []expr
	for _, k := range []kind{text, number, boolean} {
		wanted := slices.DeleteFunc(slices.Clone(values), func(v any) bool { return kindOf(v) != k })
		if len(wanted) == 0 {
			continue
		}
		counts, known := []expr{raw("0")}, []expr(nil)
		for _, s := range l.readings {
			if s.kind.inRules() != k {
				continue
			}
			item := s.sql
			if k == text {
				item = t.exact(s)
			}
			counts = append(counts, format("(SELECT count(DISTINCT {0}) FROM {1} {2})", item, l.from, t.member(s, wanted, false)))
			known = append(known, s.known)
		}
		found := format("{0} = {1}", list(" + ", counts), t.param(asInteger, int64(len(wanted))))
		if negated {
			found = and(not(found), l.every(or(known...)))
		}
		tests = append(tests, found)
	}
	if negated {
		return and(l.valid, or(tests...))
	}
	return and(l.valid, and(tests...))
}
