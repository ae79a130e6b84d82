// Package fromcasbin translates a Casbin model and its rows into a document that decides as they do, or refuses.
//
// A model is read and checked (model.go), and each field of its request gets a place in usher's (fields.go). Putting a
// row's values into the matcher leaves the ways in which a request can match that row (ways.go). Those become
// permissions and rules (grants.go), in Casbin's order (order.go), and the g rows become assignments and inheritance
// (roles.go). Last, Casbin and usher answer the same requests (replay.go).
package fromcasbin

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/usher-authz/usher"
)

// Result is a translation on which Casbin and usher have agreed.
type Result struct {
	Document          usher.Document
	Warnings          []string
	Replayed, Allowed int // requests; and those of them that both allowed
}

// Import translates the rows and replays requests. Its error names each row that cannot be translated.
func Import(ctx context.Context, m *Model, rows []Row) (*Result, error) {
	t, err := translate(m, rows)
	if err != nil {
		return nil, err
	}
	result := &Result{Document: t.document, Warnings: t.warnings.lines()}
	if err := t.replay(ctx, result); err != nil {
		return nil, err
	}
	return result, nil
}

// translation is one import under way.
type translation struct {
	*Model
	rows     []Row // without repeats, as Casbin is given them
	rules    []rule
	graphs   map[string]*hierarchy
	document usher.Document

	warnings, refusals findings
}

// rule is a p row, and the ways in which a request can match it.
type rule struct {
	Row
	ways            []way
	priority, depth int // which decide its place, if the order counts
}

func translate(m *Model, rows []Row) (*translation, error) {
	t := &translation{Model: m, graphs: map[string]*hierarchy{}}
	for name := range m.links {
		t.graphs[name] = newHierarchy()
	}
	for _, step := range []func(){func() { t.admit(rows) }, t.findWays, t.order, t.build} {
		if step(); len(t.refusals.kinds) > 0 {
			return nil, errors.New(strings.Join(t.refusals.lines(), "\n"))
		}
	}
	return t, nil
}

// findings keeps the first few messages of each kind, so that a slip in every row does not fill the screen.
type findings struct {
	kinds  []string
	shown  map[string][]string
	counts map[string]int
}

func (f *findings) add(where fmt.Stringer, format string, args ...any) {
	if f.counts == nil {
		f.shown, f.counts = map[string][]string{}, map[string]int{}
	}
	if f.counts[format]++; f.counts[format] == 1 {
		f.kinds = append(f.kinds, format)
	}
	if f.counts[format] <= 5 {
		f.shown[format] = append(f.shown[format], fmt.Sprintf("%s: %s", where, fmt.Sprintf(format, args...)))
	}
}

func (f *findings) lines() (lines []string) {
	for _, kind := range f.kinds {
		lines = append(lines, f.shown[kind]...)
		if more := f.counts[kind] - len(f.shown[kind]); more > 0 {
			lines = append(lines, fmt.Sprintf("and %d more like that", more))
		}
	}
	return lines
}

// place is somewhere that is no row.
type place string

func (p place) String() string { return string(p) }
