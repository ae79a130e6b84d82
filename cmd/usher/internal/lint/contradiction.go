package lint

import (
	"slices"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/value"
)

// contradiction returns a field of which the condition asks the impossible, or "".
func contradiction(c *usher.Condition) (field string) {
	for _, member := range c.Any {
		if field = contradiction(member); field == "" {
			break
		}
	}
	if c.All == nil {
		return field
	}
	var fields []string
	asked := map[string][]*usher.Condition{}
	for pending := slices.Clone(c.All); len(pending) > 0; pending = pending[1:] {
		switch member := pending[0]; {
		case member.Field == "" && member.All == nil:
			if field = contradiction(member); field != "" {
				return field
			}
		case member.Field == "":
			pending = append(pending, member.All...)
		default:
			fields, asked[member.Field] = append(fields, member.Field), append(asked[member.Field], member)
		}
	}
	for _, field := range fields {
		if leaves := asked[field]; len(leaves) > 1 && clash(leaves) {
			return field
		}
		delete(asked, field)
	}
	return ""
}

// clash reports whether one of the leaves on a field excludes another. It need not try every pair: if one leaf with
// some operator does, so does the strictest, or else one that has the very same value.
func clash(leaves []*usher.Condition) bool {
	type test struct {
		operator usher.Operator
		value    any
	}
	strictest, tests := map[usher.Operator]*usher.Condition{}, map[test]bool{}
	for _, leaf := range leaves {
		if old := strictest[leaf.Operator]; reference(leaf) == "" && (old == nil || above(leaf.Value, old.Value)) {
			strictest[leaf.Operator] = leaf
		}
		if v := value.Of(leaf.Value); v.Kind.Scalar() {
			tests[test{leaf.Operator, v.Scalar()}] = true
		}
	}
	for t := range tests {
		if t.operator == usher.OpEq && tests[test{usher.OpNeq, t.value}] || t.operator == usher.OpContains && tests[test{usher.OpNotContains, t.value}] {
			return true
		}
	}
	for _, operator := range []usher.Operator{usher.OpNotExists, usher.OpEq, usher.OpGt, usher.OpGte, usher.OpAfter} {
		if a := strictest[operator]; a != nil && slices.ContainsFunc(leaves, func(b *usher.Condition) bool { return excludes(a, b) }) {
			return true
		}
	}
	return false
}

// above reports whether a is a greater number or a later time than b.
func above(a, b any) bool {
	x, y := value.Of(a), value.Of(b)
	if x.Kind == value.Number && y.Kind == value.Number {
		return value.Compare(&x, &y) > 0
	}
	first, _ := x.Time()
	second, _ := y.Time()
	return first.After(second)
}

// excludes reports whether two leaves on one field cannot both be true. a is the equality or the lower bound.
func excludes(a, b *usher.Condition) bool {
	if a.Operator == usher.OpNotExists {
		return b.Operator != usher.OpNotExists
	}
	if reference(b) != "" {
		return false
	}
	x, y := value.Of(a.Value), value.Of(b.Value)
	listed := func() bool {
		return slices.ContainsFunc(literals(b), func(v any) bool { return equal(literals(a)[0], v) })
	}
	switch [2]usher.Operator{a.Operator, b.Operator} {
	case [2]usher.Operator{usher.OpEq, usher.OpEq}, [2]usher.Operator{usher.OpEq, usher.OpIn}:
		return !listed()
	case [2]usher.Operator{usher.OpEq, usher.OpNin}:
		return listed()
	case [2]usher.Operator{usher.OpAfter, usher.OpBefore}:
		from, _ := x.Time() // the document is valid, so both are times
		to, _ := y.Time()
		return !from.Before(to)
	}
	if x.Kind != value.Number || y.Kind != value.Number || !slices.Contains([]usher.Operator{usher.OpLt, usher.OpLte, usher.OpEq}, b.Operator) {
		return false
	}
	order := value.Compare(&x, &y)
	return order > 0 || order == 0 && (a.Operator == usher.OpGt || b.Operator == usher.OpLt)
}

func equal(a, b any) bool {
	x, y := value.Of(a), value.Of(b)
	return x.Kind == y.Kind && value.Equal(&x, &y)
}
