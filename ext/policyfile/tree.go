package policyfile

import (
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/token"
)

type kind int

const (
	plain  kind = iota // a scalar without quotes, whose type depends on where it is used
	quoted             // a string wherever it is used
	list
	mapping
)

// node is a YAML value with its aliases resolved. They share its items and members, and are not yet expanded.
type node struct {
	place   place
	kind    kind
	text    string
	items   []*node
	members []member
}

type member struct{ key, value *node }

func (m member) isMerge() bool { return m.key.kind == plain && m.key.text == "<<" }

func (f *yamlFile) tree(from ast.Node) *node {
	n := &node{place: f.place(from.GetToken())}
	switch from := from.(type) {
	case *ast.MappingNode:
		f.mapping(from, n)
	case *ast.SequenceNode:
		n.kind = list
		for _, value := range from.Values {
			item := f.tree(value)
			if !from.IsFlowStyle && outside(item, n.place) {
				f.fail(item.place, "the list item above this is empty: fill it in, or indent this line")
			}
			n.items = append(n.items, item)
		}
	case *ast.AnchorNode:
		name := from.Name.GetToken().Value
		delete(f.anchors, name) // so that an alias inside its own anchor is unknown, and cannot make a loop
		n = f.tree(from.Value)
		f.anchors[name] = n
	case *ast.AliasNode:
		name := from.Value.GetToken().Value
		if anchored, ok := f.anchors[name]; ok {
			alias := *anchored
			alias.place = n.place
			return &alias
		}
		f.fail(n.place, "no anchor &%.80s is complete above this in the document: if the star is text, put it in quotes", name)
	case *ast.TagNode: // !!str, since screen refused the rest
		if n = f.tree(from.Value); n.kind > quoted {
			f.fail(n.place, "!!str must be followed by text")
		}
		n.kind = quoted
	case *ast.LiteralNode:
		n.kind, n.text = quoted, from.Value.Value
	default: // the token has the text as typed, whatever type the library saw in it
		if t := from.GetToken(); t.Indicator == token.QuotedScalarIndicator {
			n.kind, n.text = quoted, t.Value
		} else if t.Type != token.ImplicitNullType {
			n.text = t.Value
		}
	}
	return n
}

func (f *yamlFile) mapping(from *ast.MappingNode, n *node) {
	n.kind = mapping
	for _, pair := range from.Values {
		key, value := f.tree(pair.Key), f.tree(pair.Value)
		switch {
		case key.kind > quoted:
			f.fail(key.place, "a key must be text")
		case pair.Start.Type != token.MappingValueType: // as in {name: Smith, John}
			f.fail(key.place, "the key %.80q has no value: put text that has a comma in quotes", key.text)
		case !from.IsFlowStyle && value.kind != list && outside(value, f.place(pair.Key.GetToken())):
			f.fail(value.place, "the key above this has no value: fill it in, or indent this line")
		}
		n.members = append(n.members, member{key, value})
	}
	if !from.IsFlowStyle && n.members != nil { // the library places a block at its first colon
		n.place = n.members[0].key.place
	}
}

// outside reports whether a value is not indented below its key or dash. After one that has no value, the parser
// may take the next line for it, however that is indented.
func outside(value *node, owner place) bool {
	empty := value.kind == plain && value.text == ""
	return !empty && value.place.line > owner.line && value.place.column <= owner.column
}
