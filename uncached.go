package usher

import (
	"context"
	"time"

	"github.com/usher-authz/usher/internal/decide"
	"github.com/usher-authz/usher/internal/errs"
	"github.com/usher-authz/usher/internal/eval"
)

// uncachedReach decides for one subject after another, past the caches. It reads each group and role on demand once.
type uncachedReach struct {
	reach
	caches *caches
	groups map[string]*subjectEntry
	roles  map[string]*decide.Role
}

func (u *uncachedReach) decide(ctx context.Context, rules *ruleSet, subject decide.Subject, request *Request) (allowed bool, err error) {
	u.reset()
	u.rules, u.brought = rules, subject
	who, now := refOf(request, toDecide), time.Now().UnixNano()
	err = u.followGroups(&who, nil, func(ids []decide.GroupID) error { return u.readGroups(ctx, ids) })
	if err == nil && u.caches.onDemand != nil {
		err = u.FollowRoles(rules.Roles, &who.where, now, func(ids []string) error { return u.readRoles(ctx, ids) })
	}
	if err != nil {
		return false, err
	}
	var in eval.Input
	request.fill(&in, now)
	u.caches.fill(&u.reach, &in, &who, toDecide)
	return u.rules.readyDecision(u.rules.Decide(&in)).Allowed, nil
}

func (u *uncachedReach) readGroups(ctx context.Context, ids []decide.GroupID) error {
	for _, groupID := range ids {
		id := groupID.String()
		if u.groups[id] == nil {
			group, err := u.caches.readSubject(ctx, id)
			if err != nil {
				return errs.Wrap(err, "reading subject %q", id)
			}
			if !group.ResolvedWith(u.rules.Roles) {
				group.Resolve(u.rules.Roles)
			}
			u.groups[id] = &subjectEntry{Value: group}
		}
		u.add(u.groups[id])
	}
	return nil
}

func (u *uncachedReach) readRoles(ctx context.Context, ids []string) error {
	if unread := without(ids, func(id string) bool { return u.roles[id] != nil }); len(unread) > 0 {
		roles, failures := u.caches.onDemand.read(ctx, unread)
		for i, id := range unread {
			if failures[i] != nil {
				return errs.Wrap(failures[i], "reading role %q", id)
			}
			u.roles[id] = &roles[i]
		}
	}
	for _, id := range ids {
		u.AddRole(u.roles[id])
	}
	return nil
}
