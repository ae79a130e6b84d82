package sqlstore

import (
	"database/sql"
	"errors"
	"regexp"
)

// Dialect is a kind of database.
type Dialect string

// The dialects.
const (
	SQLite   Dialect = "sqlite"   // 3.37 or later
	Postgres Dialect = "postgres" // 14 or later
	MySQL    Dialect = "mysql"    // 8.0.29 or later, or MariaDB 10.5 or later
)

const defaultPrefix = "usher_"

// dialects holds all that differs between the databases, but for the migrations.
var dialects = map[Dialect]struct {
	txOptions *sql.TxOptions
	// lock takes the lock of all writers. The store's own transactions take it with begin, and finish with end.
	lock, begin, end string
	// What ends a SELECT in the service's transaction, to hold a role's row, and to see past an old snapshot or fail.
	holding, current   string
	hasTable, triggers string
	logVersion         int // of the first migration whose triggers are still in use
	// How JSON is written and read, and until is read. Those of MySQL give the same whatever character set and
	// time zone the connection has.
	jsonIn, jsonOut, untilOut string
	untilLayout               string
	mayInherit                string // the condition of possibleHeirs
}{
	SQLite: {
		lock:     `UPDATE usher_revision SET id = 1`,
		hasTable: `SELECT count(*) FROM sqlite_master WHERE name = 'usher_schema'`,
		triggers: `SELECT name, tbl_name FROM sqlite_master WHERE type = 'trigger'`, logVersion: 1,
		jsonIn: `?`, jsonOut: `%s`, untilOut: `until`, untilLayout: "2006-01-02T15:04:05.999999Z",
		mayInherit: `instr(definition, ?) OR instr(definition, ?) OR instr(definition, ?)`,
	},
	Postgres: {
		txOptions: &sql.TxOptions{Isolation: sql.LevelReadCommitted},
		lock:      `SELECT 1 FROM usher_revision WHERE id = 1 FOR UPDATE`,
		holding:   ` FOR KEY SHARE`, current: ` FOR SHARE`,
		hasTable: `SELECT count(*) FROM pg_class WHERE oid = to_regclass('usher_schema')`,
		// A trigger writes the log of its own table's schema, so that must be the one that is read.
		triggers: `SELECT tgname::text, relname::text FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
			WHERE c.oid IN (to_regclass('usher_roles'), to_regclass('usher_policies'), to_regclass('usher_subjects'),
				to_regclass('usher_assignments'), to_regclass('usher_members'), to_regclass('usher_changes'))
			AND relnamespace = ALL (SELECT relnamespace FROM pg_class WHERE oid IN (to_regclass('usher_changes'), to_regclass('usher_revision')))
			AND (tgenabled = 'A' OR tgenabled = 'O' AND current_setting('session_replication_role') <> 'replica')`, logVersion: 2,
		jsonIn: `?::text::json`, jsonOut: `%s::text`, untilOut: `until`, untilLayout: "2006-01-02T15:04:05.999999Z",
		mayInherit: `usher_parents(definition) && ARRAY[left(?::text, 200), '']`,
	},
	MySQL: {
		lock:  `SELECT 1 FROM usher_revision WHERE id = 1 FOR UPDATE`,
		begin: `UPDATE usher_revision SET raised = 0 WHERE id = 1`, end: `UPDATE usher_revision SET raised = NULL WHERE id = 1`,
		holding: ` LOCK IN SHARE MODE`, current: ` LOCK IN SHARE MODE`,
		hasTable: `SELECT count(*) FROM information_schema.tables WHERE table_schema = DATABASE() AND table_name = 'usher_schema'`,
		triggers: `SELECT trigger_name, event_object_table FROM information_schema.triggers WHERE event_object_schema = DATABASE()`, logVersion: 2,
		jsonIn: `CONVERT(CAST(? AS BINARY) USING utf8mb4)`, jsonOut: `CAST(%s AS BINARY)`,
		untilOut: `CAST(until AS CHAR)`, untilLayout: "2006-01-02 15:04:05.999999",
		mayInherit: `INSTR(CAST(definition AS BINARY), CAST(? AS BINARY)) OR INSTR(CAST(definition AS BINARY), CAST(? AS BINARY))
			OR INSTR(CAST(definition AS BINARY), CAST(? AS BINARY))`,
	},
}

// transientMessage matches MySQL's deadlock, lock wait timeout and changed record, and a busy SQLite. Their
// drivers' errors have no method that could be asked for without importing them.
var transientMessage = regexp.MustCompile(`^(Error (1213|1205|1020)\b|database (table )?is locked)`)

// transient reports whether trying again may help.
func transient(err error) bool {
	state := sqlState(err)
	return state == "40001" || state == "40P01" || matches(transientMessage, err) // serialization failure, deadlock
}

// sqlState returns the code of an error from PostgreSQL.
func sqlState(err error) string {
	var postgres interface{ SQLState() string }
	if errors.As(err, &postgres) {
		return postgres.SQLState()
	}
	return ""
}

func matches(message *regexp.Regexp, err error) bool {
	for ; err != nil; err = errors.Unwrap(err) {
		if message.MatchString(err.Error()) {
			return true
		}
	}
	return false
}
