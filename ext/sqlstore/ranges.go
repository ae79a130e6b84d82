package sqlstore

import (
	"strings"
	"unicode/utf8"

	"github.com/usher-authz/usher"
)

// Scopes are found between two bounds, and never by LIKE. So no character is special, letter case counts, and each
// database reads just one stretch of an index.

// condition is SQL with its arguments.
type condition struct {
	text string
	args []any
}

func (c *condition) add(operator, text string, args ...any) {
	if c.text != "" {
		c.text += " " + operator + " "
	}
	c.text, c.args = c.text+text, append(c.args, args...)
}

// pastPrefix returns the first text that follows all that begin with prefix, if there is one. It counts in characters,
// which UTF-8 sorts as it does their bytes, because PostgreSQL takes only valid text.
func pastPrefix(prefix string) (past string, bounded bool) {
	prefix = strings.TrimRight(prefix, string(utf8.MaxRune))
	if prefix == "" {
		return "", false
	}
	last, size := utf8.DecodeLastRuneInString(prefix)
	for last++; !utf8.ValidRune(last); { // over the surrogates
		last++
	}
	return prefix[:len(prefix)-size] + string(last), true
}

// inRanges holds for the assignments in any of the ranges.
func inRanges(ranges []usher.ScopeRange) (where condition) {
	for _, r := range ranges {
		switch past, bounded := pastPrefix(r.Scope); {
		case !storable(r.Scope):
		case !r.Prefix:
			where.add("OR", "scope = ?", r.Scope)
		case bounded:
			where.add("OR", "scope >= ? AND scope < ?", r.Scope, past)
		default:
			where.add("OR", "scope >= ?", r.Scope)
		}
	}
	if where.text == "" {
		where.text = "1 = 0"
	}
	return where
}

// holdingsFrom picks the assignments of a list from a place in the range on. The first may be at that place or, with a
// role, just before it.
func holdingsFrom(dialect Dialect, within usher.ScopeRange, role string, from usher.Holding) (where condition, order string) {
	columns, values, fixed := []string{"scope", "subject_id", "role_id"}, []any{from.Scope, from.Subject, from.Role}, 0
	if role != "" {
		columns, values, fixed = []string{"role_id", "scope", "subject_id"}, []any{role, from.Scope, from.Subject}, 1
	}
	if !within.Prefix {
		fixed++
	}
	where, order = seek(dialect, columns, values, fixed)
	if past, bounded := pastPrefix(within.Scope); within.Prefix && bounded {
		where.add("AND", "scope < ?", past)
	}
	return where, order
}

// seek picks the rows of an index from a key on, for as long as the first fixed columns keep their values.
func seek(dialect Dialect, columns []string, values []any, fixed int) (where condition, order string) {
	for i, name := range columns[:fixed] {
		if dialect == MySQL { // given "=", MariaDB would begin at the first row with that value, and not at the key
			where.add("AND", name+" <= ?", values[i])
		} else {
			where.add("AND", name+" = ?", values[i])
		}
	}
	if dialect != MySQL { // the others seek by the rest only if it is compared by itself
		columns, values = columns[fixed:], values[fixed:]
	}
	start := notBefore(dialect, columns, values)
	where.add("AND", start.text, start.args...)
	return where, strings.Join(columns, ", ")
}

// notBefore compares several columns as one key. MySQL uses an index for that only if it is spelled out.
func notBefore(dialect Dialect, columns []string, values []any) condition {
	if dialect != MySQL || len(columns) == 1 {
		return condition{"(" + strings.Join(columns, ", ") + ") >= (?" + strings.Repeat(", ?", len(columns)-1) + ")", values}
	}
	rest := notBefore(dialect, columns[1:], values[1:])
	return condition{
		"(" + columns[0] + " > ? OR " + columns[0] + " = ? AND " + rest.text + ")",
		append([]any{values[0], values[0]}, rest.args...),
	}
}
