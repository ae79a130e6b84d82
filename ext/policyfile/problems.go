package policyfile

import (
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

// problem is one thing that is wrong with a file.
type problem struct {
	place   place
	message string
}

func (p problem) Error() string { return fmt.Sprintf("usher: %s: %s", p.place, p.message) }
func (p problem) Unwrap() error { return usher.ErrInvalid }

type problems []error

func (ps *problems) add(err error) {
	if len(*ps) < maxProblems {
		*ps = append(*ps, err)
	}
}

func (ps *problems) at(where place, format string, args ...any) {
	ps.add(problem{where, fmt.Sprintf(format, args...)})
}
