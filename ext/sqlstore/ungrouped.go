package sqlstore

import (
	"context"
	"fmt"
	"slices"
	"strings"
)

// Two sorts of store cannot reach the table of members: one that reads schema 1, and in MySQL one whose user was given
// rights table by table, before there was that table. Each goes on without it for as long as usher_schema shows that
// nobody can be in a group. From then on it needs the table, and fails if it may not use it: a group that is left out
// could carry a deny.
//
// usher_schema shows that by having only version 1 or, in MySQL, no version 0. A trigger adds that with the first member.

// subjectRows runs one of the queries for whole subjects.
func (s Store) subjectRows(ctx context.Context, pick func(*subjectQueries) string, args ...any) ([]subjectRow, error) {
	read := func(q *subjectQueries) ([]subjectRow, error) {
		return query(ctx, s, (*subjectRow).fields, pick(q), slices.Repeat(args, q.tables)...)
	}
	if s.ungrouped.Load() {
		rows, err := read(&s.sql.ungrouped)
		if err != nil || !slices.ContainsFunc(rows, func(r subjectRow) bool { return r.nanos == groupsInUseRow }) {
			return rows, err
		}
		s.ungrouped.Store(false)
	}
	return read(&s.sql.subjects)
}

// hasNoGroups reports whether a read must do without the table of members, and may.
func (s Store) hasNoGroups(ctx context.Context) (bool, error) {
	if !s.ungrouped.Load() {
		return false, nil
	}
	found, err := query(ctx, s, column[int], s.sql.groupsInUse)
	return err == nil && len(found) == 0, err
}

// unlessUngrouped runs a write that removes memberships. It is no error if the user may not, and there are none.
func (s Store) unlessUngrouped(ctx context.Context, remove func() error) error {
	err := remove()
	if !matches(accessDenied, err) {
		return err
	}
	if s.own != nil {
		s.own.failed = nil // MySQL has refused the statement, and the transaction goes on
	}
	found, failed := query(ctx, s, column[int], s.sql.groupsInUse+dialects[s.dialect].current)
	if failed != nil || len(found) == 0 {
		return failed
	}
	return s.inTx(func() error { return err })
}

// withGrant says what to do when the database keeps a user from the members.
func (s Store) withGrant(err error) error {
	if err == nil || !matches(accessDenied, err) && sqlState(err) != "42501" {
		return err
	}
	if table := s.prefix + "members"; strings.Contains(err.Error(), table) {
		return fmt.Errorf("%w; groups need the same grants on %s as this user has on %sassignments", err, table, s.prefix)
	}
	return err
}
