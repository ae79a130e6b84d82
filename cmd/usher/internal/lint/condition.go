package lint

import (
	"regexp"
	"slices"
	"strings"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/printable"
	"github.com/usher-authz/usher/internal/problems"
)

const at = ".conditions"

func (l *linter) condition(c *usher.Condition, effect usher.Effect) {
	if c == nil {
		return
	}
	if field := contradiction(c); field != "" && effect == usher.Allow {
		l.warn(at, "it can never fire: what it asks of %s cannot all be true", field)
	} else if field != "" {
		l.warn(at, "it can never fire but on a missing or mistyped field: what it asks of %s cannot all be true", field)
	}

	eachLeaf(c, l.leaf)
	if effect != usher.Deny {
		return
	}
	eachLeaf(c, l.deniedGroups)
	if l.hasSchema { // it knows which attributes are optional, and has refused those
		return
	}
	for _, field := range eval.Compile(c, written, nil, new(problems.List)).Unguarded() {
		l.warn(at, `it also denies when %s is missing. If that is optional, put "exists" beside it in an "all"; `+
			`if that is meant, put "not_exists" beside it in an "any"`, printable.Name(field.String()))
	}
}

func written(c *usher.Condition) eval.Written[usher.Condition] {
	return eval.Written[usher.Condition]{All: c.All, Any: c.Any, None: c.None, Field: c.Field, Operator: string(c.Operator), Value: c.Value}
}

// attributesOf returns those of the leaf's sides that have a path.
func attributesOf(leaf *usher.Condition) (fields []*eval.Field) {
	for _, name := range []string{leaf.Field, reference(leaf)} {
		if name == "" {
			continue
		}
		if field, err := eval.ParseField(name); err == nil && field.Steps() != nil {
			fields = append(fields, field)
		}
	}
	return fields
}

func (l *linter) brackets(leaf *usher.Condition) {
	for _, field := range attributesOf(leaf) {
		if i := slices.IndexFunc(field.Steps(), func(step eval.Step) bool { return step.Loose }); i >= 0 {
			l.warn(at, `in %s, the brackets or quotes are part of the key %q: write ["key"] for a key in a map, and test a list with "contains"`,
				printable.Name(field.String()), field.Steps()[i].Key)
		}
	}
}

// The fields that are always text, and the operators that could accept text or a list of it.
var (
	textFields = []string{"subject.id", "resource.type", "resource.id", "action", "scope"}
	forLists   = []usher.Operator{usher.OpContains, usher.OpNotContains, usher.OpSubsetOf, usher.OpSupersetOf}
	forEither  = []usher.Operator{usher.OpIn, usher.OpNin, usher.OpExists, usher.OpNotExists}
)

func (l *linter) leaf(leaf *usher.Condition) {
	l.brackets(leaf)
	l.groupAttributes(leaf)
	isRoles, isGroups, isText := leaf.Field == "subject.roles", leaf.Field == groupsField, slices.Contains(textFields, leaf.Field)
	if !slices.Contains(forEither, leaf.Operator) {
		if needsList := slices.Contains(forLists, leaf.Operator); (isRoles || isGroups) && !needsList {
			l.warn(at, `%s is a list, so %q is always unknown: use "contains"`, leaf.Field, leaf.Operator)
			return
		} else if isText && needsList {
			l.warn(at, "%s is not a list, so %q is always unknown", leaf.Field, leaf.Operator)
			return
		}
	}
	if reference(leaf) != "" {
		return
	}
	for _, item := range literals(leaf) {
		switch text, ok := item.(string); {
		case !ok && (isText || isRoles || isGroups):
			l.warn(at, "%s is text, so comparing it with %v is always unknown: put that in quotes", leaf.Field, item)
		case fieldName.MatchString(text) && leaf.Operator != usher.OpMatches:
			l.warn(at, `%q is plain text: for the field, write "$%[1]s"`, text)
		case isGroups:
			l.group(at, text)
		case leaf.Field == "subject.id" && isGroup(text) && leaf.Operator != usher.OpStartsWith:
			l.warn(at, `subject.id is %q only in a check of the group itself: for its members, test subject.groups with "contains"`, text)
		case isRoles && !l.roles[text]:
			l.warn(at, "there is no role %q", text)
		case strings.Contains(text, " - ") && slices.Contains(forEither, leaf.Operator):
			l.warn(at, runTogether, text)
		case isText && leaf.Operator != usher.OpMatches:
			l.placeholder(at, text)
		}
	}
}

var fieldName = regexp.MustCompile(`^(subject\.(id|roles|groups)|resource\.(id|type)|((subject|resource)\.attributes|environment)(\.\S+|\[".*))$`)

func members(c *usher.Condition) []*usher.Condition { return slices.Concat(c.All, c.Any, c.None) }

func eachLeaf(c *usher.Condition, visit func(*usher.Condition)) {
	if c.Field != "" {
		visit(c)
	}
	for _, member := range members(c) {
		eachLeaf(member, visit)
	}
}

// reference returns the field that a leaf's value refers to, or "".
func reference(leaf *usher.Condition) string {
	text, _ := leaf.Value.(string)
	if field, ok := strings.CutPrefix(text, "$"); ok && !strings.HasPrefix(field, "$") {
		return field
	}
	return ""
}

// literals returns the value of a leaf that has no reference, or the items of its list.
func literals(leaf *usher.Condition) (values []any) {
	items, isList := leaf.Value.([]any)
	if !isList && leaf.Value != nil {
		items = []any{leaf.Value}
	}
	for _, item := range items {
		if text, ok := item.(string); ok {
			item = strings.TrimPrefix(text, "$") // of "$$"
		}
		values = append(values, item)
	}
	return values
}
