package sqlfilter

import (
	"slices"

	"github.com/usher-authz/usher"
)

// No database finds "id IN (…) OR EXISTS (…)" by index: it tries each row of the table. So where a row is allowed only
// in certain scopes, the SQL begins with a second test, which goes from those scopes to the rows. That test only narrows
// the search. The filter's own follows it, and decides.

// narrow returns a test that an index can answer and that every row passes for which c holds, or else yes.
func (t *translator) narrow(c *usher.Clause) expr {
	scopes := t.columns[scopesField].scopes
	if scopes == nil || !slices.ContainsFunc(*scopes, func(s source) bool { return s.column.related != nil }) {
		return yes
	}
	needed := t.needed(c, *scopes)

	var linked []string // the columns of the row that other tables name
	queries := map[string][]expr{}
	for i, values := range needed {
		if column := (*scopes)[i].column; column.related != nil && len(values) > 0 {
			r := column.related
			if queries[r.outer] == nil {
				linked = append(linked, r.outer)
			}
			found := t.equalsAny(scalar{kind: column.kind, sql: column.expr(), indexed: true}, values)
			queries[r.outer] = append(queries[r.outer], format("SELECT {0} FROM {1} WHERE {2}", raw(r.inner), raw(r.tables), found))
		}
	}
	var tests []expr
	for i, values := range needed {
		column := (*scopes)[i].column
		if column.related != nil || len(values) == 0 {
			continue
		}
		if query, ok := t.selectIDs(column, values); ok && queries[column.sql] != nil { // one list keeps the index's order
			queries[column.sql] = append(queries[column.sql], query)
		} else {
			tests = append(tests, t.equalsAny(scalar{kind: column.kind, sql: column.expr(), indexed: true}, values))
		}
	}
	for _, column := range linked {
		// Given IN, PostgreSQL guesses the size of the union, and may fetch all its rows for a first page. MySQL would run a
		// bare union once for each row.
		in := t.pick("{0} IN {1}", "{0} = ANY (ARRAY{1})", "{0} IN (SELECT * FROM {1} usher_ids)")
		tests = append(tests, format(in, raw(column), list(" UNION ALL ", queries[column])))
	}
	if linked == nil || t.dialect == MySQL && len(tests) > 1 { // which uses no index for a subquery under OR
		return yes
	}
	return or(tests...)
}

// needed returns values for each source, of which a row must have one for c to hold. It is nil if there are no such
// values, or if an index could not find them.
func (t *translator) needed(c *usher.Clause, sources []source) [][]any {
	for _, member := range c.All {
		if values := t.needed(member, sources); values != nil {
			return values
		}
	}
	if c.Any == nil && (c.Operator != usher.OpWithin || c.Negated) {
		return nil
	}
	values := make([][]any, len(sources))
	for _, member := range c.Any {
		more := t.needed(member, sources)
		if more == nil {
			return nil
		}
		for i := range values {
			values[i] = append(values[i], more[i]...)
		}
	}
	if c.Any != nil {
		return values
	}
	for i, s := range sources {
		covered := coverOf(side{value: c.Right.Value}.values(), c.Separator, s.key)
		values[i] = t.candidates(s.column.kind, covered.values)
		searchable := s.column.lists == 0 || s.column.related != nil && s.column.related.outer != ""
		if covered.all || slices.ContainsFunc(covered.prefixes, s.column.kind.mayBeginWith) || len(values[i]) > 0 && !searchable {
			return nil
		}
	}
	return values
}

// selectIDs returns a query for values of the column, if their type in a union is sure to be the column's.
func (t *translator) selectIDs(column Column, values []any) (query expr, ok bool) {
	as := asInteger
	switch {
	case column.kind == uuid && t.dialect != MySQL:
		as = asUUID
	case column.kind != integerID || slices.ContainsFunc(values, func(v any) bool { _, large := v.(uint64); return large }):
		return no, false
	}
	if t.dialect == Postgres {
		return format("SELECT unnest(CAST({0} AS "+postgresBindings[as]+"[]))", bind(arrayLiteral(values))), true
	}
	return t.packed(as, values), true
}
