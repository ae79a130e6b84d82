package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"reflect"
	"regexp"
	"strings"

	"github.com/usher-authz/usher"
)

// Tx is a transaction of the service's: a [*sql.Tx], or whatever wraps one, as GORM, sqlx and ent do.
type Tx interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// Tx returns an adapter that writes through tx, for [usher.Admin.Join]. tx must be on the store's database. For a
// [*sql.DB] or [*sql.Conn], which is no transaction, each call of the adapter returns [usher.ErrInvalid].
//
// In PostgreSQL above read committed, SaveSubject, DeleteSubject, DeleteRole, RevokeScopes and PurgeEnded return
// [errors.ErrUnsupported].
func (s Store) Tx(tx Tx) usher.Adapter {
	switch v := reflect.ValueOf(tx); {
	case isNil(tx):
		return s.through(refused{invalid("transaction: it is nil")})
	case v.MethodByName("BeginTx").IsValid() && !v.MethodByName("Commit").IsValid():
		return s.through(refused{invalid("transaction: a %T is none; begin one inside Join's function", tx)})
	}
	return s.through(sqlConn{tx})
}

// PgxTx is [Store.Tx] for an outermost pgx.Tx. Its type parameters spare this package an import of pgx, and are inferred:
//
//	err := in(sqlstore.PgxTx(store, tx)).AssignRole(ctx, "ana", "owner")
func PgxTx[Tag pgxTag, Rows pgxRows](store *Store, tx pgxTx[Tag, Rows]) usher.Adapter {
	if isNil(tx) || store.dialect != Postgres {
		return store.through(refused{invalid("transaction: it is nil, or the store is not on PostgreSQL")})
	}
	if strings.HasSuffix(reflect.TypeOf(tx).String(), "NestedTx") { // its Commit would pass for the real one
		return store.through(refused{invalid("transaction: it is a savepoint; give the outermost pgx.Tx, and commit that inside Join's function")})
	}
	return store.through(pgxConn[Tag, Rows]{tx})
}

func isNil(tx any) bool {
	v := reflect.ValueOf(tx)
	return tx == nil || v.Kind() == reflect.Pointer && v.IsNil()
}

// joined is a Store by value, so that two for the same transaction are equal. It has no Transact and no Close.
type joined struct {
	usher.Adapter
	usher.SubjectLister
	usher.RoleGetter
	usher.GroupStore
	usher.AssignmentStore
	usher.Joinable
}

func (s Store) through(tx conn) usher.Adapter {
	s = Store{shared: s.shared, tx: tx}
	return joined{s, s, s, s, s, s}
}

// InTransaction implements [usher.Joinable], for the adapters that Tx and Transact give.
func (s Store) InTransaction(ctx context.Context) bool {
	if _, none := s.tx.(refused); none || s.tx == nil {
		return false
	}
	// Any other failure, such as that of a connection with rows still to be read, shows that there was no commit.
	_, err := s.tx.exec(ctx, `SELECT 1`, nil)
	return !errors.Is(err, sql.ErrTxDone) && !matches(txClosed, err)
}

var txClosed = regexp.MustCompile(`tx is closed|transaction has already been`) // from pgx, and from what hides ErrTxDone

// conn is a transaction, whatever its driver.
type conn interface {
	exec(ctx context.Context, query string, args []any) (affected int64, err error)
	query(ctx context.Context, query string, args []any) (rows, error)
}

type rows interface {
	Next() bool
	Scan(into ...any) error
	Err() error
	Close() error
}

type sqlConn struct{ tx Tx }

func (c sqlConn) exec(ctx context.Context, query string, args []any) (int64, error) {
	result, err := c.tx.ExecContext(ctx, query, args...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

func (c sqlConn) query(ctx context.Context, query string, args []any) (rows, error) {
	return c.tx.QueryContext(ctx, query, args...) //nolint:rowserrcheck // the caller does
}

type refused struct{ err error }

func (c refused) exec(context.Context, string, []any) (int64, error) { return 0, c.err }
func (c refused) query(context.Context, string, []any) (rows, error) { return nil, c.err }

type (
	pgxTag  interface{ RowsAffected() int64 }
	pgxRows interface {
		Next() bool
		Scan(into ...any) error
		Err() error
		Close()
	}
	pgxTx[Tag pgxTag, Rows pgxRows] interface {
		Exec(ctx context.Context, query string, args ...any) (Tag, error)
		Query(ctx context.Context, query string, args ...any) (Rows, error)
		Commit(ctx context.Context) error // never called; a pool or a connection lacks it
	}
)

type pgxConn[Tag pgxTag, Rows pgxRows] struct{ tx pgxTx[Tag, Rows] }

func (c pgxConn[Tag, Rows]) exec(ctx context.Context, query string, args []any) (int64, error) {
	tag, err := c.tx.Exec(ctx, query, args...)
	if err != nil {
		return 0, err
	}
	return tag.RowsAffected(), nil
}

func (c pgxConn[Tag, Rows]) query(ctx context.Context, query string, args []any) (rows, error) {
	found, err := c.tx.Query(ctx, query, args...)
	return closing{found}, err
}

type closing struct{ pgxRows }

func (c closing) Close() error {
	c.pgxRows.Close()
	return nil
}
