package policyfile

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/usher-authz/usher"
)

const maxProblems = 1000

// place is a spot in a file. Lines and columns count from 1; line 0 is the file as a whole.
type place struct {
	file         string
	line, column int
}

// placeAfter returns the place of the character that follows the given start of a file.
func placeAfter(file, before string) place {
	return place{file, 1, 1}.after(before)
}

func (p place) after(text string) place {
	if last := strings.LastIndexByte(text, '\n'); last >= 0 {
		p.line, p.column, text = p.line+strings.Count(text, "\n"), 1, text[last+1:]
	}
	p.column += utf8.RuneCountInString(text)
	return p
}

func (p place) String() string {
	if p.line == 0 {
		return p.file
	}
	return fmt.Sprintf("%s:%d:%d", p.file, p.line, p.column)
}

func (p place) problem(path, message string) usher.Problem {
	return usher.Problem{File: p.file, Line: p.line, Column: p.column, Path: path, Message: message}
}

type problems struct {
	invalid    []usher.Problem
	unreadable []error
}

func (ps *problems) add(problem usher.Problem) {
	if len(ps.invalid) < maxProblems {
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
