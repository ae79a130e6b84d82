package adaptertest

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/usher-authz/usher"
)

// unaware knows nothing of groups: it drops them from what it reads, and hides them in its transactions.
type unaware struct{ *usher.MemoryAdapter }

func (u unaware) GetSubject(ctx context.Context, id string) (usher.Subject, error) {
	s, err := u.MemoryAdapter.GetSubject(ctx, id)
	return usher.Subject{ID: s.ID, Assignments: s.Assignments, Attributes: s.Attributes}, err
}

func (u unaware) Transact(ctx context.Context, fn func(usher.Adapter) error) error {
	return u.MemoryAdapter.Transact(ctx, func(tx usher.Adapter) error { return fn(struct{ usher.Adapter }{tx}) })
}

type aware struct{ unaware }

func (a *aware) AddMember(ctx context.Context, groupID, memberID string) error {
	return a.MemoryAdapter.AddMember(ctx, groupID, memberID)
}

const ofGroups, ofAssignments = "MembershipIsAWriteOfTheMember", "AssignmentsFollowEveryWriteInATransaction"

func TestInterfaceThatIsOnlyEmbeddedSkipsWhereItWouldFail(t *testing.T) {
	for _, wrap := range []func(*usher.MemoryAdapter) usher.Adapter{
		func(m *usher.MemoryAdapter) usher.Adapter { return unaware{m} },
		func(m *usher.MemoryAdapter) usher.Adapter { return &struct{ unaware }{unaware{m}} },
	} {
		failed, skipped := outcome(t, wrap)
		assert.Empty(t, failed)
		assert.Subset(t, skipped, []string{ofGroups, ofAssignments})
		assert.NotContains(t, skipped, "AssignmentsFollowEveryWrite")
	}
}

func TestInterfaceWithADeclaredMethodMustPass(t *testing.T) {
	for _, wrap := range []func(*usher.MemoryAdapter) usher.Adapter{
		func(m *usher.MemoryAdapter) usher.Adapter { return &aware{unaware{m}} },
		func(m *usher.MemoryAdapter) usher.Adapter { return struct{ *aware }{&aware{unaware{m}}} },
	} {
		failed, skipped := outcome(t, wrap, ofGroups, ofAssignments)
		assert.Equal(t, []string{ofGroups}, failed)
		assert.Equal(t, []string{ofAssignments}, skipped)
	}
}
