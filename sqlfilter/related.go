package sqlfilter

import (
	"regexp"
	"slices"
	"strings"
)

// relation is the rows of a Related column.
type relation struct {
	tables, condition string // what stands before and after WHERE
	// If the condition only equates a column of the one table with a column of the listed row, these are the two.
	inner, outer string
}

const identifier = `(?:[A-Za-z_]\w*|"\w+"|` + "`\\w+`)"

var (
	tokens     = regexp.MustCompile(`'[^']*'|"[^"]*"|` + "`[^`]*`" + `|[()]|[\w.$]+`)
	oneTable   = regexp.MustCompile(`^(?:` + identifier + `\.)?(?:` + identifier + `\s+(?:(?i:AS)\s+)?)?(` + identifier + `)$`)
	qualifiers = regexp.MustCompile(`(\w+)["` + "`" + `\]]?\s*\.`)
	qualified  = regexp.MustCompile(`^(` + identifier + `)\.` + identifier + `$`)
)

// relationOf cuts from at its own WHERE, so that the condition can be put in parentheses. An OR in it would otherwise
// escape the test that follows.
func relationOf(from string) *relation {
	r, depth := new(relation), 0
	for _, at := range tokens.FindAllStringIndex(from, -1) {
		switch token := from[at[0]:at[1]]; {
		case token == "(":
			depth++
		case token == ")":
			depth--
		case depth == 0 && strings.EqualFold(token, "WHERE"):
			r.tables, r.condition = strings.TrimSpace(from[:at[0]]), strings.TrimSpace(from[at[1]:])
			r.findLink()
			return r
		}
	}
	return r
}

func (r *relation) findLink() {
	table := oneTable.FindStringSubmatch(r.tables)
	inner, outer, _ := strings.Cut(r.condition, "=")
	inner, outer = strings.TrimSpace(inner), strings.TrimSpace(outer)
	if table == nil {
		return
	}
	if tableOf(outer) == table[1] {
		inner, outer = outer, inner
	}
	if tableOf(inner) == table[1] && tableOf(outer) != "" && !sameName(tableOf(outer), table[1]) {
		r.inner, r.outer = inner, outer
	}
}

func (r *relation) valid() bool {
	return r.tables != "" && r.condition != "" && !strings.Contains(r.tables+r.condition, "\x00")
}

// namesAnotherTable reports whether the condition has a column that is written with its table, which is not the related one.
func (r *relation) namesAnotherTable() bool {
	own := oneTable.FindStringSubmatch(r.tables)
	return slices.ContainsFunc(qualifiers.FindAllStringSubmatch(r.condition, -1), func(column []string) bool {
		return own == nil || !sameName(column[1], own[1])
	})
}

// tableOf returns the first half of table.column, and nothing for any other SQL.
func tableOf(column string) string {
	if match := qualified.FindStringSubmatch(column); match != nil {
		return match[1]
	}
	return ""
}

// sameName reports whether some database takes the two for one name.
func sameName(a, b string) bool {
	return strings.EqualFold(strings.Trim(a, "\"`"), strings.Trim(b, "\"`"))
}

var words = regexp.MustCompile(`\w+`)

// mayHide reports whether the SQL of other could mean something else inside the subquery of c. MariaDB has no way to
// keep the subquery's names to itself, so only names that are sure to be another table's will do.
func (c Column) mayHide(other Column) bool {
	if c.related == nil {
		return false
	}
	read := []string{other.sql}
	if other.related != nil {
		read = append(read, other.related.outer)
	}
	for _, column := range read {
		for _, word := range words.FindAllString(c.related.tables, -1) {
			if table := tableOf(column); table == "" || sameName(table, word) {
				return true
			}
		}
	}
	return false
}

func (t *translator) relatedItems(s side) items {
	r := s.column.related
	// Without RAND, MariaDB reuses the answer for a row whose text is equal by its collation.
	from := format("{0} WHERE ({1}) AND"+t.pick("", "", " RAND() < 2 AND"), raw(r.tables), raw(r.condition))
	item := t.scalar(s)
	item.indexed = false // the condition finds the few rows. An index on the item would be searched once for each value
	// MariaDB may answer EXISTS by reading the whole of the other table, even for a few rows.
	return items{valid: yes, from: from, readings: []scalar{item}, exists: t.dialect != MySQL}
}
