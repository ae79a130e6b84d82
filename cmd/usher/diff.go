package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/printable"
)

const unreadableRow = "a row that cannot be read"

// difference is what applying the files would do.
type difference struct {
	Changes   []change `json:"changes"`
	Unchanged int      `json:"unchanged"`
	Kept      []item   `json:"kept"` // stored roles and policies that the files do not have, and that stay
	deletions

	lost map[item][]string // what each deleted item holds
}

type item struct {
	Kind string `json:"kind"`
	ID   string `json:"id"`
}

func itemsOf(d usher.Document) map[item]bool {
	items := map[item]bool{}
	for _, role := range d.Roles {
		items[item{"role", role.ID}] = true
	}
	for _, policy := range d.Policies {
		items[item{"policy", policy.ID}] = true
	}
	for _, subject := range d.Subjects {
		items[item{"subject", subject.ID}] = true
	}
	return items
}

type change struct {
	item
	New     bool     `json:"new"`
	Removed []string `json:"removed,omitempty"`
	Added   []string `json:"added,omitempty"`
}

func (a *app) showDifference(ctx context.Context, p *pruning) error {
	var store fullStore
	store, err := a.database(ctx, toRead)
	if errors.Is(err, errNoTables) {
		fmt.Fprintln(a.stderr, "the database has no usher tables yet: apply would make them")
		store = usher.NewMemoryAdapter()
	} else if err != nil {
		return err
	}
	files := a.loaded.Document
	doomed := p.doomed(files)
	a.logger = a.warnings()
	// Apply validates against the stored roles, and none of its writes gets through.
	pruned, err := a.applyAndPrune(ctx, a.toDeleteFrom(store, doomed, skip), p, true)
	if err != nil {
		return err
	}
	a.warnOfIdlePrefixes(p, pruned)
	stored, err := readFor(ctx, lenient{store, &a.broken}, files)
	if err != nil {
		return err
	}

	d := difference{Changes: []change{}, Kept: []item{}, deletions: p.deletionsIn(pruned), lost: map[item][]string{}}
	for _, it := range d.Deleted {
		d.lost[it] = []string{unreadableRow} // unless compare finds it
	}
	err = errors.Join(
		compare(&d, "role", stored.Roles, files.Roles, func(r usher.Role) string { return r.ID }),
		compare(&d, "policy", stored.Policies, files.Policies, func(p usher.Policy) string { return p.ID }),
		compare(&d, "subject", stored.Subjects, files.Subjects, func(s usher.Subject) string { return s.ID }))
	if err != nil {
		return err
	}
	for i := range d.Changes {
		if c := &d.Changes[i]; a.broken.seen[c.item] {
			c.New, c.Removed = false, []string{unreadableRow}
		}
	}
	kept := usher.Document{
		Roles:    lacking(files.Roles, stored.Roles, func(r usher.Role) string { return r.ID }),
		Policies: lacking(files.Policies, stored.Policies, func(p usher.Policy) string { return p.ID }),
	}
	kept.Roles = slices.DeleteFunc(kept.Roles, func(r usher.Role) bool { return doomed(item{"role", r.ID}) })
	kept.Policies = slices.DeleteFunc(kept.Policies, func(p usher.Policy) bool { return doomed(item{"policy", p.ID}) })
	for _, problem := range problemsIn(ctx, kept) {
		a.warn("a stored row is not valid, and the files do not replace it: %s", problem.Message)
	}
	return a.report(d, func() { a.printDifference(d) })
}

// lacking returns those of the stored items that the files do not have.
func lacking[T any](files, stored []T, id func(T) string) []T {
	has := map[string]bool{}
	for _, v := range files {
		has[id(v)] = true
	}
	return slices.DeleteFunc(slices.Clone(stored), func(v T) bool { return has[id(v)] })
}

// readFor returns all the stored roles and policies, and those of the subjects that the files have.
func readFor(ctx context.Context, store fullStore, files usher.Document) (stored usher.Document, err error) {
	if stored.Roles, err = store.ListRoles(ctx); err != nil {
		return stored, err
	}
	if stored.Policies, err = store.ListPolicies(ctx); err != nil || len(files.Subjects) == 0 {
		return stored, err
	}
	wanted := map[string]bool{}
	for _, subject := range files.Subjects {
		wanted[subject.ID] = true
	}
	for subject, err := range store.ListSubjects(ctx) {
		if err != nil {
			return stored, err
		}
		if wanted[subject.ID] {
			stored.Subjects = append(stored.Subjects, subject)
		}
	}
	return stored, nil
}

func compare[T any](d *difference, kind string, stored, files []T, id func(T) string) error {
	left := map[string]T{}
	for _, v := range stored {
		left[id(v)] = v
	}
	for _, v := range files {
		old, found := left[id(v)]
		delete(left, id(v))
		before, err := facts(old)
		if err != nil {
			return err
		}
		after, err := facts(v)
		if err != nil {
			return err
		}
		if c := (change{item{kind, id(v)}, !found, without(before, after), without(after, before)}); c.New || c.Removed != nil || c.Added != nil {
			d.Changes = append(d.Changes, c)
		} else {
			d.Unchanged++
		}
	}
	for _, id := range slices.Sorted(maps.Keys(left)) {
		if _, deleted := d.lost[item{kind, id}]; !deleted {
			d.Kept = append(d.Kept, item{kind, id})
			continue
		}
		lines, err := facts(left[id])
		if err != nil {
			return err
		}
		d.lost[item{kind, id}] = lines
	}
	return nil
}

// facts spells out a role, policy or subject as lines whose order means nothing: one for each key, and one for each
// item of a list.
func facts(v any) (lines []string, err error) {
	data, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(data, &fields); err != nil {
		return nil, err
	}
	delete(fields, "id")
	for _, key := range slices.Sorted(maps.Keys(fields)) {
		var items []json.RawMessage
		if json.Unmarshal(fields[key], &items) != nil {
			items = []json.RawMessage{fields[key]}
		}
		for _, item := range items {
			lines = append(lines, key+": "+string(item))
		}
	}
	if policy, ok := v.(usher.Policy); ok && len(policy.Rules) > 1 { // the order of rules can decide
		var order []string
		for _, rule := range policy.Rules {
			order = append(order, fmt.Sprintf("%q", rule.ID))
		}
		lines = append(lines, "order of the rules: "+strings.Join(order, ", "))
	}
	return lines, nil
}

func without(lines, others []string) (rest []string) {
	skip := map[string]bool{}
	for _, line := range others {
		skip[line] = true
	}
	for _, line := range lines {
		if !skip[line] {
			rest = append(rest, line)
		}
	}
	return rest
}

func (a *app) printDifference(d difference) {
	added := 0
	for _, c := range d.Changes {
		verb := "change"
		if c.New {
			verb, added = "add", added+1
		}
		a.line("%s %s %q", verb, c.Kind, c.ID)
		a.printFacts(red, "- ", c.Removed)
		a.printFacts(green, "+ ", c.Added)
	}
	for _, it := range d.Deleted {
		a.line("delete %s %q", it.Kind, it.ID)
		a.printFacts(red, "- ", d.lost[it])
	}
	for _, kept := range d.Kept {
		a.line("keep %s %q, which is not in the files", kept.Kind, kept.ID)
	}
	a.printWarnings(d.Warnings)
	toDelete := ""
	if d.Deleted != nil {
		toDelete = fmt.Sprintf(" %d to delete,", len(d.Deleted))
	}
	a.line("%d to add, %d to change,%s %d unchanged; nothing was saved", added, len(d.Changes)-added, toDelete, d.Unchanged)
}

func (a *app) printFacts(c colour, sign string, lines []string) {
	for _, line := range lines {
		a.line("  %s", a.paint(c, sign+printable.Escape(line)))
	}
}
