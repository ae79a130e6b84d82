package usher

import (
	"context"
	"slices"
	"strings"
)

// Apply saves each role, policy and subject of a document, replacing those of the same ID. It deletes nothing
// else. The whole document is validated first; its roles may come in any order and its assignments may have ended.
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
	var done []outcome
	err := e.exclusively(ctx, func() error {
		return a.apply(ctx, document, func(w write) error {
			f := footprintOf(w.change)
			if err := e.caches.admit(ctx, f); err != nil {
				return err
			}
			if err := e.commit(w, f); err != nil {
				return err
			}
			done = append(done, w.outcome())
			return nil
		})
	})
	e.committed(ctx, done...)
	return err
}

func (a *Admin) apply(ctx context.Context, document Document, run func(write) error) error {
	graph, err := a.roleGraph(ctx, document.namesOtherRoles())
	if err != nil {
		return err
	}
	var c checker
	parentsFirst := c.document(&document, graph)
	if err := c.err(); err != nil {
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

// namesOtherRoles reports whether validating the document needs the stored roles. One that does not can repair a
// store whose roles cannot be read.
func (d *Document) namesOtherRoles() bool {
	own := roleGraph{}.add(d.Roles...)
	other := func(id string) bool { _, ok := own[id]; return !ok }
	return slices.ContainsFunc(d.Roles, func(r Role) bool { return slices.ContainsFunc(r.Inherits, other) }) ||
		slices.ContainsFunc(d.Policies, func(p Policy) bool { return slices.ContainsFunc(p.Targets.Roles, other) }) ||
		slices.ContainsFunc(d.Subjects, func(s Subject) bool {
			return slices.ContainsFunc(s.Assignments, func(a Assignment) bool { return other(a.Role) })
		})
}

// Export reads the whole store, sorted by ID. It needs a [SubjectLister]. This engine's batches, and its writes
// of roles and policies, wait for it, so that what it returns belongs together.
func (a *Admin) Export(ctx context.Context) (Document, error) {
	return read(a, func() (document Document, err error) {
		if a.batch != nil || a.engine.openBatch(ctx) != nil {
			return a.export(ctx)
		}
		err = a.engine.exclusively(ctx, func() error {
			document, err = a.export(ctx)
			return err
		})
		return document, err
	})
}

func (a *Admin) export(ctx context.Context) (Document, error) {
	lister, ok := a.store.(SubjectLister)
	if !ok {
		return Document{}, unsupported("Export", "SubjectLister", a.store)
	}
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
			return Document{}, wrap(err, "reading the subjects")
		}
		subjects = append(subjects, subject.sorted())
	}
	slices.SortFunc(subjects, func(a, b Subject) int { return strings.Compare(a.ID, b.ID) })
	return Document{Roles: roles, Policies: policies, Subjects: subjects}, nil
}
