// Package problems collects what is wrong with a piece of data, each problem with the path at which it was found.
package problems

import (
	"fmt"
	"strconv"
	"strings"
)

const maxProblems = 1000

// Problem is one thing that is wrong.
type Problem struct {
	Path    string // such as policies[0].rules[2].effect
	Message string
}

// List collects up to 1000 problems. It knows where in the data its user is, so that each can say where it was found.
// The zero List is empty.
type List struct {
	Found []Problem
	path  []step
	// The thing that is being checked, such as a policy, and the rule in it.
	kind, id, rule string
}

// step is a key, and the place in its list or else NoIndex.
type step struct {
	key   string
	index int
}

// NoIndex is the index of what is not in a list.
const NoIndex = -1

// Enter goes down to a key, or to an item of its list. An empty key stands for the list that was entered last.
func (l *List) Enter(key string, index int) { l.path = append(l.path, step{key, index}) }

// Leave undoes Enter.
func (l *List) Leave() { l.path = l.path[:len(l.path)-1] }

// About names a thing, such as a role, in the problems that follow. An empty ID names nothing.
func (l *List) About(kind, id string) { l.kind, l.id, l.rule = kind, id, "" }

// InRule also names a rule of that thing.
func (l *List) InRule(id string) { l.rule = id }

// Full reports whether further problems are dropped.
func (l *List) Full() bool { return len(l.Found) >= maxProblems }

// Fail reports a problem at key, or at the current place if key is empty.
func (l *List) Fail(key, format string, args ...any) { l.FailAt(key, NoIndex, format, args...) }

// FailAt reports a problem at an item of key's list.
func (l *List) FailAt(key string, index int, format string, args ...any) {
	if l.Full() {
		return
	}
	message := fmt.Sprintf(format, args...)
	switch {
	case l.rule != "":
		message = fmt.Sprintf("%s %.512q, rule %.512q: %s", l.kind, l.id, l.rule, message)
	case l.id != "":
		message = fmt.Sprintf("%s %.512q: %s", l.kind, l.id, message)
	}
	l.Found = append(l.Found, Problem{l.PathTo(key, index), message})
}

// PathTo returns the path of a problem that FailAt would report.
func (l *List) PathTo(key string, index int) string {
	l.Enter(key, index)
	defer l.Leave()
	var path strings.Builder
	for _, s := range l.path {
		if s.key != "" && path.Len() > 0 {
			path.WriteByte('.')
		}
		path.WriteString(s.key)
		if s.index != NoIndex {
			path.WriteString("[" + strconv.Itoa(s.index) + "]")
		}
	}
	return path.String()
}
