package usher

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"github.com/usher-authz/usher/internal/decode"
	"github.com/usher-authz/usher/internal/errs"
	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/problems"
)

const documentFormat = 1

// Document is roles, policies and subjects together, as in a file or an export. Write one with [json.Marshal],
// and read one with [ParseDocument].
type Document struct {
	Roles    []Role    `json:"roles,omitempty" decode:"nullable"`
	Policies []Policy  `json:"policies,omitempty" decode:"nullable"`
	Subjects []Subject `json:"subjects,omitempty" decode:"nullable"`
}

// ParseDocument reads and validates a JSON document of up to 64 MiB, in UTF-8 or UTF-16.
//
// It is strict, because a slip must never widen access: an unknown or repeated key, for one, is an error. The
// error is a [*ValidationError] that has every problem with its line and path. Whether the roles that the
// document refers to exist is left to [Admin.Apply], since they may be in the store.
func ParseDocument(data []byte) (Document, error) {
	document, found := documents.Read(data)
	if found != nil {
		return Document{}, unreadable(found)
	}
	for i := range document.Subjects { // to the form that is stored, in place, so that a large one is never held twice
		s := &document.Subjects[i]
		if maps.DeleteFunc(s.Attributes, func(_ string, v any) bool { return v == nil }); len(s.Attributes) == 0 {
			s.Attributes = nil
		}
	}
	return document, nil
}

// The tags of the types say what a document may hold; package decode explains them.
var (
	documentTypes = &decode.Types{Trees: []decode.Tree{
		decode.TreeOf("condition", eval.MaxNesting, `put it in {"all": [...]} or {"any": [...]}`, func(c *Condition) bool {
			return c.All == nil && c.Any == nil && c.None == nil && c.Operator == ""
		}),
	}}
	documents = decode.Document[Document]{
		Types: documentTypes, Format: documentFormat,
		Foreign: map[string]string{"schemaversion": "this is a duck-iam export, and would mean something else here: there " +
			"every applicable policy must allow, so an allow rule restricts; in usher an allow rule grants and only a deny " +
			"restricts. Rewrite each restriction as a deny rule"},
		Validate: func(d *Document) []problems.Problem {
			var c checker
			c.document(d, nil)
			return c.Found
		},
	}
)

func unreadable(found []decode.Problem) error {
	err := new(ValidationError)
	for _, p := range found {
		err.Problems = append(err.Problems, Problem{Path: p.Path, Line: p.Line, Column: p.Column, Message: p.Message})
	}
	return err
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

func unmarshal[T any](data []byte, into *T) error {
	result, found := decode.Value[T](documentTypes, data)
	if found != nil {
		return unreadable(found)
	}
	*into = result
	return nil
}

// UnmarshalJSON refuses unknown and repeated keys, as [ParseDocument] does.
func (r *Role) UnmarshalJSON(data []byte) error { return unmarshal(data, r) }

// UnmarshalJSON refuses unknown and repeated keys, as [ParseDocument] does.
func (p *Permission) UnmarshalJSON(data []byte) error { return unmarshal(data, p) }

// UnmarshalJSON refuses unknown and repeated keys, as [ParseDocument] does.
func (p *Policy) UnmarshalJSON(data []byte) error { return unmarshal(data, p) }

// UnmarshalJSON refuses unknown and repeated keys, as [ParseDocument] does.
func (t *Targets) UnmarshalJSON(data []byte) error { return unmarshal(data, t) }

// UnmarshalJSON refuses unknown and repeated keys, as [ParseDocument] does.
func (r *Rule) UnmarshalJSON(data []byte) error { return unmarshal(data, r) }

// UnmarshalJSON refuses unknown and repeated keys, as [ParseDocument] does.
func (c *Condition) UnmarshalJSON(data []byte) error { return unmarshal(data, c) }

// UnmarshalJSON refuses unknown and repeated keys, as [ParseDocument] does.
func (s *Subject) UnmarshalJSON(data []byte) error { return unmarshal(data, s) }

// UnmarshalJSON refuses unknown and repeated keys, as [ParseDocument] does.
func (a *Assignment) UnmarshalJSON(data []byte) error { return unmarshal(data, a) }

// UnmarshalJSON replaces the attributes. It keeps 64-bit integers exact, and refuses repeated keys.
func (a *Attributes) UnmarshalJSON(data []byte) error { return unmarshal(data, a) }

// Apply saves each role, policy and subject of a document, replacing those of the same ID. It deletes nothing
// else; [Admin.ApplyAndPrune] does. The whole document is validated first; its roles may come in any order and its
// assignments may have ended.
//
// With a [Transactor] it is one batch. Without, it saves roles, then policies, then subjects; checks can see the
// steps, and a failure leaves those that were done.
func (a *Admin) Apply(ctx context.Context, document Document) error {
	document = document.clone()
	if _, ok := a.store.(Transactor); ok || a.batch != nil {
		return a.Batch(ctx, func(ctx context.Context, tx *Admin) error {
			return tx.step(func() error { return tx.apply(ctx, document, tx.batch.add) })
		})
	}

	e := a.engine
	if err := e.mayWrite(ctx); err != nil {
		return err
	}
	var done []write
	err := e.exclusively(ctx, func() error {
		return a.apply(ctx, document, func(w write) error {
			if err := e.yieldToChecks(ctx, w); err != nil {
				return err
			}
			if err := e.commit(w); err != nil {
				return err
			}
			done = append(done, w)
			return nil
		})
	})
	e.report(ctx, done...)
	return err
}

func (a *Admin) apply(ctx context.Context, document Document, run func(write) error) error {
	roles, err := a.inheritance(ctx, append(document.otherRoles(), a.engine.options.schema.rolesTestedBy(&document)...))
	if err != nil {
		return err
	}
	var c checker
	parentsFirst := c.document(&document, roles)
	c.documentFits(a.engine.options.schema, roles, &document)
	if err := cmp.Or(c.err(), a.keepsGroups(document.Subjects...)); err != nil {
		return err
	}

	validated := func() error { return nil }
	for _, i := range parentsFirst {
		if err := run(a.saveRole(ctx, document.Roles[i], validated)); err != nil {
			return err
		}
	}
	for _, policy := range document.Policies {
		if err := run(a.savePolicy(ctx, policy, validated)); err != nil {
			return err
		}
	}
	for _, subject := range document.Subjects {
		if err := run(a.saveSubject(ctx, subject, validated)); err != nil {
			return err
		}
	}
	return nil
}

// otherRoles returns the roles that the document names and does not define. One that has none can repair a store whose
// roles cannot be read.
func (d *Document) otherRoles() (named []string) {
	seen := setOf(idsOf(d.Roles))
	name := func(ids ...string) { named = append(named, without(ids, seen.add)...) }
	for _, role := range d.Roles {
		name(role.Inherits...)
	}
	for _, policy := range d.Policies {
		name(policy.Targets.Roles...)
	}
	for _, subject := range d.Subjects {
		for _, assignment := range subject.Assignments {
			name(assignment.Role)
		}
	}
	return named
}

// Export reads the whole store, sorted by ID. It needs a [SubjectLister].
//
// With a [Snapshotter], as the memory and SQL stores are, it returns what the store held at one moment, and writes go on
// meanwhile. Without, this engine's batches and its writes of roles and policies wait for it, and other writes may get
// in between its reads.
func (a *Admin) Export(ctx context.Context) (Document, error) {
	return read(a, func() (document Document, err error) {
		lister, ok := a.store.(SubjectLister)
		if !ok {
			return Document{}, unsupported("Export", "SubjectLister", a.store)
		}
		var own error
		export := func(ctx context.Context) error {
			document, own = a.export(ctx, lister)
			return own
		}
		switch snapshotter, ok := a.store.(Snapshotter); {
		case ok && a.batch == nil:
			err = errs.Wrap(snapshotter.Snapshot(ctx, export), "taking a snapshot")
		case a.batch != nil, a.engine.openBatch(ctx) != nil:
			err = export(ctx)
		default:
			err = a.engine.exclusively(ctx, func() error { return export(ctx) })
		}
		if err = cmp.Or(own, err); err != nil {
			return Document{}, err
		}
		return document, nil
	})
}

func (a *Admin) export(ctx context.Context, lister SubjectLister) (Document, error) {
	roles, err := a.listRoles(ctx)
	if err != nil {
		return Document{}, err
	}
	policies, err := a.listPolicies(ctx)
	if err != nil {
		return Document{}, err
	}
	var subjects []Subject
	for subject, err := range lister.ListSubjects(ctx) {
		if err != nil {
			return Document{}, errs.Wrap(err, "reading the subjects")
		}
		subjects = append(subjects, subject.sorted())
	}
	slices.SortFunc(subjects, func(a, b Subject) int { return strings.Compare(a.ID, b.ID) })
	return Document{Roles: roles, Policies: policies, Subjects: subjects}, nil
}
