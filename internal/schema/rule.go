package schema

import (
	"fmt"
	"slices"
	"strings"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/index"
	"github.com/usher-authz/usher/internal/problems"
)

// Patterns are those of a rule or of a policy's targets. An empty list matches all.
type Patterns struct{ Actions, Resources []string }

// Rule is a rule of a policy, or a permission.
type Rule struct {
	Patterns
	Targets    Patterns   // of its policy
	Condition  *eval.Node // nil if it has none, or one that is not valid
	Deny       bool
	Permission bool // its patterns are under "action" and "resource", and in no list
}

// Checker reports the misfits of rules, each at its key below the place that Report is at. It passes over a pattern
// that is not valid, since that is reported with or without a schema.
type Checker struct {
	Schema *Schema
	Report *problems.List
	// Role is called with each role that a condition names, and its place.
	Role func(key string, index int, id string)
}

// Targets checks a policy's targets.
func (c Checker) Targets(targets Patterns) {
	if !c.Report.Full() {
		c.actions(&Rule{Patterns: targets}, c.resources(&Rule{Patterns: targets}).types)
	}
}

// Rule checks a rule or a permission.
func (c Checker) Rule(r *Rule) {
	if c.Report.Full() {
		return
	}
	on := c.resources(r)
	// Under targets that match nothing the rule is checked by itself. They have a report of their own.
	targets := r.Targets
	if narrow(c.Schema.matching(targets.Resources), targets.Actions, nil) == nil {
		targets, on.exact = Patterns{}, false
	}
	if both := keep(on.types, func(t *resourceType) bool { return matches(targets.Resources, t.name) }); both != nil {
		on.types = both
	} else if on.exact {
		c.Report.Fail("resources", "the rule never applies: its policy's targets match none of its types")
		on.exact = false
	}
	named := on.types
	if !c.actions(r, named) {
		on.exact = false
	} else if withAction := narrow(named, r.Actions, targets.Actions); withAction != nil {
		on.types = withAction // a request for any other is refused before the rule is tried
	} else if on.exact {
		c.Report.Fail("actions", "the rule never applies: its policy's targets match none of its actions")
	}
	if r.Condition != nil {
		c.Report.Enter("conditions", problems.NoIndex)
		(&conditionChecker{Checker: c, on: on, named: named}).check(r.Condition, r.Deny)
		c.Report.Leave()
	}
}

// coverage is the types that a rule is tried on: at least one. After a misfit it is not exact but may have more, so that
// one slip makes one report.
type coverage struct {
	types []*resourceType
	exact bool
}

func (c Checker) resources(r *Rule) coverage {
	exact := true
	for i, pattern := range r.Resources {
		if c.Schema.matching(r.Resources[i:i+1]) != nil {
			continue
		}
		if exact = false; index.IsWild(pattern) {
			c.fail(r, "resource", i, pattern, fmt.Sprintf("the pattern %q matches no resource type%s", pattern, patternHint(pattern, namesOf(c.Schema.types))))
		} else {
			c.fail(r, "resource", i, pattern, c.Schema.unknownType(pattern))
		}
	}
	if !exact {
		return coverage{types: c.Schema.types}
	}
	return coverage{c.Schema.matching(r.Resources), true}
}

func (c Checker) actions(r *Rule, types []*resourceType) (fit bool) {
	fit = true
	for i, pattern := range r.Actions {
		if narrow(types, r.Actions[i:i+1], nil) != nil {
			continue
		}
		if fit = false; index.IsWild(pattern) {
			c.fail(r, "action", i, pattern, fmt.Sprintf("the pattern %q matches no action for %s%s", pattern, nameTypes(types...), patternHint(pattern, actionsOf(types))))
		} else {
			c.fail(r, "action", i, pattern, unknownAction(pattern, types...))
		}
	}
	return fit
}

func (c Checker) fail(r *Rule, key string, i int, pattern, message string) {
	switch {
	case problems.NameFault(pattern) != "" || !index.ValidPattern(pattern):
	case r.Permission:
		c.Report.Fail(key, "%s", message)
	default:
		c.Report.FailAt(key+"s", i, "%s", message)
	}
}

// patternHint is hint for a pattern with a star.
func patternHint(pattern string, names []string) string {
	var patterns []string
	for _, name := range names {
		for i := range len(name) {
			if strings.IndexByte(":./", name[i]) >= 0 {
				patterns = append(patterns, name[:i+1]+"*")
			}
		}
	}
	slices.Sort(patterns)
	if patterns = slices.Compact(patterns); meant(pattern, patterns) != "" {
		return hint(pattern, patterns)
	}
	return hint(pattern, names)
}

// matching returns the types that the patterns match, sorted.
func (s *Schema) matching(patterns []string) []*resourceType {
	if len(patterns) == 1 && s.byName.Get(patterns[0]) != nil { // as in most permissions, of which there may be very many
		return []*resourceType{s.byName.Get(patterns[0])}
	} else if len(patterns) == 0 {
		return s.types
	}
	return keep(s.types, func(t *resourceType) bool { return index.Matches(patterns, t.name) })
}

// narrow returns those of the types that have an action which both lists of patterns match.
func narrow(types []*resourceType, actions, targeted []string) []*resourceType {
	if len(actions)+len(targeted) == 0 {
		return types
	}
	return keep(types, func(t *resourceType) bool {
		return slices.ContainsFunc(t.actions, func(action string) bool { return matches(actions, action) && matches(targeted, action) })
	})
}

func matches(patterns []string, name string) bool {
	return len(patterns) == 0 || index.Matches(patterns, name)
}

func keep(types []*resourceType, wanted func(*resourceType) bool) (kept []*resourceType) {
	for _, t := range types {
		if wanted(t) {
			kept = append(kept, t)
		}
	}
	return kept
}
