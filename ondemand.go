package usher

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/usher-authz/usher/internal/cache"
	"github.com/usher-authz/usher/internal/coherence"
	"github.com/usher-authz/usher/internal/decide"
	"github.com/usher-authz/usher/internal/eval"
)

// rolesOnDemand is the role cache and the RBAC policy cache under [WithRolesOnDemand]. An entry is one role with its
// part of that policy, or the fact that there is no such role. A check follows roles as it does groups, so nothing is
// cached about which roles a subject reaches.
type rolesOnDemand struct {
	cache     *cache.Cache[decide.Role]
	table     *coherence.Table[decide.Role]
	store     RoleGetter
	separator string
	all       *cache.Entry[*roleSet] // stands for the set of all roles in each ruleSet; it is empty and never expires
}

type roleEntry = cache.Entry[decide.Role]

func newRolesOnDemand(c *caches, maxRoles int, instant bool) *rolesOnDemand {
	d := &rolesOnDemand{
		cache: cache.New[decide.Role](maxRoles, c.ttl), store: c.adapter.(RoleGetter), separator: c.separator,
		all: &cache.Entry[*roleSet]{Began: math.MaxInt64, Value: &roleSet{Roles: decide.RolesOnDemand(c.separator)}},
	}
	d.cache.IndexBy((*decide.Role).Parents)
	c.subjects.IndexBy((*decide.Subject).Roles)
	d.table = coherence.AddTable(c.keeper, coherence.Source[decide.Role]{
		Kind: roleKind, Cache: d.cache, ReadMany: d.read, Instant: instant,
		Read: func(ctx context.Context, id string) (decide.Role, error) {
			roles, failures := d.read(ctx, []string{id})
			return roles[0], failures[0]
		},
		Name: "roles", Describe: func(id string) string { return fmt.Sprintf("role %q", id) },
	})
	return d
}

// standIn returns the entry for all roles: the given one, unless they are loaded on demand.
func (d *rolesOnDemand) standIn(loaded *cache.Entry[*roleSet]) *cache.Entry[*roleSet] {
	if d == nil {
		return loaded
	}
	return d.all
}

// decideOnDemand is hit and the decision after it, for roles on demand. It leaves to hitReach a subject with groups or
// many roles, an entry that is due, and the rare check during which an entry is removed.
func (c *caches) decideOnDemand(rules *ruleSet, request *Request, in *eval.Input, decision *Decision) bool {
	return c.onDemand != nil && rules != nil && request.plain() && c.decideFew(rules, c.marks(), request, in, decision)
}

// marks differs from what it was if a subject or a role has left its cache since.
func (c *caches) marks() [2]cache.Mark {
	return [2]cache.Mark{c.subjects.Mark(), c.onDemand.cache.Mark()}
}

func (c *caches) decideFew(rules *ruleSet, marks [2]cache.Mark, request *Request, in *eval.Input, decision *Decision) bool {
	d, entry := c.onDemand, c.subjects.Get(request.Subject)
	if entry == nil {
		return false
	}
	clock, now := c.clocks(rules.usesNow || entry.Value.Timed())
	request.fill(in, now)
	r, oldest, reached := c.reaches.Get().(*reach), min(rules.began, entry.Began), 0
	ok, usesNow := r.few.Fill(in, &entry.Value, c.separator, func(id string) *decide.Role {
		role := d.cache.Get(id)
		if role == nil {
			return nil
		}
		oldest, reached = min(oldest, role.Began), reached+1
		return &role.Value
	})
	if ok = ok && clock-oldest < c.refreshAge && c.rules.Load() == rules && c.marks() == marks; ok {
		if usesNow && now == 0 {
			in.Now = time.Now().UnixNano()
		}
		r.hits.Add(plainHits, 1)
		r.hits.Add(roleHits, reached)
		if verdict := r.few.Decide(rules.Policies, in); verdict.Role == decide.None {
			*decision = rules.decision(verdict, in)
		} else {
			*decision = allowedByRole(in.Roles.IDs[verdict.Role])
		}
	} else {
		*in = eval.Input{}
	}
	c.reaches.Put(r)
	return ok
}

// hit gives r its roles if they were all cached together. It reads the time if they need it, and notes their age.
func (d *rolesOnDemand) hit(r *reach, who *subjectRef, now *int64, oldest *time.Duration) bool {
	mark := d.cache.Mark()
	err := r.FollowRoles(r.rules.Roles, &who.where, *now, func(ids []string) error {
		for _, id := range ids {
			role := d.cache.Get(id)
			if role == nil {
				return errNotCached
			}
			*oldest = min(*oldest, role.Began)
			r.addRole(role)
		}
		return nil
	})
	if *now == 0 && r.RolesUseNow() {
		*now = time.Now().UnixNano()
	}
	return err == nil && d.cache.Keeps(mark, r.roles)
}

// maxRoleLoads bounds the roles that one check reads at once.
const maxRoleLoads = 500

// miss gives r its roles, loading each level of those that are not cached with one read.
func (d *rolesOnDemand) miss(reader *coherence.Reader, r *reach, who *subjectRef) error {
	if d == nil {
		return nil
	}
	return r.FollowRoles(r.rules.Roles, &who.where, time.Now().UnixNano(), func(ids []string) error {
		for some := range slices.Chunk(ids, maxRoleLoads) {
			asked := make([]coherence.Ticket[decide.Role], len(some))
			for i, id := range some {
				asked[i] = d.table.Ask(reader, id)
			}
			if err := reader.Wait(); err != nil {
				return err
			}
			for _, ticket := range asked {
				r.addRole(ticket.Entry())
			}
		}
		return nil
	})
}

func (r *reach) addRole(role *roleEntry) {
	r.roles = append(r.roles, role)
	r.AddRole(&role.Value)
}

// read returns a role or an error for each ID. A role that is invalid fails no other, since another check may be waiting
// for just that one.
func (d *rolesOnDemand) read(ctx context.Context, ids []string) ([]decide.Role, []error) {
	stored, err := getRoles(ctx, d.store, ids)
	if half := len(ids) / 2; errors.Is(err, ErrInvalid) && half > 0 {
		roles, failures := d.read(ctx, ids[:half])
		moreRoles, moreFailures := d.read(ctx, ids[half:])
		return append(roles, moreRoles...), append(failures, moreFailures...)
	}
	roles, failures := make([]decide.Role, len(ids)), slices.Repeat([]error{err}, len(ids))
	for i, id := range ids {
		if role := stored[id]; role != nil {
			roles[i], failures[i] = compileRole(role, d.separator)
		}
	}
	return roles, failures
}

// getRoles returns those of the roles that exist, by ID.
func getRoles(ctx context.Context, store RoleGetter, ids []string) (map[string]*Role, error) {
	listed, err := store.GetRoles(ctx, slices.Clone(ids))
	if err != nil {
		return nil, err
	}
	asked, roles := setOf(ids), make(map[string]*Role, len(listed))
	for i, role := range listed {
		if !asked.has(role.ID) || roles[role.ID] != nil {
			return nil, invalid("stored data", "GetRoles returned role %q twice, or unasked: IDs must match byte for byte", role.ID)
		}
		roles[role.ID] = &listed[i]
	}
	return roles, nil
}

func compileRole(role *Role, separator string) (compiled decide.Role, err error) {
	c := newStoreChecker()
	if c.role(role, false); c.err() != nil {
		return compiled, c.err()
	}
	compiled.Define(role.ID, role.Scope, role.Inherits, separator)
	for _, p := range role.Permissions {
		compiled.Grant(p.Action, p.Resource, p.Scope, c.compiled[p.Conditions])
	}
	compiled.Finish()
	return compiled, nil
}
