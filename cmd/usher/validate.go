package main

import (
	"context"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/cmd/usher/internal/lint"
)

func (a *app) validate() *cobra.Command {
	var strict bool
	c := &cobra.Command{
		Use:   "validate",
		Short: "Report errors and likely slips",
		Long: `Validate reports every error with its file and line, and exits with 2 if there is one. Once each file is sound, it
also checks that the roles they refer to exist, and warns of likely slips:

  - a deny on an attribute that nothing guards with "exists", which fires whenever that is missing;
  - a rule or permission that can never fire, or that an earlier rule always beats;
  - a deny of something that nothing allows, which is often misspelt;
  - a forgotten "$", a role that does not exist, a group without "group:", a star in a scope,
    a pattern such as /users/:id, a path such as tags[0], and the like.

With --schema, each type, action, attribute and role that does not fit the schema is an error too.`,
		Example: `  usher validate -f policies --strict
  usher validate -f policies --schema schema.yaml`,
		Args: noArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			document, err := a.validated(c.Context())
			result := struct {
				Errors   []usher.Problem `json:"errors"`
				Warnings []usher.Problem `json:"warnings"`
			}{[]usher.Problem{}, a.locate(lint.Check(document, lint.Service{Separator: a.separator, HasSchema: a.declared != nil}))}
			if invalid, ok := errors.AsType[*usher.ValidationError](err); ok && a.json {
				if result.Errors = invalid.Problems; errors.Unwrap(err) != nil { // in a stored row
					result.Errors = []usher.Problem{{Message: err.Error()}}
				}
				return errors.Join(err, writeJSON(a.out, result))
			} else if err != nil {
				return err
			}
			return answer(!strict || len(result.Warnings) == 0, a.report(result, func() {
				for _, warning := range result.Warnings {
					if warning.File == "" {
						warning.Path = "" // it leads into no file
					}
					a.line("%s %s", a.paint(yellow, "warning:"), warning)
				}
				a.line("valid, with %s: %s", count(len(result.Warnings), "warning", "warnings"), contentsOf(document))
			}))
		},
	}
	c.Flags().BoolVar(&strict, "strict", false, "exit with 1 if there is a warning")
	return c
}

// validated returns the files or the whole database, if nothing in it is invalid.
func (a *app) validated(ctx context.Context) (usher.Document, error) {
	if a.files != nil && a.db == "" {
		if err := a.load(); err != nil {
			return usher.Document{}, err
		}
		// Nothing is saved, since a store would take as much memory again.
		needed := a.loaded.Document
		if a.declared == nil {
			needed = outlineOf(needed)
		}
		if err := a.applyDocument(ctx, needed, saves{usher.NewMemoryAdapter(), skip}); err != nil {
			return usher.Document{}, err
		}
		return a.loaded.Document, nil
	}
	engine, err := a.engine(ctx)
	if err != nil {
		return usher.Document{}, err
	}
	// Other programs write the tables too. Applying them to an empty store checks what Admin would have.
	if a.loaded.Document, err = engine.Admin().Export(ctx); err == nil {
		err = a.applyTo(ctx, usher.NewMemoryAdapter())
	}
	if err != nil {
		return usher.Document{}, err
	}
	return a.loaded.Document, nil
}

// outlineOf keeps each place at which the files can name a role that they do not have. Without a schema, loading has
// checked all else.
func outlineOf(files usher.Document) (outline usher.Document) {
	known := map[string]bool{}
	for _, role := range files.Roles {
		outline.Roles, known[role.ID] = append(outline.Roles, usher.Role{ID: role.ID, Inherits: role.Inherits}), true
	}
	for _, policy := range files.Policies {
		outline.Policies = append(outline.Policies, usher.Policy{ID: policy.ID, Targets: policy.Targets})
	}
	for i, subject := range files.Subjects {
		if slices.ContainsFunc(subject.Assignments, func(a usher.Assignment) bool { return !known[a.Role] }) {
			outline.Subjects = files.Subjects[:i+1]
		}
	}
	return outline
}
