// Sqlite keeps grants in a file and roles in embedded YAML. Run it twice: the grant survives the restart.
package main

import (
	"context"
	"embed"
	"flag"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/policyfile"
	"github.com/usher-authz/usher/ext/sqlstore/sqlite"
)

//go:embed roles.yaml
var files embed.FS

func main() {
	path := flag.String("db", "usher-example.db", "the SQLite `file`; delete it to start again")
	flag.Parse()
	if err := run(context.Background(), *path, os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, path string, out io.Writer) error {
	store, err := sqlite.Open(ctx, path)
	if err != nil {
		return err
	}
	defer store.Close()
	engine, err := usher.New(store)
	if err != nil {
		return err
	}
	defer engine.Close()

	// Applying at every start keeps the roles as they are in git, and leaves the assignments alone.
	roles, err := policyfile.Load(files, "*.yaml")
	if err != nil {
		return err
	}
	if err := engine.Admin().Apply(ctx, roles); err != nil {
		return err
	}

	decision, err := engine.Check(ctx, usher.Request{Subject: "ana", Action: "update", Resource: usher.Resource{Type: "post"}})
	if err != nil {
		return err
	}
	fmt.Fprintln(out, "ana updates a post:", decision)
	if decision.Allowed {
		return nil
	}
	fmt.Fprintf(out, "making ana an editor in %s; run this again\n", path)
	return engine.Admin().AssignRole(ctx, "ana", "editor")
}
