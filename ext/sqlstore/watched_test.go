package sqlstore_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

// watched is a store whose driver notes each statement, and keeps its answer back for a while.
//
// In a synctest bubble the real database takes no time, since the clock stands still while a goroutine waits for the
// network. So how queries overlap depends on the delay alone, however busy the machine is.
type watched struct {
	*sqlstore.Store
	db    *sql.DB
	inner driver.Driver
	dsn   string
	after func(statement string) // if set, it is called when one has been answered

	mu    sync.Mutex
	delay time.Duration
	sent  []string
}

func watch(t testing.TB, d testdb.Database, connections int, delay time.Duration, options ...sqlstore.Option) *watched {
	w := &watched{inner: d.Open(t).Driver(), dsn: d.DSN}
	w.db = sql.OpenDB(w)
	t.Cleanup(func() { require.NoError(t, w.db.Close()) })
	w.db.SetMaxOpenConns(connections)
	w.db.SetMaxIdleConns(max(connections, 10))
	var err error
	w.Store, err = sqlstore.New(t.Context(), w.db, d.Dialect, options...)
	require.NoError(t, err)
	w.delay, w.sent = delay, nil
	return w
}

// statements returns those since its last call.
func (w *watched) statements() (sent []string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	sent, w.sent = w.sent, nil
	return sent
}

func containing(statements []string, part string) (n int) {
	for _, statement := range statements {
		if strings.Contains(statement, part) {
			n++
		}
	}
	return n
}

func (w *watched) answered(statement string, err error) {
	if errors.Is(err, driver.ErrSkip) {
		return
	}
	w.mu.Lock()
	w.sent = append(w.sent, statement)
	w.mu.Unlock()
	if w.after != nil {
		w.after(statement)
	}
	time.Sleep(w.delay)
}

func (w *watched) Driver() driver.Driver { return w.inner }

func (w *watched) Connect(context.Context) (driver.Conn, error) {
	conn, err := w.inner.Open(w.dsn)
	if err != nil {
		return nil, err
	}
	return watchedConn{conn.(fullConn), w}, nil
}

type fullConn interface {
	driver.Conn
	driver.ConnBeginTx
	driver.QueryerContext
	driver.ExecerContext
}

type watchedConn struct {
	fullConn
	*watched
}

func (c watchedConn) Close() error { return c.fullConn.Close() }

func (c watchedConn) QueryContext(ctx context.Context, text string, args []driver.NamedValue) (driver.Rows, error) {
	rows, err := c.fullConn.QueryContext(ctx, text, args)
	c.answered(text, err)
	return rows, err
}

func (c watchedConn) ExecContext(ctx context.Context, text string, args []driver.NamedValue) (driver.Result, error) {
	result, err := c.fullConn.ExecContext(ctx, text, args)
	c.answered(text, err)
	return result, err
}

func (c watchedConn) Prepare(text string) (driver.Stmt, error) {
	statement, err := c.fullConn.Prepare(text)
	return watchedStatement{statement, c.watched, text}, err
}

type watchedStatement struct {
	driver.Stmt
	store *watched
	text  string
}

func (s watchedStatement) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	rows, err := s.Stmt.(driver.StmtQueryContext).QueryContext(ctx, args)
	s.store.answered(s.text, err)
	return rows, err
}
