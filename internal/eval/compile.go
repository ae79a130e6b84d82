package eval

import "github.com/usher-authz/usher/internal/problems"

// The limits of one condition.
const (
	MaxNesting = 32      // groups around a leaf
	MaxParts   = 100_000 // groups and leaves
)

// Written is one group or leaf of a condition as its user wrote it, in their type C.
type Written[C any] struct {
	All, Any, None  []*C
	Field, Operator string
	Value           any
}

// Shared lets equal conditions be compiled once. Rules repeat the same few, which then stay in the processor's cache.
// A nil Shared shares nothing.
type Shared map[nodeKey]*Node

// nodeKey identifies a leaf with a plain value, or a small group.
type nodeKey struct {
	field, operator string
	value           any
	group           Op
	children        [4]*Node
}

// Compile compiles a condition, and reports what is wrong with it. That is also how a condition is validated, so what
// can be saved and what can be evaluated never drift apart. The node is to be used only if nothing was reported.
func Compile[C any](condition *C, written func(*C) Written[C], shared Shared, report *problems.List) *Node {
	c := compiler[C]{List: report, written: written, shared: shared, room: MaxParts}
	return c.node(condition, 0)
}

type compiler[C any] struct {
	*problems.List
	written func(*C) Written[C]
	shared  Shared
	room    int // for further parts
}

func (c *compiler[C]) node(condition *C, depth int) *Node {
	if c.room--; c.room < 0 {
		c.Fail("", "the condition has more than %d parts", MaxParts)
		return nil
	}
	var w Written[C]
	if condition != nil {
		w = c.written(condition)
	}
	forms, op := 0, Op(0)
	var children []*C
	for i, group := range [...][]*C{w.All, w.Any, w.None} {
		if group != nil {
			forms, op, children = forms+1, All+Op(i), group
		}
	}
	if w.Field != "" || w.Operator != "" || w.Value != nil {
		forms++
	}

	switch {
	case forms == 0:
		c.Fail("", "the condition is empty: leave it out if the rule always holds")
	case forms > 1:
		c.Fail("", `a condition is exactly one of "all", "any", "none", or a field with an operator`)
	case children == nil:
		switch w.Value.(type) {
		case nil, string, bool, int, int64:
			return c.share(nodeKey{field: w.Field, operator: w.Operator, value: w.Value}, func() *Node { return c.leaf(&w) })
		}
		return c.leaf(&w)
	case len(children) == 0:
		c.Fail(op.String(), "the group %q is empty", op)
	case depth == MaxNesting:
		c.Fail("", "the condition is nested more than %d deep", MaxNesting)
		c.room = -1 // it may hold itself, and then has no end
	default:
		nodes := make([]*Node, len(children))
		for i := 0; i < len(children) && c.room >= 0; i++ {
			c.Enter(op.String(), i)
			nodes[i] = c.node(children[i], depth+1)
			c.Leave()
		}
		if key := (nodeKey{group: op}); copy(key.children[:], nodes) == len(nodes) {
			return c.share(key, func() *Node { return Group(op, nodes) })
		}
		return Group(op, nodes)
	}
	return nil
}

func (c *compiler[C]) share(key nodeKey, compile func() *Node) *Node {
	if c.shared == nil || c.Found != nil {
		return compile()
	}
	node := c.shared[key]
	if node == nil {
		node = compile()
		c.shared[key] = node
	}
	return node
}

func (c *compiler[C]) leaf(w *Written[C]) *Node {
	var field *Field
	if c.Name("field", problems.NoIndex, "field", w.Field) {
		var err error
		if field, err = ParseField(w.Field); err != nil {
			c.Fail("field", "%v", err)
		}
	}
	op, err := ParseOp(w.Operator)
	if err != nil {
		c.Fail("operator", "%v", err)
		return nil
	}
	node, err := Leaf(field, op, w.Value)
	if err != nil {
		c.Fail("value", "%v", err)
	}
	return node
}
