package adaptertest

import (
	"context"
	"iter"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/usher-authz/usher"
)

// faultySharing is a memory adapter with a fault in its groups, or in its assignments by scope.
type faultySharing struct {
	*usher.MemoryAdapter
	fault string
}

// unheard keeps AboutToChange from the engine.
type unheard struct{ context.Context }

func (unheard) Value(any) any { return nil }

func (f faultySharing) tell(ctx context.Context) context.Context {
	switch f.fault {
	case "tells of nobody":
		usher.AboutToChange(ctx)
		return unheard{ctx}
	case "never tells":
		return unheard{ctx}
	case "tells of a bystander":
		usher.AboutToChange(ctx, "bo")
	}
	return ctx
}

func (f faultySharing) AddMember(ctx context.Context, groupID, memberID string) error {
	switch f.fault {
	case "stores the group":
		_ = f.SetAttributes(ctx, groupID, nil)
	case "folds case":
		groupID = strings.ToLower(groupID)
	}
	return f.MemoryAdapter.AddMember(ctx, groupID, memberID)
}

func (f faultySharing) RemoveMember(ctx context.Context, groupID, memberID string) error {
	if err := f.MemoryAdapter.RemoveMember(ctx, groupID, memberID); f.fault != "hides a missed removal" {
		return err
	}
	return ctx.Err()
}

func (f faultySharing) SaveSubject(ctx context.Context, subject usher.Subject) error {
	if old, _ := f.GetSubject(ctx, subject.ID); f.fault == "merges groups" {
		subject.Groups = append(old.Groups, subject.Groups...)
	}
	return f.MemoryAdapter.SaveSubject(ctx, subject)
}

func (f faultySharing) DeleteSubject(ctx context.Context, id string) error {
	members := items(f.MemoryAdapter.Members(ctx, id, ""))
	if f.fault == "deletes only stored groups" &&
		!slices.ContainsFunc(items(f.ListSubjects(ctx)), func(s usher.Subject) bool { return s.ID == id }) {
		return usher.ErrNotFound
	}
	err := f.MemoryAdapter.DeleteSubject(f.tell(ctx), id)
	if f.fault == "keeps a deleted group's members" {
		for _, member := range members {
			_ = f.AddMember(ctx, id, member)
		}
	}
	return err
}

func items[T any](list iter.Seq2[T, error]) (all []T) {
	for item, err := range list {
		if err == nil {
			all = append(all, item)
		}
	}
	return all
}

// faultyList reads pages of 100 by offset.
func faultyList[T any](fault string, read func() iter.Seq2[T, error], key func(T) string) iter.Seq2[T, error] {
	if !strings.HasPrefix(fault, "lists ") {
		return read()
	}
	return func(yield func(T, error) bool) {
		all := items(read())
		if fault == "lists by a collation" {
			all = sorted(all, func(item T) string { return strings.ToLower(key(item)) })
		}
		for i := 0; i < len(all); i++ {
			if !yield(all[i], nil) && fault != "lists past a break" || i == 99 && fault == "lists one page" {
				return
			}
			if i%100 == 99 && fault == "lists by offset" {
				all = items(read())
			}
		}
	}
}

func (f faultySharing) Members(ctx context.Context, groupID, after string) iter.Seq2[string, error] {
	if f.fault == "ignores after" {
		after = ""
	}
	return faultyList(f.fault, func() iter.Seq2[string, error] { return f.MemoryAdapter.Members(ctx, groupID, after) },
		func(id string) string { return id })
}

func (f faultySharing) Assignments(ctx context.Context, within usher.ScopeRange, role string, after usher.Holding) iter.Seq2[usher.Holding, error] {
	switch f.fault {
	case "ignores after":
		after = usher.Holding{}
	case "ignores the role":
		role = ""
	}
	return faultyList(f.fault, func() iter.Seq2[usher.Holding, error] { return f.MemoryAdapter.Assignments(ctx, within, role, after) },
		func(h usher.Holding) string { return h.Scope })
}

func (f faultySharing) RevokeScopes(ctx context.Context, within []usher.ScopeRange) ([]usher.Holding, error) {
	for i, r := range within {
		if r.Prefix && f.fault == "takes % for a wildcard" {
			within[i].Scope = strings.TrimSuffix(r.Scope, "%")
		}
		within[i].Prefix = r.Prefix || f.fault == "takes a scope for a prefix"
	}
	removed, err := f.MemoryAdapter.RevokeScopes(f.tell(ctx), within)
	for _, h := range removed {
		if s, _ := f.GetSubject(ctx, h.Subject); len(s.Assignments) == 0 && f.fault == "deletes emptied subjects" {
			_ = f.DeleteSubject(ctx, h.Subject)
		}
	}
	return removed, err
}

func (f faultySharing) PurgeEnded(ctx context.Context, now time.Time) ([]usher.Holding, error) {
	switch f.fault {
	case "spares what ends now":
		now = now.Add(-1)
	case "purges by whole seconds":
		now = now.Truncate(time.Second).Add(time.Second - 1)
	}
	removed, err := f.MemoryAdapter.PurgeEnded(f.tell(ctx), now)
	if f.fault == "returns nothing" {
		removed = nil
	}
	return removed, err
}

func (f faultySharing) Transact(ctx context.Context, fn func(usher.Adapter) error) error {
	if f.fault == "never rolls back" {
		return fn(f)
	}
	return f.MemoryAdapter.Transact(ctx, func(tx usher.Adapter) error {
		if f.fault == "has a plain transaction" {
			return fn(struct{ usher.Adapter }{tx})
		}
		return fn(faultySharing{tx.(*usher.MemoryAdapter), strings.TrimSuffix(f.fault, " in a transaction")})
	})
}

func (f faultySharing) Changes(ctx context.Context, since usher.Revision) ([]usher.Event, usher.Revision, error) {
	events, now, err := f.MemoryAdapter.Changes(ctx, since)
	if f.fault == "logs one subject of a write" && len(events) > 1 {
		events = events[:1]
	}
	return events, now, err
}

func TestSuiteFindsFaultsInGroupsAndSharing(t *testing.T) {
	with := func(fault string) func(*usher.MemoryAdapter) usher.Adapter {
		return func(m *usher.MemoryAdapter) usher.Adapter { return faultySharing{m, fault} }
	}
	failed, skipped := outcome(t, with("none"))
	assert.Empty(t, failed)
	assert.Empty(t, skipped)

	long := []string{"LongListOfMembersMayBeLeftOrWrittenTo", "LongListOfAssignmentsMayBeLeftOrWrittenTo"}
	order := []string{"GroupsAndMembersMatchAndSortByteForByte", "AssignmentsSortByteForByteAndResumeAnywhere"}
	clearing := []string{"DeletingAGroupClearsJustItsMembers", "RemovalsClearJustTheirSubjects"}
	purge := []string{"PurgeEndedRemovesUpToTheNanosecondAndKeepsTheSubjects"}
	for fault, names := range map[string][]string{
		"stores the group":                {"MembershipIsAWriteOfTheMember"},
		"folds case":                      order[:1],
		"hides a missed removal":          {"RefusedGroupWritesChangeNothing"},
		"merges groups":                   {"SaveSubjectReplacesGroupsAndOtherWritesKeepThem"},
		"deletes only stored groups":      {"DeleteSubjectRemovesMembershipsBothWays"},
		"keeps a deleted group's members": {"DeleteSubjectRemovesMembershipsBothWays"},
		"lists by a collation":            order,
		"lists one page":                  long,
		"lists by offset":                 long,
		"lists past a break":              long,
		"lists without its errors":        {"RefusedGroupWritesChangeNothing", "AssignmentCallsFailOnceTheContextEnds"},
		"ignores after":                   order,
		"ignores the role":                order[1:],
		"takes % for a wildcard":          {"ScopeRangesMatchByteForByte"},
		"takes a scope for a prefix":      {"RevokeScopesRemovesJustTheRangesAndKeepsTheSubjects"},
		"deletes emptied subjects":        {"RevokeScopesRemovesJustTheRangesAndKeepsTheSubjects"},
		"spares what ends now":            purge,
		"purges by whole seconds":         purge,
		"returns nothing":                 purge,
		"tells of nobody":                 clearing,
		"never tells":                     clearing,
		"tells of a bystander":            clearing,
		"never tells in a transaction":    clearing,
		"never rolls back":                {"GroupWritesAreHiddenUntilTheCommitAndRollBack", "RemovalsAreHiddenUntilTheCommitAndRollBack"},
		"has a plain transaction":         {"MembershipIsAWriteOfTheMemberInATransaction", "ScopeRangesMatchByteForByteInATransaction"},
		"logs one subject of a write":     {"EachChangedMemberIsTold", "EachSubjectThatLostAnAssignmentIsTold"},
	} {
		failed, _ := outcome(t, with(fault), names...)
		assert.Equal(t, names, failed, "an adapter that %s", fault)
	}
}
