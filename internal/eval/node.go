package eval

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/usher-authz/usher/internal/suggest"
	"github.com/usher-authz/usher/internal/value"
)

// Op is an operator, or the kind of a group.
type Op uint8

// The operators, then the groups.
const (
	Eq Op = iota
	Neq
	Gt
	Gte
	Lt
	Lte
	In
	Nin
	Contains
	NotContains
	SubsetOf
	SupersetOf
	StartsWith
	EndsWith
	Matches
	Before
	After
	InCIDR
	Exists
	NotExists
	All
	Any
	None
)

var opNames = []string{
	"eq", "neq", "gt", "gte", "lt", "lte", "in", "nin", "contains", "not_contains", "subset_of", "superset_of",
	"starts_with", "ends_with", "matches", "before", "after", "in_cidr", "exists", "not_exists",
	"all", "any", "none",
}

func (op Op) String() string { return opNames[op] }

// ParseOp returns the operator of that name.
func ParseOp(name string) (Op, error) {
	i := slices.Index(opNames[:All], name)
	if i < 0 {
		return 0, errors.New(suggest.Unknown("operator", name, opNames[:All]))
	}
	return Op(i), nil
}

const maxRegexp = 4 << 10

// MaxLiteral is the most bytes that a leaf's value may take as JSON: as many as a whole document.
const MaxLiteral = 64 << 20

// Node is a compiled condition. A nil *Node is true.
type Node struct {
	Op        Op
	UsesNow   bool    // it or a node below reads environment.now
	Children  []*Node // of a group
	Field     *Field  // of a leaf
	Reference *Field  // the leaf's value, if that is another field
	simple    simple  // the literal, if it is that
	literal   operand
	pattern   *regexp.Regexp
	networks  []netip.Prefix
}

// Group returns the node for All, Any or None of the children.
func Group(op Op, children []*Node) *Node {
	usesNow := slices.ContainsFunc(children, func(n *Node) bool { return n != nil && n.UsesNow })
	return &Node{Op: op, Children: children, UsesNow: usesNow}
}

// Leaf returns the node that applies op to a field and a value. An error is about the value.
func Leaf(field *Field, op Op, written any) (*Node, error) {
	reducer := value.Reducer{Room: MaxLiteral}
	v, err := reducer.Reduce(written)
	if err != nil {
		return nil, fmt.Errorf("the value %w", err)
	}
	n := &Node{Op: op, Field: field}
	switch text, _ := v.(string); {
	case op == Exists || op == NotExists:
		if v != nil {
			err = fmt.Errorf("%q takes no value", op)
		}
	case v == nil:
		err = fmt.Errorf(`%q needs a value (to test for null, use "not_exists")`, op)
	case isReference(text):
		err = n.setReference(text)
	default:
		err = n.setLiteral(v)
	}
	n.UsesNow = n.Field.isNow() || n.Reference.isNow()
	return n, err
}

func isReference(s string) bool { return strings.HasPrefix(s, "$") && !strings.HasPrefix(s, "$$") }

func (n *Node) setReference(text string) (err error) {
	if n.Op == Matches || n.Op == InCIDR {
		return fmt.Errorf("%q needs a literal, not the reference %.80q", n.Op, text)
	}
	if n.Reference, err = ParseField(text[1:]); err != nil {
		return fmt.Errorf(`%w; for a literal dollar, begin with "$$"`, err)
	}
	return nil
}

// setLiteral takes ownership of v, which is reduced.
func (n *Node) setLiteral(v any) error {
	items, isList := v.([]any)
	if !isList {
		items = []any{v}
	}
	for i, item := range items {
		if text, ok := item.(string); ok {
			if isReference(text) {
				return fmt.Errorf(`a list cannot hold the reference %.80q; for a literal dollar, begin with "$$"`, text)
			}
			items[i] = strings.TrimPrefix(text, "$")
		}
		if kind := value.Of(item).Kind; isList && (!kind.Scalar() || kind != value.Of(items[0]).Kind) {
			return errors.New("a list must hold only strings, only numbers or only booleans")
		}
	}
	if !isList {
		v = items[0]
	}
	n.literal.Value, n.simple = value.Of(v), simpleOf(v)

	if n.Op == InCIDR {
		return n.setNetworks(items)
	}
	if want := wants[n.Op].value; !want.accepts(&n.literal) {
		return fmt.Errorf("%q needs %s as its value", n.Op, want)
	}
	if n.Op == Matches {
		return n.setPattern(n.literal.Text())
	}
	if len(items) > 8 && value.Of(items[0]).Kind == value.String {
		n.literal.set = make(map[string]struct{}, len(items))
		for _, item := range items {
			n.literal.set[item.(string)] = struct{}{}
		}
	}
	return nil
}

func (n *Node) setPattern(text string) (err error) {
	if len(text) > maxRegexp {
		return fmt.Errorf("the regular expression has %d bytes; the limit is 4 KiB", len(text))
	}
	n.pattern, err = regexp.Compile(text)
	return err
}

func (n *Node) setNetworks(items []any) error {
	for _, item := range items {
		text, _ := item.(string)
		network, err := netip.ParsePrefix(text)
		if err != nil {
			return fmt.Errorf(`"in_cidr" needs a prefix such as "10.0.0.0/8", or a list of them, not %.80q`, fmt.Sprint(item))
		}
		if network.Addr().Is4In6() && network.Bits() >= 96 {
			network = netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-96)
		}
		n.networks = append(n.networks, network)
	}
	return nil
}

// Literal returns the leaf's literal value as plain data, or nil if it has none.
func (n *Node) Literal() any { return n.literal.Plain() }
