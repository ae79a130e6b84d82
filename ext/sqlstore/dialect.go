package sqlstore

import (
	"database/sql"
	"errors"
	"fmt"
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
	lock      string
	hasTable  string
	// How JSON is written and read, and until is read. Those of MySQL give the same whatever character set and
	// time zone the connection has.
	jsonIn, jsonOut, untilOut string
	untilLayout               string
}{
	SQLite: {
		lock:     `UPDATE usher_revision SET id = 1`,
		hasTable: `SELECT count(*) FROM sqlite_master WHERE name = ?`,
		jsonIn:   `?`, jsonOut: `%s`, untilOut: `until`, untilLayout: "2006-01-02T15:04:05.999999Z",
	},
	Postgres: {
		txOptions: &sql.TxOptions{Isolation: sql.LevelReadCommitted},
		lock:      `SELECT 1 FROM usher_revision WHERE id = 1 FOR UPDATE`,
		hasTable:  `SELECT count(*) FROM pg_tables WHERE tablename = ? AND schemaname = ANY (current_schemas(false))`,
		jsonIn:    `?::text::json`, jsonOut: `%s::text`, untilOut: `until`, untilLayout: "2006-01-02T15:04:05.999999Z",
	},
	MySQL: {
		lock:     `UPDATE usher_revision SET id = 1 WHERE id = 1`,
		hasTable: `SELECT count(*) FROM information_schema.tables WHERE table_schema = DATABASE() AND table_name = ?`,
		jsonIn:   `CONVERT(CAST(? AS BINARY) USING utf8mb4)`, jsonOut: `CAST(%s AS BINARY)`,
		untilOut: `CAST(until AS CHAR)`, untilLayout: "2006-01-02 15:04:05.999999",
	},
}

type queries struct {
	lock, hasTable, version, revision, changes                   string
	roles, policies                                              definitionQueries
	hasRole, getSubject, pageEnd, page, addSubject, saveSubject  string
	assign, revoke, revokeAll, revokeFromEveryone, deleteSubject string
}

type definitionQueries struct{ noun, list, save, remove string }

func newQueries(dialect Dialect, prefix string) queries {
	d := dialects[dialect]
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
	if dialect == MySQL {
		addSubject = `INSERT IGNORE INTO usher_subjects (id) VALUES (?)`
	}

	return queries{
		lock: q("%s", d.lock), hasTable: q("%s", d.hasTable),
		version:  q(`SELECT coalesce(max(version), 0) FROM usher_schema`),
		revision: q(`SELECT revision FROM usher_revision WHERE id = 1`),
		changes: q(`SELECT r.revision, (SELECT min(revision) FROM usher_changes WHERE revision >= ?), c.kind, c.subject_id
			FROM usher_revision r LEFT JOIN usher_changes c ON c.revision > ? AND r.revision > ? WHERE r.id = 1 LIMIT %d`, maxChanges+1),

		roles: definitions("role", "usher_roles"), policies: definitions("policy", "usher_policies"),
		hasRole: q(`SELECT 1 FROM usher_roles WHERE id = ?`),

		getSubject: subjects(`%s = ?`), page: subjects(`%s > ? AND %[1]s <= ?`),
		pageEnd: q(`SELECT id FROM (SELECT id FROM usher_subjects WHERE id > ? ORDER BY id LIMIT %d) s
			UNION SELECT subject_id FROM (SELECT subject_id FROM usher_assignments WHERE subject_id > ? ORDER BY subject_id LIMIT %[1]d) a`,
			pageSize),
		addSubject:    q("%s", addSubject),
		saveSubject:   q(`INSERT INTO usher_subjects (id, attributes) VALUES (?, %s) %s`, d.jsonIn, orUpdate("id", "attributes")),
		deleteSubject: q(`DELETE FROM usher_subjects WHERE id = ?`),

		assign: q(`INSERT INTO usher_assignments (subject_id, role_id, scope, until, until_nanos) VALUES (?, ?, ?, ?, ?) %s`,
			orUpdate("subject_id, role_id, scope", "until", "until_nanos")),
		revoke:             q(`DELETE FROM usher_assignments WHERE subject_id = ? AND role_id = ? AND scope = ?`),
		revokeAll:          q(`DELETE FROM usher_assignments WHERE subject_id = ?`),
		revokeFromEveryone: q(`DELETE FROM usher_assignments WHERE role_id = ?`),
	}
}

// transientMessage matches MySQL's deadlock, lock wait timeout and changed record, and a busy SQLite. Their
// drivers' errors have no method that could be asked for without importing them.
var transientMessage = regexp.MustCompile(`^(Error (1213|1205|1020)\b|database (table )?is locked)`)

// transient reports whether trying again may help.
func transient(err error) bool {
	var postgres interface{ SQLState() string }
	if errors.As(err, &postgres) {
		return postgres.SQLState() == "40001" || postgres.SQLState() == "40P01" // serialization failure, deadlock
	}
	for ; err != nil; err = errors.Unwrap(err) {
		if transientMessage.MatchString(err.Error()) {
			return true
		}
	}
	return false
}
