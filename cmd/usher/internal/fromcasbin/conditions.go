package fromcasbin

import (
	"regexp"
	"slices"
	"strings"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/problems"
)

var conditionFields = [fieldCount]string{subject: "subject.id", scope: "scope", resource: "resource.type", action: "action"}

// literal keeps a text from being read as a reference.
func literal(text string) string {
	if strings.HasPrefix(text, "$") {
		return "$" + text
	}
	return text
}

// storable reports whether usher can take a text as a name, and takes it for nothing more.
func storable(name string) bool {
	return problems.NameFault(name) == "" && !strings.Contains(name, "*")
}

// take removes from a way the first test that it likes.
func (w *way) take(likes func(test) bool) (test, bool) {
	i := slices.IndexFunc(*w, likes)
	if i < 0 {
		return test{}, false
	}
	t := (*w)[i]
	*w = slices.Concat((*w)[:i], (*w)[i+1:])
	return t, true
}

// takeNames removes a test for plain names in a field, and returns them.
func (w *way) takeNames(f field) []string {
	t, _ := w.take(func(t test) bool {
		return t.field == f && t.Names != nil && !slices.ContainsFunc(t.Names, func(name string) bool { return !storable(name) })
	})
	return t.Names
}

// takePatterns returns usher's patterns for a field, and removes a test that they replace. Patterns that are only near
// to a test leave it in the way, and still let a check skip the grants for other names.
func (w *way) takePatterns(f field) []string {
	if names := w.takeNames(f); names != nil {
		return names
	}
	stem := func(t test) string { return t.Prefix[:strings.LastIndexAny(t.Prefix, ":./")+1] }
	near := func(t test) bool { return t.field == f && storable(stem(t)) && len(stem(t)) < problems.MaxName }
	if t, ok := w.take(func(t test) bool { return near(t) && t.Regexp == "" && stem(t) == t.Prefix }); ok {
		return []string{t.Prefix + "*"}
	}
	if i := slices.IndexFunc(*w, near); i >= 0 {
		return []string{stem((*w)[i]) + "*"}
	}
	return []string{"*"}
}

// condition is never unknown where that would matter: an empty scope is missing to usher, and would fire a deny.
func (w way) condition(effect usher.Effect) *usher.Condition {
	var all []*usher.Condition
	for _, t := range w {
		switch {
		case t.field == scope && t.hasEmpty():
			all = append(all, usher.Any(usher.NotExists("scope"), t.condition()))
		case t.field == scope && effect == usher.Deny:
			all = append(all, usher.Exists("scope"), t.condition())
		default:
			all = append(all, t.condition())
		}
	}
	switch len(all) {
	case 0:
		return nil
	case 1:
		return all[0]
	}
	return usher.All(all...)
}

func (t test) hasEmpty() bool {
	return slices.Contains(t.Names, "") || t.Regexp != "" && regexp.MustCompile(t.Regexp).MatchString("")
}

func (t test) condition() *usher.Condition {
	field := conditionFields[t.field]
	switch {
	case t.role:
		return usher.Contains("subject.roles", literal(t.written))
	case len(t.Names) == 1:
		return usher.Eq(field, literal(t.Names[0]))
	case t.Names != nil:
		names := make([]any, len(t.Names))
		for i, name := range t.Names {
			names[i] = literal(name)
		}
		return usher.In(field, names)
	case t.Regexp != "":
		return usher.Matches(field, literal(t.Regexp))
	}
	return usher.StartsWith(field, literal(t.Prefix))
}
