package main

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"sync"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/policyfile"
	"github.com/usher-authz/usher/ext/sqlstore/sqlite"
)

//go:embed rules.yaml schema.yaml
var files embed.FS

// AUTOINCREMENT never gives an ID twice, so no item can come by the scope of an earlier one.
const tables = `
CREATE TABLE IF NOT EXISTS items (
	id integer PRIMARY KEY AUTOINCREMENT, tenant text NOT NULL, parent integer NOT NULL,
	kind text NOT NULL, name text NOT NULL, text text NOT NULL, author text NOT NULL);
CREATE INDEX IF NOT EXISTS items_by_parent ON items (parent);
CREATE TABLE IF NOT EXISTS places (item integer NOT NULL, place integer NOT NULL, PRIMARY KEY (item, place));
CREATE INDEX IF NOT EXISTS places_by_place ON places (place, item)`

// drive keeps its own tables and usher's in one file.
type drive struct {
	store  *sqlite.Store
	engine *usher.Engine
	// changing is held from a request's first check to its commit. Otherwise a file could move into a restricted
	// folder between the two, and be shared by somebody who no longer may. Several instances would lock rows instead.
	changing sync.Mutex
}

func open(ctx context.Context, file string) (*drive, error) {
	schema, err := policyfile.LoadSchema(files, "schema.yaml")
	if err != nil {
		return nil, err
	}
	store, err := sqlite.Open(ctx, file)
	if err != nil {
		return nil, err
	}
	engine, err := usher.New(store, usher.WithSchema(schema), usher.WithScopeSeparator("/"))
	if err != nil {
		return nil, errors.Join(err, store.Close())
	}
	d := &drive{store: store, engine: engine}
	if err := d.prepare(ctx); err != nil {
		return nil, errors.Join(err, d.close())
	}
	return d, nil
}

func (d *drive) close() error { return errors.Join(d.engine.Close(), d.store.Close()) }

// prepare applies the rules at every start, and the sample data only at the first: a restart must not undo a revoke.
func (d *drive) prepare(ctx context.Context) error {
	rules, err := policyfile.Load(files, "rules.yaml")
	if err != nil {
		return err
	}
	return d.transact(ctx, func(ctx context.Context, tx *sql.Tx, admin *usher.Admin) error {
		roles, err := admin.Roles(ctx)
		if err != nil {
			return err
		}
		if _, err := tx.ExecContext(ctx, tables); err != nil {
			return err
		}
		if err := admin.Apply(ctx, rules); err != nil || len(roles) > 0 {
			return err
		}
		return addSamples(ctx, tx, admin)
	})
}

// transact commits what change writes through tx and through admin as one.
func (d *drive) transact(ctx context.Context, change func(context.Context, *sql.Tx, *usher.Admin) error) error {
	return d.engine.Admin().Join(ctx, func(ctx context.Context, in func(usher.Adapter) *usher.Admin) error {
		tx, err := d.store.DB().BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		defer tx.Rollback() //nolint:errcheck // it fails after a commit; otherwise there is a better error
		if err := change(ctx, tx, in(d.store.Tx(tx))); err != nil {
			return err
		}
		return tx.Commit()
	})
}
