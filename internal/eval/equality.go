package eval

import (
	"slices"

	"github.com/usher-authz/usher/internal/value"
)

// Equality is a test that a condition cannot be true without. By what [Field.Text] finds in its field, the condition is:
//
//   - false, for a text that is not among Texts;
//   - false or unknown, for anything that is neither a text nor a list.
//
// A list tells nothing, since "in" tests each of its items.
type Equality struct {
	Field *Field
	Texts []string
}

// These keep what is built from equalities in step with the size of the rules.
const (
	maxEqualities = 8  // of one condition
	maxTexts      = 16 // of one "in"
)

// Equalities returns the condition's "eq" with a literal text and "in" with a few, at most one for each field. They are
// the condition itself, or are reached from it through "all" alone.
func (n *Node) Equalities() []Equality { return n.appendEqualities(nil) }

func (n *Node) appendEqualities(found []Equality) []Equality {
	switch {
	case n == nil || len(found) == maxEqualities:
	case n.Op == All:
		for _, child := range n.Children {
			found = child.appendEqualities(found)
		}
	default:
		sameField := func(e Equality) bool { return e.Field.name == n.Field.name }
		if texts := n.texts(); texts != nil && !slices.ContainsFunc(found, sameField) {
			found = append(found, Equality{n.Field, texts})
		}
	}
	return found
}

// texts returns the texts that a leaf wants its field to be one of, without repeats, or nil if it is no such leaf.
func (n *Node) texts() (texts []string) {
	if n.Op != Eq && n.Op != In || n.Reference != nil || n.Field.source == subjectRoles || n.Field.source == subjectGroups {
		return nil
	}
	for i := range n.literal.length(nil) {
		item, _ := n.literal.item(nil, i)
		if item.Kind != value.String || i == maxTexts {
			return nil
		}
		texts = append(texts, item.Text())
	}
	slices.Sort(texts)
	return slices.Compact(texts)
}

// Text returns the kind of the field's value and, if that is a string, the text that "eq" compares.
func (f *Field) Text(in *Input) (string, value.Kind) {
	if s := f.simple(in); s.kind != value.Missing {
		return s.text, s.kind
	}
	var o operand
	if f.read(in, &o); o.Kind != value.String {
		return "", o.Kind
	}
	return o.Text(), value.String
}

// Open reports whether a filter leaves the field open.
func (f *Field) Open() bool { return f.isOpen() }
