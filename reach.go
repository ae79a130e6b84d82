package usher

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/usher-authz/usher/internal/coherence"
	"github.com/usher-authz/usher/internal/decide"
	"github.com/usher-authz/usher/internal/errs"
	"github.com/usher-authz/usher/internal/eval"
)

// This file follows a subject's groups. Each group is an entry of its own, which all its members
// share, so nothing is cached about which groups a subject reaches: each check follows them anew.

var reaches = sync.Pool{New: func() any { return new(reach) }}

func (r *reach) reset() {
	clear(r.entries)
	r.rules, r.entries = nil, r.entries[:0]
	r.Reset()
}

func (r *reach) release() {
	if r != nil {
		r.recycle()
	}
}

func (r *reach) recycle() {
	r.reset()
	r.brought = decide.Subject{}
	reaches.Put(r)
}

func (r *reach) add(group *subjectEntry) {
	r.entries, r.Members = append(r.entries, group), append(r.Members, &group.Value)
}

func (r *reach) replaceEntries(replace func(*subjectEntry) *subjectEntry) {
	members := r.Members[len(r.Members)-len(r.entries):] // but for one that was brought
	for i, entry := range r.entries {
		r.entries[i] = replace(entry)
		members[i] = &r.entries[i].Value
	}
}

// followGroups is [decide.Reach.Follow] from the subject's entry, or from the one that was brought if that is nil.
func (r *reach) followGroups(who subjectRef, entry *subjectEntry, fetch func(groupIDs []decide.GroupID) error) error {
	subject := &r.brought
	if entry != nil {
		subject, r.entries = &entry.Value, append(r.entries, entry)
	}
	err := r.Follow(subject, who.groups, fetch)
	if err != nil && (errors.Is(err, decide.ErrTooManyGroups) || errors.Is(err, decide.ErrTooDeep)) {
		return invalid("subject", "%q: %v, and one that was left out could carry a deny", who.id, err)
	}
	return err
}

var errNotCached = errors.New("not cached")

// hitReach is hit for a subject with its groups.
func (c *caches) hitReach(r *reach, who subjectRef) (now int64, ok bool) {
	rules := c.rules.Load()
	if rules == nil {
		return 0, false
	}
	mark, oldest := c.subjects.Mark(), rules.began
	usable := func(entry *subjectEntry) bool {
		if entry == nil || !entry.Value.ResolvedWith(rules.Roles) {
			return false
		}
		oldest = min(oldest, entry.Began)
		return true
	}
	var subject *subjectEntry
	if !who.brought {
		if subject = c.subjects.Get(who.id); !usable(subject) {
			return 0, false
		}
	}
	err := r.followGroups(who, subject, func(groupIDs []decide.GroupID) error {
		for i := range groupIDs {
			group := c.subjects.Find(&groupIDs[i])
			if !usable(group) {
				return errNotCached
			}
			r.add(group)
		}
		return nil
	})
	// Since the subject was read, it may have left a group, and the group have gained a role and been loaded again.
	if err != nil || c.rules.Load() != rules || !c.subjects.HeldTogether(mark, r.entries) {
		return 0, false
	}
	var clock time.Duration
	if rules.usesNow || r.Timed() {
		clock, now = c.bothClocks()
	} else {
		clock = c.keeper.Now()
	}
	if age := clock - oldest; age >= c.ttl {
		return 0, false
	} else if age >= c.refreshAge {
		c.refresh(clock, rules, r.entries...)
	}
	r.rules = rules
	c.reachHits.Weigh(len(r.entries))
	return now, true
}

// maxGroupLoads bounds the groups that one check loads at once.
const maxGroupLoads = 32

// readGroups brings in one level of groups.
func (c *caches) readGroups(reader *coherence.Reader, r *reach, ids []decide.GroupID, who subjectRef, subject coherence.Ticket[decide.Subject]) error {
	var asked [maxGroupLoads]coherence.Ticket[decide.Subject]
	for some := range slices.Chunk(ids, maxGroupLoads) {
		for i, id := range some {
			if asked[i] = subject; id.String() != who.id || who.brought { // a cycle may lead back to it
				asked[i] = c.groupTable.Ask(reader, id.String())
			}
		}
		if err := reader.Wait(); err != nil {
			return err
		}
		for i := range some {
			r.add(asked[i].Entry())
		}
	}
	return nil
}

// uncachedReach decides for one subject after another, past the caches. It reads each group once.
type uncachedReach struct {
	reach
	caches *caches
	groups map[string]*subjectEntry
}

func (u *uncachedReach) decide(ctx context.Context, rules *ruleSet, subject decide.Subject, request *Request) (allowed bool, err error) {
	u.reset()
	u.brought = subject
	u.brought.Resolve(rules.Roles)
	err = u.followGroups(subjectRef{request.Subject, true, request.Groups}, nil, func(groupIDs []decide.GroupID) error {
		for _, groupID := range groupIDs {
			id := groupID.String()
			if u.groups[id] == nil {
				group, err := u.caches.readSubject(ctx, id)
				if err != nil {
					return errs.Wrap(err, "reading subject %q", id)
				}
				if !group.ResolvedWith(rules.Roles) {
					group.Resolve(rules.Roles)
				}
				u.groups[id] = &subjectEntry{Value: group}
			}
			u.add(u.groups[id])
		}
		return nil
	})
	if err != nil {
		return false, err
	}
	var in eval.Input
	request.fill(&in, time.Now().UnixNano())
	u.Fill(&in, rules.Roles, request.Resource.Scopes)
	return rules.readyDecision(rules.Decide(&in)).Allowed, nil
}
