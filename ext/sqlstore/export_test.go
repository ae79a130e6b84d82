package sqlstore

import (
	"context"
	"time"
)

// SubjectQuery returns the query that a miss makes.
func SubjectQuery(dialect Dialect) string {
	return newQueries(dialect, options{prefix: defaultPrefix}).subjects.some.one()
}

// PassAMinute moves the last look at the triggers a minute into the past.
func PassAMinute(s *Store) {
	if last := s.health.verified.Load(); last != nil {
		s.health.verified.Store(new(last.Add(-time.Minute)))
	}
}

// ChangesQuery returns the query that a poll makes.
func ChangesQuery(s *Store) string { return s.sql.changes }

// HeirsQuery returns the query with which DeleteRole looks for heirs.
func HeirsQuery(s *Store) string { return s.sql.heirs }

// PossibleHeirs returns the roles that DeleteRole would decode.
func PossibleHeirs(ctx context.Context, s *Store, id string) (ids []string, err error) {
	rows, err := s.possibleHeirs(ctx, id)
	for _, row := range rows {
		ids = append(ids, row.id)
	}
	return ids, err
}
