package main

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/url"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/usher-authz/usher/ext/sqlstore"
	"github.com/usher-authz/usher/ext/sqlstore/sqlite"
)

const connectTimeout = 15 * time.Second

var (
	errNoTables = errors.New(`the database has no usher tables: check --db and --table-prefix, or make them with "usher apply"`)
	// It repeats nothing of the address: in one that cannot be read, any part may be the password.
	errAddress = errors.New("--db takes a SQLite file, postgres://user:password@host/database or mysql://user:password@host/database, " +
		`with any of "@/?#%" in the password percent-encoded`)
	notAFile = regexp.MustCompile(`(?i)://|^(postgres(ql)?|mysql|mariadb):|:.*@|@\w*\(|@/|\b(host|dbname|user|password)\s*=`)
)

// access is what a command may do to a database.
type access int

const (
	toRead access = iota
	toWrite
	toMigrate // and to make a file
)

func (s *source) storeOptions() []sqlstore.Option {
	options := []sqlstore.Option{sqlstore.WithTablePrefix(s.prefix)}
	if s.schema != "" {
		options = append(options, sqlstore.WithPostgresSchema(string(s.schema)))
	}
	return options
}

func (s *source) database(ctx context.Context, mode access) (*sqlstore.Store, error) {
	options := s.storeOptions()
	switch mode {
	case toRead:
		options = append(options, sqlstore.WithReadOnly())
	case toWrite:
		options = append(options, sqlstore.WithoutMigrations())
	}
	store, err := s.open(ctx, mode, options)
	if schema, ok := errors.AsType[*sqlstore.SchemaError](err); ok && schema.Version == 0 {
		return nil, errNoTables
	}
	return store, err
}

// file returns the path of the database, if it is a SQLite file.
func (s *source) file() (path string, ok bool) {
	path = strings.TrimPrefix(strings.TrimPrefix(s.address(), "sqlite://"), "sqlite:")
	return path, !notAFile.MatchString(path)
}

func (s *source) open(ctx context.Context, mode access, options []sqlstore.Option) (*sqlstore.Store, error) {
	if path, ok := s.file(); ok {
		if _, err := os.Stat(path); mode != toMigrate && errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("there is no file %s, so %w", path, errNoTables)
		}
		open := sqlite.Open
		if mode == toRead {
			open = sqlite.OpenReadOnly
		}
		store, err := open(ctx, path, options...)
		if err != nil {
			return nil, err
		}
		s.opened = append(s.opened, store)
		return store.Store, nil
	}

	db, dialect, err := s.server(ctx)
	if err != nil {
		return nil, err
	}
	return sqlstore.New(ctx, db, dialect, options...)
}

// foreignDatabase opens the database to read tables that are not usher's.
func (s *source) foreignDatabase(ctx context.Context) (*sql.DB, sqlstore.Dialect, error) {
	path, ok := s.file()
	if !ok {
		return s.server(ctx)
	}
	if _, err := os.Stat(path); err != nil {
		return nil, "", err
	}
	db, err := sql.Open("sqlite", "file:"+url.PathEscape(path)+"?mode=rw&_pragma=query_only(1)&_pragma=busy_timeout(5000)")
	if err == nil {
		s.opened = append(s.opened, db)
	}
	return db, sqlstore.SQLite, err
}

func (s *source) server(ctx context.Context) (*sql.DB, sqlstore.Dialect, error) {
	db, dialect, err := connect(s.address())
	if err != nil {
		return nil, "", err
	}
	s.opened = append(s.opened, db)
	connecting, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	if err := db.PingContext(connecting); err != nil {
		return nil, "", fmt.Errorf("connecting to the database: %w", err)
	}
	return db, dialect, nil
}

func connect(address string) (*sql.DB, sqlstore.Dialect, error) {
	u, err := url.Parse(address)
	// An "@" after the host means that a password ended it early, and would be taken for a port or a database.
	if err != nil || u.Opaque != "" || strings.Contains(u.EscapedPath()+u.RawQuery, "@") || strings.Contains(address, "#") {
		return nil, "", errAddress
	}
	switch u.Scheme {
	case "postgres", "postgresql":
		config, err := pgx.ParseConfig(u.String())
		if err != nil {
			return nil, "", fmt.Errorf("a parameter in the URL is not valid, or names a file that cannot be read: %w", errAddress)
		}
		return stdlib.OpenDB(*config), sqlstore.Postgres, nil
	case "mysql", "mariadb":
		host := net.JoinHostPort(cmp.Or(u.Hostname(), "localhost"), cmp.Or(u.Port(), "3306"))
		config, err := mysql.ParseDSN("tcp(" + host + ")/?" + strings.ReplaceAll(u.RawQuery, "/", "%2F"))
		if err != nil || u.Query().Has("password") || len(u.Path) < 2 {
			return nil, "", errAddress
		}
		config.Passwd, _ = u.User.Password()
		config.User, config.DBName = u.User.Username(), u.Path[1:]
		connector, err := mysql.NewConnector(config)
		if err != nil {
			return nil, "", errAddress
		}
		return sql.OpenDB(connector), sqlstore.MySQL, nil
	}
	return nil, "", errAddress
}

// The second group is a password, and the first and third are what marks it as one.
var passwords = []*regexp.Regexp{
	regexp.MustCompile(`(?s)://[^:/]*(:)(.+)(@)`),
	regexp.MustCompile(`(?s)^[^:/]*(:)(.+)(@)`),
	regexp.MustCompile(`(nats://)([^:/]+)(@)`), // a token
	regexp.MustCompile(`(?i)(password\s*=\s*)('[^']*'|[^&\s]+)()`),
}

// hidingPasswords guards against messages that repeat an address which was typed in the wrong place, as after a
// misspelt flag. It leaves the bare word alone: blanking each "usher" would give that password away.
func hidingPasswords(w io.Writer, args []string) io.Writer {
	var pairs []string
	for _, arg := range args {
		for _, pattern := range passwords {
			for _, m := range pattern.FindAllStringSubmatch(arg, -1) {
				quoted := strconv.Quote(m[2])
				for _, form := range []string{m[2], quoted[1 : len(quoted)-1]} {
					pairs = append(pairs, m[1]+form+m[3], m[1]+"xxxxx"+m[3])
				}
			}
		}
	}
	return rewriting{w, strings.NewReplacer(pairs...).Replace}
}
