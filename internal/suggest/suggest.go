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

// Nearest returns the one of known that word most likely stands for, or "".
func Nearest(word string, known []string) string {
	if len(word) > 64 {
		return ""
	}
	word = strings.ToLower(strings.TrimSpace(word))
	if meant := synonyms[word]; meant != "" && slices.Contains(known, meant) {
		return meant
	}
	nearest, least := "", max(1, len(word)/3)+1
	for _, candidate := range known {
		if d := distance(word, strings.ToLower(candidate)); d < least && d < len(candidate) {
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

// distance counts the insertions, deletions, replacements and swaps of neighbours that turn a into b.
func distance(a, b string) int {
	width := len(b) + 1
	d := make([]int, (len(a)+1)*width)
	for at := range d {
		i, j := at/width, at%width
		if i == 0 || j == 0 {
			d[at] = i + j
			continue
		}
		replace := d[at-width-1]
		if a[i-1] != b[j-1] {
			replace++
		}
		d[at] = min(replace, d[at-1]+1, d[at-width]+1)
		if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
			d[at] = min(d[at], d[at-2*width-2]+1)
		}
	}
	return d[len(d)-1]
}
