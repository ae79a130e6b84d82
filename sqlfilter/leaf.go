package sqlfilter

import (
	"math"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/printable"
	"github.com/usher-authz/usher/internal/value"
)

// test is a leaf that has an exact translation.
type test struct {
	operator  usher.Operator
	negated   bool
	a, b      side
	separator string // for within
}

// side is a column or a value.
type side struct {
	field  string // if it is a column
	column Column
	value  any
}

func (s side) isList() bool { return s.column.lists > 0 }

// values returns the items of a value. A scalar counts as a list of one.
func (s side) values() []any {
	if items, isList := s.value.([]any); isList {
		return items
	}
	return []any{s.value}
}

// isLookup reports whether the test looks for the column a, or one of its items, among the values of b.
func (c test) isLookup() bool {
	return c.b.field == "" && (c.operator == usher.OpIn || c.operator == usher.OpContains || c.operator == usher.OpWithin)
}

// refusal says why a leaf has no exact translation.
type refusal struct{ field, why string }

// resolve finds a leaf's columns, and writes each test of a scalar column against values as "column in values".
func (t *translator) resolve(leaf *usher.Clause) (test, *refusal) {
	var sides [2]side
	for i, o := range [...]usher.Operand{leaf.Left, leaf.Right} {
		column, mapped := t.column(o.Field)
		if o.Field != "" && !mapped {
			return test{}, &refusal{o.Field, "has no column: add it to Columns, if the table has one"}
		}
		sides[i] = side{o.Field, column, o.Value}
	}
	c := test{leaf.Operator, leaf.Negated, sides[0], sides[1], leaf.Separator}
	if refused := c.refusal(); refused != nil {
		return test{}, refused
	}
	switch {
	case c.operator == usher.OpEq && c.b.field == "" && !c.a.isList():
		c.operator = usher.OpIn
	case c.operator == usher.OpContains && !c.b.isList() && c.b.field != "":
		c.operator, c.a, c.b = usher.OpIn, c.b, c.a
	case c.operator == usher.OpIn && c.a.field == "":
		c.operator, c.a, c.b = usher.OpContains, c.b, c.a // with several values, any one of them
	}
	return c, nil
}

func (c test) refusal() *refusal {
	refuse := func(why string) *refusal {
		if c.a.field != "" {
			return &refusal{c.a.field, why}
		}
		return &refusal{c.b.field, why}
	}
	if slices.ContainsFunc(c.a.values(), unbindable) || slices.ContainsFunc(c.b.values(), unbindable) {
		return refuse("is compared with an infinite number, or with text that has a NUL or is not UTF-8")
	}
	var lists []side
	switch c.operator {
	case usher.OpWithin:
		if unbindable(c.separator) || slices.ContainsFunc(*c.a.column.scopes, func(s source) bool { return unbindable(s.key) }) {
			return refuse("has a key or a separator that has a NUL or is not UTF-8")
		}
		return nil
	case usher.OpExists, usher.OpGt, usher.OpGte, usher.OpLt, usher.OpLte:
		return nil
	case usher.OpMatches, usher.OpInCIDR:
		return refuse("is tested with " + string(c.operator) + ", which a database would not do the same way")
	case usher.OpBefore, usher.OpAfter:
		if c.a.column.kind == text || c.b.column.kind == text {
			return refuse("is compared as a time, which needs Time columns")
		}
		written, _ := c.b.value.(string)
		if at, ok := value.ParseTime(written); ok && (at.Year() < 1 || at.Add(time.Microsecond).Year() > 9999) {
			return refuse("is compared with a time outside the years 1 to 9999")
		}
		return nil
	case usher.OpIn:
		lists = []side{c.b}
	case usher.OpContains:
		lists = []side{c.a}
	case usher.OpSubsetOf, usher.OpSupersetOf:
		lists = []side{c.a, c.b}
	}
	for _, s := range lists {
		if s.field != "" && !s.isList() {
			return &refusal{s.field, "would have to be a list, which only a List column is"}
		}
	}
	if c.a.field != "" && c.b.field != "" && (c.a.column.mayHide(c.b.column) || c.b.column.mayHide(c.a.column)) {
		return refuse("is compared with " + printable.Name(c.b.field) + ", and the table of a Related column could hide the other's names")
	}
	if c.a.column.kind == instant && c.b.mayBeText() || c.b.column.kind == instant && c.a.mayBeText() {
		return refuse("is compared as text, and the text of a Time column depends on its zone")
	}
	return nil
}

func (s side) mayBeText() bool {
	return s.isList() || s.column.kind.inRules() == text || s.column.kind == instant ||
		slices.ContainsFunc(s.values(), func(v any) bool { return kindOf(v) == text })
}

// unbindable reports whether some database cannot take v as a parameter, unchanged.
func unbindable(v any) bool {
	switch v := v.(type) {
	case string:
		return !utf8.ValidString(v) || strings.Contains(v, "\x00")
	case float64:
		return math.IsInf(v, 0)
	}
	return false
}

// leaf returns SQL that is true just when the test holds. Where it is unknown, that may be false or NULL.
func (t *translator) leaf(c test) expr {
	switch c.operator {
	case usher.OpWithin:
		return t.within(c)
	case usher.OpExists:
		return t.exists(c.a, c.negated)
	case usher.OpIn:
		if c.isLookup() && !c.a.isList() {
			return t.member(t.scalar(c.a), c.b.values(), c.negated)
		}
		return t.overlap(t.itemsOrScalar(c.a), c.b, c.negated)
	case usher.OpContains:
		if c.isLookup() {
			return t.overlap(t.items(c.a, "usher_a"), c.b, c.negated)
		}
	case usher.OpSubsetOf:
		return t.subset(c.a, c.b, c.negated)
	case usher.OpSupersetOf:
		return t.subset(c.b, c.a, c.negated)
	}
	if c.a.isList() || c.b.isList() {
		return no // in the place of a scalar
	}
	return t.compare(c.operator, c.negated, t.scalar(c.a), t.scalar(c.b))
}

var (
	relations = map[usher.Operator]string{
		usher.OpEq: "=", usher.OpStartsWith: "=", usher.OpEndsWith: "=",
		usher.OpGt: ">", usher.OpGte: ">=", usher.OpLt: "<", usher.OpLte: "<=", usher.OpBefore: "<", usher.OpAfter: ">",
	}
	opposites = map[string]string{"=": "<>", ">": "<=", ">=": "<", "<": ">=", "<=": ">"}
)

// compare translates the operators on two scalars, but for eq with a value.
func (t *translator) compare(operator usher.Operator, negated bool, a, b scalar) expr {
	r := relations[operator]
	if negated {
		r = opposites[r]
	}
	var test expr
	switch kind, affix := a.kind.inRules(), operator == usher.OpStartsWith || operator == usher.OpEndsWith; {
	case operator == usher.OpBefore || operator == usher.OpAfter:
		return t.times(operator, r, a, b)
	case kind != b.kind.inRules(), affix && kind != text, !affix && operator != usher.OpEq && kind != number:
		return no
	case affix:
		test = format("{0} "+r+" {1}", t.affix(operator, t.bytes(a), t.bytes(b)), t.bytes(b))
	case kind == text:
		test = format("{0} "+r+" {1}", t.exact(a), t.exact(b))
	case b.value != nil:
		test = t.notAsYear(a, []any{b.value}, func(a scalar) expr { return t.compareNumber(a, r, b) })
	default:
		test = format("{0} "+r+" {1}", a.sql, b.sql)
	}
	return and(test, a.known, b.known)
}
