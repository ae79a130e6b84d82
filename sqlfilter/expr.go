package sqlfilter

import (
	"slices"
	"strconv"
	"strings"
)

// expr is a piece of SQL with its arguments. It is a tree that is written out once, so that nesting copies nothing.
type expr struct {
	form   form
	sql    string
	parts  []expr
	value  any
	params int // how many arguments it has
}

type form uint8

const (
	verbatim form = iota // sql as it is
	bound                // a parameter for value
	filled               // sql with parts in the places of {0}, {1} and so on
	enclosed             // parts with sql between them, in parentheses
)

var yes, no = raw("1 = 1"), raw("1 = 0")

func raw(sql string) expr { return expr{sql: sql} }

func bind(v any) expr { return expr{form: bound, value: v, params: 1} }

// format puts parts in the places of {0}, {1} and so on, each as often as it is named.
func format(template string, parts ...expr) expr {
	result := expr{form: filled, sql: template, parts: parts}
	for _, rest, found := strings.Cut(template, "{"); found; _, rest, found = strings.Cut(rest, "{") {
		result.params += parts[rest[0]-'0'].params
	}
	return result
}

func list(separator string, parts []expr) expr {
	result := expr{form: enclosed, sql: separator, parts: parts}
	for _, part := range parts {
		result.params += part.params
	}
	return result
}

func (e expr) is(constant expr) bool { return e.form == verbatim && e.sql == constant.sql }

func (e expr) inParentheses() expr {
	if e.form == enclosed {
		return e
	}
	return list("", []expr{e})
}

func not(e expr) expr {
	switch {
	case e.is(yes):
		return no
	case e.is(no):
		return yes
	}
	return format("NOT {0}", e.inParentheses())
}

// isTrue is false where e is NULL.
func isTrue(e expr) expr {
	if e.is(yes) || e.is(no) {
		return e
	}
	return format("{0} IS TRUE", e.inParentheses())
}

func and(parts ...expr) expr { return join(" AND ", yes, no, parts) }
func or(parts ...expr) expr  { return join(" OR ", no, yes, parts) }

func join(word string, neutral, decisive expr, parts []expr) expr {
	parts = slices.DeleteFunc(parts, func(e expr) bool { return e.is(neutral) })
	switch {
	case len(parts) == 0:
		return neutral
	case slices.ContainsFunc(parts, func(e expr) bool { return e.is(decisive) }):
		return decisive
	case len(parts) == 1:
		return parts[0]
	case len(parts) > 32: // SQLite takes a chain for as many levels, and allows 1000
		half := len(parts) / 2
		parts = []expr{join(word, neutral, decisive, parts[:half]), join(word, neutral, decisive, parts[half:])}
	}
	return list(word, parts)
}

// writer collects the text and the arguments of an expr.
type writer struct {
	strings.Builder
	args  []any
	first int // the number of the first placeholder, or 0 to write ?
}

func (w *writer) write(e *expr) {
	switch e.form {
	case verbatim:
		w.WriteString(e.sql)
	case bound:
		if w.first == 0 {
			w.WriteByte('?')
		} else {
			w.WriteString("$" + strconv.Itoa(w.first+len(w.args)))
		}
		w.args = append(w.args, e.value)
	case filled:
		before, rest, found := strings.Cut(e.sql, "{")
		for ; found; before, rest, found = strings.Cut(rest[2:], "{") {
			w.WriteString(before)
			w.write(&e.parts[rest[0]-'0'])
		}
		w.WriteString(before)
	case enclosed:
		w.WriteByte('(')
		for i := range e.parts {
			if i > 0 {
				w.WriteString(e.sql)
			}
			w.write(&e.parts[i])
		}
		w.WriteByte(')')
	}
}
