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
	asked := map[string][]*usher.Condition{}
	for pending := slices.Clone(c.All); len(pending) > 0; pending = pending[1:] {
		switch member := pending[0]; {
		case member.Field == "" && member.All == nil:
			if field = contradiction(member); field != "" {
				return field
			}
		case member.Field == "":
			pending = append(pending, member.All...)
		case slices.ContainsFunc(asked[member.Field], func(other *usher.Condition) bool { return excludes(member, other) || excludes(other, member) }):
			return member.Field
		default:
			asked[member.Field] = append(asked[member.Field], member)
		}
	}
	return ""
}

// excludes reports whether two leaves on one field cannot both be true. It is called both ways round.
func excludes(a, b *usher.Condition) bool {
	if a.Operator == usher.OpNotExists {
		return b.Operator != usher.OpNotExists
	}
	if reference(a) != "" || reference(b) != "" {
		return a.Operator == usher.OpEq && b.Operator == usher.OpNeq && reference(a) == reference(b)
	}
	x, y := value.Of(a.Value), value.Of(b.Value)
	listed := func() bool {
		return slices.ContainsFunc(literals(b), func(v any) bool { return equal(literals(a)[0], v) })
	}
	switch [2]usher.Operator{a.Operator, b.Operator} {
	case [2]usher.Operator{usher.OpEq, usher.OpEq}, [2]usher.Operator{usher.OpEq, usher.OpIn}:
		return !listed()
	case [2]usher.Operator{usher.OpEq, usher.OpNeq}, [2]usher.Operator{usher.OpEq, usher.OpNin}, [2]usher.Operator{usher.OpContains, usher.OpNotContains}:
		return listed()
	case [2]usher.Operator{usher.OpAfter, usher.OpBefore}:
		from, _ := x.Time() // the document is valid, so both are times
		to, _ := y.Time()
		return !from.Before(to)
	}
	if x.Kind != value.Number || y.Kind != value.Number ||
		!slices.Contains([]usher.Operator{usher.OpGt, usher.OpGte, usher.OpEq}, a.Operator) ||
		!slices.Contains([]usher.Operator{usher.OpLt, usher.OpLte, usher.OpEq}, b.Operator) {
		return false
	}
	order := value.Compare(&x, &y)
	return order > 0 || order == 0 && (a.Operator == usher.OpGt || b.Operator == usher.OpLt)
}

func equal(a, b any) bool {
	x, y := value.Of(a), value.Of(b)
	return x.Kind == y.Kind && value.Equal(&x, &y)
}
