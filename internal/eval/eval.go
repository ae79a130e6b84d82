package eval

import (
	"net/netip"
	"strings"

	"github.com/usher-authz/usher/internal/value"
)

// Truth is ordered so that "and" is min and "or" is max.
type Truth uint8

// The three truth values.
const (
	False Truth = iota
	Unknown
	True
)

func (t Truth) String() string { return [...]string{"false", "unknown", "true"}[t] }

func (t Truth) not() Truth { return True - t }

func truth(b bool) Truth {
	if b {
		return True
	}
	return False
}

// Eval returns the truth of the condition and, if that is Unknown, the field that is to blame.
func (n *Node) Eval(in *Input) (Truth, *Field) {
	if n == nil {
		return True, nil
	}
	if n.Op <= Lte {
		if t := n.compareSimple(in); t != Unknown {
			return t, nil
		}
	}
	if n.Op < All {
		return n.leaf(in)
	}
	decisive, result := True, False // one child that is decisive settles the group
	if n.Op == All {
		decisive, result = False, True
	}
	var blamed *Field
	for _, child := range n.Children {
		t, field := child.Eval(in)
		if t == decisive {
			result, blamed = t, nil
			break
		}
		if t == Unknown && blamed == nil {
			result, blamed = t, field
		}
	}
	if n.Op == None {
		result = result.not()
	}
	return result, blamed
}

func (n *Node) leaf(in *Input) (Truth, *Field) {
	var field, referred operand
	n.Field.read(in, &field)
	if field.unreadable {
		return Unknown, n.Field
	}
	if n.Op >= Exists {
		return truth((field.Kind != value.Missing) == (n.Op == Exists)), nil
	}
	want := &wants[n.Op]
	if !want.field.accepts(&field) {
		return Unknown, n.Field
	}
	other := &n.literal
	if n.Reference != nil {
		other = &referred
		if n.Reference.read(in, other); !want.value.accepts(other) {
			return Unknown, n.Reference
		}
	}
	t := n.apply(in, &field, other)
	switch {
	case t != Unknown:
		return t, nil
	case n.Reference != nil && n.Field.source < subjectAttributes:
		return t, n.Reference // an ID or a role is never of the wrong kind
	}
	return t, n.Field
}

// apply applies the operator to two sides that have the shapes it wants.
func (n *Node) apply(in *Input, a, b *operand) Truth {
	switch n.Op {
	case Eq:
		return equal(&a.Value, &b.Value)
	case Neq:
		return equal(&a.Value, &b.Value).not()
	case Gt:
		return truth(value.Compare(&a.Value, &b.Value) > 0)
	case Gte:
		return truth(value.Compare(&a.Value, &b.Value) >= 0)
	case Lt:
		return truth(value.Compare(&a.Value, &b.Value) < 0)
	case Lte:
		return truth(value.Compare(&a.Value, &b.Value) <= 0)
	case In, Contains:
		return overlap(in, a, b)
	case Nin, NotContains:
		return overlap(in, a, b).not()
	case SubsetOf:
		return subset(in, a, b)
	case SupersetOf:
		return subset(in, b, a)
	case StartsWith:
		return truth(strings.HasPrefix(a.Text(), b.Text()))
	case EndsWith:
		return truth(strings.HasSuffix(a.Text(), b.Text()))
	case Matches:
		return truth(n.pattern.MatchString(a.Text()))
	case Before:
		return earlier(a, b)
	case After:
		return earlier(b, a)
	}
	return inNetworks(a.Text(), n.networks)
}

func equal(a, b *value.Value) Truth {
	if a.Kind != b.Kind || !a.Kind.Scalar() {
		return Unknown
	}
	return truth(value.Equal(a, b))
}

func earlier(a, b *operand) Truth {
	first, _ := a.Time()
	second, _ := b.Time()
	return truth(first.Before(second))
}

func inNetworks(text string, networks []netip.Prefix) Truth {
	// No prefix contains an address with a zone, which would let "fe80::1%eth0" past a deny on fe80::/10.
	if bare, zone, _ := strings.Cut(text, "%"); zone != "" && strings.Contains(bare, ":") {
		text = bare
	}
	addr, err := netip.ParseAddr(text)
	if err != nil {
		return Unknown
	}
	for _, network := range networks {
		if network.Contains(addr.Unmap()) {
			return True
		}
	}
	return False
}
