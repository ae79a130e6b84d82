package main

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/printable"
)

func (a *app) members() *cobra.Command {
	return &cobra.Command{
		Use:     "members GROUP",
		Short:   "List the members of a group",
		Long:    "Members lists those who are directly in a group. A group among them is listed, and its own members are not.",
		Example: "  usher members --db usher.db group:eng",
		RunE: func(c *cobra.Command, args []string) error {
			if len(args) != 1 {
				return usage(c)
			}
			engine, err := a.engine(c.Context())
			if err != nil {
				return err
			}
			return a.listAll(engine.Admin().Members(c.Context(), args[0], ""))
		},
	}
}

func (a *app) assignments() *cobra.Command {
	var query usher.AssignmentQuery
	var role once
	c := &cobra.Command{
		Use:   "assignments {--scope SCOPE | --any-scope}",
		Short: "List who has which role",
		Long: `Assignments lists who has which role, by scope, subject and role, and includes those that have ended. A group is
listed, and its members are not. An assignment that has no scope is shown with "*", and only by --any-scope.`,
		Example: `  usher assignments --db usher.db --scope doc:42 --scope folder:7
  usher assignments --db usher.db --scope acme --below --scope-separator /
  usher assignments -f policies --any-scope --role admin`,
		RunE: func(c *cobra.Command, args []string) error {
			switch query.Role = string(role); {
			case len(args) > 0, query.AnyScope == (query.Scopes != nil):
				return usage(c)
			case query.Below && (query.AnyScope || a.separator == ""): // without a separator, the list would pass for whole
				return errors.New("--below needs --scope, and --scope-separator as in your service")
			}
			a.warnOfCommas(query.Scopes)
			engine, err := a.engine(c.Context())
			if err != nil {
				return err
			}
			holdings, err := collect(engine.Admin().Assignments(c.Context(), query))
			if err != nil {
				return err
			}
			if len(holdings) == 0 && query.Role != "" {
				if _, err := engine.Admin().Role(c.Context(), query.Role); errors.Is(err, usher.ErrNotFound) {
					a.warn("there is no role %q", query.Role)
				}
			}
			return a.report(holdings, func() { a.printHoldings(holdings) })
		},
	}
	c.Flags().Var((*several)(&query.Scopes), "scope", "list those in just this `SCOPE`; may be repeated")
	c.Flags().BoolVar(&query.Below, "below", false, "and those in the scopes below")
	c.Flags().BoolVar(&query.AnyScope, "any-scope", false, "list those in every scope, and those that have none")
	c.Flags().Var(&role, "role", "list only those of this `ROLE`")
	return c
}

func (a *app) printHoldings(holdings []usher.Holding) {
	table := tabwriter.NewWriter(a.out, 0, 0, 2, ' ', 0)
	for _, h := range holdings {
		until := ""
		if !h.Until.IsZero() {
			if until = "\tuntil "; !h.Until.After(time.Now()) {
				until = "\tended "
			}
			until += h.Until.Format(time.RFC3339)
		}
		fmt.Fprintf(table, "%s\t%s\t%s%s\n", printable.Name(cmp.Or(h.Scope, "*")), printable.Name(h.Subject), printable.Name(h.Role), until)
	}
	_ = table.Flush() // a failed write is reported when out is flushed
}

// collect reads all of a list before any of it is printed, so that one that an error cut short does not pass for whole.
func collect[T any](list iter.Seq2[T, error]) ([]T, error) {
	items := []T{}
	for item, err := range list {
		if err != nil {
			return nil, err
		}
		items = append(items, item)
	}
	return items, nil
}
