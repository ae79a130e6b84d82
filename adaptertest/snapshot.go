package adaptertest

import (
	"context"
	"fmt"
	"sync"

	"github.com/usher-authz/usher"
)

// snapshot gives fn the same helpers with the snapshot's context.
func (k *kit) snapshot(fn func(frozen *kit) error) error {
	return k.Adapter.(usher.Snapshotter).Snapshot(k.ctx, func(ctx context.Context) error { return fn(&kit{k.reporter, ctx, k.Adapter, false}) })
}

// readsPlainContents tries each read that the adapter has.
func (k *kit) readsPlainContents() {
	k.Helper()
	want := plainContents()
	k.holds(want)
	k.stores(want.Subjects...)
	if _, ok := k.Adapter.(usher.RoleGetter); ok {
		k.getsAsListed(want.Roles, "absent")
	}
	if _, ok := k.Adapter.(usher.AssignmentStore); ok {
		k.hasHoldings(holdings{{Subject: "7", Role: "viewer"}, {Subject: "alice", Role: "editor"}, {Subject: "alice", Role: "viewer"}})
	}
}

var snapshotCases = []testCase{
	{"SnapshotMissesLaterWritesAndOthersDoNot", func(k *kit) {
		k.save(plainContents())
		k.must(k.snapshot(func(frozen *kit) error {
			frozen.hasRoles(plainContents().Roles...) // a store may take the snapshot at the first read
			k.writeEverything()
			frozen.scribbleOnReads("alice")
			var wg sync.WaitGroup
			for range 4 {
				wg.Go(frozen.readsPlainContents)
			}
			wg.Wait()
			k.holds(usher.Document{Roles: []usher.Role{{ID: "editor"}}, Policies: []usher.Policy{{ID: "kept"}}, Subjects: []usher.Subject{holder("alice")}})
			return nil
		}))
	}},
	{"SnapshotKeepsLongListsOfMembersAndAssignments", func(k *kit) {
		_, hasGroups := k.Adapter.(usher.GroupStore)
		var all holdings
		var ids []string
		for i := range 150 {
			ids = append(ids, fmt.Sprintf("user-%03d", i))
			all = append(all, usher.Holding{Subject: ids[i], Role: []string{"a", "b"}[i%2], Scope: lookalikes[i%len(lookalikes)], Until: earlier})
		}
		subjects := all.subjects(all)
		for i := 0; i < len(subjects) && hasGroups; i++ {
			subjects[i].Groups = []string{"group:g"}
		}
		k.saveAtOnce(usher.Document{Roles: []usher.Role{{ID: "a"}, {ID: "b"}}, Subjects: subjects})
		k.must(k.snapshot(func(frozen *kit) error {
			frozen.hasSubjects(subjects[140])
			k.must(k.DeleteSubject(k.ctx, ids[140]))
			if hasGroups {
				frozen.hasMembers("group:g", ids...)
				frozen.hasMembersAfter("group:g", ids[138], ids[139:])
			}
			if _, ok := k.Adapter.(usher.AssignmentStore); ok {
				frozen.hasHoldings(all)
				frozen.finds(all, usher.ScopeRange{Scope: "a", Prefix: true}, "a", all[8])
				frozen.finds(all, usher.ScopeRange{Scope: all[140].Scope}, "", usher.Holding{})
			}
			return nil
		}))
	}},
	{"WriteWithASnapshotsContextGoesByTheStore", func(k *kit) {
		k.must(k.snapshot(func(frozen *kit) error {
			frozen.hasRoles()
			k.saveRoles("new")
			k.must(k.SetAttributes(k.ctx, "u", usher.Attributes{"a": true}))
			k.must(k.AssignRole(frozen.ctx, "u", usher.Assignment{Role: "new"}))
			k.must(k.SetAttributes(frozen.ctx, "u", usher.Attributes{"b": true}))
			return nil
		}))
		want := holder("u", "new")
		want.Attributes = usher.Attributes{"a": true, "b": true}
		k.hasSubjects(want)
	}},
	{"SnapshotFailsWithItsFunctionAndItsContext", func(k *kit) {
		k.save(plainContents())
		k.fails("Snapshot", k.snapshot(func(*kit) error { return errGiveUp }), errGiveUp)
		ctx, cancel := context.WithCancel(k.ctx)
		defer cancel()
		k.fails("Snapshot", k.Adapter.(usher.Snapshotter).Snapshot(ctx, func(ctx context.Context) error {
			cancel()
			if lister, ok := k.Adapter.(usher.SubjectLister); ok {
				failsOnce(k, "ListSubjects", lister.ListSubjects(ctx))
			}
			_, err := k.ListRoles(ctx)
			return err
		}), context.Canceled)
	}},
}
