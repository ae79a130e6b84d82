package sqlfilter

import (
	"encoding/hex"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/usher-authz/usher/internal/eval"
)

// source is one entry of Scopes: each value of the column gives the scope key + value.
type source struct {
	key    string
	column Column
}

// cover is the values that some scopes cover under one key.
type cover struct {
	all      bool
	values   []any
	prefixes []string // never empty strings
}

func (c cover) isEmpty() bool { return !c.all && len(c.values)+len(c.prefixes) == 0 }

// coverOf takes the key off the scopes.
func coverOf(scopes []any, separator, key string) (c cover) {
	for _, v := range scopes {
		scope, _ := v.(string)
		if value, found := strings.CutPrefix(scope, key); found {
			c.values = append(c.values, value)
		} else if !strings.HasPrefix(key, scope) {
			continue
		}
		// Whether a separator cuts just after the scope does not depend on what follows. With "::" it does not after "a:".
		below := scope + separator
		if separator == "" || !eval.Covers(scope, below, separator) {
			continue
		}
		if strings.HasPrefix(key, below) {
			return cover{all: true}
		}
		if prefix, found := strings.CutPrefix(below, key); found {
			c.prefixes = append(c.prefixes, prefix)
		}
	}
	return c
}

// within translates a test of resource.scopes. It is never NULL. A value that is not of its column's kind could stand
// for any scope under its key, so it passes neither the test nor its negation.
func (t *translator) within(c test) expr {
	var tests []expr
	for _, s := range *c.a.column.scopes {
		covered := coverOf(c.b.values(), c.separator, s.key)
		if covered.isEmpty() {
			continue
		}
		l := t.scopeItems(s.column)
		item := l.readings[0]
		if !c.negated {
			tests = append(tests, and(l.valid, l.some(and(t.covered(item, covered), item.known))))
			continue
		}
		item.indexed = false
		outside := and(l.valid, l.every(or(t.givesNoScope(s.column, item), and(not(t.covered(item, covered)), item.known))))
		if s.column.lists > 0 && s.column.related == nil {
			outside = or(t.exists(side{field: scopesField, column: s.column}, true), outside)
		}
		tests = append(tests, outside)
	}
	if c.negated {
		return and(tests...)
	}
	return or(tests...)
}

// scopeItems reads a column of Scopes. It has just the reading that was declared, and tests that are never NULL.
func (t *translator) scopeItems(column Column) items {
	s, l := side{field: scopesField, column: column}, items{valid: yes}
	if s.isList() {
		l = t.items(s, "usher_a")
	} else {
		l.readings = []scalar{t.scalar(s)}
	}
	l.readings = slices.DeleteFunc(l.readings, func(r scalar) bool { return r.kind != column.kind })
	if t.dialect != Postgres {
		l.valid, l.readings[0].known = isTrue(l.valid), isTrue(l.readings[0].known)
	}
	return l
}

// givesNoScope is true where the column's item is NULL, or JSON's null.
func (t *translator) givesNoScope(column Column, item scalar) expr {
	if t.dialect == MySQL && column.lists > 0 && column.related == nil {
		return raw("coalesce(JSON_TYPE(usher_a.usher_item), 'NULL') = 'NULL'")
	}
	return t.isNull(item.sql)
}

// covered is true where a value that is known is in the cover.
func (t *translator) covered(s scalar, c cover) expr {
	if c.all {
		return yes
	}
	tests := []expr{t.equalsAny(s, t.candidates(s.kind, c.values))}
	// One test for each length keeps the SQL short, however many the prefixes are. Unlike LIKE, it has no wildcards.
	byLength := map[int][]any{}
	for _, prefix := range c.prefixes {
		if s.kind.mayBeginWith(prefix) {
			byLength[len(prefix)] = append(byLength[len(prefix)], prefix)
		}
	}
	for _, length := range slices.Sorted(maps.Keys(byLength)) {
		beginning := format(t.pick("coalesce({0}, x'')", "{0}", "{0}"), // SQLite cuts NULL from an empty blob
			format("substr({0}, 1, {1})", t.bytes(s), raw(strconv.Itoa(length))))
		as, prefixes := asBytes, byLength[length]
		if t.dialect == Postgres {
			as = asBytea
			for i, prefix := range prefixes {
				prefixes[i] = `\x` + hex.EncodeToString([]byte(prefix.(string)))
			}
		}
		tests = append(tests, t.in(beginning, as, prefixes))
	}
	return or(tests...)
}

// mayBeginWith rules out the prefixes that no ID has, since a test for one would cost the column its index.
func (k kind) mayBeginWith(prefix string) bool {
	switch k {
	case integerID:
		return !strings.ContainsFunc(strings.TrimPrefix(prefix, "-"), func(r rune) bool { return r < '0' || r > '9' })
	case uuid:
		return len(prefix) <= len(uuidShape) && isUUID(prefix+strings.ReplaceAll(uuidShape[len(prefix):], "x", "0"))
	}
	return true
}
