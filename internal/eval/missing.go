package eval

import (
	"slices"
	"strings"
)

// Unguarded returns the attributes whose absence may leave the condition unknown, sorted by name. "exists" beside a
// test in an "all" guards it, and so does "not_exists" in an "any".
func (n *Node) Unguarded() (fields []*Field) {
	if n == nil {
		return nil
	}
	read := map[string]*Field{}
	n.collectAttributes(read)
	for name, o := range n.whenMissing(read) {
		if o.unknown && !read[name].isNow() {
			fields = append(fields, read[name])
		}
	}
	slices.SortFunc(fields, func(a, b *Field) int { return strings.Compare(a.name, b.name) })
	return fields
}

// attributes returns those of a leaf's sides that have a path.
func (n *Node) attributes() []*Field {
	return slices.DeleteFunc([]*Field{n.Field, n.Reference}, func(f *Field) bool { return f == nil || f.steps == nil })
}

func (n *Node) collectAttributes(byCanonicalName map[string]*Field) {
	for _, field := range n.attributes() {
		byCanonicalName[field.Canonical()] = field
	}
	for _, child := range n.Children {
		child.collectAttributes(byCanonicalName)
	}
}

// outcomes is what a condition may come to.
type outcomes struct{ yes, no, unknown bool }

func (o outcomes) not() outcomes { return outcomes{o.no, o.yes, o.unknown} }

func (o outcomes) and(p outcomes) outcomes {
	return outcomes{o.yes && p.yes, o.no || p.no, o.unknown && (p.yes || p.unknown) || o.yes && p.unknown}
}

// whenMissing takes each of the fields in turn to be missing, and every other to have some fitting value. It leaves
// out those that n does not depend on: without them, it may be true or false.
func (n *Node) whenMissing(fields map[string]*Field) map[string]outcomes {
	if n.Op < All {
		return n.leafWhenMissing(fields)
	}
	// "none" is all of the members' negations, and "any" is the negation of that.
	all, affected := map[string]outcomes{}, map[string]int{}
	for _, child := range n.Children {
		for field, o := range child.whenMissing(fields) {
			if n.Op != All {
				o = o.not()
			}
			if affected[field]++; affected[field] > 1 {
				o = o.and(all[field])
			}
			all[field] = o
		}
	}
	for field, o := range all {
		if o.no = o.no || affected[field] < len(n.Children); n.Op == Any {
			o = o.not()
		}
		all[field] = o
	}
	return all
}

func (n *Node) leafWhenMissing(fields map[string]*Field) map[string]outcomes {
	o := outcomes{yes: n.Op == NotExists, no: n.Op == Exists, unknown: n.Op < Exists}
	gone := map[string]outcomes{}
	for _, field := range n.attributes() {
		name := field.Canonical()
		for _, step := range slices.Backward(field.steps) { // it is gone with any map that it is in
			if fields[name] != nil {
				gone[name] = o
			}
			name = strings.TrimSuffix(name, Spell(step.Key))
		}
	}
	return gone
}
