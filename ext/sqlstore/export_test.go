package sqlstore

// SubjectQuery returns the query that a miss makes.
func SubjectQuery(dialect Dialect) string { return newQueries(dialect, defaultPrefix).getSubject }
