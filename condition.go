package usher

// Condition is true, false or unknown for a request. It is either a group, with exactly one of All, Any and
// None set and not empty, or a leaf that applies Operator to Field and Value.
//
// The fields are subject.id, subject.roles, subject.groups, subject.attributes.KEY, resource.type, resource.id,
// resource.attributes.KEY, environment.KEY, action and scope. KEY goes on into nested maps with dots, and
// ["key"] names a key exactly, as in resource.attributes.labels["app.io/name"]. A Value such as "$subject.id"
// refers to a field; "$$" begins a literal dollar.
//
// A leaf is unknown when a side is missing, of the wrong kind or unreadable; see [Cause]. Unknown never allows and
// does deny, so guard a deny on an optional attribute with [Exists].
type Condition struct {
	All  []*Condition `json:"all,omitzero"`
	Any  []*Condition `json:"any,omitzero"`
	None []*Condition `json:"none,omitzero"`

	Field    string   `json:"field,omitempty"`
	Operator Operator `json:"operator,omitempty"`
	Value    any      `json:"value,omitempty"`
}

// Operator is the test in a leaf. The function of the same name, without Op, says what each means.
type Operator string

// The operators.
const (
	OpEq          Operator = "eq"
	OpNeq         Operator = "neq"
	OpGt          Operator = "gt"
	OpGte         Operator = "gte"
	OpLt          Operator = "lt"
	OpLte         Operator = "lte"
	OpIn          Operator = "in"
	OpNin         Operator = "nin"
	OpContains    Operator = "contains"
	OpNotContains Operator = "not_contains"
	OpSubsetOf    Operator = "subset_of"
	OpSupersetOf  Operator = "superset_of"
	OpStartsWith  Operator = "starts_with"
	OpEndsWith    Operator = "ends_with"
	OpMatches     Operator = "matches"
	OpBefore      Operator = "before"
	OpAfter       Operator = "after"
	OpInCIDR      Operator = "in_cidr"
	OpExists      Operator = "exists"
	OpNotExists   Operator = "not_exists"
)

// OpWithin is the operator of the leaf on resource.scopes in a [Clause]. A condition cannot use it.
const OpWithin Operator = "within"

// All is true if all of the conditions are true, and false if one is false.
func All(conditions ...*Condition) *Condition { return &Condition{All: group(conditions)} }

// Any is true if one of the conditions is true, and false if all are false.
func Any(conditions ...*Condition) *Condition { return &Condition{Any: group(conditions)} }

// None is true if all of the conditions are false, and false if one is true.
func None(conditions ...*Condition) *Condition { return &Condition{None: group(conditions)} }

// group is never nil, so that an empty group is reported as one.
func group(conditions []*Condition) []*Condition { return append([]*Condition{}, conditions...) }

func leaf(field string, operator Operator, value any) *Condition {
	return &Condition{Field: field, Operator: operator, Value: value}
}

// Eq is true if two strings, numbers or booleans are equal.
func Eq(field string, value any) *Condition { return leaf(field, OpEq, value) }

// Neq is true if two strings, numbers or booleans differ.
func Neq(field string, value any) *Condition { return leaf(field, OpNeq, value) }

// Gt is true if the field's number is greater than the value.
func Gt(field string, value any) *Condition { return leaf(field, OpGt, value) }

// Gte is true if the field's number is at least the value.
func Gte(field string, value any) *Condition { return leaf(field, OpGte, value) }

// Lt is true if the field's number is less than the value.
func Lt(field string, value any) *Condition { return leaf(field, OpLt, value) }

// Lte is true if the field's number is at most the value.
func Lte(field string, value any) *Condition { return leaf(field, OpLte, value) }

// In is true if the field, or one of its items if it is a list, equals an item of the list.
func In(field string, list any) *Condition { return leaf(field, OpIn, list) }

// Nin is the negation of [In].
func Nin(field string, list any) *Condition { return leaf(field, OpNin, list) }

// Contains is true if an item of the field's list equals the value. It never looks for a substring.
func Contains(field string, value any) *Condition { return leaf(field, OpContains, value) }

// NotContains is the negation of [Contains].
func NotContains(field string, value any) *Condition { return leaf(field, OpNotContains, value) }

// SubsetOf is true if every item of the field's list is in the list.
func SubsetOf(field string, list any) *Condition { return leaf(field, OpSubsetOf, list) }

// SupersetOf is true if every item of the list is in the field's list.
func SupersetOf(field string, list any) *Condition { return leaf(field, OpSupersetOf, list) }

// StartsWith is true if the field's string begins with the prefix.
func StartsWith(field, prefix string) *Condition { return leaf(field, OpStartsWith, prefix) }

// EndsWith is true if the field's string ends with the suffix.
func EndsWith(field, suffix string) *Condition { return leaf(field, OpEndsWith, suffix) }

// Matches is true if the RE2 expression matches some part of the field's string. Anchor it with ^ and $.
func Matches(field, expression string) *Condition { return leaf(field, OpMatches, expression) }

// Before is true if the field's time is before the value. A time is a [time.Time], RFC 3339 text, or a date
// alone, which is midnight UTC.
func Before(field string, value any) *Condition { return leaf(field, OpBefore, value) }

// After is true if the field's time is after the value. See [Before].
func After(field string, value any) *Condition { return leaf(field, OpAfter, value) }

// InCIDR is true if the field's IP address is within a prefix such as "10.0.0.0/8", or within one of a list.
func InCIDR(field string, prefixes any) *Condition { return leaf(field, OpInCIDR, prefixes) }

// Exists is true if the field is present and not null. It is unknown only if the field is unreadable.
func Exists(field string) *Condition { return leaf(field, OpExists, nil) }

// NotExists is true if the field is absent or null. It is unknown only if the field is unreadable.
func NotExists(field string) *Condition { return leaf(field, OpNotExists, nil) }
