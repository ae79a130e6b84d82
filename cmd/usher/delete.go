package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/usher-authz/usher"
)

func (a *app) delete() *cobra.Command {
	var force bool
	var bus announcer
	c := &cobra.Command{
		Use:   "delete {role | policy | subject} ID",
		Short: "Delete one role, policy or subject from a database",
		Long: `Delete removes one role, policy or subject. A subject goes with its assignments, attributes and groups, and a group
also loses its members.

Like "apply --prune", it refuses a role that is still assigned, inherited or named by a rule, unless you give --force.`,
		Example: `  usher delete policy old-freeze --db usher.db
  usher delete role intern --db usher.db --force
  usher delete subject ana --db usher.db --bus redis://localhost:6379`,
		RunE: func(c *cobra.Command, args []string) error {
			if len(args) != 2 {
				return usage(c)
			}
			target := item{args[0], args[1]}
			event, known := eventFor(target, force)
			switch {
			case !known:
				return usage(c)
			case target.ID == "":
				return errors.New("the ID is empty")
			case a.files != nil || a.address() == "":
				return errors.New("delete needs a database (--db), and takes no files (-f)")
			case force && target.Kind != "role":
				return errors.New("--force is only for a role")
			}
			defer a.warnOfBroken()
			// The engines are told also if it is gone already, so that a run whose publishing failed can be repeated.
			missing := false
			err := bus.announcing(c.Context(), []usher.Event{event}, func(ctx context.Context) error {
				result, err := a.remove(ctx, target, force)
				if missing = errors.Is(err, usher.ErrNotFound); missing {
					return nil
				} else if err != nil {
					return err
				}
				return a.report(result, func() { a.printDeletions(result) })
			})
			if err == nil && missing {
				err = fmt.Errorf("there is no %s %q", target.Kind, target.ID)
			}
			return err
		},
	}
	c.Flags().BoolVar(&force, "force", false, "delete a role even if it is still in use")
	bus.addTo(c)
	return c
}

// eventFor returns one event that covers the deletion.
func eventFor(target item, force bool) (event usher.Event, known bool) {
	switch {
	case target.Kind == "policy":
		return usher.Event{Kind: usher.EventPolicies}, true
	case target.Kind == "role" && force: // it may change policies too
		return usher.Event{Kind: usher.EventAll}, true
	case target.Kind == "role":
		return usher.Event{Kind: usher.EventRoles, RoleID: target.ID}, true
	case target.Kind == "subject" && strings.HasPrefix(target.ID, "group:"): // its members change too
		return usher.Event{Kind: usher.EventAll}, true
	}
	return usher.Event{Kind: usher.EventSubject, SubjectID: target.ID}, target.Kind == "subject"
}

func (a *app) remove(ctx context.Context, target item, force bool) (deletions, error) {
	store, err := a.database(ctx, toWrite)
	if err != nil {
		return deletions{}, err
	}
	result := deletions{Deleted: []item{target}}
	if target.Kind == "role" {
		options := usher.PruneOptions{Force: force}
		pruned, err := a.prune(ctx, applying{lenient{store, &a.broken}, store, a, func(it item) bool { return it == target }, 0}, options,
			func(ctx context.Context, admin *usher.Admin) (usher.Pruned, error) {
				return admin.PruneRole(ctx, target.ID, options)
			})
		result.Warnings = pruned.Warnings
		return result, err
	}
	engine, err := a.engineOn(store)
	if err != nil {
		return result, err
	}
	if target.Kind == "policy" {
		return result, engine.Admin().DeletePolicy(ctx, target.ID)
	}
	return result, engine.Admin().DeleteSubject(ctx, target.ID)
}
