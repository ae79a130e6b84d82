package adaptertest

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/usher-authz/usher"
)

var later = time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC)

var writeCases = []testCase{
	{"StartsEmpty", func(k *kit) { k.holds(usher.Document{}) }},
	{"EveryFieldSurvives", func(k *kit) {
		k.save(richContents())
		k.holds(richContents())
	}},
	{"NothingIsSharedWithTheCaller", func(k *kit) {
		given, attributes := richContents(), awkward()
		k.save(given)
		k.must(k.SetAttributes(k.ctx, "set", attributes))
		k.scribbleOnReads(given.Subjects[1].ID)
		scribble(given)
		scribble(attributes)
		k.holds(richContents())
		k.hasSubjects(usher.Subject{ID: "set", Attributes: awkward()})
	}},
	{"SavesReplace", func(k *kit) {
		k.save(richContents())
		want := richContents()
		want.Roles[2] = usher.Role{ID: want.Roles[2].ID}
		want.Policies[1] = usher.Policy{ID: want.Policies[1].ID}
		want.Subjects[1] = usher.Subject{ID: want.Subjects[1].ID, Attributes: usher.Attributes{"only": true}}
		for range 2 { // saving what is there already is no error
			k.save(want)
			k.holds(want)
		}
	}},
	{"SaveRoleKeepsAssignments", func(k *kit) {
		k.save(plainContents())
		k.saveRoles("editor")
		k.hasSubjects(plainContents().Subjects...)
	}},
	{"IDsThatLookAlikeStayApart", func(k *kit) {
		var want usher.Document
		scoped := usher.Subject{ID: "scoped"}
		for _, id := range []string{"alice", "Alice", "alíce", "ali\u0301ce", "a_ice", "🦆", "🐓"} {
			want.Roles = append(want.Roles, usher.Role{ID: id})
			want.Policies = append(want.Policies, usher.Policy{ID: id})
			want.Subjects = append(want.Subjects, holder(id, id))
			scoped.Assignments = append(scoped.Assignments, usher.Assignment{Role: "alice", Scope: id})
		}
		want.Subjects = append(want.Subjects, scoped)
		k.save(want)
		k.fails("DeletePolicy", k.DeletePolicy(k.ctx, "ALICE"), usher.ErrNotFound)
		k.fails("DeleteRole", k.DeleteRole(k.ctx, "ALICE"), usher.ErrNotFound)
		k.fails("DeleteSubject", k.DeleteSubject(k.ctx, "ALICE"), usher.ErrNotFound)
		k.fails("RevokeRole", k.RevokeRole(k.ctx, "alice", usher.Assignment{Role: "Alice"}), usher.ErrNotFound)
		k.holds(want)
	}},
	{"DeletesRemoveOnce", func(k *kit) {
		k.save(usher.Document{
			Roles: []usher.Role{{ID: "a"}, {ID: "b"}}, Policies: []usher.Policy{{ID: "a"}, {ID: "b"}},
			Subjects: []usher.Subject{{ID: "a", Assignments: []usher.Assignment{{Role: "b"}}, Attributes: awkward()}, holder("b", "b")},
		})
		for _, remove := range []func(context.Context, string) error{k.DeletePolicy, k.DeleteRole, k.DeleteSubject} {
			k.must(remove(k.ctx, "a"))
			k.fails("a second delete", remove(k.ctx, "a"), usher.ErrNotFound)
		}
		k.holds(usher.Document{
			Roles: []usher.Role{{ID: "b"}}, Policies: []usher.Policy{{ID: "b"}}, Subjects: []usher.Subject{{ID: "a"}, holder("b", "b")},
		})
	}},
	{"DeleteRoleCascades", func(k *kit) {
		k.saveRoles("gone", "gone2")
		k.must(k.SaveRole(k.ctx, usher.Role{ID: "heir", Name: "gone", Inherits: []string{"gone", "gone2"}}))
		k.must(k.SaveSubject(k.ctx, holder("u", "gone", "gone2")))
		k.must(k.AssignRole(k.ctx, "v", usher.Assignment{Role: "gone", Scope: "acme"}))
		k.must(k.DeleteRole(k.ctx, "gone"))
		k.saveRoles("gone")
		k.hasRoles(usher.Role{ID: "gone"}, usher.Role{ID: "gone2"}, usher.Role{ID: "heir", Name: "gone", Inherits: []string{"gone2"}})
		k.hasSubjects(holder("u", "gone2"), holder("v"))
	}},
	{"AssignRoleReplacesTheSameRoleAndScope", func(k *kit) {
		k.saveRoles("r")
		for _, a := range []usher.Assignment{
			{Role: "r", Until: later}, {Role: "r", Scope: "acme"}, {Role: "r"}, {Role: "r"}, {Role: "r", Scope: "acme", Until: later},
		} {
			k.must(k.AssignRole(k.ctx, "u", a))
		}
		k.hasSubjects(usher.Subject{ID: "u", Assignments: []usher.Assignment{{Role: "r"}, {Role: "r", Scope: "acme", Until: later}}})
	}},
	{"UnknownRoleIsRefusedAndChangesNothing", func(k *kit) {
		k.save(plainContents())
		k.fails("AssignRole", k.AssignRole(k.ctx, "new", usher.Assignment{Role: "Editor"}), usher.ErrNotFound)
		k.fails("SaveSubject", k.SaveSubject(k.ctx, holder("alice", "viewer", "zzz")), usher.ErrNotFound)
		k.holds(plainContents())
		k.fails("DeleteSubject after a refused write", k.DeleteSubject(k.ctx, "new"), usher.ErrNotFound)
	}},
	{"RevokeRoleRemovesExactlyOneAssignment", func(k *kit) {
		k.saveRoles("r", "s")
		kept := []usher.Assignment{{Role: "r", Scope: "acme/eu"}, {Role: "s", Scope: "acme"}}
		k.must(k.SaveSubject(k.ctx, usher.Subject{ID: "u", Assignments: append(kept[:2:2], usher.Assignment{Role: "r", Scope: "acme", Until: later})}))
		k.fails("without the scope", k.RevokeRole(k.ctx, "u", usher.Assignment{Role: "r"}), usher.ErrNotFound)
		k.fails("of another subject", k.RevokeRole(k.ctx, "v", usher.Assignment{Role: "r", Scope: "acme"}), usher.ErrNotFound)
		k.must(k.RevokeRole(k.ctx, "u", usher.Assignment{Role: "r", Scope: "acme"}))
		k.fails("a second time", k.RevokeRole(k.ctx, "u", usher.Assignment{Role: "r", Scope: "acme"}), usher.ErrNotFound)
		k.hasSubjects(usher.Subject{ID: "u", Assignments: kept})
	}},
	{"SetAttributesMergesTopLevelKeys", func(k *kit) {
		k.saveRoles("r")
		want := holder("u", "r")
		k.must(k.SaveSubject(k.ctx, want))
		k.must(k.SetAttributes(k.ctx, "u", usher.Attributes{"kept": "1", "gone": "2", "map": map[string]any{"a": "3"}}))
		k.must(k.SetAttributes(k.ctx, "u", usher.Attributes{"gone": nil, "never": nil, "map": map[string]any{"b": nil}}))
		k.must(k.SetAttributes(k.ctx, "u", nil))
		want.Attributes = usher.Attributes{"kept": "1", "map": map[string]any{"b": nil}}
		k.hasSubjects(want)
	}},
	{"SetAttributesKeepsTheLimit", func(k *kit) {
		big := strings.Repeat("x", 600<<10)
		k.must(k.SetAttributes(k.ctx, "u", usher.Attributes{"a": big}))
		k.fails("growing past 1 MiB", k.SetAttributes(k.ctx, "u", usher.Attributes{"b": big}), usher.ErrInvalid)
		k.hasSubjects(usher.Subject{ID: "u", Attributes: usher.Attributes{"a": big}})
	}},
	{"WritesFailOnceTheContextEnds", func(k *kit) {
		k.save(plainContents())
		ctx, cancel := context.WithCancel(k.ctx)
		cancel()
		for name, err := range k.everyWrite(ctx) {
			k.fails(name, err, context.Canceled)
		}
		k.holds(plainContents())
	}},
}

var raceCases = []testCase{
	{"ConcurrentWritesToOneSubjectLoseNothing", func(k *kit) {
		want := usher.Subject{ID: "u", Attributes: usher.Attributes{}}
		var writes []func() error
		for i := range 8 {
			name := fmt.Sprint("n", i)
			k.saveRoles(name)
			want.Attributes[name], want.Assignments = true, append(want.Assignments, usher.Assignment{Role: name})
			writes = append(writes,
				func() error { return k.SetAttributes(k.ctx, "u", usher.Attributes{name: true}) },
				func() error { return k.AssignRole(k.ctx, "u", usher.Assignment{Role: name}) })
		}
		k.must(together(writes...))
		k.hasSubjects(want)
	}},
	{"AssignRoleRacingDeleteRoleLeavesNoOrphan", func(k *kit) {
		for range 20 {
			k.saveRoles("r")
			k.must(together(func() error { return k.DeleteRole(k.ctx, "r") }, func() error {
				if err := k.AssignRole(k.ctx, "u", usher.Assignment{Role: "r"}); !errors.Is(err, usher.ErrNotFound) {
					return err
				}
				return nil
			}))
			k.hasSubjects(holder("u"))
		}
	}},
	{"GetSubjectNeverSeesHalfAWrite", func(k *kit) {
		k.saveRoles("a", "b")
		save := func(role string) error {
			subject := holder("u", role)
			subject.Attributes = usher.Attributes{"role": role}
			return k.SaveSubject(k.ctx, subject)
		}
		k.must(save("a"))
		done := make(chan struct{})
		k.must(together(func() (err error) {
			defer close(done)
			for i := 0; i < 20 && err == nil; i++ {
				err = errors.Join(save("b"), save("a"))
			}
			return err
		}, func() error {
			for {
				s, err := k.GetSubject(k.ctx, "u")
				if err == nil && (len(s.Assignments) != 1 || s.Attributes["role"] != s.Assignments[0].Role) {
					err = fmt.Errorf("read a subject that was never saved: %+v", s)
				}
				select {
				case <-done:
					return err
				default:
					if err != nil {
						return err
					}
				}
			}
		}))
	}},
}

func together(calls ...func() error) error {
	var wg sync.WaitGroup
	errs := make([]error, len(calls))
	for i, call := range calls {
		wg.Go(func() { errs[i] = call() })
	}
	wg.Wait()
	return errors.Join(errs...)
}
