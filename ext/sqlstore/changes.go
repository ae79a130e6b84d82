package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"math"

	"github.com/usher-authz/usher"
)

// The triggers raise the revision to the time in microseconds, or by one if that is not more. So a restored backup
// does not use the lost revisions again, and a reader that had seen one of them cannot find it in the log, just
// as if it had been pruned.

// maxChanges is the most rows that Changes reads. Beyond that, clearing everything is cheaper.
const maxChanges = 5000

var errNoRevision = errors.New("the revision table has lost its row: run \"usher migrate\"")

// Revision implements [usher.Versioned]. Like Changes, it fails if the triggers that keep the log are gone.
func (s Store) Revision(ctx context.Context) (usher.Revision, error) {
	if err := s.verifyLog(ctx); err != nil {
		return 0, err
	}
	found, err := query(ctx, s, column[usher.Revision], s.sql.revision)
	if err != nil {
		return 0, err
	}
	if len(found) == 0 {
		return 0, errNoRevision
	}
	return found[0], nil
}

type changeRow struct {
	now      usher.Revision
	oldest   sql.Null[usher.Revision] // in the log, from since on
	kind, id sql.NullString           // of a subject or a role
}

func (r *changeRow) fields() []any { return []any{&r.now, &r.oldest, &r.kind, &r.id} }

func (r *changeRow) event() usher.Event {
	kind := usher.EventKind(r.kind.String)
	if kind == usher.EventRoles {
		return usher.Event{Kind: kind, RoleID: r.id.String}
	}
	return usher.Event{Kind: kind, SubjectID: r.id.String}
}

// Changes implements [usher.Versioned] with one indexed query. Twice a minute it first looks that the triggers are
// still there, and fails if they are not.
func (s Store) Changes(ctx context.Context, since usher.Revision) ([]usher.Event, usher.Revision, error) {
	if err := s.verifyLog(ctx); err != nil {
		return nil, 0, err
	}
	from := int64(min(since, math.MaxInt64))
	rows, err := query(ctx, s, (*changeRow).fields, s.sql.changes, from, from, from)
	switch {
	case err != nil:
		return nil, 0, err
	case len(rows) == 0:
		return nil, 0, errNoRevision
	case s.tx == nil && s.health.inDoubt(since, rows[0].now):
		return []usher.Event{{Kind: usher.EventAll}}, rows[0].now, nil
	case rows[0].now == since:
		return nil, since, nil
	// The log is pruned from its old end, so if since is still in it, all that follows is too.
	case !rows[0].oldest.Valid, rows[0].oldest.V != since, !rows[0].kind.Valid, len(rows) > maxChanges:
		return []usher.Event{{Kind: usher.EventAll}}, rows[0].now, nil
	}
	var events []usher.Event
	seen := map[usher.Event]bool{}
	for _, row := range rows {
		if event := row.event(); !seen[event] {
			seen[event], events = true, append(events, event)
		}
	}
	return events, rows[0].now, nil
}
