package sqlfilter

import (
	"slices"
	"strings"
)

// expr is a piece of SQL with its arguments.
type expr struct {
	sql      string
	args     []any
	enclosed bool // in one pair of parentheses
}

// placeholder stands for an argument until the whole is numbered. No column's name can hold it.
const placeholder = "\x00"

var yes, no = expr{sql: "1 = 1"}, expr{sql: "1 = 0"}

func bind(v any) expr { return expr{sql: placeholder, args: []any{v}} }

// format puts parts in the places of {0}, {1} and so on, each as often as it is named.
func format(template string, parts ...expr) (result expr) {
	var sql strings.Builder
	for {
		before, after, found := strings.Cut(template, "{")
		sql.WriteString(before)
		if !found {
			result.sql = sql.String()
			return result
		}
		part := parts[after[0]-'0']
		sql.WriteString(part.sql)
		result.args, template = append(result.args, part.args...), after[2:]
	}
}

func list(separator string, parts []expr) (result expr) {
	texts := make([]string, len(parts))
	for i, part := range parts {
		texts[i], result.args = part.sql, append(result.args, part.args...)
	}
	result.sql, result.enclosed = "("+strings.Join(texts, separator)+")", true
	return result
}

func and(parts ...expr) expr { return join(" AND ", yes, no, parts) }
func or(parts ...expr) expr  { return join(" OR ", no, yes, parts) }

func join(word string, neutral, decisive expr, parts []expr) expr {
	parts = slices.DeleteFunc(parts, func(e expr) bool { return e.sql == neutral.sql })
	switch {
	case len(parts) == 0:
		return neutral
	case slices.ContainsFunc(parts, func(e expr) bool { return e.sql == decisive.sql }):
		return decisive
	case len(parts) == 1:
		return parts[0]
	case len(parts) > 32: // SQLite takes a chain for as many levels, and allows 1000
		half := len(parts) / 2
		parts = []expr{join(word, neutral, decisive, parts[:half]), join(word, neutral, decisive, parts[half:])}
	}
	return list(word, parts)
}
