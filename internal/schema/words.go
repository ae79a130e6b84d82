package schema

import (
	"fmt"
	"slices"
	"strings"

	"github.com/usher-authz/usher/internal/suggest"
)

// This file words the errors about names that are not declared.

func (s *Schema) unknownType(name string) string {
	return fmt.Sprintf("unknown resource type %.80q%s", name, hint(name, namesOf(s.types)))
}

func unknownAction(name string, of ...*resourceType) string {
	return fmt.Sprintf("unknown action %.80q for %s%s", name, nameTypes(of...), hint(name, actionsOf(of)))
}

func namesOf(types []*resourceType) []string {
	return union(types, func(t *resourceType) []string { return []string{t.name} })
}

func actionsOf(types []*resourceType) []string {
	return union(types, func(t *resourceType) []string { return t.actions })
}

func union(types []*resourceType, of func(*resourceType) []string) (names []string) {
	for _, t := range types {
		names = append(names, of(t)...)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func nameTypes(types ...*resourceType) string {
	switch len(types) {
	case 1:
		return fmt.Sprintf("type %q", types[0].name)
	case 2:
		return fmt.Sprintf("type %q or %q", types[0].name, types[1].name)
	}
	return fmt.Sprintf("type %q or the %d others", types[0].name, len(types)-1)
}

// hint names, in brackets, the known word that was probably meant, or else the choice.
func hint(word string, known []string) string {
	const most = 20
	switch meant := meant(word, known); {
	case meant != "":
		return fmt.Sprintf(" (did you mean %q?)", meant)
	case len(known) == 0:
		return " (the schema declares none)"
	case len(known) > most:
		return fmt.Sprintf(" (the schema declares %s and %d more)", strings.Join(known[:most], ", "), len(known)-most)
	}
	return " (use one of: " + strings.Join(known, ", ") + ")"
}

// synonyms are words that people use for one another, for actions and for kinds.
var synonyms = [][]string{
	{"delete", "remove", "destroy"}, {"read", "view", "get"}, {"update", "edit", "write", "modify"}, {"create", "add"},
	{"string", "text", "str"}, {"number", "int", "integer", "long", "float", "double"}, {"bool", "boolean"},
	{"time", "date", "datetime", "timestamp"}, {"list", "array", "set"}, {"map", "object", "record"},
}

// meant goes by spelling, then by meaning, and then by a word that is part of the other, as hold is of on_hold.
func meant(word string, known []string) string {
	if nearest := suggest.Nearest(word, known); nearest != "" {
		return nearest
	}
	word = strings.ToLower(word)
	for _, related := range []func(a, b string) bool{areSynonyms, isPart} {
		found := slices.DeleteFunc(slices.Clone(known), func(candidate string) bool {
			candidate = strings.ToLower(candidate)
			return !related(word, candidate) && !related(candidate, word)
		})
		if len(found) == 1 {
			return found[0]
		}
	}
	return ""
}

func areSynonyms(a, b string) bool {
	return slices.ContainsFunc(synonyms, func(words []string) bool { return slices.Contains(words, a) && slices.Contains(words, b) })
}

func isPart(part, whole string) bool {
	return len(part) > 2 && (strings.HasPrefix(whole, part) || strings.HasSuffix(whole, part))
}
