package adaptertest

import (
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/usher-authz/usher"
)

var (
	allEvent      = usher.Event{Kind: usher.EventAll}
	rolesEvent    = usher.Event{Kind: usher.EventRoles}
	policiesEvent = usher.Event{Kind: usher.EventPolicies}
)

func subjectEvent(id string) usher.Event { return usher.Event{Kind: usher.EventSubject, SubjectID: id} }

func roleEvent(id string) usher.Event { return usher.Event{Kind: usher.EventRoles, RoleID: id} }

// coversJust reports whether the events cover the wanted ones, and name nothing else. The event for all roles may stand
// for any of them.
func coversJust(got map[usher.Event]bool, want []usher.Event) bool {
	extra := maps.Clone(got)
	for _, event := range want {
		if delete(extra, event); event.Kind == usher.EventRoles && got[rolesEvent] {
			delete(extra, rolesEvent)
		} else if !got[event] {
			return false
		}
	}
	return len(extra) == 0
}

func (k *kit) revision() usher.Revision {
	k.Helper()
	now, err := k.Adapter.(usher.Versioned).Revision(k.ctx)
	k.must(err)
	return now
}

func (k *kit) changes(since usher.Revision) (map[usher.Event]bool, usher.Revision) {
	k.Helper()
	events, now, err := k.Adapter.(usher.Versioned).Changes(k.ctx, since)
	k.must(err)
	set := map[usher.Event]bool{}
	for _, event := range events {
		set[event] = true
	}
	return set, now
}

// tells requires that a write raises the revision, and is told as just the wanted events.
func (k *kit) tells(write func() error, want ...usher.Event) {
	k.Helper()
	before := k.revision()
	k.must(write())
	got, now := k.changes(before)
	if now <= before || now != k.revision() {
		k.Errorf("the revision went from %d to %d, and is then %d", before, now, k.revision())
	}
	if !coversJust(got, want) {
		k.Errorf("Changes: got %v, want %v", slices.Collect(maps.Keys(got)), want)
	}
	k.quietSince(now)
}

func (k *kit) quietSince(revision usher.Revision) {
	k.Helper()
	if events, now := k.changes(revision); len(events) > 0 || now != revision {
		k.Errorf("nothing changed after revision %d, but Changes gave %v and %d", revision, events, now)
	}
}

var versionedCases = []testCase{
	{"EachWriteIsToldAsWhatItChanged", func(k *kit) {
		const id = "Zoë 🦆"
		k.quietSince(k.revision())
		k.tells(func() error { return k.SaveRole(k.ctx, usher.Role{ID: "r"}) }, roleEvent("r"))
		k.tells(func() error { return k.SaveRole(k.ctx, usher.Role{ID: "r", Name: "changed"}) }, roleEvent("r"))
		k.tells(func() error { return k.SaveRole(k.ctx, usher.Role{ID: id, Inherits: []string{"r"}}) }, roleEvent(id))
		k.tells(func() error { return k.SavePolicy(k.ctx, usher.Policy{ID: "p"}) }, policiesEvent)
		k.tells(func() error { return k.SavePolicy(k.ctx, usher.Policy{ID: "p", Name: "changed"}) }, policiesEvent)
		k.tells(func() error { return k.DeletePolicy(k.ctx, "p") }, policiesEvent)
		for _, write := range []func() error{
			func() error { return k.AssignRole(k.ctx, id, usher.Assignment{Role: "r"}) },
			func() error { return k.AssignRole(k.ctx, id, usher.Assignment{Role: "r", Until: later}) },
			func() error { return k.RevokeRole(k.ctx, id, usher.Assignment{Role: "r"}) },
			func() error { return k.SetAttributes(k.ctx, id, usher.Attributes{"a": true}) },
			func() error { return k.DeleteSubject(k.ctx, id) },
			func() error { return k.SaveSubject(k.ctx, holder(id, "r")) },
		} {
			k.tells(write, subjectEvent(id))
		}
		k.tells(func() error { return k.DeleteRole(k.ctx, "r") }, roleEvent("r"), roleEvent(id), subjectEvent(id))
	}},
	{"ReadsAndRefusedWritesAreNoChange", func(k *kit) {
		k.save(plainContents())
		before := k.revision()
		k.holds(plainContents())
		k.fails("AssignRole", k.AssignRole(k.ctx, "new", usher.Assignment{Role: "gone"}), usher.ErrNotFound)
		k.quietSince(before)
	}},
	{"TransactionIsToldWholeAtItsCommit", func(k *kit) {
		if _, ok := k.Adapter.(usher.Transactor); !ok {
			k.tells(func() error { return k.SaveSubject(k.ctx, holder("a")) }, subjectEvent("a"))
			return
		}
		before := k.revision()
		writes := func(tx *kit) {
			tx.save(usher.Document{Policies: []usher.Policy{{ID: "p"}}, Subjects: []usher.Subject{holder("a"), holder("b")}})
			tx.saveRoles("r", "s")
			k.quietSince(before)
		}
		k.fails("Transact", k.transact(func(tx *kit) error { writes(tx); return errGiveUp }), errGiveUp)
		k.quietSince(before)
		k.tells(func() error { return k.transact(func(tx *kit) error { writes(tx); return nil }) },
			policiesEvent, roleEvent("r"), roleEvent("s"), subjectEvent("a"), subjectEvent("b"))
	}},
	{"UnknownRevisionMeansAll", func(k *kit) {
		k.saveRoles("r")
		current := k.revision()
		for _, since := range []usher.Revision{current + 1, math.MaxUint64} {
			if events, now := k.changes(since); !events[allEvent] || now != current {
				k.Errorf("Changes(%d) at revision %d gave %v and %d", since, current, events, now)
			}
		}
	}},
	{"FollowerMissesNoConcurrentWrite", func(k *kit) {
		var writes []func() error
		for i := range 40 {
			writes = append(writes, func() error { return k.SaveSubject(k.ctx, holder(fmt.Sprint(i))) })
		}
		seen, at, done := map[usher.Event]bool{}, k.revision(), make(chan error, 1)
		k.must(together(writes[:2]...))
		go func() { done <- together(writes[2:]...) }()
		for last := false; !last; {
			last = len(done) > 0
			events, now := k.changes(at)
			maps.Copy(seen, events)
			at = now
		}
		k.must(<-done)
		if len(seen) != len(writes) {
			k.Errorf("%d subjects were written, and the events were %v", len(writes), slices.Collect(maps.Keys(seen)))
		}
	}},
}
