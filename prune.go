package usher

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/usher-authz/usher/internal/errs"
)

// PruneOptions says how far [Admin.ApplyAndPrune] and [Admin.PruneRole] may go.
type PruneOptions struct {
	// Only limits the deletions to the roles and policies whose IDs begin with one of these. Nil is no limit. An empty
	// list or prefix is an error, since it may be an unset variable.
	Only []string
	// Force deletes roles that are still in use. Each goes with its assignments, and with its place in other roles'
	// Inherits and in policies' Targets. Conditions stay as they are.
	Force bool
	// DryRun returns the same result or refusal, and writes nothing. It needs no [Transactor].
	DryRun bool
}

// Pruned is what was deleted, or in a dry run would be.
type Pruned struct {
	Roles    []string `json:"roles,omitempty"`    // sorted
	Policies []string `json:"policies,omitempty"` // sorted
	// Warnings tells of each use of a role that Force overrode, and what comes of that. Show them to somebody: one may
	// be a deny that no longer applies.
	Warnings []Problem `json:"warnings,omitempty"`
}

// ApplyAndPrune is [Admin.Apply], and in the same batch deletes the stored roles and policies that the document lacks.
// It never deletes a subject, and refuses a document that has no role and no policy.
//
// Without Force, it refuses to delete a role that is in use: one that has an assignment which has not ended, or that a
// role or policy which stays inherits, targets, or compares with subject.roles. Even with Force, it refuses if
//
//   - a policy would lose its last target role, and so apply to everyone;
//   - an allow tests that a subject lacks the role, or one that it had through the role, and so would reach more;
//   - the engine has a schema, and a condition that stays names the role;
//   - the document inherits, targets or assigns the role, and so could not be applied again.
//
// A refusal is a [*ValidationError] that lists the uses. It needs a [Transactor], and an [AssignmentStore] or a
// [SubjectLister]. It can be part of [Admin.Batch], but not of [Admin.Join].
func (a *Admin) ApplyAndPrune(ctx context.Context, document Document, options PruneOptions) (Pruned, error) {
	document = document.clone()
	return a.prune(ctx, "ApplyAndPrune", options, func(ctx context.Context, p *pruner) error {
		if len(document.Roles)+len(document.Policies) == 0 {
			return invalid("document", "it has no role and no policy, so pruning would delete them all")
		}
		// The saves come first. They may replace rows that cannot be read, and in PostgreSQL other commits wait from
		// the first look at the assignments on.
		if err := p.admin.apply(ctx, document, p.run); err != nil {
			return err
		}
		if err := p.read(ctx, &document); err != nil {
			return err
		}
		p.Roles, p.Policies = limitTo(idsOf(p.roles), options.Only), limitTo(idsOf(p.policies), options.Only)
		return nil
	})
}

// PruneRole deletes one role as [Admin.ApplyAndPrune] would. So unlike [Admin.DeleteRole], it refuses a role that is in
// use. It returns [ErrNotFound] if the role does not exist, or is outside options.Only.
func (a *Admin) PruneRole(ctx context.Context, id string, options PruneOptions) (Pruned, error) {
	return a.prune(ctx, "PruneRole", options, func(ctx context.Context, p *pruner) error {
		if err := p.read(ctx, new(Document)); err != nil {
			return err
		}
		if !slices.Contains(limitTo(idsOf(p.roles), options.Only), id) {
			return errs.Wrap(ErrNotFound, "deleting role %q", id)
		}
		p.Roles = []string{id}
		return nil
	})
}

// pruner is one try at deleting roles and policies.
type pruner struct {
	Pruned
	admin *Admin
	run   func(write) error

	document *Document
	roles    []Role   // that are stored, and not in the document
	policies []Policy // likewise
}

// prune deletes what choose puts in the pruner's Roles and Policies.
func (a *Admin) prune(ctx context.Context, call string, options PruneOptions, choose func(context.Context, *pruner) error) (Pruned, error) {
	var p *pruner
	try := func(ctx context.Context, tx *Admin, run func(write) error) error {
		if err := tx.mayPrune(call, options); err != nil {
			return err
		}
		if tx.batch != nil {
			defer func() { tx.batch.roles = nil }() // it has deleted roles, or after a dry run those that were never saved
		}
		p = &pruner{admin: tx, run: run}
		if err := choose(ctx, p); err != nil {
			return err
		}
		return p.delete(ctx, call, options.Force)
	}

	var err error
	if options.DryRun {
		_, err = read(a, func() (struct{}, error) { return struct{}{}, try(ctx, a, func(write) error { return nil }) })
	} else if _, ok := a.store.(Transactor); !ok && a.batch == nil {
		err = unsupported(call, "Transactor", a.store)
	} else {
		err = a.Batch(ctx, func(ctx context.Context, tx *Admin) error {
			return tx.step(func() error { return try(ctx, tx, tx.batch.add) })
		})
	}
	if err != nil {
		return Pruned{}, err
	}
	return p.Pruned, nil
}

func (a *Admin) mayPrune(call string, options PruneOptions) error {
	switch {
	case options.Only != nil && len(options.Only) == 0, slices.Contains(options.Only, ""):
		return invalid("option", "Only is empty or has an empty prefix: leave it nil to prune everything")
	case a.batch != nil && a.batch.joined:
		return fmt.Errorf("usher: %s cannot be part of a Join, whose transaction might not see that a role has just been assigned: %w",
			call, errors.ErrUnsupported)
	}
	return nil
}

// read finds the stored roles and policies that the document lacks.
func (p *pruner) read(ctx context.Context, document *Document) error {
	roles, err := p.admin.listRoles(ctx)
	if err != nil {
		return err
	}
	policies, err := p.admin.listPolicies(ctx)
	p.document, p.roles, p.policies = document, except(roles, idsOf(document.Roles)), except(policies, idsOf(document.Policies))
	return err
}

func (p *pruner) delete(ctx context.Context, call string, force bool) error {
	found := roleUses{
		doomed: setOf(p.Roles), force: force, schema: p.admin.engine.options.schema != nil,
		held: set[string]{}, through: map[string]string{}, mentions: map[string][]mention{},
	}
	if len(p.Roles) > 0 {
		if err := found.inAssignments(ctx, call, p.admin.store, p.document.Subjects); err != nil {
			return err
		}
		staying := except(p.roles, p.Roles)
		found.inHeirs(staying)
		found.followParents(slices.Concat(p.roles, p.document.Roles))
		found.inDocument(p.document)
		found.inStored(staying, except(p.policies, p.Policies))
	}
	if found.refusals != nil {
		return &ValidationError{Problems: found.refusals}
	}
	p.Warnings = found.warnings

	// The IDs come from the store, so they are not validated: one that plain SQL has misspelt must go too.
	store, validated := p.admin.store, func() error { return nil }
	var err error
	run := func(w write) {
		if err == nil {
			err = p.run(w)
		}
	}
	for _, id := range p.Policies {
		run(write{change: Change{Kind: PolicyDeleted, Policy: id}, validate: validated, store: func() error { return store.DeletePolicy(ctx, id) }})
	}
	for _, policy := range found.retargeted {
		run(p.admin.savePolicy(ctx, policy, validated))
	}
	for _, id := range p.Roles {
		run(write{
			change: Change{Kind: RoleDeleted, Role: id}, mentions: func() []mention { return found.mentions[id] },
			validate: validated, store: func() error { return store.DeleteRole(ctx, id) },
		})
	}
	return cmp.Or(err, ctx.Err())
}

func limitTo(ids, prefixes []string) (within []string) {
	for _, id := range ids {
		if prefixes == nil || slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(id, prefix) }) {
			within = append(within, id)
		}
	}
	return within
}

func idsOf[T any, P identified[T]](items []T) []string {
	ids := make([]string, len(items))
	for i := range items {
		ids[i] = P(&items[i]).id()
	}
	return ids
}

func except[T any, P identified[T]](items []T, ids []string) []T {
	dropped := setOf(ids)
	return without(items, func(item T) bool { return dropped.has(P(&item).id()) })
}
