// Package decode reads JSON into Go structs, strictly. The types say what is accepted, so a new field is one line.
//
// A field's key is the lower-case name in its json tag, written in any case. An unknown or repeated key is a problem,
// and so is null, which is what a template leaves behind for an unset variable. Reading goes on after a problem, so
// that all are reported at once.
//
//	string          text
//	a named string  a word, such as an operator, read in lower case
//	int             a whole number
//	time.Time       a time or a date
//	[]T, *T, struct as in encoding/json
//	map[string]any  an object or null, with 64-bit integers exact
//	any             any value, likewise
//	map[K]T         an object, if K is a named string that is [Checked]
//
// A type that is [Checked] says itself what is wrong with a value. If it is a named string, it keeps its letter case.
//
// A decode tag changes how one field is read:
//
//	decode:"nullable"       null stands for empty; for where that can widen no access
//	decode:"absent=WORDS"   what leaving the key out means, for the problem that an empty value is
package decode

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/usher-authz/usher/internal/jsontext"
	"github.com/usher-authz/usher/internal/problems"
	"github.com/usher-authz/usher/internal/value"
)

const maxBytes = 64 << 20

// Problem is a problem with its place in the text. The line and column are 0 if it has none.
type Problem struct {
	problems.Problem
	Line, Column int
}

// Value reads a T from up to 64 MiB of UTF-8 or UTF-16. The result is to be used only if there are no problems.
func Value[T any](types *Types, data []byte) (T, []Problem) {
	var result T
	found := run(data, func(d *decoder, root jsontext.Node) {
		types.readerOf(reflect.TypeFor[T]())(d, root, reflect.ValueOf(&result).Elem())
	})
	return result, found
}

// Document describes a struct T that is a whole file. Beside T's keys, the file may have "format", and "$schema" for
// editors. Empty lists and maps are read as nil where the json tag has omitempty.
type Document[T any] struct {
	Types    *Types
	Format   int                         // the only one that is read
	Foreign  map[string]string           // folded keys that tell of another program's file, each with its problem
	Validate func(*T) []problems.Problem // its problems are placed in the text by their paths
}

// Read is Value for a whole file.
func (doc Document[T]) Read(data []byte) (T, []Problem) {
	var result T
	found := run(data, func(d *decoder, root jsontext.Node) {
		if !doc.isKnown(d, root) {
			return
		}
		d.emptyIsNil = true
		doc.Types.fileOf(reflect.TypeFor[T]()).read(d, root, reflect.ValueOf(&result).Elem())
		if !d.Full() {
			d.place(root, doc.Validate(&result))
		}
	})
	return result, found
}

// isKnown reports whether the file is of a form that can be read. Other complaints about one that is not would only
// mislead.
func (doc Document[T]) isKnown(d *decoder, root jsontext.Node) bool {
	if !d.is(root, jsontext.Object) {
		return false
	}
	for key, n := range root.Members() {
		name := jsontext.Fold(key.Name())
		if problem, foreign := doc.Foreign[name]; foreign {
			d.fail(key, key.Name(), "%s", problem)
			return false
		} else if name != formatKey {
			continue
		}
		format, known := value.ParseNumber(n.Raw()), value.Of(doc.Format)
		switch {
		case format.Kind == value.Number && value.Compare(&format, &known) > 0:
			d.fail(n, formatKey, "format %.20s is newer than this version of usher, which reads format %d", n.Raw(), doc.Format)
			return false
		case format.Kind != value.Number || !value.Equal(&format, &known):
			d.fail(n, formatKey, "the format must be the number %d", doc.Format)
		}
	}
	return true
}

// decoder is the state of one reading.
type decoder struct {
	problems.List
	offsets    []int           // of each problem
	unread     map[string]bool // paths that could not be read, about which validation has nothing to add
	nesting    int             // of the current tree
	emptyIsNil bool
}

// run parses the text and calls read, and returns the problems in the order of the text.
func run(data []byte, read func(*decoder, jsontext.Node)) (found []Problem) {
	if len(data) > maxBytes {
		return []Problem{{Problem: problems.Problem{Message: fmt.Sprintf("the document has %d bytes; the limit is 64 MiB", len(data))}}}
	}
	var d decoder
	source, root, fault := jsontext.Parse(data)
	if fault != nil {
		d.fail(jsontext.Node{Offset: fault.Offset}, fault.Path, "%s", fault.Message)
	} else {
		read(&d, root)
	}

	order := make([]int, len(d.offsets))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(d.offsets[a], d.offsets[b]) })
	cursor := jsontext.Cursor{Source: source}
	for _, i := range order {
		line, column := cursor.Seek(d.offsets[i])
		found = append(found, Problem{d.Found[i], line, column})
	}
	return found
}

// fail reports a problem at a node, under key or else at the current path.
func (d *decoder) fail(at jsontext.Node, key, format string, args ...any) {
	if !d.Full() {
		d.Fail(key, format, args...)
		d.offsets = append(d.offsets, at.Offset)
		d.giveUp(key)
	}
}

// giveUp keeps validation quiet about key, or else the current path, and about all below it.
func (d *decoder) giveUp(key string) {
	if d.unread == nil {
		d.unread = map[string]bool{}
	}
	d.unread[d.PathTo(key, problems.NoIndex)] = true
}

// place adds the problems of what was read, each at its place in the text.
func (d *decoder) place(root jsontext.Node, found []problems.Problem) {
	finder := jsontext.Finder{Root: root}
	for _, problem := range found {
		if !d.gaveUpOn(problem.Path) && !d.Full() {
			d.Found, d.offsets = append(d.Found, problem), append(d.offsets, finder.Find(problem.Path).Offset)
		}
	}
}

func (d *decoder) gaveUpOn(path string) bool {
	for ; path != ""; path = path[:max(0, strings.LastIndexAny(path, ".["))] {
		if d.unread[path] {
			return true
		}
	}
	return false
}
