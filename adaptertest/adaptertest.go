// Package adaptertest tests an implementation of [usher.Adapter] against its contract.
//
//	func TestAdapter(t *testing.T) {
//		adaptertest.Run(t, func(t *testing.T) usher.Adapter { return newEmptyStore(t) })
//	}
package adaptertest

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"testing"

	"github.com/usher-authz/usher"
)

// Run tests the adapter's reads and writes, and each optional interface that it has. open returns an adapter
// over an empty store of its own; it is called once for each subtest.
//
// An adapter may have [usher.Snapshotter], [usher.RoleGetter], [usher.GroupStore] or [usher.AssignmentStore] only
// because it embeds one of usher's stores. If it declares none of that interface's methods itself, a subtest of the
// interface that would fail is skipped, and says why.
func Run(t *testing.T, open func(t *testing.T) usher.Adapter) {
	t.Helper()
	for _, c := range casesFor(open(t)) {
		t.Run(c.name, func(t *testing.T) { c.run(&kit{t, t.Context(), open(t), false}) })
	}
}

// RunReadOnly tests an adapter that embeds [usher.ReadOnly]. open returns an adapter over a store of its own that
// holds just the given roles and subjects. They use no more than IDs, permissions and assigned roles. It tests a
// [usher.RoleGetter] too.
func RunReadOnly(t *testing.T, open func(t *testing.T, contents usher.Document) usher.Adapter) {
	t.Helper()
	for _, c := range slices.Concat(readCases, readOnlyCases) {
		t.Run(c.name, func(t *testing.T) { c.run(&kit{t, t.Context(), open(t, plainContents()), false}) })
	}
}

type testCase struct {
	name string
	run  func(k *kit)
}

// filled returns cases that first save plainContents.
func filled(reads []testCase) (cases []testCase) {
	for _, c := range reads {
		cases = append(cases, testCase{c.name, func(k *kit) { k.save(plainContents()); c.run(k) }})
	}
	return cases
}

func casesFor(adapter usher.Adapter) []testCase {
	cases := slices.Concat(filled(readCases), writeCases, raceCases)
	if _, ok := adapter.(usher.Transactor); ok {
		cases = append(cases, transactorCases...)
	}
	if _, ok := adapter.(usher.SubjectLister); ok {
		cases = append(cases, listerCases...)
	}
	if _, ok := adapter.(usher.Versioned); ok {
		cases = append(cases, versionedCases...)
	}
	return slices.Concat(cases,
		casesOf[usher.Snapshotter](adapter, nil, snapshotCases, nil, nil),
		casesOf[usher.RoleGetter](adapter, nil, slices.Concat(filled(roleGetterReadCases), roleGetterCases), roleGetterTransactorCases, nil),
		casesOf[usher.GroupStore](adapter, groupCases, slices.Concat(groupFailureCases, groupAffectedCases), groupTransactorCases, groupVersionedCases),
		casesOf[usher.AssignmentStore](adapter, assignmentCases, slices.Concat(assignmentFailureCases, assignmentAffectedCases),
			assignmentTransactorCases, assignmentVersionedCases))
}

// casesOf returns the cases of the interface I, if the adapter has it. Those in anywhere also run inside a transaction.
func casesOf[I any](adapter usher.Adapter, anywhere, outside, ifTransactor, ifVersioned []testCase) []testCase {
	if _, ok := adapter.(I); !ok {
		return nil
	}
	cases := slices.Concat(anywhere, outside)
	if _, ok := adapter.(usher.Transactor); ok {
		cases = append(cases, ifTransactor...)
		for _, c := range anywhere {
			cases = append(cases, testCase{c.name + "InATransaction", func(k *kit) {
				k.must(k.transact(func(tx *kit) error { c.run(tx); return nil }))
			}})
		}
	}
	if _, ok := adapter.(usher.Versioned); ok {
		cases = append(cases, ifVersioned...)
	}
	return excuseIfEmbedded[I](adapter, cases)
}

// reporter is the part of testing.T that the cases use.
type reporter interface {
	Helper()
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Skipf(format string, args ...any)
}

// kit is an adapter under test, with helpers.
type kit struct {
	reporter
	ctx context.Context
	usher.Adapter
	inTransaction bool
}

// on returns the same helpers for a transaction.
func (k *kit) on(tx usher.Adapter) *kit { return &kit{k.reporter, k.ctx, tx, true} }

func (k *kit) must(err error) {
	k.Helper()
	if err != nil {
		k.Fatalf("unexpected error: %v", err)
	}
}

func (k *kit) fails(what string, err, want error) {
	k.Helper()
	if !errors.Is(err, want) {
		k.Errorf("%s: got error %v, want one that is %q", what, err, want)
	}
}

func (k *kit) save(d usher.Document) {
	k.Helper()
	for _, role := range d.Roles {
		k.must(k.SaveRole(k.ctx, role))
	}
	for _, policy := range d.Policies {
		k.must(k.SavePolicy(k.ctx, policy))
	}
	for _, subject := range d.Subjects {
		k.must(k.SaveSubject(k.ctx, subject))
	}
}

func (k *kit) saveRoles(ids ...string) {
	k.Helper()
	for _, id := range ids {
		k.must(k.SaveRole(k.ctx, usher.Role{ID: id}))
	}
}

// saveAtOnce uses one transaction if it can, which is quicker.
func (k *kit) saveAtOnce(d usher.Document) {
	k.Helper()
	if _, ok := k.Adapter.(usher.Transactor); ok && !k.inTransaction {
		k.must(k.transact(func(tx *kit) error { tx.save(d); return nil }))
		return
	}
	k.save(d)
}

func (k *kit) saveSubjects(subjects ...usher.Subject) {
	k.Helper()
	k.saveAtOnce(usher.Document{Subjects: subjects})
}

// stores requires those subjects and, if the adapter can list them, no others.
func (k *kit) stores(want ...usher.Subject) {
	k.Helper()
	k.hasSubjects(want...)
	if _, ok := k.Adapter.(usher.SubjectLister); ok {
		k.lists(want...)
	}
}

func (k *kit) subject(id string) usher.Subject {
	k.Helper()
	subject, err := k.GetSubject(k.ctx, id)
	k.must(err)
	subject.ID = cmp.Or(subject.ID, id)
	return subject
}

func (k *kit) hasSubjects(want ...usher.Subject) {
	k.Helper()
	for _, subject := range want {
		got := k.subject(subject.ID)
		k.same(fmt.Sprintf("GetSubject(%q)", subject.ID),
			usher.Document{Subjects: []usher.Subject{got}}, usher.Document{Subjects: []usher.Subject{subject}})
	}
}

func (k *kit) hasRoles(want ...usher.Role) {
	k.Helper()
	got, err := k.ListRoles(k.ctx)
	k.must(err)
	k.same("ListRoles", usher.Document{Roles: got}, usher.Document{Roles: want})
}

func (k *kit) hasPolicies(want ...usher.Policy) {
	k.Helper()
	got, err := k.ListPolicies(k.ctx)
	k.must(err)
	k.same("ListPolicies", usher.Document{Policies: got}, usher.Document{Policies: want})
}

func (k *kit) same(what string, got, want usher.Document) {
	k.Helper()
	if g, w := k.canonical(got), k.canonical(want); g != w {
		k.Errorf("%s:\n got %.2000s\nwant %.2000s", what, g, w)
	}
}

// canonical leaves out what an adapter is free to choose: the order of whatever has no meaningful one, nil or
// empty, the time zone, and the Go type of a number.
func (k *kit) canonical(d usher.Document) string {
	k.Helper()
	d.Roles = sorted(d.Roles, func(r usher.Role) string { return r.ID })
	for i := range d.Roles {
		r := &d.Roles[i]
		r.Inherits = slices.Sorted(slices.Values(r.Inherits))
		r.Permissions = sorted(r.Permissions, func(p usher.Permission) string { return p.Resource + "\x00" + p.Action })
	}
	d.Policies = sorted(d.Policies, func(p usher.Policy) string { return p.ID })
	d.Subjects = sorted(d.Subjects, func(s usher.Subject) string { return s.ID })
	for i := range d.Subjects {
		s := &d.Subjects[i]
		s.Assignments = sorted(s.Assignments, func(a usher.Assignment) string { return a.Role + "\x00" + a.Scope })
		s.Groups = slices.Sorted(slices.Values(s.Groups))
	}
	text, err := json.Marshal(d)
	k.must(err)
	return string(text)
}

func sorted[T any](list []T, key func(T) string) []T {
	return slices.SortedStableFunc(slices.Values(list), func(a, b T) int { return cmp.Compare(key(a), key(b)) })
}

// scribble overwrites every string that can be reached from v through a pointer, a slice or a map.
func scribble(v any) { scribbleOn(reflect.ValueOf(v)) }

func scribbleOn(v reflect.Value) {
	switch v.Kind() {
	case reflect.String:
		if v.CanSet() {
			v.SetString("scribbled")
		}
	case reflect.Pointer, reflect.Interface:
		if !v.IsNil() {
			scribbleOn(v.Elem())
		}
		if v.Kind() == reflect.Interface && v.CanSet() {
			v.Set(reflect.ValueOf("scribbled"))
		}
	case reflect.Slice:
		for i := range v.Len() {
			scribbleOn(v.Index(i))
		}
	case reflect.Map:
		for key, element := range v.Seq2() {
			scribbleOn(element)
			v.SetMapIndex(key, reflect.ValueOf("scribbled"))
		}
	case reflect.Struct:
		for i := range v.NumField() {
			if v.Type().Field(i).IsExported() {
				scribbleOn(v.Field(i))
			}
		}
	default:
	}
}
