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
	kind    kind
	sql     string
	lists   int       // how many times List or Related was applied
	related *relation // the rows that sql is read from, if they are another table's
	scopes  *[]source // set by Scopes alone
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

// Related is the list of what item is in the rows of another table, and is empty if there are none. from is what would
// follow FROM in a subquery for those rows, up to the end of its WHERE:
//
//	Related("doc_tags t WHERE t.doc_id = docs.id", Text("t.tag"))
//
// Like a column, it goes into the SQL as it is. Name each column with its table.
func Related(from string, item Column) Column {
	item.related = relationOf(from)
	return List(item)
}

// Scopes is the column for resource.scopes. Each of a row's scopes is a key of the map, and then the value of that key's
// column: with "doc:" for IntegerID("docs.id"), the row 42 is in "doc:42". NULL gives no scope, and a [List] or [Related]
// gives one for each item. The values are [Text], [IntegerID] or [UUID].
//
// The map must give the same scopes that the service passes to Check. One that is left out could carry a deny.
func Scopes(byKey map[string]Column) Column {
	sources := make([]source, 0, len(byKey))
	for _, key := range slices.Sorted(maps.Keys(byKey)) {
		sources = append(sources, source{key, byKey[key]})
	}
	return Column{scopes: &sources}
}

const idField, scopesField = "resource.id", "resource.scopes"

// problem says what is wrong with having c for the field, if anything.
func (c Column) problem(field string) string {
	switch {
	case field == scopesField:
		return c.problemAsScopes()
	case field != idField && !strings.HasPrefix(field, "resource.attributes.") && !strings.HasPrefix(field, `resource.attributes["`):
		return fmt.Sprintf("field %q: use resource.id, resource.scopes or resource.attributes.KEY", field)
	case c.fault() != "":
		return "column for " + field + ": " + c.fault()
	case field == idField && (c.kind.inRules() != text || c.lists > 0):
		return "column for resource.id: an ID is a string, so use Text, IntegerID or UUID"
	}
	return ""
}

func (c Column) problemAsScopes() string {
	if c.scopes == nil || len(*c.scopes) == 0 || c.lists > 0 {
		return "column for resource.scopes: use Scopes, with at least one key"
	}
	for _, s := range *c.scopes {
		fault := s.column.fault()
		if fault == "" && s.column.kind.inRules() != text {
			fault = "a scope is a string, so use Text, IntegerID or UUID"
		}
		if fault != "" {
			return fmt.Sprintf("column for the key %q of resource.scopes: %s", s.key, fault)
		}
	}
	return ""
}

// fault says why no values can be read from c, if that is so.
func (c Column) fault() string {
	switch {
	case c.scopes != nil:
		return "Scopes is only for resource.scopes itself"
	case strings.TrimSpace(c.sql) == "" || strings.Contains(c.sql, "\x00"):
		return "it needs a name"
	case c.lists > 1:
		return "no operator reads a list of lists"
	case c.related != nil && !c.related.valid():
		return `Related needs a table and a WHERE, such as "tags t WHERE t.doc_id = docs.id"`
	case c.related != nil && !c.related.namesAnotherTable():
		return "the WHERE of Related must name the listed row's column with its table, such as docs.id: a bare name could be the related table's"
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
