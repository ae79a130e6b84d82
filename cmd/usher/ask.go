package main

import (
	"context"
	"iter"
	"slices"

	"github.com/spf13/cobra"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/printable"
)

// asking makes a command of a question about a request, whose first arguments go into the given fields of it.
func (a *app) asking(c *cobra.Command, request *usher.Request, fields []*string, ask func(context.Context, *usher.Engine) error) *cobra.Command {
	var flags requestFlags
	flags.addTo(c)
	c.RunE = func(c *cobra.Command, args []string) error {
		if err := flags.fill(c, request, args, fields...); err != nil {
			return err
		}
		a.warnOfCommas(flags.groups, flags.resourceScopes)
		engine, err := a.engine(c.Context())
		if err != nil {
			return err
		}
		return ask(c.Context(), engine)
	}
	return c
}

func answer(yes bool, err error) error {
	if err == nil && !yes {
		return errNo
	}
	return err
}

func (a *app) check() *cobra.Command {
	var r usher.Request
	return a.asking(&cobra.Command{
		Use:   "check SUBJECT ACTION TYPE[/ID]",
		Short: "Decide a request",
		Long:  "Check decides a request. It exits with 0 if that is allowed, 1 if it is denied, and 2 on an error.",
		Example: `  usher check -f policy.yaml ana update post/42 --scope acme --attr owner=ana
  usher check -f policy.yaml ana read doc/42 --resource-scope doc:42 --resource-scope folder:7 --group group:everyone
  usher check --db usher.db ana get --type storage.googleapis.com/buckets --id logs`,
	}, &r, []*string{&r.Subject, &r.Action}, func(ctx context.Context, engine *usher.Engine) error {
		decision, err := engine.Check(ctx, r)
		if err != nil {
			return err
		}
		return answer(decision.Allowed, a.report(decision, func() { a.line("%s", a.verdict(decision, decision.String())) }))
	})
}

func (a *app) whoCan() *cobra.Command {
	var r usher.Request
	return a.asking(&cobra.Command{
		Use:   "who-can ACTION TYPE[/ID]",
		Short: "List the subjects that may do an action",
		Long: `Who-can lists the stored subjects that may do an action: groups, and their members too. A rule that needs no role
also allows others. With --group, each subject counts as being in that group.`,
		Example: "  usher who-can --db usher.db delete post/42 --scope acme",
	}, &r, []*string{&r.Action}, func(ctx context.Context, engine *usher.Engine) error {
		return a.listAll(engine.WhoCan(ctx, r))
	})
}

func (a *app) actions() *cobra.Command {
	var r usher.Request
	return a.asking(&cobra.Command{
		Use:     "actions SUBJECT TYPE[/ID]",
		Short:   "List what a subject may do",
		Long:    "Actions lists, of the actions that roles and policies name for the type, those that the subject may do.\nWith --schema, it asks about those that are declared for the type.",
		Example: "  usher actions -f policies ana post/42 --scope acme",
	}, &r, []*string{&r.Subject}, func(ctx context.Context, engine *usher.Engine) error {
		actions, err := engine.AllowedActions(ctx, r)
		if err != nil {
			return err
		}
		return a.list(actions)
	})
}

func (a *app) listAll(list iter.Seq2[string, error]) error {
	items, err := collect(list)
	if err != nil {
		return err
	}
	return a.list(items)
}

func (a *app) list(items []string) error {
	slices.Sort(items)
	return a.report(items, func() {
		for _, item := range items {
			a.line("%s", printable.Name(item))
		}
	})
}
