package usher

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/usher-authz/usher/internal/tree"
)

// memoryIndexes is the subjects of a MemoryAdapter seen from the other side. A copy is a snapshot.
type memoryIndexes struct {
	members  tree.Set[membership]
	holdings tree.Set[indexedHolding]
}

type membership struct{ group, member string }

func (m membership) Compare(other membership) int {
	return cmp.Or(strings.Compare(m.group, other.group), strings.Compare(m.member, other.member))
}

type indexedHolding struct{ *Holding }

func (h indexedHolding) Compare(other indexedHolding) int {
	return compareHoldings(*h.Holding, *other.Holding)
}

func holdingOf(subjectID string, a Assignment) indexedHolding {
	return indexedHolding{&Holding{subjectID, a.Role, a.Scope, a.Until}}
}

// join and leave keep a row's groups sorted, and the index in step.

func (m *MemoryAdapter) join(row *subjectRow, group string) {
	if i, found := slices.BinarySearch(row.groups, group); !found {
		row.groups = slices.Concat(row.groups[:i], []string{group}, row.groups[i:])
		m.indexes.members = m.indexes.members.With(membership{group, row.subjectID})
	}
}

func (m *MemoryAdapter) leave(row *subjectRow, group string) (found bool) {
	i, found := slices.BinarySearch(row.groups, group)
	if found {
		row.groups = slices.Concat(row.groups[:i], row.groups[i+1:])
		m.indexes.members, _ = m.indexes.members.Without(membership{group, row.subjectID})
	}
	return found
}

// AddMember implements [GroupStore].
func (m *MemoryAdapter) AddMember(ctx context.Context, groupID, memberID string) error {
	return m.editSubject(ctx, memberID, func(row *subjectRow) error { m.join(row, groupID); return nil })
}

// RemoveMember implements [GroupStore].
func (m *MemoryAdapter) RemoveMember(ctx context.Context, groupID, memberID string) error {
	return m.editSubject(ctx, memberID, func(row *subjectRow) error {
		if !m.leave(row, groupID) {
			return fmt.Errorf("membership %w", ErrNotFound)
		}
		return nil
	})
}

// Members implements [GroupStore]. It yields them as they were when the loop began.
func (m *MemoryAdapter) Members(ctx context.Context, groupID, after string) iter.Seq2[string, error] {
	return listed(ctx, m, func(m *MemoryAdapter) iter.Seq[string] { return m.indexes.membersOf(groupID, after) })
}

func (x memoryIndexes) membersOf(group, after string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for m := range x.members.After(membership{group, after}) {
			if m.group != group || !yield(m.member) {
				return
			}
		}
	}
}

// Assignments implements [AssignmentStore]. It yields them as they were when the loop began.
func (m *MemoryAdapter) Assignments(ctx context.Context, within ScopeRange, role string, after Holding) iter.Seq2[Holding, error] {
	return listed(ctx, m, func(m *MemoryAdapter) iter.Seq[Holding] { return m.indexes.holdingsIn(within, role, after) })
}

func (x memoryIndexes) holdingsIn(within ScopeRange, role string, after Holding) iter.Seq[Holding] {
	if after.Scope < within.Scope {
		after = Holding{Scope: within.Scope}
	}
	return func(yield func(Holding) bool) {
		for h := range x.holdings.After(indexedHolding{&after}) {
			if !within.Contains(h.Scope) || (role == "" || role == h.Role) && !yield(*h.Holding) {
				return
			}
		}
	}
}

// RevokeScopes implements [AssignmentStore].
func (m *MemoryAdapter) RevokeScopes(ctx context.Context, within []ScopeRange) ([]Holding, error) {
	return m.revokeFound(ctx, func() (found []Holding) {
		for _, scopes := range within {
			found = slices.AppendSeq(found, m.indexes.holdingsIn(scopes, "", Holding{}))
		}
		return found
	})
}

// PurgeEnded implements [AssignmentStore].
func (m *MemoryAdapter) PurgeEnded(ctx context.Context, now time.Time) ([]Holding, error) {
	return m.revokeFound(ctx, func() (found []Holding) {
		for h := range m.indexes.holdings.All {
			if !h.Until.IsZero() && !h.Until.After(now) {
				found = append(found, *h.Holding)
			}
		}
		return found
	})
}

func (m *MemoryAdapter) revokeFound(ctx context.Context, find func() []Holding) (found []Holding, err error) {
	err = m.db.Write(ctx, func() error {
		found = find()
		AboutToChange(ctx, m.revokeEach(found)...)
		return nil
	})
	return found, err
}

// revokeEach returns the subjects that had the assignments.
func (m *MemoryAdapter) revokeEach(holdings []Holding) (subjectIDs []string) {
	seen := set[string]{}
	for _, h := range holdings {
		row := m.subjectRow(h.Subject)
		m.revoke(&row, Assignment{Role: h.Role, Scope: h.Scope})
		if m.subjects.Put(h.Subject, &row); !seen.add(h.Subject) {
			m.db.Log(subjectEvent(h.Subject))
			subjectIDs = append(subjectIDs, h.Subject)
		}
	}
	return subjectIDs
}
