package policyfile

import (
	"fmt"
	"unicode/utf8"

	"github.com/usher-authz/usher"
)

// place is a spot in a file. Lines and columns count from 1; line 0 is the file as a whole.
type place struct {
	file         string
	line, column int
}

func (p place) after(text string) place {
	for i := range len(text) {
		if text[i] == '\n' {
			p.line, p.column = p.line+1, 1
		} else if utf8.RuneStart(text[i]) {
			p.column++
		}
	}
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

// file is a text that turns offsets into places, in any order and however long its lines are.
type file struct {
	name, text string
	marks      []place // of every markEvery-th byte, as far as they were needed
}

const markEvery = 512

func (f *file) place(offset int) place {
	if f.marks == nil {
		f.marks = []place{{f.name, 1, 1}}
	}
	mark := offset / markEvery
	for last := len(f.marks) - 1; last < mark; last++ {
		f.marks = append(f.marks, f.marks[last].after(f.text[last*markEvery:][:markEvery]))
	}
	return f.marks[mark].after(f.text[mark*markEvery : offset])
}
