package main

import (
	"context"
	"database/sql"
	"embed"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/policyfile"
	"github.com/usher-authz/usher/ext/sqlstore"
	"github.com/usher-authz/usher/ext/sqlstore/sqlite"
	"github.com/usher-authz/usher/sqlfilter"
)

//go:embed policy people.yaml schema.yaml
var files embed.FS

// database holds the documents and usher's tables, side by side.
type database struct {
	*sql.DB
	store   *sqlstore.Store
	dialect sqlfilter.Dialect
}

func openDatabase(ctx context.Context, c config) (*database, error) {
	if c.postgres == "" {
		store, err := sqlite.Open(ctx, c.sqlite)
		if err != nil {
			return nil, err
		}
		return &database{store.DB(), store.Store, sqlfilter.SQLite}, nil
	}
	settings, err := pgx.ParseConfig(c.postgres)
	if err != nil {
		return nil, errors.New("-postgres takes a URL such as postgres://user@localhost/app")
	}
	db := stdlib.OpenDB(*settings)
	db.SetMaxOpenConns(10)
	db.SetMaxIdleConns(10)
	store, err := sqlstore.New(ctx, db, sqlstore.Postgres)
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return &database{db, store, sqlfilter.Postgres}, nil
}

// prepare applies the rules at every start, and the sample data only at the first: a restart must not undo a revoke.
func (db *database) prepare(ctx context.Context, engine *usher.Engine) error {
	roles, err := engine.Admin().Roles(ctx)
	if err != nil {
		return err
	}
	patterns := []string{"policy"}
	if len(roles) == 0 {
		patterns = append(patterns, "people.yaml")
		if _, err := db.ExecContext(ctx, sampleDocuments); err != nil {
			return err
		}
	}
	document, err := policyfile.Load(files, patterns...)
	if err != nil {
		return err
	}
	if err := engine.Admin().Apply(ctx, document); err != nil {
		return err
	}
	return engine.Preload(ctx)
}

const sampleDocuments = `
CREATE TABLE IF NOT EXISTS example_documents (
	tenant text, id text, owner text NOT NULL, draft boolean NOT NULL, hold boolean NOT NULL, PRIMARY KEY (tenant, id));
INSERT INTO example_documents VALUES
	('acme', 'contract', 'ana', false, true), ('acme', 'handbook', 'ana', false, false),
	('acme', 'ideas', 'ben', true, false), ('globex', 'plans', 'cy', false, false)
ON CONFLICT DO NOTHING`
