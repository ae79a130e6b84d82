package lint

import (
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/index"
	"github.com/usher-authz/usher/internal/suggest"
)

// names is patterns of actions, or of resource types.
type names struct {
	sorted []string // without "*"
	star   bool
	set    *index.Patterns
	words  suggest.Words
}

type kinds struct{ actions, resources names }

func namesOf(patterns []string) names {
	sorted := slices.DeleteFunc(slices.Sorted(slices.Values(patterns)), func(pattern string) bool { return pattern == "*" })
	return names{sorted, len(sorted) < len(patterns), index.NewPatterns(sorted...), suggest.NewWords(sorted)}
}

// overlap reports whether, as a policy's targets, the names let through something that one of the patterns matches.
func (n names) overlap(patterns ...string) bool {
	return n.star || len(n.sorted) == 0 || slices.ContainsFunc(patterns, n.meet)
}

// meet reports whether a name but "*" matches something that the pattern does.
func (n names) meet(pattern string) bool {
	prefix, wild := strings.CutSuffix(pattern, "*")
	i, _ := slices.BinarySearch(n.sorted, prefix)
	return n.set.Match(pattern) || wild && i < len(n.sorted) && strings.HasPrefix(n.sorted[i], prefix)
}

// allowedIn returns what roles and rules allow.
func allowedIn(document usher.Document) kinds {
	actions, resources := map[string]bool{}, map[string]bool{}
	allow := func(into map[string]bool, patterns ...string) {
		for _, pattern := range patterns {
			into[pattern] = true
		}
	}
	for _, role := range document.Roles {
		for _, permission := range role.Permissions {
			allow(actions, permission.Action)
			allow(resources, permission.Resource)
		}
	}
	for _, policy := range document.Policies {
		for _, rule := range policy.Rules {
			if rule.Effect == usher.Allow {
				allow(actions, rule.Actions...)
				allow(resources, rule.Resources...)
			}
		}
	}
	return kinds{namesOf(slices.Collect(maps.Keys(actions))), namesOf(slices.Collect(maps.Keys(resources)))}
}

// denied looks for a misspelt name in a deny, which switches it off without a sign.
func (l *linter) denied(key string, patterns []string, allowed names) {
	for _, pattern := range patterns {
		if len(allowed.sorted) == 0 || allowed.meet(pattern) {
			continue
		}
		meant := allowed.words.Nearest(strings.TrimSuffix(pattern, "/*"))
		if meant != "" && len(pattern) > len("get") { // any short word is near another
			l.warn(key, "it denies %q, which no allow names (did you mean %q?)", pattern, meant)
		} else if !allowed.star {
			l.warn(key, "it denies %q, which nothing allows", pattern)
		}
	}
}

const runTogether = "%q is one item: in YAML, a line that is indented too far is joined to the one above"

func (l *linter) patterns(key string, patterns ...string) {
	for _, pattern := range patterns {
		if strings.Contains(pattern, ",") {
			l.warn(key, "%q is one name, comma and all", pattern)
		} else if strings.Contains(pattern, "|") {
			l.warn(key, "%q is one name, bar and all", pattern)
		} else if strings.Contains(pattern, " - ") {
			l.warn(key, runTogether, pattern)
		}
		l.placeholder(key, pattern)
	}
}

// routeParameter finds what routers and other engines take for "any text here".
var routeParameter = regexp.MustCompile(`(?:^|/)(:\w+)|(\{[^{}]+\}|<[^<>]+>)`)

func (l *linter) placeholder(key, name string) {
	if !strings.ContainsAny(name, ":{<") {
		return
	}
	if m := routeParameter.FindStringSubmatch(name); m != nil {
		l.warn(key, "%q matches only itself: %q is plain text, and stands for nothing else", name, m[1]+m[2])
	}
}

func (l *linter) scope(scope string) {
	l.placeholder(".scope", scope)
	if scope != "*" && strings.Contains(scope, "*") {
		l.warn(".scope", "the star in the scope %q is plain text; with a separator, a scope covers those below it", scope)
	}
}

var scopeInText = regexp.MustCompile(`(?i)\s["']?scope["']?:`)

// swallowedScope finds what {name: Clerk scope:acme} leaves, which is legal YAML.
func (l *linter) swallowedScope(role *usher.Role) {
	if role.Scope == "" && scopeInText.MatchString(role.Name+"."+role.Description) {
		l.warn("", `it has no scope, but its name or description holds "scope:": is a comma missing?`)
	}
}
