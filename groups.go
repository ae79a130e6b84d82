package usher

import (
	"context"
	"iter"
	"strings"

	"github.com/usher-authz/usher/internal/errs"
)

// groupPrefix begins the ID of each group, and of nothing else.
const groupPrefix = "group:"

func isGroup(subjectID string) bool { return strings.HasPrefix(subjectID, groupPrefix) }

// AddMember puts a subject, which may be another group, in a group. The member then holds the group's assignments. A
// group's ID begins with "group:", and it need not be stored. Adding twice is no error. It needs a [GroupStore].
func (a *Admin) AddMember(ctx context.Context, groupID, memberID string) error {
	return a.writeMember(ctx, Change{Kind: MemberAdded, Subject: memberID, Group: groupID}, "AddMember", GroupStore.AddMember)
}

// RemoveMember takes a subject out of a group, or returns [ErrNotFound] if it is not a direct member. It needs a
// [GroupStore].
func (a *Admin) RemoveMember(ctx context.Context, groupID, memberID string) error {
	return a.writeMember(ctx, Change{Kind: MemberRemoved, Subject: memberID, Group: groupID}, "RemoveMember", GroupStore.RemoveMember)
}

func (a *Admin) writeMember(ctx context.Context, change Change, call string, store func(GroupStore, context.Context, string, string) error) error {
	groups, ok := a.store.(GroupStore)
	return a.do(ctx, write{
		change: change,
		validate: func() error {
			if !ok {
				return unsupported(call, "GroupStore", a.store)
			}
			return validate(func(c *checker) {
				if c.identify("subject", change.Subject, false); isGroup(change.Subject) && !isGroup(change.Group) {
					c.Fail("", "%s takes the group first, and then the member", call)
				}
				if c.group("group", noIndex, change.Group); change.Kind == MemberAdded && change.Group == change.Subject {
					c.Fail("group", "a group cannot be in itself")
				}
			})
		},
		store: func() error { return store(groups, ctx, change.Group, change.Subject) },
	})
}

// Members yields the IDs of a group's direct members in byte order, and stops after an error. It begins after the given
// ID, or at the first if that is empty. It needs a [GroupStore].
func (a *Admin) Members(ctx context.Context, groupID, after string) iter.Seq2[string, error] {
	return readEach(a, func() (iter.Seq2[string, error], error) {
		groups, ok := a.store.(GroupStore)
		if !ok {
			return nil, unsupported("Members", "GroupStore", a.store)
		}
		if err := validate(func(c *checker) { c.group("group", noIndex, groupID); c.cursor(after) }); err != nil {
			return nil, err
		}
		return groups.Members(ctx, groupID, after), nil
	}, func(err error) error { return errs.Wrap(err, "reading the members of %q", groupID) })
}

// keepsGroups refuses to hand groups to an adapter that would drop them.
func (a *Admin) keepsGroups(subjects ...Subject) error {
	if _, ok := a.store.(GroupStore); ok {
		return nil
	}
	for _, subject := range subjects {
		if len(subject.Groups) > 0 {
			return errs.Wrap(unsupported("saving its groups", "GroupStore", a.store), "subject %q", subject.ID)
		}
	}
	return nil
}
