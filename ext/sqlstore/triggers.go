package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"sync/atomic"
	"time"

	"github.com/usher-authz/usher"
)

// Some dump and online-migration tools drop triggers, or leave them on the old copy of a table. Writes then go on,
// and the log says that nothing has changed. So whoever reads the log first looks, now and then, that it is kept.

const verifyEvery = 30 * time.Second

// logHealth is what a store last saw of the triggers.
type logHealth struct {
	verified    atomic.Pointer[time.Time] // when the last look began, if it found all well
	doubted     atomic.Bool               // they were missing, and Changes has not run since
	doubtedUpTo atomic.Uint64             // the revision at which it then ran
	unmended    error                     // why New could not mend them
}

type trigger struct{ name, table string }

func (t *trigger) fields() []any { return []any{&t.name, &t.table} }

// neededTriggers returns those of a version of the schema.
func (s Store) neededTriggers(version int) (needed []trigger) {
	add := func(name, table string) { needed = append(needed, trigger{s.prefix + name, s.prefix + table}) }
	tables := []string{"roles", "policies", "subjects", "assignments"}
	if version > 1 {
		tables = append(tables, "members")
	}
	for _, table := range tables {
		if s.dialect == Postgres {
			add("changed", table)
			add("truncated", table)
			continue
		}
		for _, event := range []string{"insert", "update", "delete"} {
			if version > 1 && (s.dialect == MySQL || table == "roles") {
				event = "on_" + event
			}
			add(table+"_"+event, table)
		}
	}
	if s.dialect == SQLite {
		add("record_insert", "record")
	} else if s.dialect == Postgres && version > 1 {
		add("locked", "roles")
		add("locked", "policies")
		add("emptied", "changes")
	}
	return needed
}

// brokenLog is the error for a log that misses writes.
type brokenLog struct {
	missing, found []trigger
	unmended       error
}

func (b *brokenLog) Error() string {
	fault := "the revision's row is missing or was changed by hand"
	if len(b.missing) > 0 {
		fault = fmt.Sprintf("table %s has no working trigger %s (%d missing in all)", b.missing[0].table, b.missing[0].name, len(b.missing))
	}
	text := "the change log is broken, so a revoke could go unseen: " + fault + `. To mend it, run "usher migrate", ` +
		"or sqlstore.New with migrations allowed, as a user who may create triggers"
	if b.unmended != nil {
		text += " (this one tried: " + b.unmended.Error() + ")"
	}
	return text
}

// verifyLog fails if the log is broken. While it is, each call looks again.
func (s Store) verifyLog(ctx context.Context) error {
	if last := s.health.verified.Load(); s.tx != nil || last != nil && time.Since(*last) < verifyEvery {
		return nil
	}
	began := time.Now()
	err := s.inspectLog(ctx)
	if err == nil {
		s.health.verified.Store(&began)
	} else if _, broken := errors.AsType[*brokenLog](err); broken {
		s.health.doubted.Store(true)
	}
	return err
}

// inDoubt reports whether a reader may have missed writes while the triggers were gone. Whoever put them back need not
// have recorded that. Of several readers at the very same revision, all but the first learn of it at the next write.
func (h *logHealth) inDoubt(since, now usher.Revision) bool {
	if h.doubted.Swap(false) {
		h.doubtedUpTo.Store(uint64(now))
		return true
	}
	return since != now && uint64(since) <= h.doubtedUpTo.Load()
}

func (s Store) inspectLog(ctx context.Context) error {
	versions, err := query(ctx, s, column[int], s.sql.version)
	if err != nil || versions[0] > latestVersion { // a later usher may keep its log in other ways
		return err
	}
	found, err := query(ctx, s, (*trigger).fields, s.sql.triggers)
	if sqlState(err) == "42501" { // this user may not see them
		return nil
	} else if err != nil {
		return err
	}
	missing := slices.DeleteFunc(s.neededTriggers(versions[0]), func(t trigger) bool {
		return slices.Contains(found, t) || s.dialect == MySQL && s.hiddenTrigger(ctx, t.name)
	})
	row := s.sql.revision
	if s.dialect == MySQL && versions[0] > 1 {
		row += " AND raised IS NULL"
	}
	revisions, err := query(ctx, s, column[int64], row)
	if err != nil || len(missing) == 0 && len(revisions) > 0 {
		return err
	}
	if now, err := query(ctx, s, column[int], s.sql.version); err == nil && now[0] != versions[0] {
		return s.inspectLog(ctx) // an upgrade has just replaced them
	}
	return &brokenLog{missing, found, s.health.unmended}
}

var accessDenied = regexp.MustCompile(`^Error (1227|1142|1044)\b`)

// hiddenTrigger asks by name, since MySQL lists no triggers to a user without the TRIGGER privilege. It does tell that
// user whether one exists, though not on which table.
func (s Store) hiddenTrigger(ctx context.Context, name string) bool {
	_, err := s.db.ExecContext(ctx, "SHOW CREATE TRIGGER "+name)
	return matches(accessDenied, err)
}

// mendingStatements never make a table: an empty one in place of lost policies would switch their denies off.
// They leave indexes and grants alone, too.
func (s Store) mendingStatements(broken brokenLog) []string {
	var statements []string
	other := regexp.MustCompile(`CREATE TABLE|^(CREATE|DROP) INDEX|` + s.prefix + `add_indexes\b`)
	for _, migration := range migrations(s.dialect, s.prefix)[dialects[s.dialect].logVersion-1:] {
		statements = append(statements, slices.DeleteFunc(migration.Statements, other.MatchString)...)
	}
	for _, t := range broken.missing {
		if s.dialect != Postgres && slices.ContainsFunc(broken.found, func(other trigger) bool { return other.name == t.name }) {
			// It went with a table that was renamed. MySQL's first statement shows that the user can make it again.
			statements = slices.Insert(statements, 1, "DROP TRIGGER IF EXISTS "+t.name)
		}
	}
	return statements
}

// lacksProcedure reports whether MySQL's triggers have nothing to call, as after a mysqldump without --routines.
// Writes then fail, so the log misses none. It is also true for a user who may not see procedures.
func (s Store) lacksProcedure(ctx context.Context) bool {
	if s.dialect != MySQL {
		return false
	}
	found, err := query(ctx, s, column[int], `SELECT 1 FROM information_schema.routines WHERE routine_schema = DATABASE() AND routine_name = ?`, s.prefix+"log")
	return err == nil && len(found) == 0
}

var (
	noDefiner   = regexp.MustCompile(`^Error (1449|1045)\b`) // MariaDB tells most users only that access is denied
	noProcedure = regexp.MustCompile(`^Error 1305\b`)
)

// withRemedy explains the errors with which MySQL's triggers stop every write.
func withRemedy(err error) error {
	switch {
	case matches(noDefiner, err):
		return fmt.Errorf(`%w; usher's triggers run as the user who made them, who seems to be gone: create that user again with `+
			`its grants, or drop usher's triggers and procedures and run "usher migrate"`, err)
	case matches(noProcedure, err):
		return fmt.Errorf(`%w; a dump leaves procedures out unless it is made with --routines: run "usher migrate"`, err)
	}
	return err
}
