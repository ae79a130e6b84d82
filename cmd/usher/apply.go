package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/sqlstore"
)

func (a *app) apply() *cobra.Command {
	var dryRun bool
	var prune pruning
	var bus announcer
	c := &cobra.Command{
		Use:   "apply",
		Short: "Save policy files in a database",
		Long: `Apply saves each role, policy and subject of the files in one transaction, and makes the tables if need be. It
replaces those of the same ID, a subject with all of its assignments and groups, and deletes nothing else.

With --prune, the same transaction deletes the stored roles and policies that the files lack, and never a subject. It
refuses a role that is still assigned, inherited or named by a rule, unless you give --force.

Running engines see the change when they poll or their TTL ends, or at once with --bus.`,
		Example: `  usher apply -f policies --db usher.db --dry-run
  usher apply -f policies --db usher.db --prune --only app/
  USHER_DB=postgres://usher@localhost/app usher apply -f policies`,
		Args: noArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			if a.files == nil || a.address() == "" {
				return errors.New("apply needs policy files (-f) and a database (--db)")
			}
			if err := prune.check(); err != nil {
				return err
			}
			if err := a.load(); err != nil {
				return err
			}
			defer a.warnOfBroken()
			if dryRun {
				return a.showDifference(c.Context(), &prune)
			}
			save := func(ctx context.Context) error { return a.save(ctx, &prune) }
			if prune.on { // whatever it deletes: a run that is repeated, since publishing failed, finds nothing more to delete
				return bus.announcing(c.Context(), []usher.Event{{Kind: usher.EventAll}}, save)
			}
			return bus.around(c.Context(), a.loaded.Document, save)
		},
	}
	c.Flags().BoolVar(&dryRun, "dry-run", false, "show what would change, and change nothing")
	prune.addTo(c)
	bus.addTo(c)
	return c
}

func (a *app) save(ctx context.Context, p *pruning) error {
	store, err := a.database(ctx, toWrite)
	if errors.Is(err, errNoTables) { // make none for files that will be refused
		if _, err := a.applyAndPrune(ctx, saves{usher.NewMemoryAdapter(), skip}, p, true); err != nil {
			return err
		}
	}
	if _, due := errors.AsType[*sqlstore.SchemaError](err); due || errors.Is(err, errNoTables) {
		store, err = a.database(ctx, toMigrate)
	}
	if err != nil {
		return err
	}
	saved := contentsOf(a.loaded.Document)
	a.logger = a.warnings()
	total := saved.Roles + saved.Policies + saved.Subjects
	pruned, err := a.applyAndPrune(ctx, applying{lenient{store, &a.broken}, store, a, p.doomed(a.loaded.Document), total}, p, false)
	if err != nil {
		return err
	}
	a.warnOfIdlePrefixes(p, pruned)
	deleted := p.deletionsIn(pruned)
	return a.report(struct {
		contents
		deletions
	}{saved, deleted}, func() {
		a.line("saved %s", saved)
		a.printDeletions(deleted)
	})
}

// largeInput is the number of items from which saving takes long enough to tell of.
const largeInput = 2000

// applying is a store whose transactions pass over unreadable rows. It tells of each tenth of a large one.
type applying struct {
	lenient
	store  usher.Transactor
	app    *app
	doomed func(item) bool
	total  int
}

func (p applying) Transact(ctx context.Context, fn func(usher.Adapter) error) error {
	return p.store.Transact(ctx, func(tx usher.Adapter) error {
		done := 0 // in this try
		return fn(p.app.toDeleteFrom(tx, p.doomed, func(save func() error) error {
			if done++; p.total >= largeInput && done*10/p.total > (done-1)*10/p.total {
				fmt.Fprintf(p.app.stderr, "saving %d of %d\n", done, p.total)
			}
			return save()
		}))
	})
}

// saves passes each write that Apply makes to around.
type saves struct {
	fullStore
	around func(save func() error) error
}

func skip(func() error) error { return nil }

func (s saves) SaveRole(ctx context.Context, role usher.Role) error {
	return s.around(func() error { return s.fullStore.SaveRole(ctx, role) })
}

func (s saves) SavePolicy(ctx context.Context, policy usher.Policy) error {
	return s.around(func() error { return s.fullStore.SavePolicy(ctx, policy) })
}

func (s saves) SaveSubject(ctx context.Context, subject usher.Subject) error {
	return s.around(func() error { return s.fullStore.SaveSubject(ctx, subject) })
}
