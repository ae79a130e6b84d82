package usher

import "github.com/usher-authz/usher/internal/eval"

// A condition is validated by compiling it, so what can be saved and what can be evaluated never drift apart.

const (
	maxNesting    = 32      // groups around a leaf
	maxConditions = 100_000 // groups and leaves in one condition
)

// conditions checks a whole condition by compiling it.
func (c *checker) conditions(condition *Condition) {
	if condition == nil {
		return
	}
	c.room = maxConditions
	c.enter("conditions", noIndex)
	if node := c.condition(condition, 0); c.stored {
		c.compiled[condition] = node
	}
	c.leave()
}

func (c *checker) condition(condition *Condition, depth int) *eval.Node {
	if c.room--; c.room < 0 {
		c.fail("", "the condition has more than %d parts", maxConditions)
		return nil
	}
	if condition == nil {
		condition = new(Condition)
	}
	forms, op := 0, eval.Op(0)
	var children []*Condition
	for i, group := range [...][]*Condition{condition.All, condition.Any, condition.None} {
		if group != nil {
			forms, op, children = forms+1, eval.All+eval.Op(i), group
		}
	}
	if condition.Field != "" || condition.Operator != "" || condition.Value != nil {
		forms++
	}

	switch {
	case forms == 0:
		c.fail("", "the condition is empty: leave it out if the rule always holds")
	case forms > 1:
		c.fail("", `a condition is exactly one of "all", "any", "none", or a field with an operator`)
	case children == nil:
		switch condition.Value.(type) {
		case nil, string, bool, int, int64:
			key := nodeKey{field: condition.Field, operator: condition.Operator, value: condition.Value}
			return c.share(key, func() *eval.Node { return c.leaf(condition) })
		}
		return c.leaf(condition)
	case len(children) == 0:
		c.fail(op.String(), "the group %q is empty", op)
	case depth == maxNesting:
		c.fail("", "the condition is nested more than %d deep", maxNesting)
		c.room = -1 // it may hold itself, and then has no end
	default:
		nodes := make([]*eval.Node, len(children))
		for i := 0; i < len(children) && c.room >= 0; i++ {
			c.enter(op.String(), i)
			nodes[i] = c.condition(children[i], depth+1)
			c.leave()
		}
		if key := (nodeKey{group: op}); copy(key.children[:], nodes) == len(nodes) {
			return c.share(key, func() *eval.Node { return eval.Group(op, nodes) })
		}
		return eval.Group(op, nodes)
	}
	return nil
}

// nodeKey identifies a leaf with a plain value, or a small group.
type nodeKey struct {
	field    string
	operator Operator
	value    any
	group    eval.Op
	children [4]*eval.Node
}

// share compiles equal conditions once. Rules repeat the same few, which then stay in the processor's cache.
func (c *checker) share(key nodeKey, compile func() *eval.Node) *eval.Node {
	if !c.stored || c.found.Problems != nil {
		return compile()
	}
	node := c.shared[key]
	if node == nil {
		node = compile()
		c.shared[key] = node
	}
	return node
}

func (c *checker) leaf(condition *Condition) *eval.Node {
	var field *eval.Field
	if c.name("field", noIndex, "field", condition.Field) {
		var err error
		if field, err = eval.ParseField(condition.Field); err != nil {
			c.fail("field", "%v", err)
		}
	}
	op, err := eval.ParseOp(string(condition.Operator))
	if err != nil {
		c.fail("operator", "%v", err)
		return nil
	}
	node, err := eval.Leaf(field, op, condition.Value)
	if err != nil {
		c.fail("value", "%v", err)
	}
	return node
}
