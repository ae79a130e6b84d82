// Package sqlite opens a store in a SQLite file. It needs no server and no cgo.
package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	_ "modernc.org/sqlite" // the driver

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/sqlstore"
)

// Store is a [sqlstore.Store] that owns its pool.
type Store struct {
	*sqlstore.Store
	db *sql.DB
}

// Open opens the file at path, and creates it and its tables if need be. Several processes on one machine may have
// it open at once.
//
// The file is in WAL mode, so checks do not wait for writes, and each commit is synced to disk.
func Open(ctx context.Context, path string, options ...sqlstore.Option) (*Store, error) {
	return open(ctx, path, "_pragma=journal_mode(WAL)&_pragma=synchronous(FULL)&_txlock=immediate", options)
}

// OpenReadOnly opens a file that exists, [sqlstore.WithReadOnly]. It leaves the file as it is, its journal mode too.
func OpenReadOnly(ctx context.Context, path string, options ...sqlstore.Option) (*Store, error) {
	// With mode=ro, SQLite could not remove the side files of a WAL database when it closes.
	return open(ctx, path, "mode=rw&_pragma=query_only(1)", append(slices.Clip(options), sqlstore.WithReadOnly()))
}

func open(ctx context.Context, path, settings string, options []sqlstore.Option) (*Store, error) {
	if path == "" || path == ":memory:" || strings.HasPrefix(path, "file:") {
		return nil, fmt.Errorf("sqlite: %w path %q: give the name of a file, or use usher.NewMemoryAdapter", usher.ErrInvalid, path)
	}
	absolute, err := filepath.Abs(path)
	if err == nil {
		_, err = os.Stat(filepath.Dir(absolute)) // SQLite would only say that it is unable to open the file
	}
	if err != nil {
		return nil, fmt.Errorf("sqlite: %w", err)
	}
	name := url.URL{
		Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(absolute), "/"),
		RawQuery: "_pragma=busy_timeout(5000)&" + settings +
			"&_time_format=sqlite", // for the user's tables: the default cannot read back a zone without a name
	}
	db, err := sql.Open("sqlite", name.String())
	if err != nil {
		return nil, fmt.Errorf("sqlite: %w", err)
	}
	connections := 4 + 2*runtime.GOMAXPROCS(0)
	db.SetMaxOpenConns(connections)
	db.SetMaxIdleConns(connections) // opening one reads the whole schema

	store, err := sqlstore.New(ctx, db, sqlstore.SQLite, options...)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("sqlite: %s: %w", path, err), db.Close())
	}
	return &Store{store, db}, nil
}

// DB returns the pool, for tables of your own in the same file.
func (s *Store) DB() *sql.DB { return s.db }

// Close closes the file.
func (s *Store) Close() error { return errors.Join(s.Store.Close(), s.db.Close()) }
