// Usher asks, tests and moves authorization rules that are kept in policy files or a database. "usher help" lists
// its commands.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/usher-authz/usher/internal/printable"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal kills
	os.Exit(run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

// app is one run of the command.
type app struct {
	source
	printer
}

// errNo ends a command whose answer, already printed, is no.
var errNo = errors.New("no")

// grace is how long a command has after an interrupt, to roll back or to remove a file that is half written.
const grace = time.Second

// run returns the exit status. An interrupt ends it even where no context is looked at, as in parsing a large file.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	stderr = hidingPasswords(rewriting{stderr, printable.Lines}, append(args[:len(args):len(args)], os.Getenv(dbVariable), os.Getenv(busVariable)))
	status := make(chan int, 1)
	go func() { status <- execute(ctx, args, stdout, stderr) }()
	select {
	case n := <-status:
		return n
	case <-ctx.Done():
	}
	select {
	case n := <-status:
		return n
	case <-time.After(grace):
		fmt.Fprintln(stderr, "usher: interrupted")
		return 2
	}
}

func execute(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	a := &app{printer: newPrinter(stdout, stderr)}
	root := a.root()
	root.SetArgs(append([]string{}, args...)) // for nil, cobra reads os.Args
	root.SetOut(stdout)
	root.SetErr(a.stderr)
	err := root.ExecuteContext(ctx)
	a.close()
	if failed := a.out.Flush(); failed != nil {
		err = fmt.Errorf("writing the output: %w", failed)
	}
	switch {
	case err == nil:
		return 0
	case errors.Is(err, errNo):
		return 1
	}
	fmt.Fprintln(a.stderr, "usher:", strings.TrimPrefix(err.Error(), "usher: "))
	return 2
}

func (a *app) root() *cobra.Command {
	root := &cobra.Command{
		Use:   "usher",
		Short: "Ask, test and move authorization rules",
		Long: `Usher asks, tests and moves the roles and policies in policy files (-f) or a database (--db).

The exit status is 0 for yes, 1 for no (a denial, a failed case), and 2 for an error.`,
		Example: `  usher check -f policies ana update post/42 --scope acme
  usher test -f policies tests
  usher apply -f policies --db usher.db --prune --dry-run`,
		Version: version(), SilenceErrors: true, SilenceUsage: true,
	}
	root.SetFlagErrorFunc(func(c *cobra.Command, err error) error {
		return fmt.Errorf("%w; see \"%s --help\"", err, c.CommandPath())
	})
	flags := root.PersistentFlags()
	flags.StringArrayVarP(&a.files, "file", "f", nil, "a policy file or a folder of them at `PATH`; may be repeated")
	flags.StringVar(&a.db, "db", "", "a SQLite file, or a postgres:// or mysql:// `URL`; the default is $"+dbVariable)
	flags.StringVar(&a.prefix, "table-prefix", "usher_", "the `PREFIX` of the database's tables")
	flags.Var(&a.schema, "postgres-schema", "the `SCHEMA` that has the tables, in place of the search_path")
	flags.StringVar(&a.separator, "scope-separator", "", "the `TEXT` that nests scopes, as in your service")
	flags.BoolVar(&a.json, "json", false, "print JSON")
	a.addSchemaFlag(root)
	root.PersistentPreRunE = func(*cobra.Command, []string) error {
		if flags.Changed("db") && a.db == "" { // an unset variable must not fall back on another database
			return errors.New("--db is empty")
		}
		return nil
	}
	root.AddCommand(a.check(), a.explain(), a.whoCan(), a.actions(), a.members(), a.assignments(),
		a.validate(), a.test(), a.apply(), a.delete(), a.export(), a.importFrom(), a.migrate())
	root.InitDefaultHelpCmd()
	help, _, _ := root.Find([]string{"help"})
	help.Args = func(_ *cobra.Command, args []string) error { // cobra takes an unknown topic for a success
		_, _, err := root.Find(args)
		return err
	}
	return root
}

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

func usage(c *cobra.Command) error {
	return fmt.Errorf("usage: %s; see \"%s --help\"", c.UseLine(), c.CommandPath())
}

func noArgs(c *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("%s takes no arguments: put -f before each file or folder, such as %q", c.Name(), args[0])
	}
	return nil
}
