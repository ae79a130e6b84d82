package lint

import (
	"maps"
	"slices"
	"strings"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/suggest"
)

// names is the patterns of actions, or of resource types, that roles and rules allow.
type names struct {
	patterns []string // sorted, and without "*"
	star     bool
}

func allowedIn(document usher.Document) (actions, resources names) {
	a, r := map[string]bool{}, map[string]bool{}
	for _, role := range document.Roles {
		for _, permission := range role.Permissions {
			a[permission.Action], r[permission.Resource] = true, true
		}
	}
	for _, policy := range document.Policies {
		for _, rule := range policy.Rules {
			for _, action := range rule.Actions {
				a[action] = a[action] || rule.Effect == usher.Allow
			}
			for _, resource := range rule.Resources {
				r[resource] = r[resource] || rule.Effect == usher.Allow
			}
		}
	}
	return namesOf(a), namesOf(r)
}

func namesOf(allowed map[string]bool) names {
	star := allowed["*"]
	maps.DeleteFunc(allowed, func(pattern string, is bool) bool { return !is || pattern == "*" })
	return names{slices.Sorted(maps.Keys(allowed)), star}
}

// denied looks for a misspelt name in a deny, which switches it off without a sign.
func (l *linter) denied(key string, patterns []string, allowed names) {
	for _, pattern := range patterns {
		if pattern == "*" || overlap(allowed.patterns, []string{pattern}) {
			continue
		}
		meant := suggest.Nearest(strings.TrimSuffix(pattern, "/*"), allowed.patterns)
		if meant != "" && len(pattern) > len("get") { // any short word is near another
			l.warn(key, "it denies %q, which no allow names (did you mean %q?)", pattern, meant)
		} else if !allowed.star {
			l.warn(key, "it denies %q, which nothing allows", pattern)
		}
	}
}

func (l *linter) patterns(key string, patterns ...string) {
	for _, pattern := range patterns {
		if strings.Contains(pattern, ",") {
			l.warn(key, "%q is one name, comma and all", pattern)
		}
	}
}

func (l *linter) scope(scope string) {
	if scope != "*" && strings.Contains(scope, "*") {
		l.warn(".scope", "the star in the scope %q is plain text; with a separator, a scope covers those below it", scope)
	}
}
