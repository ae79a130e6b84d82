// Package suggest finds the word that a slip was meant to be.
package suggest

import (
	"fmt"
	"slices"
	"strings"
)

// synonyms are the words of other engines and of habit that no spelling distance would find.
var synonyms = map[string]string{
	"equals": "eq", "equal": "eq", "==": "eq", "=": "eq", "is": "eq",
	"!=": "neq", "<>": "neq", "ne": "neq", "not_equals": "neq", "not_eq": "neq",
	">": "gt", ">=": "gte", "ge": "gte", "greater_than": "gt",
	"<": "lt", "<=": "lte", "le": "lte", "less_than": "lt",
	"not_in": "nin", "notin": "nin", "regex": "matches", "cidr": "in_cidr", "prefix": "starts_with",
	"suffix": "ends_with", "permit": "allow", "grant": "allow", "forbid": "deny",
	"and": "all", "or": "any", "not": "none", "op": "operator", "when": "conditions", "if": "conditions",
	"extends": "inherits", "parents": "inherits", "expires": "until", "expiresat": "until",
	"users": "subjects", "attrs": "attributes", "roles": "assignments", "version": "format",
	"first-applicable": "first-match", "permit-overrides": "allow-overrides",
}

const longest = 64 // of the words that get a suggestion

// Nearest returns the one of known that word most likely stands for, or "".
func Nearest(word string, known []string) string {
	if len(word) > longest {
		return ""
	}
	word = strings.ToLower(strings.TrimSpace(word))
	if meant := synonyms[word]; meant != "" && slices.Contains(known, meant) {
		return meant
	}
	nearest, least := "", max(1, len(word)/3)+1
	for _, candidate := range known {
		if d := distance(word, strings.ToLower(candidate), least); d < least && d < len(candidate) {
			nearest, least = candidate, d
		}
	}
	return nearest
}

// Unknown describes a word that is not among the known ones, naming the likely one or else all of them.
func Unknown(what, word string, known []string) string {
	if meant := Nearest(word, known); meant != "" {
		return fmt.Sprintf("unknown %s %.80q (did you mean %q?)", what, word, meant)
	}
	return fmt.Sprintf("unknown %s %.80q (use one of: %s)", what, word, strings.Join(known, ", "))
}

// distance counts the insertions, deletions, replacements and swaps of neighbours that turn a into b, up to limit.
func distance(a, b string, limit int) int {
	if len(a) > longest {
		return limit
	}
	var rows [3][longest + 1]int // for the last three lengths of b
	for j := 0; j <= len(b); j++ {
		row, above, twoAbove := &rows[j%3], &rows[(j+2)%3], &rows[(j+1)%3]
		row[0] = j
		for i := 1; i <= len(a); i++ {
			if row[i] = i; j == 0 {
				continue
			}
			replace := above[i-1]
			if a[i-1] != b[j-1] {
				replace++
			}
			row[i] = min(replace, row[i-1]+1, above[i]+1)
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				row[i] = min(row[i], twoAbove[i-2]+1)
			}
		}
		if slices.Min(row[:len(a)+1]) >= limit {
			return limit
		}
	}
	return rows[len(b)%3][len(a)]
}

// Words is known words that are too many to compare each slip with.
type Words struct{ byStart, byEnd []spelling }

type spelling struct{ key, word string }

func compareSpellings(a, b spelling) int { return strings.Compare(a.key, b.key) }

func spellings(word string) (forward, backward spelling) {
	letters := []byte(strings.ToLower(word))
	forward = spelling{string(letters), word}
	slices.Reverse(letters)
	return forward, spelling{string(letters), word}
}

// NewWords sorts the words by how they start and by how they end.
func NewWords(known []string) Words {
	w := Words{make([]spelling, len(known)), make([]spelling, len(known))}
	for i, word := range known {
		w.byStart[i], w.byEnd[i] = spellings(word)
	}
	slices.SortFunc(w.byStart, compareSpellings)
	slices.SortFunc(w.byEnd, compareSpellings)
	return w
}

// Nearest is the function of that name, on the words that start or end most like this one. Of a few, that is all.
func (w Words) Nearest(word string) string {
	const each = 32 // on either side
	var near []string
	add := func(sorted []spelling, s spelling) {
		at, _ := slices.BinarySearchFunc(sorted, s, compareSpellings)
		from := max(0, min(at-each, len(sorted)-2*each))
		for _, s := range sorted[from:min(from+2*each, len(sorted))] {
			near = append(near, s.word)
		}
	}
	forward, backward := spellings(word)
	add(w.byStart, forward)
	add(w.byEnd, backward)
	slices.Sort(near)
	return Nearest(word, slices.Compact(near))
}
