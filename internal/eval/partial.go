package eval

import "github.com/usher-authz/usher/internal/value"

// Open is a leaf of which all is known but the resource's ID and attributes.
type Open struct {
	leaf  *Node
	Sides [2]Side // the leaf's field and value
}

// Side is a field of the resource, or else a value.
type Side struct {
	Field *Field
	Value any // a scalar, or a list in which nil stands for any item that is not one
	known operand
}

func (f *Field) isOpen() bool {
	return f != nil && (f.source == resourceID || f.source == resourceAttributes)
}

// Partial evaluates a leaf without the resource. It returns either what is left, which shares nothing with in, or
// nil and the truth that the leaf has for every resource.
func (n *Node) Partial(in *Input) (*Open, Truth) {
	if !n.Field.isOpen() && !n.Reference.isOpen() {
		t, _ := n.Eval(in)
		return nil, t
	}
	open := &Open{leaf: n}
	if n.Op >= Exists {
		open.Sides[0].Field = n.Field
		return open, Unknown
	}
	for i, field := range [...]*Field{n.Field, n.Reference} {
		side := &open.Sides[i]
		switch {
		case field.isOpen():
			side.Field = field
		case field == nil:
			side.Value, side.known = n.literal.snapshot(in), n.literal
		default:
			var o operand
			if field.read(in, &o); !wants[n.Op].side(i).accepts(&o) {
				return nil, Unknown
			}
			side.Value, side.known.Value = o.snapshot(in), value.Of(o.snapshot(in))
		}
	}
	return open, Unknown
}

func (o *operand) snapshot(in *Input) any {
	if o.Kind != value.List {
		return o.Scalar()
	}
	items := []any{}
	for i := range o.length(in) {
		if item, present := o.item(in, i); present {
			items = append(items, item.Scalar())
		}
	}
	return items
}

// Eval returns the leaf's truth for the resource in in, of which it reads nothing else.
func (o *Open) Eval(in *Input) Truth {
	if o.leaf.Op >= Exists {
		t, _ := o.leaf.Eval(in)
		return t
	}
	var sides [2]operand
	for i := range sides {
		if field := o.Sides[i].Field; field == nil {
			sides[i] = o.Sides[i].known
		} else if field.read(in, &sides[i]); !wants[o.leaf.Op].side(i).accepts(&sides[i]) {
			return Unknown
		}
	}
	return o.leaf.apply(in, &sides[0], &sides[1])
}

// VariesWithRoles reports whether the leaf's truth can depend on which roles are active.
func (n *Node) VariesWithRoles() bool {
	reads := func(f *Field, side int) bool {
		return f != nil && f.source == subjectRoles && wants[n.Op].side(side)&list != 0
	}
	return n.Op < Exists && n.Op != InCIDR && (reads(n.Field, 0) || reads(n.Reference, 1))
}

// GivenRoles returns the roles that such a leaf compares subject.roles with. It fails unless that is the leaf's field,
// and the other side is text, or a list of it, that is the same for every resource.
func (n *Node) GivenRoles(in *Input) (roles []string, ok bool) {
	other := n.literal
	if n.Field.source != subjectRoles || n.Reference.isOpen() {
		return nil, false
	} else if n.Reference != nil {
		n.Reference.read(in, &other)
	}
	if other.roles || !wants[n.Op].value.accepts(&other) {
		return nil, false
	}
	for i := range other.length(in) {
		item, _ := other.item(in, i)
		if item.Kind != value.String {
			return nil, false
		}
		roles = append(roles, item.Text())
	}
	return roles, true
}
