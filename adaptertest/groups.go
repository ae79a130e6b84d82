package adaptertest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/usher-authz/usher"
)

const eng, ops, staff = "group:eng", "group:ops", "group:staff"

func member(id string, groups ...string) usher.Subject { return usher.Subject{ID: id, Groups: groups} }

func (k *kit) groups() usher.GroupStore {
	k.Helper()
	store, ok := k.Adapter.(usher.GroupStore)
	if !ok {
		k.Fatalf("the adapter is a GroupStore, but the %T of its transaction is not", k.Adapter)
	}
	return store
}

func (k *kit) addMembers(group string, ids ...string) {
	k.Helper()
	for _, id := range ids {
		k.must(k.groups().AddMember(k.ctx, group, id))
	}
}

func (k *kit) hasMembers(group string, want ...string) {
	k.Helper()
	k.hasMembersAfter(group, "", want)
}

func (k *kit) hasMembersAfter(group, after string, want []string) {
	k.Helper()
	sameList(k, fmt.Sprintf("Members(%q, %q)", group, after), collect(k, k.groups().Members(k.ctx, group, after)), want)
}

// groupCases also run inside a transaction. So no write of theirs is refused, which might abort it.
var groupCases = []testCase{
	{"MembershipIsAWriteOfTheMember", func(k *kit) {
		k.saveRoles("r")
		ana := holder("ana", "r")
		ana.Attributes = usher.Attributes{"a": true}
		k.saveSubjects(ana)
		k.addMembers(eng, "ana", "bo", "ana")
		k.addMembers(staff, "ana", eng)
		ana.Groups = []string{eng, staff}
		k.stores(ana, member("bo", eng), member(eng, staff))
		k.hasMembers(eng, "ana", "bo")
		k.hasMembers(staff, "ana", eng)

		k.must(k.groups().RemoveMember(k.ctx, eng, "ana"))
		k.must(k.groups().RemoveMember(k.ctx, staff, eng))
		ana.Groups = []string{staff}
		k.stores(ana, member("bo", eng), member(eng))
		k.hasMembers(eng, "bo")
		k.hasMembers(staff, "ana")
	}},
	{"SaveSubjectReplacesGroupsAndOtherWritesKeepThem", func(k *kit) {
		long := "group:" + strings.Repeat("é", 253)
		given := member("ana", staff, long, eng)
		k.saveSubjects(given, member("bo", eng), member(eng, staff))
		scribble(given)
		scribble(k.subject("ana"))
		k.saveRoles("r")
		k.must(k.AssignRole(k.ctx, "ana", usher.Assignment{Role: "r"}))
		k.must(k.RevokeRole(k.ctx, "ana", usher.Assignment{Role: "r"}))
		k.must(k.AssignRole(k.ctx, "bo", usher.Assignment{Role: "r"}))
		k.must(k.DeleteRole(k.ctx, "r"))
		k.must(k.SetAttributes(k.ctx, "ana", usher.Attributes{"a": nil}))
		k.stores(member("ana", eng, staff, long), member("bo", eng), member(eng, staff))

		k.saveSubjects(member("ana", ops, staff), member(eng))
		k.stores(member("ana", ops, staff), member("bo", eng), member(eng))
		k.hasMembers(eng, "bo") // saving a group keeps its members
		k.hasMembers(ops, "ana")
		k.hasMembers(staff, "ana")
		k.hasMembers(long)
	}},
	{"DeleteSubjectRemovesMembershipsBothWays", func(k *kit) {
		k.saveRoles("r")
		ana, stored := holder("ana", "r"), holder(eng, "r")
		ana.Groups, stored.Groups = []string{eng, staff}, []string{staff, "group:cycle"}
		k.saveSubjects(ana, stored, member("group:cycle", eng), member("bo", eng, ops), member("gone", staff))
		for _, id := range []string{"gone", eng, ops} { // ops has a member, and is not stored
			k.must(k.DeleteSubject(k.ctx, id))
		}
		ana.Groups = []string{staff}
		k.stores(ana, member("group:cycle"), member("bo"))
		k.hasSubjects(member("gone"), member(eng))
		k.hasMembers(staff, "ana")
		for _, group := range []string{eng, ops, "group:cycle"} {
			k.hasMembers(group)
		}
	}},
	{"GroupsAndMembersMatchAndSortByteForByte", func(k *kit) {
		var groups []string
		for _, id := range slices.Backward(lookalikes) {
			groups = append(groups, "group:"+id)
			k.addMembers(eng, id)
			k.addMembers("group:"+id, "ana")
		}
		for i, id := range lookalikes {
			k.hasMembersAfter(eng, id, lookalikes[i+1:])
			k.hasMembers("group:"+id, "ana")
		}
		k.hasMembersAfter(eng, "Aa", lookalikes[slices.Index(lookalikes, "Ab"):]) // which is no member
		k.hasMembers("group:ENG")

		gone := []string{"a", "a%", "a_b", "é", "🦆"}
		for _, id := range gone {
			k.must(k.groups().RemoveMember(k.ctx, eng, id))
			k.must(k.DeleteSubject(k.ctx, "group:"+id))
		}
		k.hasMembers(eng, slices.DeleteFunc(slices.Clone(lookalikes), func(id string) bool { return slices.Contains(gone, id) })...)
		k.hasSubjects(member("ana", slices.DeleteFunc(groups, func(id string) bool {
			return slices.Contains(gone, strings.TrimPrefix(id, "group:"))
		})...))
	}},
	{"LongListOfMembersMayBeLeftOrWrittenTo", func(k *kit) {
		var ids []string
		var subjects []usher.Subject
		for i := range manyRows {
			ids = append(ids, fmt.Sprintf("user-%03d", i))
			subjects = append(subjects, member(ids[i], eng))
		}
		k.saveSubjects(subjects...)
		k.hasMembers(eng, ids...)
		k.hasMembersAfter(eng, ids[9], ids[10:])
		stopsEarly(k, "Members", k.groups().Members(k.ctx, eng, ""))

		var seen []string
		for id, err := range k.groups().Members(k.ctx, eng, "") {
			k.must(err)
			if seen = append(seen, id); len(seen)%50 == 1 { // which makes paging by offset skip a row
				k.must(k.groups().RemoveMember(k.ctx, eng, id))
				k.hasSubjects(member(id))
			}
		}
		sameList(k, "Members, while the loop removes some that it has seen", seen, ids)

		k.must(k.DeleteSubject(k.ctx, eng))
		k.hasMembers(eng)
		k.hasSubjects(member(ids[1]), member(ids[manyRows-1]))
	}},
}

// groupFailureCases are of calls that fail or race.
var groupFailureCases = []testCase{
	{"RefusedGroupWritesChangeNothing", func(k *kit) {
		want := []usher.Subject{member("ana", eng), member(eng, staff)}
		k.saveSubjects(want...)
		for _, c := range [][2]string{{staff, "ana"}, {eng, "Ana"}, {"group:ENG", "ana"}, {"group:e%", "ana"}, {eng, "new"}} {
			k.fails(fmt.Sprintf("RemoveMember(%q, %q)", c[0], c[1]), k.groups().RemoveMember(k.ctx, c[0], c[1]), usher.ErrNotFound)
		}
		k.fails("DeleteSubject of an unknown group", k.DeleteSubject(k.ctx, "group:ENG"), usher.ErrNotFound)
		refused := holder("ana", "unknown")
		refused.Groups = []string{ops}
		k.fails("SaveSubject", k.SaveSubject(k.ctx, refused), usher.ErrNotFound)

		ctx, cancel := context.WithCancel(k.ctx)
		cancel()
		k.fails("AddMember", k.groups().AddMember(ctx, ops, "ana"), context.Canceled)
		k.fails("RemoveMember", k.groups().RemoveMember(ctx, eng, "ana"), context.Canceled)
		k.fails("DeleteSubject", k.DeleteSubject(ctx, eng), context.Canceled)
		failsOnce(k, "Members", k.groups().Members(ctx, eng, ""))
		k.stores(want...)
		k.hasMembers(ops)

		k.must(k.DeleteSubject(k.ctx, staff))
		k.fails("a second delete", k.DeleteSubject(k.ctx, staff), usher.ErrNotFound)
		k.must(k.groups().RemoveMember(k.ctx, eng, "ana"))
		k.fails("a second RemoveMember", k.groups().RemoveMember(k.ctx, eng, "ana"), usher.ErrNotFound)
		k.must(k.DeleteSubject(k.ctx, eng)) // it has no members, but is stored
	}},
	{"ConcurrentMembershipWritesLoseNothing", func(k *kit) {
		store, want := k.groups(), member("ana")
		var writes []func() error
		for i := range 4 {
			joined, left, deleted := fmt.Sprint("group:joined-", i), fmt.Sprint("group:left-", i), fmt.Sprint("group:deleted-", i)
			k.addMembers(left, "ana")
			k.addMembers(deleted, "ana")
			want.Groups = append(want.Groups, joined)
			add := func() error { return store.AddMember(k.ctx, joined, "ana") }
			writes = append(writes, add, add,
				func() error { return store.RemoveMember(k.ctx, left, "ana") },
				func() error { return k.DeleteSubject(k.ctx, deleted) })
		}
		k.must(together(writes...))
		k.hasSubjects(want)
	}},
	{"GetSubjectReadsGroupsAndRolesAtOneMoment", func(k *kit) {
		k.saveRoles("a", "b")
		save := func(name string) error {
			subject := holder("u", name)
			subject.Groups = []string{"group:" + name}
			return k.SaveSubject(k.ctx, subject)
		}
		k.must(save("a"))
		done := make(chan struct{}, 1)
		k.must(together(func() (err error) {
			for i := 0; i < 20 && err == nil; i++ {
				err = errors.Join(save("b"), save("a"))
			}
			done <- struct{}{}
			return err
		}, func() (err error) {
			for err == nil && len(done) == 0 {
				var s usher.Subject
				s, err = k.GetSubject(k.ctx, "u")
				if err == nil && (len(s.Assignments) != 1 || !slices.Equal(s.Groups, []string{"group:" + s.Assignments[0].Role})) {
					err = fmt.Errorf("read a subject that was never saved: %+v", s)
				}
			}
			return err
		}))
	}},
}

var groupTransactorCases = []testCase{
	{"GroupWritesAreHiddenUntilTheCommitAndRollBack", func(k *kit) {
		k.saveSubjects(member("ana", eng), member("bo", ops))
		unchanged := func() {
			k.hasSubjects(member("ana", eng), member("bo", ops))
			k.hasMembers(eng, "ana")
			k.hasMembers(ops, "bo")
			k.hasMembers(staff)
		}
		writes := func(tx *kit) {
			tx.addMembers(staff, "ana")
			tx.must(tx.groups().RemoveMember(k.ctx, eng, "ana"))
			tx.must(tx.DeleteSubject(k.ctx, ops))
			unchanged()
		}
		k.fails("Transact", k.transact(func(tx *kit) error { writes(tx); return errGiveUp }), errGiveUp)
		unchanged()
		k.must(k.transact(func(tx *kit) error { writes(tx); return nil }))
		k.stores(member("ana", staff), member("bo"))
		k.hasMembers(eng)
		k.hasMembers(ops)
		k.hasMembers(staff, "ana")
	}},
}

var groupVersionedCases = []testCase{
	{"EachChangedMemberIsTold", func(k *kit) {
		const id = "Zoë 🦆"
		k.tells(func() error { return k.groups().AddMember(k.ctx, eng, id) }, subjectEvent(id))
		k.tells(func() error { return k.groups().AddMember(k.ctx, ops, id) }, subjectEvent(id))
		k.tells(func() error { return k.groups().RemoveMember(k.ctx, ops, id) }, subjectEvent(id))
		k.tells(func() error { return k.SaveSubject(k.ctx, member(id, staff)) }, subjectEvent(id))

		k.saveSubjects(member("ana", eng), member("bo", ops), member(ops, eng), member(eng, staff))
		k.tells(func() error { return k.DeleteSubject(k.ctx, eng) }, subjectEvent(eng), subjectEvent("ana"), subjectEvent(ops))

		before := k.revision()
		k.must(k.DeleteSubject(k.ctx, staff))
		events, _ := k.changes(before)
		delete(events, subjectEvent(staff)) // it was not stored, so it may count as changed or not
		if len(events) != 1 || !events[subjectEvent(id)] {
			k.Errorf("Changes: got %v, want the one member of the deleted group", events)
		}
	}},
}
