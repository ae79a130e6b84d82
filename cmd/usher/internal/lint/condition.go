package lint

import (
	"slices"
	"strings"

	"github.com/usher-authz/usher"
)

func (l *linter) condition(c *usher.Condition, effect usher.Effect) {
	if c == nil {
		return
	}
	const at = ".conditions"
	if field := contradiction(c); field != "" && effect == usher.Allow {
		l.warn(at, "it can never fire: what it asks of %s cannot all be true", field)
	} else if field != "" {
		l.warn(at, "it can never fire but on a missing or mistyped field: what it asks of %s cannot all be true", field)
	}

	var fields []string
	eachLeaf(c, func(leaf *usher.Condition) {
		fields = append(fields, leaf.Field, reference(leaf))
		if leaf.Field != "subject.roles" || reference(leaf) != "" {
			return
		}
		for _, item := range literals(leaf) {
			if role, _ := item.(string); !l.roles[role] {
				l.warn(at, "there is no role %q", role)
			}
		}
	})
	slices.Sort(fields)
	for _, field := range slices.Compact(fields) {
		if effect == usher.Deny && isAttribute(field) && whenMissing(c, field).unknown {
			l.warn(at, `it also denies when %s is missing. If that is optional, put "exists" beside it in an "all"; `+
				`if that is meant, put "not_exists" beside it in an "any"`, field)
		}
	}
}

func isAttribute(field string) bool {
	return strings.Contains(field, ".attributes.") || strings.HasPrefix(field, "environment.") && field != "environment.now"
}

func members(c *usher.Condition) []*usher.Condition { return slices.Concat(c.All, c.Any, c.None) }

func eachLeaf(c *usher.Condition, visit func(*usher.Condition)) {
	if c.Field != "" {
		visit(c)
	}
	for _, member := range members(c) {
		eachLeaf(member, visit)
	}
}

// reference returns the field that a leaf's value refers to, or "".
func reference(leaf *usher.Condition) string {
	text, _ := leaf.Value.(string)
	if field, ok := strings.CutPrefix(text, "$"); ok && !strings.HasPrefix(field, "$") {
		return field
	}
	return ""
}

// literals returns the value of a leaf that has no reference, or the items of its list.
func literals(leaf *usher.Condition) (values []any) {
	items, isList := leaf.Value.([]any)
	if !isList && leaf.Value != nil {
		items = []any{leaf.Value}
	}
	for _, item := range items {
		if text, ok := item.(string); ok {
			item = strings.TrimPrefix(text, "$") // of "$$"
		}
		values = append(values, item)
	}
	return values
}

// outcomes is what a condition may come to.
type outcomes struct{ yes, no, unknown bool }

// whenMissing takes the field to be missing, and every other to have some fitting value.
func whenMissing(c *usher.Condition, field string) outcomes {
	if c.Field != "" {
		gone := func(f string) bool { return f == field || strings.HasPrefix(f, field+".") }
		switch {
		case !gone(c.Field) && !gone(reference(c)):
			return outcomes{yes: true, no: true}
		case c.Operator == usher.OpExists, c.Operator == usher.OpNotExists:
			return outcomes{yes: c.Operator == usher.OpNotExists, no: c.Operator == usher.OpExists}
		}
		return outcomes{unknown: true}
	}
	// "none" is all of the members' negations, and "any" is the negation of that.
	all := outcomes{yes: true}
	for _, member := range members(c) {
		o := whenMissing(member, field)
		if c.All == nil {
			o.yes, o.no = o.no, o.yes
		}
		all = outcomes{all.yes && o.yes, all.no || o.no, all.unknown && (o.yes || o.unknown) || all.yes && o.unknown}
	}
	if c.Any != nil {
		all.yes, all.no = all.no, all.yes
	}
	return all
}
