package usher

import (
	"errors"
	"fmt"
	"strings"

	"github.com/usher-authz/usher/internal/printable"
)

// Errors to test for with [errors.Is]. Those of the adapter and of a context are wrapped as well.
var (
	// ErrInvalid means that a request, an option, a document, or something to be saved or found in the store
	// breaks a rule.
	ErrInvalid = errors.New("invalid")
	// ErrNotFound means that a write named something that the store does not have.
	ErrNotFound = errors.New("not found")
	// ErrReadOnly means that the adapter takes no writes.
	ErrReadOnly = errors.New("the adapter is read-only")
	// ErrClosed means that the engine has been closed.
	ErrClosed = errors.New("the engine is closed")
)

var errClosed = fmt.Errorf("usher: %w", ErrClosed)

func invalid(what, format string, args ...any) error {
	return fmt.Errorf("usher: %w %s: %s", ErrInvalid, what, fmt.Sprintf(format, args...))
}

// ValidationError lists all that is wrong with a document, role, policy or subject, up to 1000 problems.
// It matches [ErrInvalid], and also [ErrNotFound] if a problem is a role that does not exist.
type ValidationError struct {
	Problems    []Problem
	unknownRole bool
}

// Error returns one line for each problem.
func (e *ValidationError) Error() string {
	lines := make([]string, len(e.Problems))
	for i, problem := range e.Problems {
		lines[i] = "usher: " + problem.String()
	}
	return strings.Join(lines, "\n")
}

// Is serves [errors.Is].
func (e *ValidationError) Is(target error) bool {
	return target == ErrInvalid || target == ErrNotFound && e.unknownRole
}

// Problem is one thing that is wrong.
type Problem struct {
	File    string `json:"file,omitempty"`   // set by what reads files
	Path    string `json:"path,omitempty"`   // such as policies[0].rules[2].effect
	Line    int    `json:"line,omitempty"`   // from 1; 0 if the input was not text
	Column  int    `json:"column,omitempty"` // from 1, in characters
	Message string `json:"message"`
}

// String returns the place and the message, as one line in which characters that do not print are escaped.
func (p Problem) String() string { return printable.Escape(p.text()) }

func (p Problem) text() string {
	message, separator := p.Message, ": "
	if p.Path != "" {
		message, separator = p.Path+": "+message, ", "
	}
	switch {
	case p.File != "" && p.Line > 0:
		return fmt.Sprintf("%s:%d:%d: %s", p.File, p.Line, p.Column, message) // as editors and CI logs link it
	case p.File != "":
		return p.File + ": " + message
	case p.Line > 0:
		return fmt.Sprintf("line %d, column %d%s%s", p.Line, p.Column, separator, message)
	}
	return message
}
