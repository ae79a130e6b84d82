// Package index finds values by the patterns that they were stored under, so that a check meets only the rules that
// match its resource type and action.
package index

import (
	"slices"
	"strings"

	"github.com/usher-authz/usher/internal/strmap"
)

func isSeparator(b byte) bool { return b == ':' || b == '.' || b == '/' }

// ValidPattern reports whether s has no star, or one that stands alone or last after a separator.
func ValidPattern(s string) bool {
	i := strings.IndexByte(s, '*')
	return i < 0 || i == len(s)-1 && (i == 0 || isSeparator(s[i-1]))
}

// IsWild reports whether a valid pattern has a star.
func IsWild(pattern string) bool { return strings.HasSuffix(pattern, "*") }

// Matches reports whether one of some valid patterns matches s, by trying each.
func Matches(patterns []string, s string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		return pattern == s || IsWild(pattern) && strings.HasPrefix(s, pattern[:len(pattern)-1])
	})
}

// Table maps patterns to values. Add to it, call Link, and then only read.
type Table[V any] struct {
	exact strmap.Map[node[V]]
	wild  *wildcards[V]
}

type wildcards[V any] struct {
	prefixes strmap.Map[node[V]] // by the part before the star
	longest  int                 // of the prefixes
	star     *node[V]
}

type node[V any] struct {
	wider *node[V] // the narrowest other pattern that matches all that this one does
	value V
}

// At returns the place of a valid pattern's value, which starts as zero. It holds until the next call.
func (t *Table[V]) At(pattern string) *V {
	prefix, isWild := strings.CutSuffix(pattern, "*")
	if !isWild {
		return &t.exact.At(pattern).value
	}
	if t.wild == nil {
		t.wild = new(wildcards[V])
	}
	if prefix != "" {
		t.wild.longest = max(t.wild.longest, len(prefix))
		return &t.wild.prefixes.At(prefix).value
	}
	if t.wild.star == nil {
		t.wild.star = new(node[V])
	}
	return &t.wild.star.value
}

// Link makes the table ready for reading, and calls finish on every value.
func (t *Table[V]) Link(finish func(*V)) {
	for key, n := range t.exact.All {
		n.wider = t.wild.find(key)
		finish(&n.value)
	}
	if t.wild == nil {
		return
	}
	for key, n := range t.wild.prefixes.All {
		n.wider = t.wild.find(key[:len(key)-1])
		finish(&n.value)
	}
	if t.wild.star != nil {
		finish(&t.wild.star.value)
	}
}

// find returns the narrowest pattern that matches s, or nil. The others follow through wider.
func (t *Table[V]) find(s string) *node[V] {
	if n := t.exact.Get(s); n != nil || t.wild == nil {
		return n
	}
	return t.wild.find(s)
}

// AppendAll appends the value of each pattern that matches s.
func (t *Table[V]) AppendAll(values []*V, s string) []*V {
	for n := t.find(s); n != nil; n = n.wider {
		values = append(values, &n.value)
	}
	return values
}

// Empty reports whether the table has no pattern.
func (t *Table[V]) Empty() bool { return t.exact.Len() == 0 && t.wild == nil }

func (w *wildcards[V]) find(s string) *node[V] {
	if w == nil {
		return nil
	}
	for end := min(len(s), w.longest); end > 0; end-- {
		if isSeparator(s[end-1]) {
			if n := w.prefixes.Get(s[:end]); n != nil {
				return n
			}
		}
	}
	return w.star
}

// Patterns is a set of patterns.
type Patterns struct {
	list []string
	set  Table[struct{}]
}

// NewPatterns returns the set of some valid patterns.
func NewPatterns(patterns ...string) *Patterns {
	p := &Patterns{list: patterns}
	for _, pattern := range patterns {
		p.set.At(pattern)
	}
	return p
}

// Match reports whether one of the patterns matches s. If s is itself a pattern, that is whether one matches
// all that s does.
func (p *Patterns) Match(s string) bool { return p.set.find(s) != nil }

// Narrow returns patterns for what both p and one of the given patterns match. An empty p narrows nothing.
func (p *Patterns) Narrow(patterns []string) []string {
	if len(p.list) == 0 {
		return patterns
	}
	// Two patterns are either disjoint, or one holds the other.
	var both, wildcards []string
	for _, pattern := range patterns {
		if p.Match(pattern) {
			both = append(both, pattern)
		} else if IsWild(pattern) {
			wildcards = append(wildcards, pattern)
		}
	}
	if len(wildcards) > 0 {
		wider := NewPatterns(wildcards...)
		for _, pattern := range p.list {
			if wider.Match(pattern) {
				both = append(both, pattern)
			}
		}
	}
	return both
}
