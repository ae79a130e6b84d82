package adaptertest

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/usher-authz/usher"
)

var (
	anyScope = usher.ScopeRange{Prefix: true}
	earlier  = time.Date(2001, 2, 3, 4, 5, 6, 123456789, time.UTC)
)

func compareHoldings(a, b usher.Holding) int {
	return cmp.Or(cmp.Compare(a.Scope, b.Scope), cmp.Compare(a.Subject, b.Subject), cmp.Compare(a.Role, b.Role))
}

// holdings is what a store should have, to work out what each call should answer.
type holdings []usher.Holding

// where returns those that match, in the order of Assignments.
func (all holdings) where(match func(usher.Holding) bool) holdings {
	return slices.DeleteFunc(slices.SortedFunc(slices.Values(all), compareHoldings), func(h usher.Holding) bool { return !match(h) })
}

// subjects returns each subject of all, with just those of its assignments that are kept.
func (all holdings) subjects(kept holdings) (subjects []usher.Subject) {
	index := map[string]int{}
	for _, h := range all {
		if _, ok := index[h.Subject]; !ok {
			index[h.Subject] = len(subjects)
			subjects = append(subjects, usher.Subject{ID: h.Subject})
		}
	}
	for _, h := range kept {
		s := &subjects[index[h.Subject]]
		s.Assignments = append(s.Assignments, usher.Assignment{Role: h.Role, Scope: h.Scope, Until: h.Until})
	}
	return subjects
}

func inUTC(list holdings) holdings {
	for i := range list {
		list[i].Until = list[i].Until.UTC()
	}
	return list
}

func (k *kit) assignments() usher.AssignmentStore {
	k.Helper()
	store, ok := k.Adapter.(usher.AssignmentStore)
	if !ok {
		k.Fatalf("the adapter is an AssignmentStore, but the %T of its transaction is not", k.Adapter)
	}
	return store
}

// grant saves the assignments with their roles.
func (k *kit) grant(all holdings) holdings {
	k.Helper()
	var roles []string
	for _, h := range all {
		roles = append(roles, h.Role)
	}
	slices.Sort(roles)
	k.saveRoles(slices.Compact(roles)...)
	k.saveSubjects(all.subjects(all)...)
	return all
}

// finds requires that Assignments answers as a store that has just all.
func (k *kit) finds(all holdings, within usher.ScopeRange, role string, after usher.Holding) {
	k.Helper()
	sameList(k, fmt.Sprintf("Assignments(%+v, %q, %+v)", within, role, after),
		inUTC(collect(k, k.assignments().Assignments(k.ctx, within, role, after))),
		all.where(func(h usher.Holding) bool {
			return within.Contains(h.Scope) && (role == "" || role == h.Role) && compareHoldings(h, after) > 0
		}))
}

func (k *kit) hasHoldings(all holdings) {
	k.Helper()
	k.finds(all, anyScope, "", usher.Holding{})
}

// removes requires that a write removed and returned just those that match, and returns the rest.
func (k *kit) removes(what string, all, got holdings, match func(usher.Holding) bool) holdings {
	k.Helper()
	slices.SortFunc(got, compareHoldings)
	sameList(k, what, inUTC(got), all.where(match))
	kept := all.where(func(h usher.Holding) bool { return !match(h) })
	k.hasHoldings(kept)
	return kept
}

func (k *kit) revokes(all holdings, within ...usher.ScopeRange) holdings {
	k.Helper()
	got, err := k.assignments().RevokeScopes(k.ctx, slices.Clone(within))
	k.must(err)
	return k.removes(fmt.Sprintf("RevokeScopes(%+v)", within), all, got, func(h usher.Holding) bool {
		return slices.ContainsFunc(within, func(r usher.ScopeRange) bool { return r.Contains(h.Scope) })
	})
}

func (k *kit) purges(all holdings, now time.Time) holdings {
	k.Helper()
	got, err := k.assignments().PurgeEnded(k.ctx, now)
	k.must(err)
	return k.removes(fmt.Sprintf("PurgeEnded(%v)", now), all, got, func(h usher.Holding) bool { return !h.Until.IsZero() && !h.Until.After(now) })
}

// someHoldings has ana and eng in the scope "doc", an ended one of bo's, and cy with neither.
func someHoldings() holdings {
	return holdings{
		{Subject: "ana", Role: "r", Scope: "doc"}, {Subject: "ana", Role: "r", Scope: "other"}, {Subject: eng, Role: "r", Scope: "doc", Until: later},
		{Subject: "bo", Role: "r", Until: earlier}, {Subject: "cy", Role: "r", Scope: "docs", Until: later},
	}
}

// assignmentCases also run inside a transaction. So no write of theirs is refused, which might abort it.
var assignmentCases = []testCase{
	{"AssignmentsSortByteForByteAndResumeAnywhere", func(k *kit) {
		k.hasHoldings(nil)
		var all holdings
		for _, scope := range []string{"a/b", "a", "", "B"} {
			for _, subject := range []string{"🦆", "\uff5e", "a", "B"} {
				all = append(all, usher.Holding{Subject: subject, Role: "a", Scope: scope, Until: earlier},
					usher.Holding{Subject: subject, Role: "B", Scope: scope})
			}
		}
		k.hasHoldings(k.grant(all))
		for _, after := range slices.Concat(all, holdings{{Scope: "a"}, {Scope: "a", Subject: "b", Role: "x"}, {Scope: "z"}}) {
			k.finds(all, anyScope, "", after)
			k.finds(all, usher.ScopeRange{Scope: "a"}, "", after)
			k.finds(all, usher.ScopeRange{Scope: "a", Prefix: true}, "a", after)
			k.finds(all, usher.ScopeRange{Scope: "a"}, "B", after)
		}
		for _, role := range []string{"a", "A", "%"} {
			k.finds(all, anyScope, role, usher.Holding{})
		}
	}},
	{"ScopeRangesMatchByteForByte", func(k *kit) {
		all := holdings{{Subject: "ana", Role: "r"}}
		for _, scope := range lookalikes {
			all = append(all, usher.Holding{Subject: "ana", Role: "r", Scope: scope})
		}
		k.grant(all)
		for _, h := range all {
			k.finds(all, usher.ScopeRange{Scope: h.Scope}, "", usher.Holding{})
			k.finds(all, usher.ScopeRange{Scope: h.Scope, Prefix: true}, "", usher.Holding{})
		}
		for _, scope := range []string{"%", "_", "a%", "a_", `a\`, "a?", "a[", "a/", "A", "é", "🦆", "\U0010ffff"} {
			all = k.revokes(all, usher.ScopeRange{Scope: scope})
			all = k.revokes(all, usher.ScopeRange{Scope: scope, Prefix: true})
		}
	}},
	{"AssignmentsFollowEveryWrite", func(k *kit) {
		k.saveRoles("gone")
		k.grant(someHoldings())
		k.must(k.AssignRole(k.ctx, "new", usher.Assignment{Role: "r", Scope: "doc", Until: earlier}))
		k.must(k.AssignRole(k.ctx, "new", usher.Assignment{Role: "gone", Scope: "doc"}))
		k.must(k.AssignRole(k.ctx, "ana", usher.Assignment{Role: "r", Scope: "doc", Until: later}))
		k.must(k.RevokeRole(k.ctx, "ana", usher.Assignment{Role: "r", Scope: "other"}))
		k.must(k.SaveSubject(k.ctx, holder("cy", "r")))
		k.must(k.DeleteSubject(k.ctx, "bo"))
		k.must(k.DeleteSubject(k.ctx, eng))
		k.must(k.DeleteRole(k.ctx, "gone"))
		k.hasHoldings(holdings{
			{Subject: "new", Role: "r", Scope: "doc", Until: earlier}, {Subject: "ana", Role: "r", Scope: "doc", Until: later}, {Subject: "cy", Role: "r"},
		})
	}},
	{"RevokeScopesRemovesJustTheRangesAndKeepsTheSubjects", func(k *kit) {
		all := k.grant(append(someHoldings(), usher.Holding{Subject: "cy", Role: "s", Scope: "doc/1", Until: earlier}))
		kept := k.revokes(all) // no range is not every range
		kept = k.revokes(kept, usher.ScopeRange{Scope: "doc"}, usher.ScopeRange{Scope: "doc/", Prefix: true})
		k.stores(all.subjects(kept)...)

		k.must(k.SetAttributes(k.ctx, "ana", usher.Attributes{"a": true}))
		want := all.subjects(k.revokes(kept, anyScope))
		want[0].Attributes = usher.Attributes{"a": true}
		if _, ok := k.Adapter.(usher.GroupStore); ok {
			k.addMembers(eng, "ana")
			k.must(k.AssignRole(k.ctx, eng, usher.Assignment{Role: "r", Scope: "doc"}))
			k.revokes(holdings{{Subject: eng, Role: "r", Scope: "doc"}}, anyScope)
			want[0].Groups = []string{eng}
		}
		k.stores(want...)
	}},
	{"PurgeEndedRemovesUpToTheNanosecondAndKeepsTheSubjects", func(k *kit) {
		all := holdings{{Subject: "ana", Role: "r"}, {Subject: "bo", Role: "r", Until: time.Unix(0, 0).UTC()}}
		for _, d := range []time.Duration{-time.Second + 1, -1, 0, 1, time.Second - 1, time.Hour} {
			all = append(all, usher.Holding{Subject: "ana", Role: "r", Scope: d.String(), Until: earlier.Add(d)})
		}
		kept := k.purges(k.grant(all), earlier)
		k.stores(all.subjects(kept)...)
		kept = k.purges(kept, earlier)
		kept = k.purges(kept, earlier.Add(1).In(time.FixedZone("", 9*60*60)))
		k.stores(all.subjects(k.purges(kept, later))...)
	}},
	{"LongListOfAssignmentsMayBeLeftOrWrittenTo", func(k *kit) {
		var all holdings
		for i := range manyRows { // so that pages end within a scope, and within a subject
			all = append(all, usher.Holding{Scope: fmt.Sprint("doc/", i/300), Subject: fmt.Sprintf("user-%02d", i%300/7), Role: fmt.Sprint(i % 300 % 7), Until: earlier})
		}
		below := usher.ScopeRange{Scope: "doc/", Prefix: true}
		k.hasHoldings(k.grant(all))
		k.finds(all, usher.ScopeRange{Scope: "doc/0"}, "", all[9])
		k.finds(all, below, "3", all[9])
		stopsEarly(k, "Assignments", k.assignments().Assignments(k.ctx, below, "", usher.Holding{}))

		var seen, kept holdings
		for h, err := range k.assignments().Assignments(k.ctx, below, "", usher.Holding{}) {
			k.must(err)
			if seen = append(seen, h); len(seen)%50 != 1 {
				kept = append(kept, h)
				continue
			}
			k.must(k.RevokeRole(k.ctx, h.Subject, usher.Assignment{Role: h.Role, Scope: h.Scope})) // which makes paging by offset skip a row
			k.subject(h.Subject)
		}
		sameList(k, "Assignments, while the loop revokes some that it has seen", inUTC(seen), all)

		k.revokes(inUTC(kept), below)
		k.purges(k.grant(all), earlier)
	}},
}

// assignmentFailureCases are of calls that fail or race.
var assignmentFailureCases = []testCase{
	{"AssignmentCallsFailOnceTheContextEnds", func(k *kit) {
		all := k.grant(someHoldings())
		ctx, cancel := context.WithCancel(k.ctx)
		cancel()
		failsOnce(k, "Assignments", k.assignments().Assignments(ctx, anyScope, "", usher.Holding{}))
		_, err := k.assignments().RevokeScopes(ctx, []usher.ScopeRange{anyScope})
		k.fails("RevokeScopes", err, context.Canceled)
		_, err = k.assignments().PurgeEnded(ctx, later)
		k.fails("PurgeEnded", err, context.Canceled)
		k.hasHoldings(all)
	}},
	{"RacingRemovalsReturnEachOnceAndSpareARenewal", func(k *kit) {
		store := k.assignments()
		ended := holdings{{Subject: "ana", Role: "r", Scope: "doc", Until: earlier}, {Subject: "bo", Role: "r", Scope: "doc", Until: earlier}}
		for range 10 {
			k.grant(append(ended[:2:2], usher.Holding{Subject: "renewed", Role: "r", Until: earlier}))
			var purged, revoked holdings
			k.must(together(
				func() (err error) { purged, err = store.PurgeEnded(k.ctx, earlier); return err },
				func() (err error) {
					revoked, err = store.RevokeScopes(k.ctx, []usher.ScopeRange{{Scope: "doc"}})
					return err
				},
				func() error { return k.AssignRole(k.ctx, "renewed", usher.Assignment{Role: "r", Until: later}) }))
			removed := slices.Concat(purged, revoked).where(func(h usher.Holding) bool { return h.Subject != "renewed" })
			sameList(k, "what PurgeEnded and RevokeScopes returned between them", inUTC(removed), ended)
			k.hasHoldings(holdings{{Subject: "renewed", Role: "r", Until: later}})
		}
	}},
}

var assignmentTransactorCases = []testCase{
	{"RemovalsAreHiddenUntilTheCommitAndRollBack", func(k *kit) {
		all := k.grant(someHoldings())
		var kept holdings
		writes := func(tx *kit) {
			kept = tx.purges(tx.revokes(all, usher.ScopeRange{Scope: "doc"}), earlier)
			k.hasHoldings(all)
			k.hasSubjects(all.subjects(all)...)
		}
		k.fails("Transact", k.transact(func(tx *kit) error { writes(tx); return errGiveUp }), errGiveUp)
		k.hasHoldings(all)
		k.must(k.transact(func(tx *kit) error { writes(tx); return nil }))
		k.hasHoldings(kept)
		k.stores(all.subjects(kept)...)
	}},
}

var assignmentVersionedCases = []testCase{
	{"EachSubjectThatLostAnAssignmentIsTold", func(k *kit) {
		all := k.grant(someHoldings())
		k.tells(func() error { all = k.revokes(all, usher.ScopeRange{Scope: "doc"}); return nil }, subjectEvent("ana"), subjectEvent(eng))
		k.tells(func() error { k.purges(all, earlier); return nil }, subjectEvent("bo"))
	}},
}
