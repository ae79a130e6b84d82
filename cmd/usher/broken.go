package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"slices"
	"strings"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/sqlstore"
)

// Plain SQL can leave a row that usher cannot read, or that is invalid. Export, apply and delete are what one mends it
// with, so they go on without it. No command that decides does.

// brokenRows is the rows that a command has gone on without.
type brokenRows struct {
	rows []sqlstore.UnreadableRow
	seen map[item]bool
}

// note returns err, unless that only tells of unreadable rows.
func (b *brokenRows) note(err error) error {
	unreadable, ok := errors.AsType[*sqlstore.UnreadableError](err)
	if !ok {
		return err
	}
	for _, row := range unreadable.Rows {
		if b.seen == nil {
			b.seen = map[item]bool{}
		}
		if key := (item{row.Kind, row.ID}); !b.seen[key] {
			b.seen[key], b.rows = true, append(b.rows, row)
		}
	}
	return nil
}

// forget is for rows that have been deleted.
func (b *brokenRows) forget(deleted ...item) {
	b.rows = slices.DeleteFunc(b.rows, func(row sqlstore.UnreadableRow) bool { return slices.Contains(deleted, item{row.Kind, row.ID}) })
}

// lenient is a store that lists what it can read.
type lenient struct {
	fullStore
	broken *brokenRows
}

func (l lenient) ListRoles(ctx context.Context) ([]usher.Role, error) {
	roles, err := l.fullStore.ListRoles(ctx)
	return roles, l.broken.note(err)
}

func (l lenient) ListPolicies(ctx context.Context) ([]usher.Policy, error) {
	policies, err := l.fullStore.ListPolicies(ctx)
	return policies, l.broken.note(err)
}

func (l lenient) ListSubjects(ctx context.Context) iter.Seq2[usher.Subject, error] {
	return func(yield func(usher.Subject, error) bool) {
		for subject, err := range l.fullStore.ListSubjects(ctx) {
			if (err == nil || l.broken.note(err) != nil) && !yield(subject, err) {
				return
			}
		}
	}
}

// warnOfBroken names the unreadable rows that the files, if any, do not replace.
func (a *app) warnOfBroken() {
	if a.broken.rows == nil {
		return
	}
	replaced := itemsOf(a.loaded.Document)
	for _, row := range a.broken.rows {
		if !replaced[item{row.Kind, row.ID}] {
			a.warn("%s %q cannot be read, and fails checks until it is replaced or deleted: %v", row.Kind, row.ID, row.Err)
		}
	}
}

// problemsIn returns what is wrong with the document's items, each by itself.
func problemsIn(ctx context.Context, document usher.Document) []usher.Problem {
	engine, err := usher.New(saves{usher.NewMemoryAdapter(), skip}, usher.WithLogger(slog.New(slog.DiscardHandler)))
	if err == nil {
		defer engine.Close()
		err = engine.Admin().Apply(ctx, document)
	}
	if invalid, ok := errors.AsType[*usher.ValidationError](err); ok {
		return slices.DeleteFunc(invalid.Problems, func(p usher.Problem) bool { return strings.Contains(p.Message, ": unknown role ") })
	}
	return nil
}

// leftOvers is what an export holds beside its valid items, by the name of its list. Leaving one out could lose a
// deny without a sign. As they are, apply refuses the export until they are mended.
type leftOvers map[string][]any

func unreadable(rows []sqlstore.UnreadableRow) leftOvers {
	left := leftOvers{}
	for _, row := range rows {
		list := map[string]string{"role": "roles", "policy": "policies", "subject": "subjects"}[row.Kind]
		left[list] = append(left[list], map[string]string{"id": row.ID, "unreadable": row.Text})
	}
	return left
}

// take moves the items that have problems out of the document, and reports whether there were any.
func (left leftOvers) take(d *usher.Document, problems []usher.Problem) bool {
	before := contentsOf(*d)
	d.Roles = takeFrom(left, "roles", d.Roles, problems)
	d.Policies = takeFrom(left, "policies", d.Policies, problems)
	d.Subjects = takeFrom(left, "subjects", d.Subjects, problems)
	return contentsOf(*d) != before
}

// takeBytes moves out the items with text that is not UTF-8, which JSON would change into other, valid text.
func (left leftOvers) takeBytes(d *usher.Document, refused error) {
	invalid, ok := errors.AsType[*usher.ValidationError](refused)
	if !ok {
		return
	}
	taken := leftOvers{}
	taken.take(d, slices.DeleteFunc(slices.Clone(invalid.Problems), func(p usher.Problem) bool { return !strings.Contains(p.Message, "is not UTF-8") }))
	for list, items := range taken {
		for _, item := range items {
			left[list] = append(left[list], map[string]string{"unreadable": fmt.Sprintf("%#v", item)})
		}
	}
}

func takeFrom[T any](left leftOvers, list string, items []T, problems []usher.Problem) (rest []T) {
	var places []int
	for _, problem := range problems {
		var i int
		if _, err := fmt.Sscanf(problem.Path, list+"[%d]", &i); err == nil {
			places = append(places, i)
		}
	}
	slices.Sort(places)
	for i, item := range items {
		if _, invalid := slices.BinarySearch(places, i); invalid {
			left[list] = append(left[list], item)
		} else {
			rest = append(rest, item)
		}
	}
	return rest
}

// with returns the document and the left-overs as one value to write as JSON.
func (left leftOvers) with(document usher.Document) (any, error) {
	if len(left) == 0 {
		return document, nil
	}
	var whole struct {
		Format   int               `json:"format"`
		Roles    []json.RawMessage `json:"roles,omitempty"`
		Policies []json.RawMessage `json:"policies,omitempty"`
		Subjects []json.RawMessage `json:"subjects,omitempty"`
	}
	data, err := json.Marshal(document)
	if err == nil {
		err = json.Unmarshal(data, &whole)
	}
	for name, list := range map[string]*[]json.RawMessage{"roles": &whole.Roles, "policies": &whole.Policies, "subjects": &whole.Subjects} {
		for _, item := range left[name] {
			text, failed := json.Marshal(item)
			*list, err = append(*list, text), errors.Join(err, failed)
		}
	}
	return whole, err
}
