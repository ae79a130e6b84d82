package fromcasbin

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/usher-authz/usher/internal/problems"
)

// Row is a line of a policy file, or a row of a table.
type Row struct {
	Place  string
	Type   string // p, g, g2 and so on
	Values []string
}

func (r Row) text() string { return strings.Join(append([]string{r.Type}, r.Values...), ", ") }

func (r Row) String() string { return fmt.Sprintf("%s (%.200s)", r.Place, r.text()) }

func filled(value string) bool { return value != "" }

// trimmed drops empty values from the end, but keeps at least some.
func trimmed(values []string, keep int) []string {
	for len(values) > keep && values[len(values)-1] == "" {
		values = values[:len(values)-1]
	}
	return values
}

// admit checks the rows, and sorts them into rules and hierarchies.
func (t *translation) admit(rows []Row) {
	seen := make(map[string]bool, len(rows))
	for _, row := range rows {
		size := t.links[row.Type]
		if row.Type == "p" {
			size = len(t.columns)
		}
		row.Values = trimmed(row.Values, size)
		key := row.Type + "," + strings.Join(row.Values, ",") // what Casbin tells repeats by, wherever the commas are
		if !t.sound(row, size) || seen[key] {
			continue
		}
		seen[key], t.rows = true, append(t.rows, row)
		if row.Type == "p" {
			t.rules = append(t.rules, rule{Row: row})
		} else {
			t.link(row)
		}
	}
	if t.rules == nil && t.refusals.kinds == nil {
		t.refusals.add(place("nothing to import"), "there is no p row")
	}
}

func (t *translation) sound(row Row, size int) bool {
	switch {
	case size == 0:
		t.refusals.add(row, "the model defines no rows of the type %.40q; a row is p or g and then its values, with commas between them and no header above", row.Type)
	case len(row.Values) != size:
		t.refusals.add(row, "it has %d values, but the model gives %s %d", len(row.Values), row.Type, size)
	case slices.ContainsFunc(row.Values, func(v string) bool { return !utf8.ValidString(v) }):
		t.refusals.add(row, "it is not UTF-8; save it so")
	case slices.ContainsFunc(row.Values, func(v string) bool { return strings.TrimSpace(v) != v }):
		t.refusals.add(row, "a value begins or ends with a space, which to Casbin is part of it; take the space out, or the row if it should not count")
	default:
		if strings.Contains(row.Values[size-1], " #") {
			t.warnings.add(row, "the # begins no comment: as in Casbin, it is part of the value")
		}
		return true
	}
	return false
}

var patternLike = regexp.MustCompile(`\*|/:|\{.*\}|^\^|\.\+|\\[dw]`)

// link adds a g row to its hierarchy.
func (t *translation) link(row Row) {
	if !t.called[row.Type] {
		t.warnings.add(row, "the matcher never calls %s, so the row gives nobody anything", row.Type)
	}
	for _, value := range row.Values {
		if fault := problems.NameFault(value); fault != "" {
			t.refusals.add(row, "a name %s; mend the row or take it out", fault)
			return
		}
	}
	domain := everywhere
	if len(row.Values) == 3 {
		domain = row.Values[2]
	}
	switch {
	case domain == "*" && t.starDomains:
		domain = everywhere
	case domain == "*":
		t.refusals.add(row, "the files do not show whether the domain * means all: that takes AddNamedDomainMatchingFunc in Go; "+
			"take the row out, and write an assignment without a scope by hand")
	case strings.Contains(domain, "*") && t.starDomains:
		t.refusals.add(row, "an assignment's scope cannot be a pattern; write a row for each domain")
	case slices.ContainsFunc(row.Values, patternLike.MatchString):
		t.warnings.add(row, "this looks like a pattern, but was read as a plain name; if your service calls AddNamedMatchingFunc "+
			"or AddNamedDomainMatchingFunc, write the row by hand")
	}
	t.graphs[row.Type].add(link{row.Values[0], row.Values[1], domain, row})
}
