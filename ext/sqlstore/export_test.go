package sqlstore

import "time"

// SubjectQuery returns the query that a miss makes.
func SubjectQuery(dialect Dialect) string {
	return newQueries(dialect, options{prefix: defaultPrefix}).subjects.one
}

// PassAMinute moves the last look at the triggers a minute into the past.
func PassAMinute(s *Store) {
	if last := s.health.verified.Load(); last != nil {
		s.health.verified.Store(new(last.Add(-time.Minute)))
	}
}

// ChangesQuery returns the query that a poll makes.
func ChangesQuery(s *Store) string { return s.sql.changes }
