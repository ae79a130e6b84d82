package lint

import (
	"slices"
	"strings"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/eval"
)

// unguarded returns the attributes whose absence may leave the condition unknown, sorted and as they are written.
func unguarded(c *usher.Condition) (fields []string) {
	written := map[string]string{}
	eachLeaf(c, func(leaf *usher.Condition) {
		for _, field := range attributesOf(leaf) {
			written[field.Canonical()] = field.String()
		}
	})
	for field, o := range whenMissing(c, written) {
		if o.unknown && field != "environment.now" {
			fields = append(fields, written[field])
		}
	}
	slices.Sort(fields)
	return fields
}

// attributesOf returns those of the leaf's sides that have a path.
func attributesOf(leaf *usher.Condition) (fields []*eval.Field) {
	for _, name := range []string{leaf.Field, reference(leaf)} {
		if name == "" {
			continue
		}
		if field, err := eval.ParseField(name); err == nil && field.Steps() != nil {
			fields = append(fields, field)
		}
	}
	return fields
}

// outcomes is what a condition may come to.
type outcomes struct{ yes, no, unknown bool }

func (o outcomes) not() outcomes { return outcomes{o.no, o.yes, o.unknown} }

func (o outcomes) and(p outcomes) outcomes {
	return outcomes{o.yes && p.yes, o.no || p.no, o.unknown && (p.yes || p.unknown) || o.yes && p.unknown}
}

// whenMissing takes each of the fields in turn to be missing, and every other to have some fitting value. It leaves
// out those that c does not depend on: without them, it may be true or false.
func whenMissing(c *usher.Condition, fields map[string]string) map[string]outcomes {
	if c.Field != "" {
		return leafWhenMissing(c, fields)
	}
	// "none" is all of the members' negations, and "any" is the negation of that.
	all, affected, members := map[string]outcomes{}, map[string]int{}, members(c)
	for _, member := range members {
		for field, o := range whenMissing(member, fields) {
			if c.All == nil {
				o = o.not()
			}
			if affected[field]++; affected[field] > 1 {
				o = o.and(all[field])
			}
			all[field] = o
		}
	}
	for field, o := range all {
		if o.no = o.no || affected[field] < len(members); c.Any != nil {
			o = o.not()
		}
		all[field] = o
	}
	return all
}

func leafWhenMissing(leaf *usher.Condition, fields map[string]string) map[string]outcomes {
	o := outcomes{yes: leaf.Operator == usher.OpNotExists, no: leaf.Operator == usher.OpExists}
	o.unknown = !o.yes && !o.no
	gone := map[string]outcomes{}
	for _, field := range attributesOf(leaf) {
		name := field.Canonical()
		for _, step := range slices.Backward(field.Steps()) { // it is gone with any map that it is in
			if _, wanted := fields[name]; wanted {
				gone[name] = o
			}
			name = strings.TrimSuffix(name, eval.Spell(step.Key))
		}
	}
	return gone
}
