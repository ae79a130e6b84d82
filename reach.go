package usher

import (
	"errors"
	"slices"

	"github.com/usher-authz/usher/internal/coherence"
	"github.com/usher-authz/usher/internal/decide"
	"github.com/usher-authz/usher/internal/eval"
)

// This file follows a subject's groups. Each group is an entry of its own, which all its members
// share, so nothing is cached about which groups a subject reaches: each check follows them anew.

func (r *reach) reset() {
	clear(r.entries)
	r.rules, r.entries = nil, r.entries[:0]
	if r.own.Policies != nil || len(r.roles) > 0 {
		clear(r.roles)
		r.roles, r.own = r.roles[:0], ruleSet{}
	}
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
	r.pool.Put(r)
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
func (r *reach) followGroups(who *subjectRef, entry *subjectEntry, fetch func(groupIDs []decide.GroupID) error) error {
	subject := &r.brought
	if entry != nil {
		subject, r.entries = &entry.Value, append(r.entries, entry)
	} else if !subject.ResolvedWith(r.rules.Roles) {
		subject.Resolve(r.rules.Roles)
	}
	err := r.Follow(subject, who.groups, fetch)
	if err != nil && (errors.Is(err, decide.ErrTooManyGroups) || errors.Is(err, decide.ErrTooDeep)) {
		return invalid("subject", "%q: %v, and one that was left out could carry a deny", who.id, err)
	}
	return err
}

var errNotCached = errors.New("not cached")

// hitReach is hit for a subject with its groups.
func (c *caches) hitReach(r *reach, who *subjectRef) (now int64, ok bool) {
	rules := c.rules.Load()
	if rules == nil {
		return 0, false
	}
	r.rules = rules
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
	if err != nil {
		return 0, false
	}
	clock, now := c.clocks(rules.usesNow || r.Timed())
	if c.onDemand != nil && !c.onDemand.hit(r, who, &now, &oldest) {
		return 0, false
	}
	// Since the subject was read, it may have left a group, and the group have gained a role and been loaded again.
	if c.rules.Load() != rules || !c.subjects.Keeps(mark, r.entries) {
		return 0, false
	}
	if age := clock - oldest; age >= c.ttl {
		return 0, false
	} else if age >= c.refreshAge {
		c.refresh(clock, rules, r.roles, r.entries...)
	}
	r.hits.Add(ruleHits, 1)
	r.hits.Add(subjectHits, len(r.entries))
	r.hits.Add(roleHits, len(r.roles))
	return now, true
}

// fill gives the input what r has found out about the subject.
func (c *caches) fill(r *reach, in *eval.Input, who *subjectRef, why purpose) {
	if c.onDemand == nil {
		r.Fill(in, r.rules.Roles, who.where.Scopes)
		return
	}
	r.own.Policies, r.own.byRule = r.rules.Policies, r.rules.byRule
	if why == toDecide {
		r.own.Roles = r.FillFound(in, r.rules.Roles, who.where.Scopes)
	} else {
		r.own.Roles = r.FillLinked(in, r.rules.Roles, who.where.Scopes)
	}
	r.own.RBAC, r.rules = r.own.Roles.RBAC, &r.own
}

// maxGroupLoads bounds the groups that one check loads at once.
const maxGroupLoads = 32

// readGroups brings in one level of groups.
func (c *caches) readGroups(reader *coherence.Reader, r *reach, ids []decide.GroupID, who *subjectRef, subject coherence.Ticket[decide.Subject]) error {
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
