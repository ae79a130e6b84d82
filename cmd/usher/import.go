package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/usher-authz/usher/cmd/usher/internal/fromcasbin"
	"github.com/usher-authz/usher/ext/sqlstore"
)

const casbinExamples = `  usher import casbin --model model.conf --policy policy.csv -o rules.yaml
  usher import casbin --model model.conf --db postgres://app@localhost/app`

func (a *app) importFrom() *cobra.Command {
	c := &cobra.Command{
		Use:     "import",
		Short:   "Translate another engine's rules into a document",
		Example: casbinExamples,
		RunE: func(*cobra.Command, []string) error {
			return errors.New(`say what to import: there is "usher import casbin"`)
		},
	}
	c.AddCommand(a.importCasbin())
	return c
}

// casbinSource is the flags that say what to import.
type casbinSource struct {
	model, policy, table once
}

func (a *app) importCasbin() *cobra.Command {
	var from casbinSource
	var output string
	c := &cobra.Command{
		Use:   "casbin --model FILE {--policy FILE | --db URL}",
		Short: "Translate a Casbin model and its rows",
		Long: `This writes a document that decides as Casbin does, or else says what it cannot translate. Before it writes, it puts
requests drawn from the rows, and near misses of them, to both Casbin and usher. One answer that differs fails the import.

With --db it reads the table of Casbin's adapters, and changes nothing there.`,
		Example: casbinExamples,
		RunE: func(c *cobra.Command, args []string) error {
			if len(args) > 0 || from.model == "" {
				return usage(c)
			}
			if err := errors.Join(a.checkImport(from), a.checkOutput(output)); err != nil {
				return err
			}
			result, err := a.translateCasbin(c.Context(), from)
			if err != nil {
				return err
			}
			return a.writeDocument(c.Context(), result.Document, output)
		},
	}
	c.Flags().Var(&from.model, "model", "Casbin's model, in `FILE`")
	c.Flags().Var(&from.policy, "policy", "its rows, as CSV in `FILE`")
	c.Flags().Var(&from.table, "table", "the `NAME` of the table that has its rows in --db; the default is casbin_rule")
	addOutputFlag(c, &output)
	return c
}

func (a *app) checkImport(from casbinSource) error {
	switch {
	case a.files != nil:
		return errors.New("import takes no -f: give Casbin's rows with --policy or --db")
	case a.separator != "":
		return errors.New("import takes no --scope-separator: Casbin's domains do not nest")
	case a.schema != "":
		return errors.New("import takes no --postgres-schema: give --table SCHEMA.NAME")
	case from.policy != "" && (a.db != "" || from.table != ""):
		return errors.New("give --policy, or else --db and --table, not both")
	case from.policy == "" && a.address() == "":
		return errors.New("give Casbin's rows with --policy or --db")
	}
	return nil
}

func (a *app) translateCasbin(ctx context.Context, from casbinSource) (*fromcasbin.Result, error) {
	data, err := os.ReadFile(string(from.model))
	if err != nil {
		return nil, err
	}
	model, err := fromcasbin.ReadModel(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", from.model, err)
	}
	rows, err := a.casbinRows(ctx, from, model.Ordered())
	if err != nil {
		return nil, err
	}
	result, err := fromcasbin.Import(ctx, model, rows)
	if err != nil {
		return nil, err
	}
	for _, warning := range result.Warnings {
		a.warn("%s", warning)
	}
	fmt.Fprintf(a.stderr, "%s\n%s became %s\nCasbin and usher agreed on all %d requests: %d allowed, %d denied\n", model.Mapping(),
		count(len(rows), "row", "rows"), contentsOf(result.Document), result.Replayed, result.Allowed, result.Replayed-result.Allowed)
	return result, nil
}

func (a *app) casbinRows(ctx context.Context, from casbinSource, ordered bool) ([]fromcasbin.Row, error) {
	if from.policy != "" {
		data, err := os.ReadFile(string(from.policy))
		if err != nil {
			return nil, err
		}
		return fromcasbin.ReadCSV(string(from.policy), data)
	}
	db, dialect, err := a.foreignDatabase(ctx)
	if err != nil {
		return nil, err
	}
	table := fromcasbin.Table{DB: db, Name: string(from.table), Quote: "`"}
	if table.Name == "" {
		table.Name = "casbin_rule"
	}
	if dialect == sqlstore.Postgres {
		table.Quote = `"`
	}
	rows, unknown, err := table.Read(ctx, ordered)
	if err != nil {
		return nil, fmt.Errorf("reading the table %s (--table names another): %w", table.Name, err)
	}
	if unknown != nil {
		a.warn("every row of %s was read, whatever it has in %s; check that your service loads them all", table.Name, strings.Join(unknown, ", "))
	}
	return rows, nil
}
