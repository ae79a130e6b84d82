// Package sqlfilter turns a [usher.Filter] into a WHERE clause that selects exactly the rows that Check allows.
//
// NULL is a missing attribute. A value of another kind than its column is unknown, never coerced. Text compares
// byte for byte, whatever the column's collation. Values are only ever bound parameters.
package sqlfilter

import (
	"errors"
	"fmt"
	"math"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/printable"
)

// Dialect is a kind of database.
type Dialect string

// The dialects.
const (
	SQLite   Dialect = "sqlite"
	Postgres Dialect = "postgres"
	MySQL    Dialect = "mysql" // and MariaDB
)

// Option changes how the clause is written.
type Option func(*translator)

// WithFirstPlaceholder numbers PostgreSQL's placeholders from $n, for a query that has n-1 of its own. The other
// dialects write ?, so there only the order of the arguments counts.
func WithFirstPlaceholder(n int) Option { return func(t *translator) { t.first = n } }

type translator struct {
	dialect Dialect
	columns Columns
	byPath  Columns // the same by their canonical names, once that is needed
	first   int

	packFrom int     // the length from which a list of values is bound as one parameter
	longest  int     // of the lists that are not packed
	checks   []check // of the types of the columns that are read
	checked  map[check]bool
}

// Where returns the filter as a parenthesized expression, and its arguments. The expression is true for the rows
// that are allowed, and false or NULL for the others.
//
// What cannot be translated exactly is an error that names the field and the rule and matches
// [errors.ErrUnsupported]; test each row with [usher.Filter.Match] then. With an error the expression selects
// nothing.
//
// If resource.scopes is among the columns, the filter must be from [usher.Engine.FilterAcrossScopes].
//
// PostgreSQL refuses the query if a column's type is not of the kind that it was declared. In the other databases
// such a column's values are unknown.
func Where(filter usher.Filter, dialect Dialect, columns Columns, options ...Option) (where string, args []any, err error) {
	t := translator{dialect: dialect, columns: columns, first: 1, checked: map[check]bool{}}
	for _, option := range options {
		if option != nil {
			option(&t)
		}
	}
	result := no
	if err = t.validate(filter); err == nil && filter.Always() {
		result = yes
	} else if err == nil && !filter.Never() {
		result, err = t.translate(filter.Clause())
	}
	if err != nil {
		result = no
	}

	var w writer
	if dialect == Postgres {
		w.first = t.first
	}
	result = result.inParentheses()
	w.write(&result)
	return w.String(), w.args, err
}

func (t *translator) validate(filter usher.Filter) error {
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
		if problem := column.problem(field); problem != "" {
			return invalid("%s", problem)
		}
	}
	if _, scoped := t.columns[scopesField]; scoped && !filter.AcrossScopes() {
		return invalid("filter: the rows have scopes, which could switch a deny on, so use Engine.FilterAcrossScopes")
	}
	return nil
}

// paramBudget leaves the query some parameters of its own below SQLite's limit of 32,766, the lowest.
const paramBudget = 30_000

// translate packs no more lists than it must: SQLite and MySQL plan better for values that they can see.
func (t *translator) translate(c *usher.Clause) (result expr, err error) {
	for _, t.packFrom = range []int{math.MaxInt, 100, 2} {
		if t.packFrom == math.MaxInt || err == nil && result.params > paramBudget && t.longest >= t.packFrom {
			t.longest = 0
			if result, err = t.clause(c); err == nil {
				result = and(t.narrow(c), result)
			}
		}
	}
	return and(append(t.typeChecks(), result)...), err
}

// clause translates a group, or a leaf as a group of one.
func (t *translator) clause(c *usher.Clause) (expr, error) {
	members, join := c.All, and
	if members == nil {
		members, join = c.Any, or
	}
	if members == nil {
		members = []*usher.Clause{c}
	}
	// Rules that test one column against values become one test against them all, in the place of the first.
	type pool struct {
		test
		values []any
		place  int
	}
	var pools []*pool
	poolOf := map[[2]string]*pool{}
	parts := make([]expr, 0, len(members))
	for _, member := range members {
		if member.Operator == "" {
			part, err := t.clause(member)
			if err != nil {
				return no, err
			}
			parts = append(parts, part)
			continue
		}
		leaf, refusal := t.resolve(member)
		if refusal != nil {
			return no, fmt.Errorf("sqlfilter: policy %q, rule %q: %s %s; test each row with Filter.Match instead: %w",
				member.Policy, member.Rule, printable.Name(refusal.field), refusal.why, errors.ErrUnsupported)
		}
		if !leaf.isLookup() || leaf.negated != (c.All != nil) {
			parts = append(parts, t.leaf(leaf))
			continue
		}
		key := [2]string{leaf.a.field, string(leaf.operator)}
		if poolOf[key] == nil {
			poolOf[key] = &pool{test: leaf, place: len(parts)}
			pools, parts = append(pools, poolOf[key]), append(parts, no)
		}
		poolOf[key].values = append(poolOf[key].values, leaf.b.values()...)
	}
	for _, p := range pools {
		p.b.value = p.values
		parts[p.place] = t.leaf(p.test)
	}
	return join(parts...), nil
}
