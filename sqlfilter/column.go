package sqlfilter

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/usher-authz/usher/internal/eval"
)

// Columns maps fields, such as "resource.id" and "resource.attributes.owner", to where the table has them.
type Columns map[string]Column

// Column is a column's kind, and its name or an expression. That goes into the SQL as it is, so quote it if it
// needs quotes, and never take it from a request.
type Column struct {
	kind  kind
	sql   string
	lists int // how many times List was applied
}

type kind uint8

const (
	none kind = iota // of a value that no column can equal
	text
	number
	boolean
	instant
	integerID
	uuid
)

// inRules returns the kind that a rule sees.
func (k kind) inRules() kind {
	if k == integerID || k == uuid {
		return text
	}
	return k
}

// Text is a column of text, such as a varchar or an enum. Cast any other type, as in Text("amount::text").
func Text(column string) Column { return Column{kind: text, sql: column} }

// Number is an integer, decimal or floating-point column.
func Number(column string) Column { return Column{kind: number, sql: column} }

// Bool is a boolean column: in SQLite and MySQL, 0 or 1.
func Bool(column string) Column { return Column{kind: boolean, sql: column} }

// Time is a timestamp or date column, for before, after and exists. In SQLite it holds text: RFC 3339, or as
// SQLite's date functions or Go's drivers write it.
func Time(column string) Column { return Column{kind: instant, sql: column} }

// IntegerID is an integer column that rules see as text, in decimal: "42" equals 42, and "042" and "abc" equal no
// row. The column's index is used.
func IntegerID(column string) Column { return Column{kind: integerID, sql: column} }

// UUID is a column that rules see as text, in lower case with hyphens. It is a uuid in PostgreSQL, and just those
// 36 characters in the others, where any other stored form is unknown. The column's index is used.
func UUID(column string) Column { return Column{kind: uuid, sql: column} }

// List is a column that holds a list of what item is, as in List(Text("tags")): an array in PostgreSQL, and a JSON
// array in the others.
func List(item Column) Column {
	item.lists++
	return item
}

const idField = "resource.id"

// problem says what is wrong with having c for the field, if anything.
func (c Column) problem(field string) string {
	switch {
	case field != idField && !strings.HasPrefix(field, "resource.attributes.") && !strings.HasPrefix(field, `resource.attributes["`):
		return fmt.Sprintf("field %q: use resource.id or resource.attributes.KEY", field)
	case strings.TrimSpace(c.sql) == "" || strings.Contains(c.sql, "\x00"):
		return "column for " + field + ": it needs a name"
	case c.lists > 1:
		return "column for " + field + ": no operator reads a list of lists"
	case field == idField && (c.kind.inRules() != text || c.lists > 0):
		return "column for resource.id: an ID is a string, so use Text, IntegerID or UUID"
	}
	return ""
}

// column finds a field's column, however the two spell its path: a.b and a["b"] are one field.
func (t *translator) column(field string) (Column, bool) {
	if column, mapped := t.columns[field]; mapped || field == "" {
		return column, mapped
	}
	if t.byPath == nil {
		t.byPath = make(Columns, len(t.columns))
		for _, name := range slices.Sorted(maps.Keys(t.columns)) {
			t.byPath[canonical(name)] = t.columns[name]
		}
	}
	column, mapped := t.byPath[canonical(field)]
	return column, mapped
}

func canonical(name string) string {
	if field, err := eval.ParseField(name); err == nil {
		return field.Canonical()
	}
	return name
}

var plainName = regexp.MustCompile(`^[\w."` + "`" + `]+$`)

func (c Column) expr() expr {
	if plainName.MatchString(c.sql) {
		return raw(c.sql)
	}
	return raw("(" + c.sql + ")")
}
