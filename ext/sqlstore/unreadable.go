package sqlstore

import "fmt"

// UnreadableError is what ListRoles, GetRoles, ListPolicies and ListSubjects fail with when direct writes have left rows
// that cannot be read. Each gives all the other rows first, for a tool that mends the store. Never decide on those
// alone: what is left out could carry a deny.
type UnreadableError struct {
	Rows []UnreadableRow
}

// UnreadableRow is a role, policy or subject that cannot be read.
type UnreadableRow struct {
	Kind string // "role", "policy" or "subject"
	ID   string
	Text string // what is stored; for a subject, a line for its attributes, each assignment and each group
	Err  error
}

func (e *UnreadableError) Error() string {
	switch len(e.Rows) {
	case 0:
		return "a row cannot be read"
	case 1:
		return e.Rows[0].Err.Error()
	}
	return fmt.Sprintf("%v (and %d more cannot be read, such as %s %q)", e.Rows[0].Err, len(e.Rows)-1, e.Rows[1].Kind, e.Rows[1].ID)
}

// Unwrap returns the error of each row.
func (e *UnreadableError) Unwrap() []error {
	errs := make([]error, len(e.Rows))
	for i, row := range e.Rows {
		errs[i] = row.Err
	}
	return errs
}

func (e *UnreadableError) orNil() error {
	if e.Rows == nil {
		return nil
	}
	return e
}
