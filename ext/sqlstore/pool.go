package sqlstore

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/usher-authz/usher"
)

// checkPool refuses a pool whose settings would let a read miss a commit, or see a write that has none. Checks read
// outside any transaction of the store's, so those settings decide.
func (s Store) checkPool(ctx context.Context, conn *sql.Conn) error {
	var fault string
	var err error
	switch s.dialect {
	case SQLite:
		fault, err = sqliteFault(ctx, conn, s.db.Stats().MaxOpenConnections)
	case MySQL:
		fault, err = mysqlFault(ctx, conn)
	}
	if err != nil {
		return fmt.Errorf("reading the connection's settings (is that the right dialect?): %w", err)
	}
	if fault != "" {
		return fmt.Errorf("%w database: %s", usher.ErrInvalid, fault)
	}
	return nil
}

func sqliteFault(ctx context.Context, conn *sql.Conn, connections int) (string, error) {
	var file string
	var dirty bool
	err := conn.QueryRowContext(ctx, `SELECT file, read_uncommitted FROM pragma_database_list, pragma_read_uncommitted
		WHERE name = 'main'`).Scan(&file, &dirty)
	switch {
	case dirty:
		return "with read_uncommitted, a check could see a grant that is rolled back; turn it off", err
	case file == "" && connections != 1:
		return "in memory, each connection has one of its own; use a file, or db.SetMaxOpenConns(1)", err
	}
	return "", err
}

func mysqlFault(ctx context.Context, conn *sql.Conn) (fault string, err error) {
	// MySQL and MariaDB each know only their own name for the isolation level.
	rows, err := conn.QueryContext(ctx, `SHOW SESSION VARIABLES WHERE Variable_name IN ('autocommit', 'tx_isolation', 'transaction_isolation')`)
	if err != nil {
		return "", err
	}
	defer rows.Close()
	for rows.Next() {
		var name, value string
		if err := rows.Scan(&name, &value); err != nil {
			return "", err
		}
		switch value {
		case "OFF":
			fault = "without autocommit, a connection keeps its first snapshot and would miss a revoke; add autocommit=1 to the DSN"
		case "READ-UNCOMMITTED":
			fault = "with " + name + " READ-UNCOMMITTED, a check could see a grant that is rolled back; give usher a pool without it"
		}
	}
	return fault, rows.Err()
}
