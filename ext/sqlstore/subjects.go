package sqlstore

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/usher-authz/usher"
)

const pageSize = 500

// Other rows than assignments are told by their nanos. That spares each miss a column.
const (
	groupRow       = -1 // the subject is in the group that role names
	groupsInUseRow = -2 // the query has left the groups out, and there may be some
)

// subjectRow is one assignment or group or, if attributes is set, a subject's attributes.
type subjectRow struct {
	id, role, scope string
	until           any
	nanos           int64
	attributes      *[]byte
}

func (r *subjectRow) fields() []any {
	return []any{&r.id, &r.role, &r.scope, &r.until, &r.nanos, &r.attributes}
}

func subjectOf(id string, rows []subjectRow) (subject usher.Subject, err error) {
	subject.ID = id
	for _, r := range rows {
		switch {
		case r.attributes != nil:
			err = subject.Attributes.UnmarshalJSON(*r.attributes)
		case r.nanos == groupRow:
			subject.Groups = append(subject.Groups, r.role)
		default:
			assignment := usher.Assignment{Role: r.role, Scope: r.scope}
			assignment.Until, err = parseUntil(r.until, r.nanos)
			subject.Assignments = append(subject.Assignments, assignment)
		}
		if err != nil {
			return usher.Subject{}, fmt.Errorf("stored subject %q: %w", id, err)
		}
	}
	return subject, nil
}

func textOf(rows []subjectRow) string {
	lines := make([]string, len(rows))
	for i, r := range rows {
		if r.attributes != nil {
			lines[i] = "attributes " + string(*r.attributes)
		} else if r.nanos == groupRow {
			lines[i] = fmt.Sprintf("group %q", r.role)
		} else if lines[i] = fmt.Sprintf("role %q, scope %q", r.role, r.scope); r.until != nil {
			lines[i] += fmt.Sprintf(", until %q", r.until)
		}
	}
	return strings.Join(lines, "\n")
}

// untilLayouts are what usher, SQLite's date functions and MySQL write. A time without a zone is in UTC.
var untilLayouts = []string{time.RFC3339, time.DateTime, "2006-01-02 15:04:05Z07:00", "2006-01-02T15:04:05", time.DateOnly}

// parseUntil never takes a value that it cannot read, or the zero time, for "for ever": only NULL means that.
func parseUntil(column any, nanos int64) (time.Time, error) {
	if column == nil {
		return time.Time{}, nil
	}
	t, ok := column.(time.Time)
	if !ok {
		text := fmt.Sprintf("%s", column)
		for i := 0; i < len(untilLayouts) && t.IsZero(); i++ {
			t, _ = time.Parse(untilLayouts[i], text)
		}
	}
	if t.IsZero() {
		return t, fmt.Errorf("until is %w: %.40q is not a time; NULL means for ever", usher.ErrInvalid, fmt.Sprintf("%s", column))
	}
	return t.Add(time.Duration(nanos)).UTC(), nil
}

// storable is false for text that no ID or scope has, and that PostgreSQL would fail on.
func storable(text string) bool { return utf8.ValidString(text) && !strings.Contains(text, "\x00") }

// GetSubject implements [usher.Adapter] with one indexed query.
//
// Outside a transaction, such queries take at most half of the pool, and at most 8 connections. Calls that find those
// busy wait, and then share a query, whose context has none of their values.
func (s Store) GetSubject(ctx context.Context, id string) (usher.Subject, error) {
	if !storable(id) {
		return usher.Subject{ID: id}, ctx.Err()
	}
	if err := s.holdCommits(ctx); err != nil {
		return usher.Subject{}, err
	}
	rows, err := load(ctx, s, &s.loads.subjects, s.subjectsByID, (*snapshot).subjectsByID, id)
	if err != nil {
		return usher.Subject{}, err
	}
	return subjectOf(id, rows)
}

func (s Store) subjectsByID(ctx context.Context, ids []string) ([]subjectRow, error) {
	place, args := padded(ids)
	return s.subjectRows(ctx, func(q *subjectQueries) string { return q.some[place]() }, args...)
}

// ListSubjects implements [usher.SubjectLister], by ID. It reads a page at a time, and holds no connection while
// the loop's body runs.
func (s Store) ListSubjects(ctx context.Context) iter.Seq2[usher.Subject, error] {
	return func(yield func(usher.Subject, error) bool) {
		unreadable := new(UnreadableError)
		for rows, err := range s.storedSubjects(ctx) {
			if err != nil {
				yield(usher.Subject{}, err)
				return
			}
			if subject, err := subjectOf(rows[0].id, rows); err != nil {
				unreadable.Rows = append(unreadable.Rows, UnreadableRow{"subject", rows[0].id, textOf(rows), err})
			} else if !yield(subject, nil) {
				return
			}
		}
		if err := unreadable.orNil(); err != nil {
			yield(usher.Subject{}, err)
		}
	}
}

// storedSubjects yields the rows of each subject, by ID.
func (s Store) storedSubjects(ctx context.Context) iter.Seq2[[]subjectRow, error] {
	if taken := s.snapshotIn(ctx); taken != nil {
		return taken.eachSubject(ctx)
	}
	return func(yield func([]subjectRow, error) bool) {
		for after := ""; ; {
			page, last, err := s.page(ctx, after)
			if err != nil {
				yield(nil, err)
				return
			}
			for _, rows := range page {
				if !yield(rows, nil) {
					return
				}
			}
			if after = last; last == "" {
				return
			}
		}
	}
}

// page returns the rows of some subjects that follow after, and the ID to go on from, which is empty at the end.
func (s Store) page(ctx context.Context, after string) (page [][]subjectRow, last string, err error) {
	if err := s.holdCommits(ctx); err != nil {
		return nil, "", err
	}
	q := &s.sql.subjects
	if none, err := s.hasNoGroups(ctx); err != nil {
		return nil, "", err
	} else if none {
		q = &s.sql.ungrouped
	}
	ids, err := query(ctx, s, column[string], q.pageEnd, slices.Repeat([]any{after}, q.tables)...)
	if err != nil || len(ids) == 0 {
		return nil, "", err
	}
	slices.Sort(ids)
	last = ids[min(len(ids), pageSize)-1]
	rows, err := s.subjectRows(ctx, func(q *subjectQueries) string { return q.page }, after, last)
	if err != nil {
		return nil, "", err
	}
	slices.SortStableFunc(rows, func(a, b subjectRow) int { return strings.Compare(a.id, b.id) })
	for len(rows) > 0 {
		own := rows
		if end := slices.IndexFunc(rows, func(r subjectRow) bool { return r.id != own[0].id }); end >= 0 {
			own = rows[:end]
		}
		page, rows = append(page, own), rows[len(own):]
	}
	return page, last, nil
}
