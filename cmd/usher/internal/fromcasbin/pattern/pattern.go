// Package pattern works out which texts one of Casbin's matching functions accepts for a pattern.
package pattern

import (
	"regexp"
	"strings"
)

// Set is some texts: those in Names if it has any, and else all that begin with Prefix and match Regexp. The zero Set
// has every text.
type Set struct {
	Names  []string
	Prefix string
	Regexp string // accepts no text that lacks Prefix
}

// All reports whether the set is the zero one.
func (s Set) All() bool { return s.Names == nil && s.Prefix == "" && s.Regexp == "" }

// Functions has, for each function, how to read a pattern. The function accepts what is in any of the sets.
var Functions = map[string]func(pattern string) ([]Set, error){
	"keyMatch":   upToStar,
	"keyMatch2":  route(regexp.MustCompile(`:[^/]+`)),
	"keyMatch3":  route(regexp.MustCompile(`\{[^/]+\}`)),
	"regexMatch": expression,
	"globMatch":  glob,
}

// upToStar ignores what follows the first star, as Casbin does.
func upToStar(pattern string) ([]Set, error) {
	if prefix, _, found := strings.Cut(pattern, "*"); found {
		return []Set{{Prefix: prefix}}, nil
	}
	return []Set{{Names: []string{pattern}}}, nil
}

// route quotes nothing: to Casbin the rest of a route is a regular expression, in which a dot is any character.
func route(parameter *regexp.Regexp) func(string) ([]Set, error) {
	return func(pattern string) ([]Set, error) {
		return expression("^" + parameter.ReplaceAllLiteralString(strings.ReplaceAll(pattern, "/*", "/.*"), "[^/]+") + "$")
	}
}
