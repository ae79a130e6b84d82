package usher

import (
	"encoding/json"

	"github.com/usher-authz/usher/internal/jsontext"
	"github.com/usher-authz/usher/internal/value"
)

const (
	documentFormat = 1
	maxDocument    = 64 << 20
)

// Document is roles, policies and subjects together, as in a file or an export. Write one with [json.Marshal],
// and read one with [ParseDocument].
type Document struct {
	Roles    []Role    `json:"roles,omitempty"`
	Policies []Policy  `json:"policies,omitempty"`
	Subjects []Subject `json:"subjects,omitempty"`
}

// ParseDocument reads and validates a JSON document of up to 64 MiB, in UTF-8 or UTF-16.
//
// It is strict, because a slip must never widen access: an unknown or repeated key, for one, is an error. The
// error is a [*ValidationError] that has every problem with its line and path. Whether the roles that the
// document refers to exist is left to [Admin.Apply], since they may be in the store.
func ParseDocument(data []byte) (Document, error) {
	return decode(data, func(d *decoder, root jsontext.Node) (document Document) {
		if d.readable(root) {
			document = d.document(root)
			d.validate(root, func(c *checker) { c.document(&document, nil) })
		}
		document.settle()
		return document
	})
}

// readable reports whether the document is of a form that this version knows. Other complaints about one that
// is not would only mislead.
func (d *decoder) readable(root jsontext.Node) bool {
	if !d.is(root, jsontext.Object) {
		return false
	}
	for key, n := range root.Members() {
		switch name := key.Name(); jsontext.Fold(name) {
		case "schemaversion":
			d.fail(key, name, "this is a duck-iam export, and would mean something else here: there every applicable "+
				"policy must allow, so an allow rule restricts; in usher an allow rule grants and only a deny restricts. "+
				"Rewrite each restriction as a deny rule")
			return false
		case "format":
			format, known := value.ParseNumber(n.Raw()), value.Of(documentFormat)
			switch {
			case format.Kind == value.Number && value.Compare(&format, &known) > 0:
				d.fail(n, "format", "format %.20s is newer than this version of usher, which reads format %d", n.Raw(), documentFormat)
				return false
			case format.Kind != value.Number || !value.Equal(&format, &known):
				d.fail(n, "format", "the format must be the number %d", documentFormat)
			}
		}
	}
	return true
}

// document checks a document against the stored roles, which it adds its own to, or against none if that is nil.
// It returns the places of its roles with parents before their heirs.
func (c *checker) document(d *Document, stored roleGraph) (parentsFirst []int) {
	graph := stored
	if graph == nil {
		graph = make(roleGraph, len(d.Roles))
	}
	parentsFirst, cycles := graph.add(d.Roles...).sort(d.Roles)

	seen := make(set[string], max(len(d.Roles), len(d.Policies), len(d.Subjects)))
	for i := range d.Roles {
		c.enter("roles", i)
		r := d.Roles[i]
		r.Metadata = r.Metadata.inDoubt()
		c.role(&r, seen.add(r.ID))
		c.parentsKnown(stored, &d.Roles[i])
		c.acyclic(cycles[i])
		c.leave()
	}
	clear(seen)
	for i := range d.Policies {
		c.enter("policies", i)
		c.policy(&d.Policies[i], seen.add(d.Policies[i].ID))
		c.targetsKnown(stored, &d.Policies[i])
		c.leave()
	}
	clear(seen)
	for i := range d.Subjects {
		c.enter("subjects", i)
		s := d.Subjects[i]
		s.Attributes = s.Attributes.inDoubt()
		c.subject(&s, seen.add(s.ID))
		for j, a := range s.Assignments {
			c.enter("assignments", j)
			c.known(stored, "role", noIndex, a.Role)
			c.leave()
		}
		c.leave()
	}
	return parentsFirst
}

// inDoubt returns nil if the attributes are plainly valid. The full check copies them, and that garbage would double
// the memory that a large document takes.
func (a Attributes) inDoubt() Attributes {
	if value.SurelyFits(map[string]any(a), maxAttributes) {
		return nil
	}
	return a
}

// MarshalJSON writes the document with its format number.
func (d Document) MarshalJSON() ([]byte, error) {
	type fields Document
	return json.Marshal(struct {
		Format int `json:"format"`
		fields
	}{documentFormat, fields(d.clone())})
}

// UnmarshalJSON is [ParseDocument].
func (d *Document) UnmarshalJSON(data []byte) error {
	document, err := ParseDocument(data)
	if err == nil {
		*d = document
	}
	return err
}

// The parts of a document read as strictly as the whole. Left to encoding/json, a misspelt "conditions" would
// vanish and leave an allow without its condition, and a large integer would be rounded.

func unmarshal[T any](data []byte, into *T, read func(*decoder, jsontext.Node) T) error {
	result, err := decode(data, read)
	if err == nil {
		*into = result
	}
	return err
}

// UnmarshalJSON refuses unknown and repeated keys, as [ParseDocument] does.
func (r *Role) UnmarshalJSON(data []byte) error { return unmarshal(data, r, (*decoder).role) }

// UnmarshalJSON refuses unknown and repeated keys, as [ParseDocument] does.
func (p *Permission) UnmarshalJSON(data []byte) error {
	return unmarshal(data, p, (*decoder).permission)
}

// UnmarshalJSON refuses unknown and repeated keys, as [ParseDocument] does.
func (p *Policy) UnmarshalJSON(data []byte) error { return unmarshal(data, p, (*decoder).policy) }

// UnmarshalJSON refuses unknown and repeated keys, as [ParseDocument] does.
func (t *Targets) UnmarshalJSON(data []byte) error { return unmarshal(data, t, (*decoder).targets) }

// UnmarshalJSON refuses unknown and repeated keys, as [ParseDocument] does.
func (r *Rule) UnmarshalJSON(data []byte) error { return unmarshal(data, r, (*decoder).rule) }

// UnmarshalJSON refuses unknown and repeated keys, as [ParseDocument] does.
func (c *Condition) UnmarshalJSON(data []byte) error {
	return unmarshal(data, c, func(d *decoder, n jsontext.Node) Condition { return *d.condition(n) })
}

// UnmarshalJSON refuses unknown and repeated keys, as [ParseDocument] does.
func (s *Subject) UnmarshalJSON(data []byte) error { return unmarshal(data, s, (*decoder).subject) }

// UnmarshalJSON refuses unknown and repeated keys, as [ParseDocument] does.
func (a *Assignment) UnmarshalJSON(data []byte) error {
	return unmarshal(data, a, (*decoder).assignment)
}

// UnmarshalJSON replaces the attributes. It keeps 64-bit integers exact, and refuses repeated keys.
func (a *Attributes) UnmarshalJSON(data []byte) error {
	return unmarshal(data, a, (*decoder).attributes)
}
