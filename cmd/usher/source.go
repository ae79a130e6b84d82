package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/policyfile"
)

const dbVariable = "USHER_DB"

// source is where the rules come from.
type source struct {
	files                 []string
	db, prefix, separator string
	schema                once // PostgreSQL's
	schemaFile            once

	declared *usher.Schema     // in schemaFile, once that is read
	loaded   policyfile.Source // empty for a database
	opened   []io.Closer
	broken   brokenRows
	logger   *slog.Logger // of the engines; nil for none
}

// fullStore is a store with the abilities that a wrapper must not hide. Apply refuses groups without a GroupStore.
type fullStore interface {
	usher.Adapter
	usher.SubjectLister
	usher.GroupStore
}

func (s *source) close() {
	for _, c := range slices.Backward(s.opened) {
		_ = c.Close() // every write has committed or failed by now
	}
}

func (s *source) address() string { return cmp.Or(s.db, os.Getenv(dbVariable)) }

func (s *source) addSchemaFlag(c *cobra.Command) {
	c.PersistentFlags().Var(&s.schemaFile, "schema", "refuse rules and requests that do not fit the schema in `FILE`")
}

func (s *source) loadSchema() (err error) {
	if s.schemaFile == "" || s.declared != nil {
		return nil
	}
	s.declared, err = policyfile.LoadSchema(policyfile.Disk{}, string(s.schemaFile))
	if errors.Is(err, fs.ErrNotExist) && filepath.Ext(string(s.schemaFile)) == "" {
		return fmt.Errorf("%w (for a schema of PostgreSQL, use --postgres-schema)", err)
	}
	return err
}

// load reads the schema too, so that a bad one stops a command before it has touched a database.
func (s *source) load() (err error) {
	if err := s.loadSchema(); err != nil {
		return err
	}
	s.loaded, err = policyfile.LoadSource(policyfile.Disk{}, s.files...)
	return err
}

// store returns the files in memory, or else the database. It creates nothing.
func (s *source) store(ctx context.Context) (fullStore, error) {
	switch {
	case s.files != nil && s.db != "":
		return nil, errors.New("give -f or --db, not both")
	case s.files == nil && s.address() == "":
		return nil, errors.New("give policy files with -f, or a database with --db")
	case s.files == nil:
		if err := s.loadSchema(); err != nil {
			return nil, err
		}
		return s.database(ctx, toRead)
	}
	if err := s.load(); err != nil {
		return nil, err
	}
	store := usher.NewMemoryAdapter()
	return store, s.applyTo(ctx, store)
}

func (s *source) engine(ctx context.Context) (*usher.Engine, error) {
	store, err := s.store(ctx)
	if err != nil {
		return nil, err
	}
	return s.engineOn(store)
}

func (s *source) engineOn(store usher.Adapter) (*usher.Engine, error) {
	if err := s.loadSchema(); err != nil {
		return nil, err
	}
	options := []usher.Option{usher.WithScopeSeparator(s.separator), usher.WithLogger(cmp.Or(s.logger, slog.New(slog.DiscardHandler)))}
	if s.declared != nil {
		options = append(options, usher.WithSchema(s.declared))
	}
	engine, err := usher.New(store, options...)
	if err == nil {
		s.opened = append(s.opened, engine)
	}
	return engine, err
}

// applyTo applies the loaded files, and points into them for what is wrong, such as a role that does not exist.
func (s *source) applyTo(ctx context.Context, store usher.Adapter) error {
	return s.applyDocument(ctx, s.loaded.Document, store)
}

func (s *source) applyDocument(ctx context.Context, document usher.Document, store usher.Adapter) error {
	engine, err := s.engineOn(store)
	if err != nil {
		return err
	}
	err = engine.Admin().Apply(ctx, document)
	// One that is wrapped is about a stored row, and what wraps it says which.
	if invalid, ok := errors.AsType[*usher.ValidationError](err); ok && errors.Unwrap(err) == nil {
		return &usher.ValidationError{Problems: s.locate(invalid.Problems)}
	}
	return err
}

func (s *source) locate(problems []usher.Problem) []usher.Problem {
	located := make([]usher.Problem, len(problems))
	for i, problem := range problems {
		located[i] = s.loaded.Locate(problem)
	}
	return located
}

// definitions returns the roles and policies: those of files in their written order, so that paths lead into them.
func (s *source) definitions(ctx context.Context, engine *usher.Engine) (d usher.Document, err error) {
	if s.files != nil {
		return s.loaded.Document, nil
	}
	if d.Roles, err = engine.Admin().Roles(ctx); err == nil {
		d.Policies, err = engine.Admin().Policies(ctx)
	}
	return d, err
}
