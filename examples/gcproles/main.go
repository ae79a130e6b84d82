// Gcproles loads Google Cloud's predefined roles, and tells which permissions the holder of some of them has.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/gcp"
)

const usage = `usage: gcproles FILE ROLE[,ROLE...] PERMISSION...

  gcproles roles.jsonl.gz roles/storage.objectViewer storage.objects.get storage.objects.delete

FILE, gzipped or not, has one role on each line:

  {"name": "roles/storage.objectViewer", "includedPermissions": ["storage.objects.get"]}

The exit status is 0 if all are allowed, 1 if one is denied, and 2 for an error`

func main() {
	allowed, err := run(context.Background(), os.Args[1:], os.Stdout)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(2)
	}
	if !allowed {
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, out io.Writer) (allowed bool, err error) {
	if len(args) < 3 {
		return false, errors.New(usage)
	}
	roles, err := gcp.Load(args[0])
	if err != nil {
		return false, err
	}
	engine, err := usher.New(usher.NewMemoryAdapter())
	if err != nil {
		return false, err
	}
	defer engine.Close()

	holder := usher.Subject{ID: "holder"}
	for role := range strings.SplitSeq(args[1], ",") {
		holder.Assignments = append(holder.Assignments, usher.Assignment{Role: role})
	}
	if err := engine.Admin().Apply(ctx, usher.Document{Roles: roles, Subjects: []usher.Subject{holder}}); err != nil {
		return false, err
	}

	allowed = true
	for _, name := range args[2:] {
		permission, err := gcp.Split(name)
		if err != nil {
			return false, err
		}
		decision, err := engine.Check(ctx, request(holder.ID, permission))
		if err != nil {
			return false, err
		}
		fmt.Fprintf(out, "%s: %v\n", name, decision)
		allowed = allowed && decision.Allowed
	}
	return allowed, nil
}

func request(subject string, p usher.Permission) usher.Request {
	return usher.Request{Subject: subject, Action: p.Action, Resource: usher.Resource{Type: p.Resource}}
}
