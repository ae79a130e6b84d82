package sqlstore

import (
	"cmp"
	"fmt"
	"math"
	"strings"
)

type queries struct {
	// format is fmt.Sprintf, and then gives the text the store's table names and the dialect's placeholders.
	format func(format string, args ...any) string

	lock, begin, end, hasTable, triggers, version, revision, changes string
	roles, policies                                                  definitionQueries
	someRoles                                                        byIDs
	heirs                                                            string
	subjects, ungrouped                                              subjectQueries
	assignment, membership                                           rowQueries
	hasRole, addSubject, saveSubject, attributes, deleteSubject      string
	assign, revokeAll, revokeFromEveryone                            string
	addMember, leaveAll, hasMembers, groupsInUse                     string
	assignJoined, keepHolders, holdCommits, lockSubject              string
}

// subjectQueries read whole subjects. Each takes its arguments once for each of its tables.
type subjectQueries struct {
	tables        int
	some          byIDs
	page, pageEnd string
}

// rowQueries remove one row, by a key that begins with its subject. The last two are for PostgreSQL.
type rowQueries struct{ noun, remove, has, try string }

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
	groupsInUse, addMember := `usher_schema WHERE version > 1`, `INSERT INTO usher_members (member_id, group_id) VALUES (?, ?) `
	// One statement, so that all of a subject comes from one snapshot. It may have rows in any of the tables alone.
	subjects := func(withMembers bool) subjectQueries {
		rows := func(where string) string {
			groups := fmt.Sprintf(`SELECT '', '', '', NULL, %d, NULL FROM %s`, groupsInUseRow, groupsInUse)
			if withMembers {
				groups = fmt.Sprintf(`SELECT member_id, group_id, '', NULL, %d, NULL FROM usher_members WHERE `, groupRow) + fmt.Sprintf(where, "member_id")
			}
			return q(`SELECT subject_id, role_id, scope, %s, until_nanos, NULL FROM usher_assignments WHERE %s
				UNION ALL SELECT id, '', '', NULL, 0, %s FROM usher_subjects WHERE %s UNION ALL %s`,
				d.untilOut, fmt.Sprintf(where, "subject_id"), fmt.Sprintf(d.jsonOut, "attributes"), fmt.Sprintf(where, "id"), groups)
		}
		next := func(table, id string) string {
			return fmt.Sprintf(`SELECT %s FROM (SELECT %[1]s FROM %s WHERE %[1]s > ? ORDER BY %[1]s LIMIT %[3]d) t`, id, table, pageSize)
		}
		ids := []string{next("usher_subjects", "id"), next("usher_assignments", "subject_id")}
		if withMembers {
			ids = append(ids, next("usher_members", "member_id"))
		}
		some := newByIDs(func(match string) string { return rows("%s " + match) })
		return subjectQueries{len(ids), some, rows(`%s > ? AND %[1]s <= ?`), q("%s", strings.Join(ids, " UNION "))}
	}
	roles := func(where string) string {
		return q(`SELECT id, %s FROM usher_roles WHERE %s`, fmt.Sprintf(d.jsonOut, "definition"), where)
	}
	addSubject := `INSERT INTO usher_subjects (id) VALUES (?) ON CONFLICT DO NOTHING`
	switch dialect {
	case SQLite:
		addMember += `ON CONFLICT DO NOTHING`
	case Postgres: // in an old snapshot, a conflict with a row that was updated since would be an error
		addSubject = `INSERT INTO usher_subjects (id) SELECT $1::text WHERE NOT EXISTS (SELECT FROM usher_subjects WHERE id = $1) ON CONFLICT DO NOTHING`
		addMember += `ON CONFLICT (member_id, group_id) DO UPDATE SET group_id = '' WHERE false` // it only locks the row
	case MySQL:
		addSubject = `INSERT IGNORE INTO usher_subjects (id) VALUES (?)`
		addMember = strings.Replace(addMember, "INSERT", "INSERT IGNORE", 1)
		groupsInUse = `usher_schema WHERE version = 0`
	}

	return queries{
		format: q,
		lock:   q("%s", d.lock), begin: q("%s", cmp.Or(d.begin, d.lock)), end: q("%s", d.end),
		hasTable: q("%s", d.hasTable), triggers: q("%s", d.triggers),
		version:  q(`SELECT coalesce(max(version), 0) FROM usher_schema`),
		revision: q(`SELECT revision FROM usher_revision WHERE id = 1`),
		// Without a second bound, PostgreSQL expects a third of the log, and reads all of it.
		changes: q(`SELECT r.revision, (SELECT min(revision) FROM usher_changes WHERE revision >= ?), c.kind, c.subject_id
			FROM usher_revision r LEFT JOIN usher_changes c ON c.revision > ? AND c.revision <= %d AND r.revision > ?
			WHERE r.id = 1 LIMIT %d`, int64(math.MaxInt64), maxChanges+1),

		roles: definitions("role", "usher_roles"), policies: definitions("policy", "usher_policies"),
		someRoles: newByIDs(func(match string) string { return roles("id " + match) }), heirs: roles(d.mayInherit),
		hasRole: q(`SELECT 1 FROM usher_roles WHERE id = ?`),

		subjects: subjects(true), ungrouped: subjects(false),
		addSubject:    q("%s", addSubject),
		saveSubject:   q(`INSERT INTO usher_subjects (id, attributes) VALUES (?, %s) %s`, d.jsonIn, orUpdate("id", "attributes")),
		attributes:    q(`SELECT %s FROM usher_subjects WHERE id = ?%s`, fmt.Sprintf(d.jsonOut, "attributes"), d.current),
		deleteSubject: q(`DELETE FROM usher_subjects WHERE id = ?`),

		assign: q(`INSERT INTO usher_assignments (subject_id, role_id, scope, until, until_nanos) VALUES (?, ?, ?, ?, ?) %s`,
			orUpdate("subject_id, role_id, scope", "until", "until_nanos")),
		revokeAll:          q(`DELETE FROM usher_assignments WHERE subject_id = ?`),
		revokeFromEveryone: q(`DELETE FROM usher_assignments WHERE role_id = ?`),
		assignment: rowQueries{
			noun:   "assignment",
			remove: q(`DELETE FROM usher_assignments WHERE subject_id = ? AND role_id = ? AND scope = ?`),
			has:    q(`SELECT 1 FROM usher_assignments WHERE subject_id = ? AND role_id = ? AND scope = ?`),
			try:    q(`INSERT INTO usher_assignments (subject_id, role_id, scope, until) VALUES (?, ?, ?, 'epoch') ON CONFLICT DO NOTHING`),
		},

		addMember:   q("%s", addMember),
		leaveAll:    q(`DELETE FROM usher_members WHERE member_id = ?`),
		hasMembers:  q(`SELECT 1 FROM usher_members WHERE group_id = ? LIMIT 1`),
		groupsInUse: q(`SELECT 1 FROM %s`, groupsInUse),
		membership: rowQueries{
			noun:   "membership",
			remove: q(`DELETE FROM usher_members WHERE member_id = ? AND group_id = ?`),
			has:    q(`SELECT 1 FROM usher_members WHERE member_id = ? AND group_id = ?`),
			try:    q(`INSERT INTO usher_members (member_id, group_id) VALUES (?, ?) ON CONFLICT DO NOTHING`),
		},

		// These are for PostgreSQL. The first is the lock that the triggers take at a commit. The second locks the row and
		// changes nothing, or else makes it.
		holdCommits: q(`SELECT pg_advisory_xact_lock('usher_changes'::regclass::oid::integer, 0)`),
		lockSubject: q(`INSERT INTO usher_subjects (id) VALUES (?) ON CONFLICT (id) DO UPDATE SET attributes = '{}' WHERE false`),
		assignJoined: q(`INSERT INTO usher_assignments (subject_id, role_id, scope, until, until_nanos)
			SELECT $1::text, id, $3::text, $4::text::timestamptz, $5::smallint FROM usher_roles WHERE id = $2 FOR KEY SHARE %s`,
			orUpdate("subject_id, role_id, scope", "until", "until_nanos")),
		keepHolders: q(`INSERT INTO usher_subjects (id) SELECT subject_id FROM usher_assignments WHERE role_id = ? ON CONFLICT DO NOTHING`),
	}
}
