// Package schema knows which resource types, actions and attributes exist, and finds what does not fit them: in a
// request quickly, and in a rule with the place of each misfit.
package schema

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/usher-authz/usher/internal/decode"
	"github.com/usher-authz/usher/internal/problems"
	"github.com/usher-authz/usher/internal/strmap"
)

// Schema is what a file declares. It never changes.
type Schema struct {
	types                []*resourceType // sorted by name
	byName               strmap.Fixed[resourceType]
	subject, environment attributes
}

type resourceType struct {
	name       string
	actions    []string // sorted, and at least one
	byAction   strmap.Fixed[string]
	attributes attributes
}

// Parse reads the JSON form. The schema is nil if there are problems.
func Parse(data []byte) (*Schema, []decode.Problem) {
	f, found := files.Read(data)
	if found != nil {
		return nil, found
	}
	environment := declarations{}
	maps.Copy(environment, f.Environment)
	environment[now] = "time?" // few requests give it; it is never missing, so a deny needs no guard all the same
	s := &Schema{subject: f.Subject.compile(), environment: environment.compile()}
	for _, name := range slices.Sorted(maps.Keys(f.Resources)) {
		t := &resourceType{name: string(name), attributes: f.Resources[name].Attributes.compile()}
		for _, action := range slices.Sorted(slices.Values(f.Resources[name].Actions)) {
			t.actions = append(t.actions, string(action))
		}
		t.byAction = strmap.FixedOf(t.actions, func(i int) *string { return &t.actions[i] })
		s.types = append(s.types, t)
	}
	s.byName = strmap.FixedOf(namesOf(s.types), func(i int) *resourceType { return s.types[i] })
	return s, nil
}

// Actions returns the sorted actions of a type, to be read and not changed, or nil if there is no such type.
func (s *Schema) Actions(resourceType string) []string {
	if t := s.byName.Get(resourceType); t != nil {
		return t.actions
	}
	return nil
}

// The form of the file. Each Fault makes its type [decode.Checked].
type (
	file struct {
		Resources   map[typeName]resource `json:"resources"`
		Subject     declarations          `json:"subject" decode:"nullable"`
		Environment declarations          `json:"environment" decode:"nullable"`
	}
	resource struct {
		Actions    actionList   `json:"actions"`
		Attributes declarations `json:"attributes" decode:"nullable"`
	}
	actionList    []actionName
	declarations  map[attributeName]kindName
	typeName      string
	actionName    string
	attributeName string
	kindName      string
)

const now = "now"

const notASchema = `this is a policy file: a schema has the keys "resources", "subject" and "environment"`

var files = decode.Document[file]{
	Types: new(decode.Types), Format: 1,
	Foreign: map[string]string{"roles": notASchema, "policies": notASchema},
	Validate: func(f *file) []problems.Problem {
		var report problems.List
		if len(f.Resources) == 0 {
			report.Fail("resources", `a schema needs at least one type under "resources"`)
		}
		if name, given := f.Environment[now]; given && name.parse().kind != timeKind {
			report.Fail("environment.now", "environment.now is always a time: leave it out")
		}
		return report.Found
	},
}

func (r resource) Fault() string {
	if len(r.Actions) == 0 {
		return `a type needs at least one action under "actions"`
	}
	return ""
}

func (l actionList) Fault() string {
	seen := map[actionName]bool{}
	for _, action := range l {
		if seen[action] {
			return fmt.Sprintf("the action %q is repeated", action)
		}
		seen[action] = true
	}
	return ""
}

func (n typeName) Fault() string   { return exactNameFault("type", string(n)) }
func (n actionName) Fault() string { return exactNameFault("action", string(n)) }

func (n attributeName) Fault() string {
	if name, marked := strings.CutSuffix(string(n), "?"); marked {
		return fmt.Sprintf(`the "?" goes after the kind, as in "string?", and not after the name %.80q`, name)
	}
	return exactNameFault("attribute", string(n))
}

func exactNameFault(what, name string) string {
	fault := problems.NameFault(name)
	switch {
	case strings.Contains(name, "*"):
		fault = cmp.Or(fault, fmt.Sprintf("%q has a star: a schema names each one, and has no patterns", name))
	case what == "action" && (strings.Contains(name, ",") || strings.Contains(name, " - ")):
		fault = cmp.Or(fault, fmt.Sprintf("%q looks like several: make each an item of the list", name))
	}
	if fault == "" {
		return ""
	}
	return "the " + what + " " + fault
}

func (n kindName) Fault() string {
	if n.parse().kind != 0 {
		return ""
	}
	word := strings.TrimSuffix(string(n), "?")
	return fmt.Sprintf("unknown kind %.80q%s", word, hint(word, kindNames[1:]))
}

// parse returns an attribute without a name. Its kind is zero if there is no such kind.
func (n kindName) parse() attribute {
	word, optional := strings.CutSuffix(strings.ToLower(string(n)), "?")
	return attribute{kind: kind(max(0, slices.Index(kindNames, word))), optional: optional}
}

func (d declarations) compile() (compiled attributes) {
	var names []string
	for _, optional := range []bool{false, true} {
		compiled.required = len(names)
		for _, name := range slices.Sorted(maps.Keys(d)) {
			if a := d[name].parse(); a.optional == optional {
				a.name = string(name)
				names, compiled.list = append(names, a.name), append(compiled.list, a)
			}
		}
	}
	compiled.byName = strmap.FixedOf(names, func(i int) *attribute { return &compiled.list[i] })
	return compiled
}
