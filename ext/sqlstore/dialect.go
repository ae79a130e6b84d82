package sqlstore

import (
	"cmp"
	"database/sql"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strings"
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
	logVersion         int // of the migration that makes the log's triggers
	// How JSON is written and read, and until is read. Those of MySQL give the same whatever character set and
	// time zone the connection has.
	jsonIn, jsonOut, untilOut string
	untilLayout               string
}{
	SQLite: {
		lock:     `UPDATE usher_revision SET id = 1`,
		hasTable: `SELECT count(*) FROM sqlite_master WHERE name = 'usher_schema'`,
		triggers: `SELECT name, tbl_name FROM sqlite_master WHERE type = 'trigger'`, logVersion: 1,
		jsonIn: `?`, jsonOut: `%s`, untilOut: `until`, untilLayout: "2006-01-02T15:04:05.999999Z",
	},
	Postgres: {
		txOptions: &sql.TxOptions{Isolation: sql.LevelReadCommitted},
		lock:      `SELECT 1 FROM usher_revision WHERE id = 1 FOR UPDATE`,
		holding:   ` FOR KEY SHARE`, current: ` FOR SHARE`,
		hasTable: `SELECT count(*) FROM pg_class WHERE oid = to_regclass('usher_schema')`,
		// A trigger writes the log of its own table's schema, so that must be the one that is read.
		triggers: `SELECT tgname::text, relname::text FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
			WHERE c.oid IN (to_regclass('usher_roles'), to_regclass('usher_policies'), to_regclass('usher_subjects'),
				to_regclass('usher_assignments'), to_regclass('usher_changes'))
			AND relnamespace = ALL (SELECT relnamespace FROM pg_class WHERE oid IN (to_regclass('usher_changes'), to_regclass('usher_revision')))
			AND (tgenabled = 'A' OR tgenabled = 'O' AND current_setting('session_replication_role') <> 'replica')`, logVersion: 2,
		jsonIn: `?::text::json`, jsonOut: `%s::text`, untilOut: `until`, untilLayout: "2006-01-02T15:04:05.999999Z",
	},
	MySQL: {
		lock:  `SELECT 1 FROM usher_revision WHERE id = 1 FOR UPDATE`,
		begin: `UPDATE usher_revision SET raised = 0 WHERE id = 1`, end: `UPDATE usher_revision SET raised = NULL WHERE id = 1`,
		holding: ` LOCK IN SHARE MODE`, current: ` LOCK IN SHARE MODE`,
		hasTable: `SELECT count(*) FROM information_schema.tables WHERE table_schema = DATABASE() AND table_name = 'usher_schema'`,
		triggers: `SELECT trigger_name, event_object_table FROM information_schema.triggers WHERE event_object_schema = DATABASE()`, logVersion: 2,
		jsonIn: `CONVERT(CAST(? AS BINARY) USING utf8mb4)`, jsonOut: `CAST(%s AS BINARY)`,
		untilOut: `CAST(until AS CHAR)`, untilLayout: "2006-01-02 15:04:05.999999",
	},
}

type queries struct {
	lock, begin, end, hasTable, triggers, version, revision, changes                              string
	roles, policies                                                                               definitionQueries
	hasRole, getSubject, pageEnd, page, addSubject, saveSubject                                   string
	assign, revoke, revokeAll, revokeFromEveryone, deleteSubject                                  string
	assignJoined, keepHolders, holdCommits, lockSubject, attributes, hasAssignment, tryAssignment string
}

type definitionQueries struct{ noun, list, save, remove string }

func newQueries(dialect Dialect, o options) queries {
	d, prefix := dialects[dialect], o.prefix
	if o.hasSchema {
		prefix = o.quotedSchema() + "." + prefix
	}
	q := func(format string, args ...any) string {
		text, n := strings.ReplaceAll(fmt.Sprintf(format, args...), defaultPrefix, prefix), 0
		for ; dialect == Postgres && strings.Contains(text, "?"); n++ {
			text = strings.Replace(text, "?", fmt.Sprint("$", n+1), 1)
		}
		return text
	}
	orUpdate := func(key string, columns ...string) string {
		clause, format := "ON CONFLICT ("+key+") DO UPDATE SET ", "%s = excluded.%[1]s"
		if dialect == MySQL {
			clause, format = "ON DUPLICATE KEY UPDATE ", "%s = VALUES(%[1]s)"
		}
		for i, name := range columns {
			columns[i] = fmt.Sprintf(format, name)
		}
		return clause + strings.Join(columns, ", ")
	}
	definitions := func(noun, table string) definitionQueries {
		return definitionQueries{
			noun:   noun,
			list:   q(`SELECT id, %s FROM %s`, fmt.Sprintf(d.jsonOut, "definition"), table),
			save:   q(`INSERT INTO %s (id, definition) VALUES (?, %s) %s`, table, d.jsonIn, orUpdate("id", "definition")),
			remove: q(`DELETE FROM %s WHERE id = ?`, table),
		}
	}
	// One statement, so that assignments and attributes come from one snapshot. A subject may have either alone.
	subjects := func(where string) string {
		return q(`SELECT subject_id, role_id, scope, %s, until_nanos, NULL FROM usher_assignments WHERE %s
			UNION ALL SELECT id, '', '', NULL, 0, %s FROM usher_subjects WHERE %s`,
			d.untilOut, fmt.Sprintf(where, "subject_id"), fmt.Sprintf(d.jsonOut, "attributes"), fmt.Sprintf(where, "id"))
	}
	addSubject := `INSERT INTO usher_subjects (id) VALUES (?) ON CONFLICT DO NOTHING`
	switch dialect {
	case Postgres: // in an old snapshot, a conflict with a row that was updated since would be an error
		addSubject = `INSERT INTO usher_subjects (id) SELECT $1::text WHERE NOT EXISTS (SELECT FROM usher_subjects WHERE id = $1) ON CONFLICT DO NOTHING`
	case MySQL:
		addSubject = `INSERT IGNORE INTO usher_subjects (id) VALUES (?)`
	}

	return queries{
		lock: q("%s", d.lock), begin: q("%s", cmp.Or(d.begin, d.lock)), end: q("%s", d.end),
		hasTable: q("%s", d.hasTable), triggers: q("%s", d.triggers),
		version:  q(`SELECT coalesce(max(version), 0) FROM usher_schema`),
		revision: q(`SELECT revision FROM usher_revision WHERE id = 1`),
		// Without a second bound, PostgreSQL expects a third of the log, and reads all of it.
		changes: q(`SELECT r.revision, (SELECT min(revision) FROM usher_changes WHERE revision >= ?), c.kind, c.subject_id
			FROM usher_revision r LEFT JOIN usher_changes c ON c.revision > ? AND c.revision <= %d AND r.revision > ?
			WHERE r.id = 1 LIMIT %d`, int64(math.MaxInt64), maxChanges+1),

		roles: definitions("role", "usher_roles"), policies: definitions("policy", "usher_policies"),
		hasRole: q(`SELECT 1 FROM usher_roles WHERE id = ?`),

		getSubject: subjects(`%s = ?`), page: subjects(`%s > ? AND %[1]s <= ?`),
		pageEnd: q(`SELECT id FROM (SELECT id FROM usher_subjects WHERE id > ? ORDER BY id LIMIT %d) s
			UNION SELECT subject_id FROM (SELECT subject_id FROM usher_assignments WHERE subject_id > ? ORDER BY subject_id LIMIT %[1]d) a`,
			pageSize),
		addSubject:    q("%s", addSubject),
		saveSubject:   q(`INSERT INTO usher_subjects (id, attributes) VALUES (?, %s) %s`, d.jsonIn, orUpdate("id", "attributes")),
		attributes:    q(`SELECT %s FROM usher_subjects WHERE id = ?%s`, fmt.Sprintf(d.jsonOut, "attributes"), d.current),
		deleteSubject: q(`DELETE FROM usher_subjects WHERE id = ?`),

		assign: q(`INSERT INTO usher_assignments (subject_id, role_id, scope, until, until_nanos) VALUES (?, ?, ?, ?, ?) %s`,
			orUpdate("subject_id, role_id, scope", "until", "until_nanos")),
		revoke:             q(`DELETE FROM usher_assignments WHERE subject_id = ? AND role_id = ? AND scope = ?`),
		revokeAll:          q(`DELETE FROM usher_assignments WHERE subject_id = ?`),
		revokeFromEveryone: q(`DELETE FROM usher_assignments WHERE role_id = ?`),

		// These are for PostgreSQL. The first is the lock that the triggers take at a commit. The second locks the row and
		// changes nothing, or else makes it.
		holdCommits: q(`SELECT pg_advisory_xact_lock('usher_changes'::regclass::oid::integer, 0)`),
		lockSubject: q(`INSERT INTO usher_subjects (id) VALUES (?) ON CONFLICT (id) DO UPDATE SET attributes = '{}' WHERE false`),
		assignJoined: q(`INSERT INTO usher_assignments (subject_id, role_id, scope, until, until_nanos)
			SELECT $1::text, id, $3::text, $4::text::timestamptz, $5::smallint FROM usher_roles WHERE id = $2 FOR KEY SHARE %s`,
			orUpdate("subject_id, role_id, scope", "until", "until_nanos")),
		keepHolders:   q(`INSERT INTO usher_subjects (id) SELECT subject_id FROM usher_assignments WHERE role_id = ? ON CONFLICT DO NOTHING`),
		hasAssignment: q(`SELECT 1 FROM usher_assignments WHERE subject_id = ? AND role_id = ? AND scope = ?`),
		tryAssignment: q(`INSERT INTO usher_assignments (subject_id, role_id, scope, until) VALUES (?, ?, ?, 'epoch') ON CONFLICT DO NOTHING`),
	}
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
