package usher

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/usher-authz/usher/internal/eval"
)

const maxProblems = 1000

// checker collects problems and knows where it is, so that each can say where it was found.
type checker struct {
	found ValidationError
	path  []step
	// The role, policy or subject that is being checked, and the rule in it.
	kind, id, rule string

	// A checker of what an adapter listed skips what no decision depends on, and keeps the conditions.
	stored   bool
	compiled map[*Condition]*eval.Node
	shared   map[nodeKey]*eval.Node
	room     int // for the parts of the current condition
}

// step is a key, and the place in its list or else noIndex.
type step struct {
	key   string
	index int
}

const noIndex = -1

func newStoreChecker() *checker {
	return &checker{stored: true, compiled: map[*Condition]*eval.Node{}, shared: map[nodeKey]*eval.Node{}}
}

// validate runs check and returns what it found.
func validate(check func(*checker)) error {
	var c checker
	check(&c)
	return c.err()
}

func (c *checker) enter(key string, index int) { c.path = append(c.path, step{key, index}) }
func (c *checker) leave()                      { c.path = c.path[:len(c.path)-1] }
func (c *checker) about(kind, id string)       { c.kind, c.id, c.rule = kind, id, "" }
func (c *checker) full() bool                  { return len(c.found.Problems) >= maxProblems }

// fail reports a problem at key, or at the current place if key is empty.
func (c *checker) fail(key, format string, args ...any) {
	c.failAt(key, noIndex, format, args...)
}

func (c *checker) failAt(key string, index int, format string, args ...any) {
	if c.full() {
		return
	}
	message := fmt.Sprintf(format, args...)
	switch {
	case c.rule != "":
		message = fmt.Sprintf("%s %.512q, rule %.512q: %s", c.kind, c.id, c.rule, message)
	case c.id != "":
		message = fmt.Sprintf("%s %.512q: %s", c.kind, c.id, message)
	}
	c.found.Problems = append(c.found.Problems, Problem{Path: c.pathTo(key, index), Message: message})
}

func (c *checker) pathTo(key string, index int) string {
	c.enter(key, index)
	defer c.leave()
	var path strings.Builder
	for _, s := range c.path {
		if s.key != "" && path.Len() > 0 {
			path.WriteByte('.')
		}
		path.WriteString(s.key)
		if s.index != noIndex {
			path.WriteString("[" + strconv.Itoa(s.index) + "]")
		}
	}
	return path.String()
}

func (c *checker) err() error {
	if c.found.Problems == nil {
		return nil
	}
	found := c.found
	return &found
}
