// Package sqlfilter turns a [usher.Filter] into a WHERE clause that selects exactly the rows that Check allows.
//
// NULL is a missing attribute. A value of another kind than its column is unknown, never coerced. Text compares
// byte for byte, whatever the column's collation. Values are only ever bound parameters.
package sqlfilter

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/usher-authz/usher"
)

// Dialect is a kind of database.
type Dialect string

// The dialects.
const (
	SQLite   Dialect = "sqlite"
	Postgres Dialect = "postgres"
	MySQL    Dialect = "mysql" // and MariaDB
)

// Columns maps fields, such as "resource.id" and "resource.attributes.owner", to where the table has them.
type Columns map[string]Column

// Column is a column's kind, and its name or an expression. That goes into the SQL as it is, so quote it if it
// needs quotes, and never take it from a request.
type Column struct {
	kind kind
	sql  string
}

type kind uint8

const (
	none kind = iota // of a value that no column can equal
	text
	number
	boolean
	instant
)

// Text is a text or varchar column. Cast any other type, as in Text("id::text").
func Text(column string) Column { return Column{text, column} }

// Number is an integer, decimal or double-precision column.
func Number(column string) Column { return Column{number, column} }

// Bool is a boolean column: in SQLite and MySQL, 0 or 1.
func Bool(column string) Column { return Column{boolean, column} }

// Time is a timestamp or date column, for before, after and exists. In SQLite it holds text: RFC 3339, or as
// SQLite's date functions or Go's drivers write it.
func Time(column string) Column { return Column{instant, column} }

// Option changes how the clause is written.
type Option func(*translator)

// WithFirstPlaceholder numbers PostgreSQL's placeholders from $n, for a query that has n-1 of its own. The other
// dialects write ?, so there only the order of the arguments counts.
func WithFirstPlaceholder(n int) Option { return func(t *translator) { t.first = n } }

type translator struct {
	dialect Dialect
	columns Columns
	first   int
}

// Where returns the filter as a parenthesized expression, and its arguments. The expression is true for the rows
// that are allowed, and false or NULL for the others.
//
// What cannot be translated exactly is an error that names the field and the rule and matches
// [errors.ErrUnsupported]; test each row with [usher.Filter.Match] then. With an error the expression selects
// nothing.
func Where(filter usher.Filter, dialect Dialect, columns Columns, options ...Option) (where string, args []any, err error) {
	t := translator{dialect, columns, 1}
	for _, option := range options {
		if option != nil {
			option(&t)
		}
	}
	result := no
	if err = t.validate(); err == nil && filter.Always() {
		result = yes
	} else if err == nil && !filter.Never() {
		result, err = t.clause(filter.Clause())
	}
	if err != nil {
		result = no
	}

	var sql strings.Builder
	for i, piece := range strings.Split(result.sql, placeholder) {
		if i > 0 && dialect == Postgres {
			sql.WriteString("$" + strconv.Itoa(t.first+i-1))
		} else if i > 0 {
			sql.WriteByte('?')
		}
		sql.WriteString(piece)
	}
	if result.enclosed {
		return sql.String(), result.args, err
	}
	return "(" + sql.String() + ")", result.args, err
}

func (t *translator) validate() error {
	invalid := func(format string, args ...any) error {
		return fmt.Errorf("sqlfilter: %w %s", usher.ErrInvalid, fmt.Sprintf(format, args...))
	}
	if t.dialect != SQLite && t.dialect != Postgres && t.dialect != MySQL {
		return invalid("dialect %q: use SQLite, Postgres or MySQL", t.dialect)
	}
	if t.first < 1 {
		return invalid("first placeholder %d: they count from 1", t.first)
	}
	for field, column := range t.columns {
		switch {
		case field != idField && !strings.HasPrefix(field, "resource.attributes."):
			return invalid("field %q: use resource.id or resource.attributes.KEY", field)
		case strings.TrimSpace(column.sql) == "" || strings.Contains(column.sql, placeholder):
			return invalid("column for %s: it needs a name", field)
		case field == idField && column.kind != text:
			return invalid("column for resource.id: an ID is a string, so use Text, with a cast if need be")
		}
	}
	return nil
}

func (t *translator) clause(c *usher.Clause) (expr, error) {
	members, join := c.All, and
	if members == nil {
		members, join = c.Any, or
	}
	if members == nil {
		result, refusal := t.leaf(c)
		if refusal != nil {
			return no, fmt.Errorf("sqlfilter: policy %q, rule %q: %s %s; test each row with Filter.Match instead: %w",
				c.Policy, c.Rule, refusal.field, refusal.why, errors.ErrUnsupported)
		}
		return result, nil
	}
	parts := make([]expr, len(members))
	for i, member := range members {
		var err error
		if parts[i], err = t.clause(member); err != nil {
			return no, err
		}
	}
	return join(parts...), nil
}
