package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/sqlstore"
)

func (a *app) apply() *cobra.Command {
	var dryRun bool
	var bus announcer
	c := &cobra.Command{
		Use:   "apply",
		Short: "Save policy files in a database",
		Long: `Apply saves each role, policy and subject of the files in one transaction, and makes the tables if need be. It
replaces those of the same ID, a subject with all of its assignments and groups, and deletes nothing else.

Running engines see the change when they poll or their TTL ends, or at once with --bus.`,
		Example: `  usher apply -f policies --db usher.db --dry-run
  USHER_DB=postgres://usher@localhost/app usher apply -f policies`,
		Args: noArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			if a.files == nil || a.address() == "" {
				return errors.New("apply needs policy files (-f) and a database (--db)")
			}
			if err := a.load(); err != nil {
				return err
			}
			defer a.warnOfBroken()
			if dryRun {
				return a.showDifference(c.Context())
			}
			return bus.around(c.Context(), a.loaded.Document, a.save)
		},
	}
	c.Flags().BoolVar(&dryRun, "dry-run", false, "show what would change, and change nothing")
	bus.addTo(c)
	return c
}

func (a *app) save(ctx context.Context) error {
	store, err := a.database(ctx, toWrite)
	if errors.Is(err, errNoTables) { // make none for files that will be refused
		if err := a.applyTo(ctx, saves{usher.NewMemoryAdapter(), skip}); err != nil {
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
	if err := a.applyTo(ctx, applying{lenient{store, &a.broken}, store, a.stderr, saved.Roles + saved.Policies + saved.Subjects}); err != nil {
		return err
	}
	return a.report(saved, func() { a.line("saved %s", saved) })
}

// largeInput is the number of items from which saving takes long enough to tell of.
const largeInput = 2000

// applying tells of each tenth of a large transaction.
type applying struct {
	lenient
	store usher.Transactor
	to    io.Writer
	total int
}

func (p applying) Transact(ctx context.Context, fn func(usher.Adapter) error) error {
	return p.store.Transact(ctx, func(tx usher.Adapter) error {
		done := 0 // in this try
		return fn(saves{lenient{tx.(fullStore), p.broken}, func(save func() error) error {
			if done++; p.total >= largeInput && done*10/p.total > (done-1)*10/p.total {
				fmt.Fprintf(p.to, "saving %d of %d\n", done, p.total)
			}
			return save()
		}})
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
