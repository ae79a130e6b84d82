package usher

import (
	"errors"
	"maps"
	"time"

	"github.com/usher-authz/usher/internal/jsontext"
	"github.com/usher-authz/usher/internal/value"
)

// The keys of each object in a document, and how each is read. Null is refused wherever taking it for "absent"
// could widen access: it is what a template leaves behind for an unset variable.

var (
	documentKeys   = []string{"format", "roles", "policies", "subjects", "$schema"}
	roleKeys       = []string{"id", "name", "description", "scope", "inherits", "permissions", "metadata"}
	permissionKeys = []string{"action", "resource", "scope", "conditions"}
	policyKeys     = []string{"id", "name", "description", "algorithm", "targets", "rules"}
	targetKeys     = []string{"actions", "resources", "roles"}
	ruleKeys       = []string{"id", "description", "effect", "priority", "actions", "resources", "conditions", "metadata"}
	conditionKeys  = []string{"all", "any", "none", "field", "operator", "value"}
	subjectKeys    = []string{"id", "assignments", "attributes"}
	assignmentKeys = []string{"role", "scope", "until"}
)

func (d *decoder) document(n jsontext.Node) (document Document) {
	d.object(n, documentKeys, func(key string, n jsontext.Node) {
		switch key {
		case "roles":
			document.Roles = optionalList(d, n, d.role)
		case "policies":
			document.Policies = optionalList(d, n, d.policy)
		case "subjects":
			document.Subjects = optionalList(d, n, d.subject)
		case "$schema": // for editors
			d.text(n)
		}
	})
	return document
}

func (d *decoder) role(n jsontext.Node) (r Role) {
	d.object(n, roleKeys, func(key string, n jsontext.Node) {
		switch key {
		case "id":
			r.ID = d.text(n)
		case "name":
			r.Name = d.optionalText(n)
		case "description":
			r.Description = d.optionalText(n)
		case "scope":
			r.Scope = d.scope(n)
		case "inherits":
			r.Inherits = optionalList(d, n, d.text)
		case "permissions":
			r.Permissions = optionalList(d, n, d.permission)
		case "metadata":
			r.Metadata = d.attributes(n)
		}
	})
	return r
}

func (d *decoder) permission(n jsontext.Node) (p Permission) {
	d.object(n, permissionKeys, func(key string, n jsontext.Node) {
		switch key {
		case "action":
			p.Action = d.text(n)
		case "resource":
			p.Resource = d.text(n)
		case "scope":
			p.Scope = d.scope(n)
		case "conditions":
			p.Conditions = d.condition(n)
		}
	})
	return p
}

func (d *decoder) policy(n jsontext.Node) (p Policy) {
	d.object(n, policyKeys, func(key string, n jsontext.Node) {
		switch key {
		case "id":
			p.ID = d.text(n)
		case "name":
			p.Name = d.optionalText(n)
		case "description":
			p.Description = d.optionalText(n)
		case "algorithm":
			p.Algorithm = Algorithm(d.word(n))
		case "targets":
			p.Targets = d.targets(n)
		case "rules":
			p.Rules = decodeList(d, n, d.rule)
		}
	})
	return p
}

func (d *decoder) targets(n jsontext.Node) (t Targets) {
	d.object(n, targetKeys, func(key string, n jsontext.Node) {
		switch list := decodeList(d, n, d.text); key {
		case "actions":
			t.Actions = list
		case "resources":
			t.Resources = list
		case "roles":
			t.Roles = list
		}
	})
	return t
}

func (d *decoder) rule(n jsontext.Node) (r Rule) {
	d.object(n, ruleKeys, func(key string, n jsontext.Node) {
		switch key {
		case "id":
			r.ID = d.text(n)
		case "description":
			r.Description = d.optionalText(n)
		case "effect":
			r.Effect = Effect(d.word(n))
		case "priority":
			r.Priority = d.integer(n)
		case "actions":
			r.Actions = decodeList(d, n, d.text)
		case "resources":
			r.Resources = decodeList(d, n, d.text)
		case "conditions":
			r.Conditions = d.condition(n)
		case "metadata":
			r.Metadata = d.attributes(n)
		}
	})
	return r
}

func (d *decoder) condition(n jsontext.Node) *Condition {
	c := new(Condition)
	switch {
	case n.Kind() == jsontext.Array:
		d.fail(n, "", `expected one condition, found a list: put it in {"all": [...]} or {"any": [...]}`)
		return c
	case d.nesting > maxNesting:
		d.fail(n, "", "the condition is nested more than %d deep", maxNesting)
		return c
	}
	d.nesting++
	problems := len(d.offsets)
	d.object(n, conditionKeys, func(key string, n jsontext.Node) {
		switch key {
		case "all":
			c.All = decodeList(d, n, d.condition)
		case "any":
			c.Any = decodeList(d, n, d.condition)
		case "none":
			c.None = decodeList(d, n, d.condition)
		case "field":
			c.Field = d.text(n)
		case "operator":
			c.Operator = Operator(d.word(n))
		case "value":
			c.Value = d.value(n, 0)
		}
	})
	d.nesting--
	if len(d.offsets) > problems && c.All == nil && c.Any == nil && c.None == nil && c.Operator == "" {
		d.skipped.add(d.check.pathTo("", noIndex)) // it is only empty because of those problems
	}
	return c
}

func (d *decoder) subject(n jsontext.Node) (s Subject) {
	d.object(n, subjectKeys, func(key string, n jsontext.Node) {
		switch key {
		case "id":
			s.ID = d.text(n)
		case "assignments":
			s.Assignments = optionalList(d, n, d.assignment)
		case "attributes":
			s.Attributes = d.attributes(n)
		}
	})
	return s
}

func (d *decoder) assignment(n jsontext.Node) (a Assignment) {
	d.object(n, assignmentKeys, func(key string, n jsontext.Node) {
		switch key {
		case "role":
			a.Role = d.text(n)
		case "scope":
			a.Scope = d.scope(n)
		case "until":
			a.Until = d.until(n)
		}
	})
	return a
}

func (d *decoder) attributes(n jsontext.Node) Attributes {
	if n.Kind() == jsontext.Null || !d.is(n, jsontext.Object) {
		return nil
	}
	return d.values(n, 0)
}

func (d *decoder) scope(n jsontext.Node) string {
	if raw := n.Raw(); raw == `""` || raw == "null" {
		d.fail(n, "", "the scope is %s: leave the key out to mean everywhere", raw)
		return ""
	}
	return d.text(n)
}

func (d *decoder) until(n jsontext.Node) time.Time {
	var text string
	if n.Kind() == jsontext.String {
		text, _ = n.Text()
	}
	t, err := value.ParsePrintedTime(text)
	if err != nil && !errors.Is(err, value.ErrNotATime) {
		d.fail(n, "", "%.80q %v", text, err)
	} else if t.IsZero() {
		d.fail(n, "", `expected a time such as "2030-01-01T09:00:00Z" or "2030-01-01", found %.40s: `+
			"leave the key out to mean for ever", n.Raw())
	}
	return t
}

func (d *decoder) integer(n jsontext.Node) int {
	if !d.is(n, jsontext.Number) {
		return 0
	}
	number := value.ParseNumber(n.Raw())
	whole, ok := number.Plain().(int64)
	if !ok || int64(int(whole)) != whole {
		d.fail(n, "", "expected a whole number that fits an int, found %.40s", n.Raw())
	}
	return int(whole)
}

// settle gives what was just read the form of a clone. Its values are reduced already, and its times in UTC. It works
// in place, so that a large document is never held twice.
func (d *Document) settle() {
	d.Roles, d.Policies, d.Subjects = orNil(d.Roles), orNil(d.Policies), orNil(d.Subjects)
	for i := range d.Roles {
		r := &d.Roles[i]
		r.Inherits, r.Permissions, r.Metadata = orNil(r.Inherits), orNil(r.Permissions), r.Metadata.orNil()
	}
	for i := range d.Policies {
		p := &d.Policies[i]
		p.Targets, p.Rules = Targets{orNil(p.Targets.Actions), orNil(p.Targets.Resources), orNil(p.Targets.Roles)}, orNil(p.Rules)
		for j := range p.Rules {
			p.Rules[j].Metadata = p.Rules[j].Metadata.orNil()
		}
	}
	for i := range d.Subjects {
		s := &d.Subjects[i]
		maps.DeleteFunc(s.Attributes, func(_ string, v any) bool { return v == nil })
		s.Assignments, s.Attributes = orNil(s.Assignments), s.Attributes.orNil()
	}
}

func orNil[T any](list []T) []T {
	if len(list) == 0 {
		return nil
	}
	return list
}

func (a Attributes) orNil() Attributes {
	if len(a) == 0 {
		return nil
	}
	return a
}
