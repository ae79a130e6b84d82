// Released is one engine with strong consistency, which a test builds against the released code. It takes a dialect
// and an address, and answers each line of its input with one line.
package main

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

func main() {
	if err := serve(context.Background(), testdb.Database{Dialect: sqlstore.Dialect(os.Args[1]), DSN: os.Args[2]}); err != nil {
		fmt.Println(err)
	}
}

func serve(ctx context.Context, d testdb.Database) error {
	db, err := d.Connect()
	if err != nil {
		return err
	}
	store, err := sqlstore.New(ctx, db, d.Dialect)
	if err != nil {
		return err
	}
	engine, err := usher.New(store, usher.WithStrongConsistency(), usher.WithCacheTTL(time.Hour))
	for lines := bufio.NewScanner(os.Stdin); err == nil && lines.Scan(); {
		var answer string
		if answer, err = do(ctx, engine, lines.Text()); err == nil {
			fmt.Println(answer)
		}
	}
	return err
}

func do(ctx context.Context, engine *usher.Engine, line string) (string, error) {
	editor := usher.Role{ID: "editor", Permissions: []usher.Permission{{Action: "update", Resource: "post"}}}
	switch command, subject, _ := strings.Cut(line, " "); command {
	case "check":
		decision, err := engine.Check(ctx, usher.Request{Subject: subject, Action: "update", Resource: usher.Resource{Type: "post"}})
		return fmt.Sprint(decision.Allowed), err
	case "assign":
		return "ok", engine.Admin().AssignRole(ctx, subject, "editor")
	case "permit":
		return "ok", engine.Admin().SaveRole(ctx, editor)
	case "count":
		return "ok", engine.Admin().Batch(ctx, func(ctx context.Context, tx *usher.Admin) error {
			counter, err := tx.Subject(ctx, "counter")
			if err != nil {
				return err
			}
			time.Sleep(time.Millisecond)
			return tx.SetAttributes(ctx, "counter", usher.Attributes{"n": counter.Attributes["n"].(int64) + 1})
		})
	}
	return "ok", engine.Admin().Apply(ctx, usher.Document{
		Roles: []usher.Role{editor},
		Subjects: []usher.Subject{
			{ID: "u", Assignments: []usher.Assignment{{Role: "editor"}}}, {ID: "counter", Attributes: usher.Attributes{"n": 0}},
		},
	})
}
