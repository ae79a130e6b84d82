package schema

import (
	"fmt"
	"slices"
	"strings"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/printable"
	"github.com/usher-authz/usher/internal/problems"
	"github.com/usher-authz/usher/internal/value"
)

// conditionChecker checks the condition of one rule.
type conditionChecker struct {
	Checker
	on    coverage
	named []*resourceType // by the rule and its targets, whatever their actions
}

func (c *conditionChecker) check(condition *eval.Node, deny bool) {
	before := len(c.Report.Found)
	// A misspelt field in a guard leaves its test unguarded, which is the same slip.
	if c.node(condition); !deny || len(c.Report.Found) > before {
		return
	}
	for _, field := range condition.Unguarded() {
		if why := c.whyOptional(field); why != "" {
			c.Report.Fail("", `%s %s, so say what happens without it: put "exists" beside the test in an "all" to let the `+
				`request pass, or "not_exists" in an "any" to deny it`, printable.Name(field.String()), why)
		}
	}
}

// whyOptional says why an attribute may be missing, or returns "".
func (c *conditionChecker) whyOptional(field *eval.Field) string {
	for _, t := range c.on.types {
		switch declared := c.declaration(field, t); {
		case declared == nil && c.on.exact:
			return "is not declared for " + nameTypes(t)
		case declared == nil:
		case declared.optional:
			return "is optional"
		case len(field.Steps()) > 1:
			return "is a key of a map"
		}
	}
	return ""
}

func (c *conditionChecker) node(n *eval.Node) {
	if c.Report.Full() {
		return
	}
	for i, child := range n.Children {
		c.Report.Enter(n.Op.String(), i)
		c.node(child)
		c.Report.Leave()
	}
	if n.Children != nil {
		return
	}
	fieldKnown := c.known("field", n.Field)
	if referenceKnown := n.Reference == nil || c.known("value", n.Reference); fieldKnown && referenceKnown && c.kinds(n) {
		c.names(n)
	}
}

const resourceAttributes = "resource.attributes"

// declaration returns the attribute that a field's path begins with, in a request for that type, or nil.
func (c *conditionChecker) declaration(field *eval.Field, t *resourceType) *attribute {
	return c.attributesOf(field, t).byName.Get(field.Steps()[0].Key)
}

func (c *conditionChecker) attributesOf(field *eval.Field, t *resourceType) *attributes {
	switch field.Source() {
	case resourceAttributes:
		return &t.attributes
	case "environment":
		return &c.Schema.environment
	}
	return &c.Schema.subject
}

// known checks that at least one of the types has the field.
func (c *conditionChecker) known(key string, field *eval.Field) bool {
	if slices.ContainsFunc(c.on.types, func(t *resourceType) bool { return c.sideOf(field, t) != nil }) {
		return true
	}
	name := field.Steps()[0].Key
	for _, t := range c.on.types {
		if declared := c.declaration(field, t); declared != nil {
			c.Report.Fail(key, "%s leads nowhere: %q is a %s, not a map", printable.Name(field.String()), name, declared.kind)
			return false
		}
	}
	owner := map[string]string{resourceAttributes: nameTypes(c.on.types...), "environment": theEnvironment, "subject.attributes": theSubject}
	known := union(c.on.types, func(t *resourceType) []string { return c.attributesOf(field, t).names() })
	advice := hint(name, known)
	if path := strings.TrimPrefix(field.String(), field.Source()+"."); slices.Contains(known, path) {
		advice = fmt.Sprintf(" (did you mean %s%s?)", field.Source(), eval.Spell(path))
	}
	c.Report.Fail(key, "unknown attribute %.80q of %s%s", name, owner[field.Source()], advice)
	return false
}

// kinds checks that the operator can compare the two sides for at least one of the types.
func (c *conditionChecker) kinds(leaf *eval.Node) bool {
	if leaf.Op == eval.Exists || leaf.Op == eval.NotExists {
		return true
	}
	key, message := "value", "no type has both the field and the one that it is compared with"
	var literal *side
	if leaf.Reference == nil {
		literal = literalSide(leaf.Literal())
	}
	for _, t := range slices.Backward(c.on.types) { // so that the first has the last word
		field, other := c.sideOf(leaf.Field, t), literal
		if leaf.Reference != nil {
			other = c.sideOf(leaf.Reference, t)
		}
		if field != nil && other != nil {
			if key, message = mismatch(leaf.Op, field, other); message == "" {
				return true
			}
		}
	}
	c.Report.Fail(key, "%s", message)
	return false
}

// names checks the roles, actions and types that a leaf compares its field with.
func (c *conditionChecker) names(leaf *eval.Node) {
	if !comparesItems(leaf.Op) || leaf.Reference != nil {
		return
	}
	items, isList := leaf.Literal().([]any)
	if !isList {
		items = []any{leaf.Literal()}
	}
	for i, item := range items {
		if !isList {
			i = problems.NoIndex
		}
		switch name, _ := item.(string); leaf.Field.Source() {
		case "subject.roles":
			c.Role("value", i, name)
		case "resource.type":
			if c.Schema.byName.Get(name) == nil {
				c.Report.FailAt("value", i, "%s", c.Schema.unknownType(name))
			}
		case "action":
			if !slices.ContainsFunc(c.named, func(t *resourceType) bool { return t.byAction.Get(name) != nil }) {
				c.Report.FailAt("value", i, "%s", unknownAction(name, c.named...))
			}
		}
	}
}

// side is what one side of a leaf can hold.
type side struct {
	name string
	kind kind    // zero for a key of a map, which can hold anything
	has  scalars // that it is, or that are in its list
}

// scalars is a set of the kinds of value that can be equal.
type scalars uint8

const (
	plainTexts scalars = 1 << iota
	times
	numbers
	bools
	anyText   = plainTexts | times
	anyScalar = anyText | numbers | bools
)

var scalarsOf = [...]scalars{0: anyScalar, stringKind: anyText, numberKind: numbers, boolKind: bools, timeKind: times, listKind: anyScalar, mapKind: 0}

// sideOf returns what a field holds in a request for that type, or nil if it is always missing there.
func (c *conditionChecker) sideOf(field *eval.Field, t *resourceType) *side {
	name := printable.Name(field.String())
	switch source := field.Source(); {
	case source == "subject.roles", source == "subject.groups":
		return &side{name, listKind, anyText}
	case field.Steps() == nil:
		return &side{name, stringKind, anyText}
	}
	switch declared := c.declaration(field, t); {
	case declared != nil && len(field.Steps()) == 1:
		return &side{name, declared.kind, scalarsOf[declared.kind]}
	case declared != nil && declared.kind == mapKind:
		return &side{name, 0, anyScalar}
	}
	return nil
}

func literalSide(literal any) *side {
	s := &side{name: "the value"}
	switch x := literal.(type) {
	case []any:
		if s.kind = listKind; len(x) == 0 {
			s.has = anyScalar
		}
		for _, item := range x {
			s.has |= literalSide(item).has
		}
	case string:
		if s.kind, s.has = stringKind, plainTexts; isTime(x) {
			s.has = times
		}
	case bool:
		s.kind, s.has = boolKind, bools
	default:
		s.kind, s.has = numberKind, numbers
	}
	return s
}

func (s *side) String() string {
	items := ""
	if s.kind == listKind && s.has != anyScalar {
		items = " of strings"
		if s.has&anyText == 0 {
			items = map[scalars]string{numbers: " of numbers", bools: " of bools"}[s.has]
		}
	}
	return fmt.Sprintf("%s is a %s%s", s.name, s.kind, items)
}

func comparesItems(op eval.Op) bool {
	return slices.Contains([]eval.Op{eval.Eq, eval.Neq, eval.In, eval.Nin, eval.Contains, eval.NotContains, eval.SubsetOf, eval.SupersetOf}, op)
}

// mismatch says why a leaf can never compare its sides, and under which key that is to be mended. The message is empty
// if it can.
func mismatch(op eval.Op, field, other *side) (key, message string) {
	if takes, _ := op.Takes(countsAs[field.kind]); !takes && field.kind != 0 || op == eval.InCIDR && field.kind == timeKind {
		advice := ""
		if countsAs[field.kind] == value.List && op == eval.Eq {
			advice = ` (did you mean "contains"?)`
		}
		return "operator", fmt.Sprintf("%v, which %q cannot test%s", field, op, advice)
	}
	if _, takes := op.Takes(countsAs[other.kind]); !takes && other.kind != 0 {
		return "value", fmt.Sprintf("%v, which %q cannot take as its value", other, op)
	}
	if comparesItems(op) && field.has&other.has == 0 {
		return "value", fmt.Sprintf("%v and %v, so they never match", field, other)
	}
	return "", ""
}
