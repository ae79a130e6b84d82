package eval

import "github.com/usher-authz/usher/internal/value"

// Most leaves compare two plain strings, integers or booleans. This file does that in registers, in less than half
// the time of the general way, and leaves all else to that.

// simple is a string, an int64 or a boolean. Its kind is Missing for any other value.
type simple struct {
	kind   value.Kind
	text   string
	number int64
}

func simpleOf(x any) simple {
	switch v := x.(type) {
	case string:
		return simple{kind: value.String, text: v}
	case int64:
		return simple{kind: value.Number, number: v}
	case int:
		return simple{kind: value.Number, number: int64(v)}
	case bool:
		return simple{kind: value.Bool, number: int64(truth(v))}
	}
	return simple{}
}

func (f *Field) simple(in *Input) simple {
	switch {
	case len(f.steps) == 1:
		return simpleOf(f.root(in))
	case f.source < subjectRoles:
		if s := f.text(in); s != "" {
			return simple{kind: value.String, text: s}
		}
	}
	return simple{}
}

// compareSimple evaluates a leaf from Eq to Lte. Unknown means only that the general way must decide.
func (n *Node) compareSimple(in *Input) Truth {
	a, b := n.Field.simple(in), n.simple
	if n.Reference != nil {
		b = n.Reference.simple(in)
	}
	switch {
	case a.kind != b.kind || a.kind == value.Missing:
		return Unknown
	case n.Op <= Neq:
		return truth((a == b) == (n.Op == Eq))
	case a.kind != value.Number:
		return Unknown
	case a.number == b.number:
		return truth(n.Op == Gte || n.Op == Lte)
	}
	return truth((a.number > b.number) == (n.Op <= Gte))
}
