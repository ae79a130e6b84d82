package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/usher-authz/usher/ext/sqlstore"
)

func (a *app) migrate() *cobra.Command {
	var dialect once
	var from int
	c := &cobra.Command{
		Use:   "migrate",
		Short: "Make or upgrade the tables, and mend their change log",
		Long: `Migrate does what a service does at its start, for services that may not: it makes or upgrades the tables, and puts
back the triggers that a dump or another tool has dropped. Run it as a user who may create tables and triggers.

With --sql it touches no database, and prints the migrations as a script for psql, mysql or sqlite3.`,
		Example: `  USHER_DB=postgres://admin@localhost/app usher migrate
  usher migrate --sql mysql --from 1 | mysql app`,
		Args: noArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			switch {
			case a.schemaFile != "": // passed over, it would leave the tables in the wrong place
				return errors.New("migrate reads no rules, so it takes no --schema (for a schema of PostgreSQL, use --postgres-schema)")
			case a.files != nil, dialect != "" && a.db != "", dialect == "" && (a.address() == "" || c.Flags().Changed("from")):
				return errors.New("migrate takes either a database (--db), or --sql and perhaps --from")
			case dialect != "":
				return a.printMigrations(sqlstore.Dialect(dialect), from)
			}
			store, err := a.database(c.Context(), toMigrate)
			if err != nil {
				return err
			}
			revision, err := store.Revision(c.Context()) // it fails if the log could not be mended
			if err != nil {
				return err
			}
			return a.report(map[string]uint64{"revision": uint64(revision)}, func() { a.line("the tables are up to date, and their change log works") })
		},
	}
	c.Flags().Var(&dialect, "sql", "print the SQL for a `DIALECT`: sqlite, postgres or mysql")
	c.Flags().IntVar(&from, "from", 0, "with --sql, the `VERSION` that the tables have")
	return c
}

func (a *app) printMigrations(dialect sqlstore.Dialect, from int) error {
	migrations, err := sqlstore.Migrations(dialect, a.storeOptions()...)
	if err != nil {
		return err
	}
	if from < 0 || from > len(migrations) {
		return fmt.Errorf("--from takes a version from 0 to %d", len(migrations))
	}
	statements := []string{}
	for _, migration := range migrations[from:] {
		statements = append(statements, migration.Statements...)
	}
	return a.report(statements, func() {
		for _, migration := range migrations[from:] {
			a.line("-- Version %d\n%s", migration.Version, migration.Script)
		}
	})
}
