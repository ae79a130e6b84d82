package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/sqlstore"
)

// pruning is the flags with which apply deletes.
type pruning struct {
	on, force bool
	only      several
}

func (p *pruning) addTo(c *cobra.Command) {
	c.Flags().BoolVar(&p.on, "prune", false, "also delete the stored roles and policies that the files lack")
	c.Flags().Var(&p.only, "only", "prune only IDs that begin with `PREFIX`; may be repeated")
	c.Flags().BoolVar(&p.force, "force", false, "prune roles that are still in use too")
}

func (p *pruning) check() error {
	switch {
	case !p.on && p.only != nil:
		return errors.New("--only needs --prune: it limits what is deleted, and not what is saved")
	case !p.on && p.force:
		return errors.New("--force needs --prune")
	}
	return nil
}

// doomed returns a test of whether a stored row is to be deleted.
func (p *pruning) doomed(files usher.Document) func(item) bool {
	inFiles := itemsOf(usher.Document{Roles: files.Roles, Policies: files.Policies})
	return func(row item) bool {
		return p.on && row.Kind != "subject" && !inFiles[row] &&
			(p.only == nil || slices.ContainsFunc(p.only, func(prefix string) bool { return strings.HasPrefix(row.ID, prefix) }))
	}
}

// applyAndPrune applies the loaded files as the flags say. For a dry run, give it a store that takes no writes.
func (a *app) applyAndPrune(ctx context.Context, store usher.Adapter, p *pruning, dryRun bool) (pruned usher.Pruned, err error) {
	if !p.on || dryRun { // ApplyAndPrune's own dry run would not log the warnings of a save
		if err := a.applyTo(ctx, store); err != nil || !p.on {
			return pruned, err
		}
	}
	options := usher.PruneOptions{Only: p.only, Force: p.force, DryRun: dryRun}
	return a.prune(ctx, store, options, func(ctx context.Context, admin *usher.Admin) (usher.Pruned, error) {
		return admin.ApplyAndPrune(ctx, a.loaded.Document, options)
	})
}

// prune runs a call that deletes roles, and refuses it also for what the library cannot see: the unreadable rows.
func (a *app) prune(ctx context.Context, store usher.Adapter, options usher.PruneOptions,
	call func(context.Context, *usher.Admin) (usher.Pruned, error),
) (pruned usher.Pruned, err error) {
	engine, err := a.engineOn(store)
	if err != nil {
		return pruned, err
	}
	try := func(ctx context.Context, admin *usher.Admin) (err error) {
		if pruned, err = call(ctx, admin); err != nil || pruned.Roles == nil || options.Force {
			return err
		}
		settled := itemsOf(a.loaded.Document)
		for _, row := range a.broken.rows {
			if it := (item{row.Kind, row.ID}); row.Kind != "subject" && !settled[it] && !slices.Contains(deletedIn(pruned), it) {
				return fmt.Errorf("%s %q cannot be read, and may name a role that is to be deleted: mend or delete it first, or force the deletion",
					row.Kind, row.ID)
			}
		}
		return nil
	}
	if options.DryRun {
		err = try(ctx, engine.Admin())
	} else {
		err = engine.Admin().Batch(ctx, try)
	}
	if invalid, ok := errors.AsType[*usher.ValidationError](err); ok && errors.Unwrap(err) == nil {
		err = &usher.ValidationError{Problems: a.locate(invalid.Problems)}
	}
	if err != nil {
		return usher.Pruned{}, err
	}
	pruned.Warnings = a.locate(pruned.Warnings)
	a.broken.forget(deletedIn(pruned)...)
	return pruned, nil
}

func deletedIn(pruned usher.Pruned) []item {
	deleted := []item{}
	for _, id := range pruned.Roles {
		deleted = append(deleted, item{"role", id})
	}
	for _, id := range pruned.Policies {
		deleted = append(deleted, item{"policy", id})
	}
	return deleted
}

// warnOfIdlePrefixes is for a misspelt --only, which would leave a removed policy in force without a sign.
func (a *app) warnOfIdlePrefixes(p *pruning, pruned usher.Pruned) {
	if p.only == nil {
		return
	}
	known := deletedIn(pruned)
	for it := range itemsOf(usher.Document{Roles: a.loaded.Document.Roles, Policies: a.loaded.Document.Policies}) {
		known = append(known, it)
	}
	for _, prefix := range p.only {
		if !slices.ContainsFunc(known, func(it item) bool { return strings.HasPrefix(it.ID, prefix) }) {
			a.warn("no role or policy begins with %q: --only takes one plain prefix, and may be repeated", prefix)
		}
	}
}

// deletions is the part of a command's result that tells what went, or would.
type deletions struct {
	Deleted  []item          `json:"deleted,omitzero"` // nil for an apply that does not prune
	Warnings []usher.Problem `json:"warnings,omitempty"`
}

func (p *pruning) deletionsIn(pruned usher.Pruned) deletions {
	if !p.on {
		return deletions{}
	}
	return deletions{deletedIn(pruned), pruned.Warnings}
}

func (a *app) printDeletions(d deletions) {
	for _, it := range d.Deleted {
		a.line("deleted %s %q", it.Kind, it.ID)
	}
	a.printWarnings(d.Warnings)
}

func (a *app) printWarnings(warnings []usher.Problem) {
	for _, warning := range warnings {
		a.line("%s %s", a.paint(yellow, "warning:"), warning)
	}
}

// deleting is a lenient store to delete from. It lists a doomed row that cannot be read as one with only an ID, so that
// it goes like the others. It has the store's own Assignments, since a lenient list of subjects could hide a holder.
type deleting struct {
	fullStore
	usher.AssignmentStore
	broken *brokenRows
	doomed func(item) bool
}

// toDeleteFrom passes each save to around.
func (a *app) toDeleteFrom(store usher.Adapter, doomed func(item) bool, around func(save func() error) error) deleting {
	return deleting{saves{lenient{store.(fullStore), &a.broken}, around}, store.(usher.AssignmentStore), &a.broken, doomed}
}

func (d deleting) ListRoles(ctx context.Context) ([]usher.Role, error) {
	roles, err := d.fullStore.ListRoles(ctx)
	for _, row := range d.unreadable("role") {
		roles = append(roles, usher.Role{ID: row.ID})
	}
	return roles, err
}

func (d deleting) ListPolicies(ctx context.Context) ([]usher.Policy, error) {
	policies, err := d.fullStore.ListPolicies(ctx)
	for _, row := range d.unreadable("policy") {
		policies = append(policies, usher.Policy{ID: row.ID})
	}
	return policies, err
}

func (d deleting) unreadable(kind string) []sqlstore.UnreadableRow {
	return slices.DeleteFunc(slices.Clone(d.broken.rows), func(row sqlstore.UnreadableRow) bool {
		return row.Kind != kind || !d.doomed(item{kind, row.ID})
	})
}
