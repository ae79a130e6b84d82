package eval

import "github.com/usher-authz/usher/internal/value"

// shape is what an operator needs on one side: a set of kinds, and whether the text must be a time.
type shape uint8

const (
	number  shape = 1 << value.Number
	text    shape = 1 << value.String
	list    shape = 1 << value.List
	scalar        = number | text | 1<<value.Bool
	instant       = text | 1<<7
)

type shapes struct{ field, value shape }

func (s shapes) side(i int) shape { return [...]shape{s.field, s.value}[i] }

var wants = [Exists]shapes{
	Eq: {scalar, scalar}, Neq: {scalar, scalar},
	Gt: {number, number}, Gte: {number, number}, Lt: {number, number}, Lte: {number, number},
	In: {scalar | list, list}, Nin: {scalar | list, list},
	Contains: {list, scalar}, NotContains: {list, scalar},
	SubsetOf: {list, list}, SupersetOf: {list, list},
	StartsWith: {text, text}, EndsWith: {text, text}, Matches: {text, text},
	Before: {instant, instant}, After: {instant, instant},
	InCIDR: {text, text | list},
}

// Takes reports whether an operator that has a value can take one of the kind as its field, and as that value.
func (op Op) Takes(kind value.Kind) (asField, asValue bool) {
	return wants[op].field&(1<<kind) != 0, wants[op].value&(1<<kind) != 0
}

func (s shape) accepts(o *operand) bool {
	return s&(1<<o.Kind) != 0 && (s != instant || isTime(o))
}

func isTime(o *operand) bool {
	_, ok := o.Time()
	return ok
}

func (s shape) String() string {
	switch s {
	case number:
		return "a number"
	case text:
		return "a string"
	case list:
		return "a list"
	case instant:
		return `a time such as "2030-01-01T09:00:00Z" or "2030-01-01"`
	}
	return "a string, number or boolean"
}
