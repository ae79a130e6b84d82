// Package errs gives the errors of the engine and of its machinery one form: "usher: doing what: what happened".
package errs

import (
	"fmt"
	"strings"
)

// Wrap says what was being done when err happened. If err is nil, so is the result.
func Wrap(err error, format string, args ...any) error {
	if err == nil {
		return nil
	}
	return &wrapped{fmt.Sprintf(format, args...), err}
}

type wrapped struct {
	doing string
	err   error
}

func (w *wrapped) Unwrap() error { return w.err }

func (w *wrapped) Error() string {
	return "usher: " + w.doing + ": " + strings.TrimPrefix(w.err.Error(), "usher: ")
}

// Recover turns a panic in fn into an error. On a goroutine of usher's own, nobody else could recover from it.
func Recover(fn func() error) (err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("panic: %v", r)
		}
	}()
	return fn()
}
