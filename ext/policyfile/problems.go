package policyfile

import (
	"errors"
	"fmt"

	"github.com/usher-authz/usher"
)

const maxProblems = 1000

type problems struct {
	invalid    []usher.Problem
	unreadable []error
}

func (ps *problems) full() bool { return len(ps.invalid) >= maxProblems }

func (ps *problems) add(problem usher.Problem) {
	if !ps.full() {
		ps.invalid = append(ps.invalid, problem)
	}
}

func (ps *problems) at(where place, format string, args ...any) {
	ps.add(where.problem("", fmt.Sprintf(format, args...)))
}

func (ps *problems) err() error {
	if ps.invalid == nil {
		return errors.Join(ps.unreadable...)
	}
	invalid := &usher.ValidationError{Problems: ps.invalid}
	if ps.unreadable == nil {
		return invalid
	}
	return errors.Join(append(ps.unreadable, invalid)...)
}
