package eval

import (
	"fmt"
	"slices"
	"strings"
	"unique"

	"github.com/usher-authz/usher/internal/suggest"
	"github.com/usher-authz/usher/internal/value"
)

type source uint8

const (
	subjectID source = iota
	resourceType
	resourceID
	action
	scope
	subjectRoles // this and the next are lists
	subjectGroups
	subjectAttributes // this and the following are maps, and take a path
	resourceAttributes
	environment
)

var sourceNames = []string{
	"subject.id", "resource.type", "resource.id", "action", "scope", "subject.roles", "subject.groups",
	"subject.attributes", "resource.attributes", "environment",
}

// Field is a parsed field name.
type Field struct {
	name   string
	source source
	direct bool                  // its path is one key, which cannot be taken for another
	key    unique.Handle[string] // of the first step, in the source's map
	steps  []Step
}

// ParseField parses a field name.
func ParseField(name string) (*Field, error) {
	for i, prefix := range sourceNames {
		if source(i) < subjectAttributes {
			if name == prefix {
				return &Field{name: name, source: source(i)}, nil
			}
		} else if path, ok := strings.CutPrefix(name, prefix); ok && (strings.HasPrefix(path, ".") || beginsQuoted(path)) {
			steps, ok := ParsePath(path)
			if !ok {
				return nil, fmt.Errorf("field %q has an empty key", name)
			}
			direct := len(steps) == 1 && !steps[0].Loose && !strings.Contains(path, "[")
			return &Field{name: name, source: source(i), direct: direct, key: unique.Make(steps[0].Key), steps: steps}, nil
		} else if strings.HasPrefix(name, prefix+"[") {
			return nil, fmt.Errorf(`unknown field %q (write a key as %s.key or %[2]s["key"])`, name, prefix)
		}
	}
	if meant := meantField(name); meant != "" {
		return nil, fmt.Errorf("unknown field %q (did you mean %q?)", name, meant)
	}
	return nil, fmt.Errorf("unknown field %q (use one of: %s, %s.KEY)", name,
		strings.Join(sourceNames[:subjectAttributes], ", "), strings.Join(sourceNames[subjectAttributes:], ".KEY, "))
}

func meantField(name string) string {
	name = strings.TrimPrefix(name, "$")
	parts := strings.SplitN(name, ".", 3)
	if len(parts) == 3 {
		if meant := suggest.Nearest(parts[0]+"."+parts[1], sourceNames[subjectAttributes:environment]); meant != "" {
			return meant + "." + parts[2]
		}
	}
	root, path, _ := strings.Cut(name, ".")
	own, hasAttributes := map[string][]string{"subject": {"id", "roles", "groups"}, "resource": {"id", "type"}}[root]
	switch meant := suggest.Nearest(path, own); {
	case meant != "":
		return root + "." + meant
	case path == "" || path == "attributes":
	case hasAttributes:
		return root + ".attributes." + path
	case root == "env" || suggest.Nearest(root, sourceNames[environment:]) != "":
		return "environment." + path
	}
	return suggest.Nearest(name, sourceNames[:subjectAttributes])
}

// String returns the field's name, or "" for nil.
func (f *Field) String() string {
	if f == nil {
		return ""
	}
	return f.name
}

// Source returns the field's name without its path, such as "resource.attributes".
func (f *Field) Source() string { return sourceNames[f.source] }

// Steps returns the field's path, to be read and not changed. A field that is no attribute has none.
func (f *Field) Steps() []Step { return f.steps }

// Canonical returns a name that is the same for all spellings of the field's path.
func (f *Field) Canonical() string {
	var name strings.Builder
	name.WriteString(sourceNames[f.source])
	for _, step := range f.steps {
		name.WriteString(Spell(step.Key))
	}
	return name.String()
}

func (f *Field) isNow() bool {
	return f != nil && f.source == environment && f.key.Value() == "now" && len(f.steps) == 1
}

// operand is one side of a leaf.
type operand struct {
	value.Value
	roles      bool                // it is the list of active roles, which is read from the Input
	groups     bool                // or that of the groups
	unreadable bool                // the path cannot tell whether there is a value; the kind is Other
	set        map[string]struct{} // the items of a long literal list of strings
}

// read fills in o, which is zero, with the field's value.
func (f *Field) read(in *Input, o *operand) {
	switch {
	case f.source == subjectRoles:
		o.Kind, o.roles = value.List, true
	case f.source == subjectGroups:
		o.Kind, o.groups = value.List, true
	case f.source < subjectAttributes:
		if s := f.text(in); s != "" {
			o.Value = value.Text(s)
		}
	case f.direct:
		o.Value = value.Of(f.root(in))
	default:
		var readable bool
		if o.Value, readable = f.walk(in); !readable || o.Kind == value.Missing && f.meantKey(in) != "" {
			o.Value, o.unreadable = value.Value{Kind: value.Other}, true
		}
	}
	if o.Kind == value.Missing && f.isNow() {
		o.Value = value.Instant(in.Now)
	}
}

// get is root for any key.
func (s source) get(in *Input, key string) any {
	switch s {
	case subjectAttributes:
		return in.Attributes.search(key)
	case resourceAttributes:
		return in.Resource[key]
	}
	return in.Environment[key]
}

func (f *Field) root(in *Input) any {
	switch f.source {
	case subjectAttributes:
		return in.Attributes.get(f.key)
	case resourceAttributes:
		return in.Resource[f.key.Value()]
	}
	return in.Environment[f.key.Value()]
}

func (f *Field) text(in *Input) string {
	switch f.source {
	case subjectID:
		return in.Subject
	case resourceType:
		return in.Type
	case resourceID:
		return in.ID
	case action:
		return in.Action
	}
	return in.Scope
}

// Describe returns the field's value as plain data, or nil if it is missing.
func (f *Field) Describe(in *Input) any {
	if f.source == subjectRoles {
		return in.ActiveRoles()
	}
	if f.source == subjectGroups {
		return append([]string{}, slices.Sorted(slices.Values(in.Groups()))...)
	}
	var o operand
	if f.read(in, &o); !o.unreadable {
		return o.Plain()
	}
	cause, found := f.Blame(in)
	if cause == UnreadableKey {
		return "(unreadable: not there, but the key " + found + " is)"
	}
	return "(unreadable: inside " + found + ")"
}

// length returns the number of places in a list, or 1 for a scalar.
func (o *operand) length(in *Input) int {
	switch {
	case o.roles:
		return len(in.Held[0]) + len(in.Held[1])
	case o.groups:
		return len(in.Groups())
	case o.Kind == value.List:
		return o.Len()
	}
	return 1
}

// item returns what is at a place. The place of a role that has ended is empty.
func (o *operand) item(in *Input, i int) (item value.Value, present bool) {
	switch {
	case o.roles:
		held := in.Held[0]
		if i >= len(held) {
			held, i = in.Held[1], i-len(held)
		}
		return value.Text(in.Roles.IDs[held[i].Role]), in.Now < held[i].Until
	case o.groups:
		return value.Text(in.Wide.Groups[i]), true
	case o.Kind == value.List:
		return o.Index(i), true
	}
	return o.Value, true
}
