package eval

import (
	"iter"
	"strings"

	"github.com/usher-authz/usher/internal/problems"
)

// Above yields the scopes that lie above scope and could be stored, widest first. It cuts from left to right,
// so that scopes form a tree even when a separator such as "::" can overlap itself.
func Above(scope, separator string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for from := 0; separator != ""; from += len(separator) {
			i := strings.Index(scope[from:], separator)
			if from += i; i < 0 || from > problems.MaxName || !yield(scope[:from]) {
				return
			}
		}
	}
}

// Covers reports whether the scope outer is empty, is inner, or lies above inner.
func Covers(outer, inner, separator string) bool {
	if outer == "" || outer == inner {
		return true
	}
	if strings.HasPrefix(inner, outer) {
		for above := range Above(inner, separator) {
			if len(above) >= len(outer) {
				return len(above) == len(outer)
			}
		}
	}
	return false
}
