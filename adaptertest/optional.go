package adaptertest

import (
	"context"
	"errors"
	"fmt"

	"github.com/usher-authz/usher"
)

func (k *kit) transact(fn func(tx *kit) error) error {
	return k.Adapter.(usher.Transactor).Transact(k.ctx, func(tx usher.Adapter) error { return fn(k.on(tx)) })
}

var errGiveUp = errors.New("give up")

var transactorCases = []testCase{
	{"TransactionSeesItsOwnWritesAndCommitsThem", func(k *kit) {
		k.save(plainContents())
		want := richContents()
		want.Subjects = append(want.Subjects, holder("alice"))
		k.must(k.transact(func(tx *kit) error {
			tx.save(richContents())
			tx.must(tx.DeleteRole(k.ctx, "editor"))
			tx.must(tx.DeleteRole(k.ctx, "viewer"))
			tx.holds(want)
			return nil
		}))
		k.holds(want)
	}},
	{"OthersReadTheOldStateUntilTheCommit", func(k *kit) {
		k.save(plainContents())
		k.must(k.transact(func(tx *kit) error {
			tx.writeEverything()
			k.holds(plainContents())
			return nil
		}))
	}},
	{"ErrorRollsBack", func(k *kit) {
		k.save(plainContents())
		k.fails("Transact", k.transact(func(tx *kit) error { tx.writeEverything(); return errGiveUp }), errGiveUp)
		k.holds(plainContents())
	}},
	{"PanicRollsBackAndFreesTheStore", func(k *kit) {
		k.save(plainContents())
		func() {
			defer func() {
				if r := recover(); r != errGiveUp { //nolint:errorlint // the very value, not one that wraps it
					k.Errorf("recovered %v, want the callback's panic", r)
				}
			}()
			k.must(k.transact(func(tx *kit) error { tx.writeEverything(); panic(errGiveUp) }))
		}()
		k.holds(plainContents())
		k.saveRoles("after")
	}},
}

func (k *kit) writeEverything() {
	k.Helper()
	for _, err := range k.everyWrite(k.ctx) {
		k.must(err)
	}
	k.must(k.SavePolicy(k.ctx, usher.Policy{ID: "kept"}))
}

func (k *kit) lists(want ...usher.Subject) {
	k.Helper()
	var got []usher.Subject
	for subject, err := range k.Adapter.(usher.SubjectLister).ListSubjects(k.ctx) {
		k.must(err)
		got = append(got, subject)
	}
	k.same("ListSubjects", usher.Document{Subjects: got}, usher.Document{Subjects: want})
	scribble(got)
}

var listerCases = []testCase{
	{"ListSubjectsYieldsEachOnceAndSharesNothing", func(k *kit) {
		k.lists()
		want := richContents()
		for i := range 1100 { // more than a page of any usual size
			want.Subjects = append(want.Subjects, holder(fmt.Sprint("user-", i), "base"))
		}
		k.saveAtOnce(want)
		k.lists(want.Subjects...)
		k.lists(want.Subjects...)
	}},
	{"SubjectExistsFromItsFirstWriteUntilDeleted", func(k *kit) {
		k.saveRoles("r")
		k.subject("only read")
		k.must(k.AssignRole(k.ctx, "revoked", usher.Assignment{Role: "r"}))
		k.must(k.RevokeRole(k.ctx, "revoked", usher.Assignment{Role: "r"}))
		k.must(k.SetAttributes(k.ctx, "described", usher.Attributes{"a": true}))
		k.must(k.SaveSubject(k.ctx, holder("deleted", "r")))
		k.must(k.DeleteSubject(k.ctx, "deleted"))
		k.lists(holder("revoked"), usher.Subject{ID: "described", Attributes: usher.Attributes{"a": true}})
	}},
	{"LoopBodyMayWriteAndBreak", func(k *kit) {
		k.save(plainContents())
		for subject, err := range k.Adapter.(usher.SubjectLister).ListSubjects(k.ctx) {
			k.must(err)
			k.must(k.DeleteSubject(k.ctx, subject.ID))
			k.hasSubjects(holder(subject.ID))
			break
		}
	}},
	{"ListSubjectsFailsOnceTheContextEnds", func(k *kit) {
		k.save(plainContents())
		ctx, cancel := context.WithCancel(k.ctx)
		cancel()
		failsOnce(k, "ListSubjects", k.Adapter.(usher.SubjectLister).ListSubjects(ctx))
	}},
}
