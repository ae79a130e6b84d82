package sqlfilter

import (
	"math"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/usher-authz/usher"
)

const idField = "resource.id"

// side is a column or a value.
type side struct {
	kind  kind
	field string // if it is a column
	sql   expr
	value any
}

// refusal says why a leaf has no exact translation.
type refusal struct{ field, why string }

func valueSide(v any) side {
	s := side{sql: bind(v), value: v}
	switch v.(type) {
	case string:
		s.kind = text
	case int64, uint64, float64:
		s.kind = number
	case bool:
		s.kind = boolean
	}
	return s
}

var plainName = regexp.MustCompile(`^[\w."` + "`" + `]+$`)

func (t *translator) side(o usher.Operand) (side, *refusal) {
	if o.Field == "" {
		return valueSide(o.Value), nil
	}
	column, mapped := t.columns[o.Field]
	if !mapped {
		return side{}, &refusal{o.Field, "has no column"}
	}
	if !plainName.MatchString(column.sql) {
		column.sql = "(" + column.sql + ")"
	}
	return side{kind: column.kind, field: o.Field, sql: expr{sql: column.sql}}, nil
}

// bindable reports whether every database can take v as a parameter, unchanged.
func bindable(v any) bool {
	switch v := v.(type) {
	case string:
		return utf8.ValidString(v) && !strings.Contains(v, "\x00")
	case float64:
		return !math.IsInf(v, 0)
	case []any:
		for _, item := range v {
			if !bindable(item) {
				return false
			}
		}
	}
	return true
}

// leaf returns SQL that is true just when the leaf holds. Where the leaf is unknown it may be false or NULL.
func (t *translator) leaf(c *usher.Clause) (expr, *refusal) {
	a, refused := t.side(c.Left)
	if refused != nil {
		return no, refused
	}
	b, refused := t.side(c.Right)
	if refused != nil {
		return no, refused
	}
	refuse := func(why string) (expr, *refusal) {
		if a.field != "" {
			return no, &refusal{a.field, why}
		}
		return no, &refusal{b.field, why}
	}
	if !bindable(a.value) || !bindable(b.value) {
		return refuse("is compared with an infinite number, or with text that has a NUL or is not UTF-8")
	}

	switch c.Operator {
	case usher.OpExists:
		if c.Negated {
			return or(format("{0} IS NULL", a.sql), t.emptyID(a, "=")), nil
		}
		return t.present(a), nil
	case usher.OpMatches, usher.OpInCIDR:
		return refuse("is tested with " + string(c.Operator) + ", which a database would not do the same way")
	case usher.OpContains:
		a, b = b, a
		fallthrough
	case usher.OpIn:
		if b.field != "" {
			return no, &refusal{b.field, "would have to be a list, which a column is not"}
		}
	case usher.OpSubsetOf, usher.OpSupersetOf:
		return refuse("would have to be a list, which a column is not")
	case usher.OpBefore, usher.OpAfter:
		if a.kind == text || b.kind == text && b.field != "" {
			return refuse("is compared as a time, which needs Time columns")
		}
		return t.times(c, a, b, refuse)
	}

	items, isList := b.value.([]any)
	if !isList {
		items = []any{b.value}
	}
	if comparesTimeAsText(a, b, items) && (c.Operator == usher.OpEq || isList || strings.HasSuffix(string(c.Operator), "_with")) {
		return refuse("is compared as text, and the text of a Time column depends on its zone")
	}
	if isList || c.Operator == usher.OpEq && b.field == "" {
		return t.member(a, items, c.Negated), nil
	}
	return t.compare(c, a, b), nil
}

func comparesTimeAsText(a, b side, items []any) bool {
	textual := func(s side) bool { return s.kind == text || s.kind == instant }
	if a.kind == instant {
		for _, item := range items {
			if textual(valueSide(item)) {
				return true
			}
		}
	}
	return textual(a) && textual(b) && (a.kind == instant || b.kind == instant)
}

// member translates "column equals one of the items". Its negation holds only if every item is known to differ.
func (t *translator) member(column side, items []any, negated bool) expr {
	var plain, tests []expr
	for _, item := range items {
		switch other := valueSide(item); {
		case other.kind != column.kind && negated:
			return no
		case other.kind != column.kind:
		case other.kind == number:
			tests = append(tests, t.compareNumber(column, relation("=", negated), other))
		default:
			plain = append(plain, other.sql)
		}
	}
	if len(items) == 0 && negated {
		return and(t.present(column), t.notNaN(column))
	}
	if plain != nil {
		tests = append(tests, t.among(column, plain, negated))
	}
	if negated {
		return and(t.ofItsKind(column), t.notNaN(column), and(tests...))
	}
	return and(or(tests...), t.ofItsKind(column))
}

func (t *translator) among(column side, values []expr, negated bool) expr {
	test := func(column expr, values []expr) expr {
		switch {
		case len(values) == 1:
			return format("{0} "+relation("=", negated)+" {1}", column, values[0])
		case negated:
			return format("{0} NOT IN {1}", column, list(", ", values))
		}
		return format("{0} IN {1}", column, list(", ", values))
	}
	if column.kind != text {
		return test(column.sql, values)
	}
	exact := make([]expr, len(values))
	for i, value := range values {
		exact[i] = t.exactValue(value)
	}
	if negated {
		return test(t.exact(column.sql), exact)
	}
	// The first test can use the column's index. The second drops what only its collation takes for equal. PostgreSQL
	// would multiply their odds, expect one row, and sort all of an owner's rows for a first page; it takes "<> 0"
	// to be nearly always true.
	return and(test(column.sql, values), format(t.pick("{0}", "CAST({0} AS int) <> 0", "{0}"), test(t.exact(column.sql), exact)))
}

var (
	relations = map[usher.Operator]string{
		usher.OpEq: "=", usher.OpStartsWith: "=", usher.OpEndsWith: "=",
		usher.OpGt: ">", usher.OpGte: ">=", usher.OpLt: "<", usher.OpLte: "<=", usher.OpBefore: "<", usher.OpAfter: ">",
	}
	opposites = map[string]string{"=": "<>", ">": "<=", ">=": "<", "<": ">=", "<=": ">"}
)

func relation(r string, negated bool) string {
	if negated {
		return opposites[r]
	}
	return r
}

// compare translates the operators on two scalars, but for eq with a value and those on times.
func (t *translator) compare(c *usher.Clause, a, b side) expr {
	r := relation(relations[c.Operator], c.Negated)
	var test expr
	switch affix := c.Operator == usher.OpStartsWith || c.Operator == usher.OpEndsWith; {
	case a.kind != b.kind, affix && a.kind != text, !affix && c.Operator != usher.OpEq && a.kind != number:
		return no
	case affix:
		test = format("{0} "+r+" {1}", t.affix(c.Operator, t.bytes(a.sql), t.bytes(b.sql)), t.bytes(b.sql))
	case a.kind == text:
		test = format("{0} "+r+" {1}", t.exact(a.sql), t.exact(b.sql))
	case b.field == "":
		test = t.compareNumber(a, r, b)
	default:
		test = format("{0} "+r+" {1}", a.sql, b.sql)
	}
	return and(test, t.ofItsKind(a), t.ofItsKind(b), t.notNaN(a), t.notNaN(b))
}
