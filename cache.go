package usher

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/usher-authz/usher/internal/cache"
	"github.com/usher-authz/usher/internal/coherence"
	"github.com/usher-authz/usher/internal/decide"
	"github.com/usher-authz/usher/internal/eval"
)

// caches is the four caches. They hold what checks are decided on, never decisions.
//
// A hit reads them here, without a lock. All that changes them goes through the keeper, which makes sure that they
// hold what the store held at one moment, and that no load brings back what a write has cleared. Package coherence
// opens with the argument.
type caches struct {
	policies *cache.Cache[*policySet]     // one entry: every policy, compiled
	roles    *cache.Cache[*roleSet]       // one entry: every role, compiled
	rbac     *cache.Cache[*decide.RBAC]   // one entry: the roles as a policy, compiled with them and kept in them too
	subjects *cache.Cache[decide.Subject] // an entry for each subject, and for each group

	onDemand *rolesOnDemand // nil without that option; with it, this takes the place of roles and rbac

	// rules is the first three behind one pointer, or nil unless they are all cached.
	rules atomic.Pointer[ruleSet]

	keeper       *coherence.Keeper
	policyTable  *coherence.Table[*policySet]
	roleTable    *coherence.Table[*roleSet]
	subjectTable *coherence.Table[decide.Subject]
	groupTable   *coherence.Table[decide.Subject] // on the same cache

	ttl        time.Duration
	refreshAge time.Duration // from which an entry is loaded again ahead of time; the TTL if none is
	adapter    Adapter
	separator  string
	timesWaits bool // a hook wants to know

	hits    *cache.Counter // that took no lock
	reaches sync.Pool
}

// The kinds of value that are read from the store.
const (
	policyKind coherence.Kind = iota
	roleKind
	subjectKind
	groupKind // cached like a subject, but a check may read many
)

// onlyID is the key in the caches that hold one entry.
const onlyID = "all"

func newCaches(adapter Adapter, o options) *caches {
	c := &caches{
		policies: cache.New[*policySet](1, o.ttl),
		roles:    cache.New[*roleSet](1, o.ttl),
		rbac:     cache.New[*decide.RBAC](1, o.ttl),
		subjects: cache.New[decide.Subject](o.maxSubjects, o.ttl),

		ttl: o.ttl, refreshAge: o.refreshAge(), hits: cache.NewCounter(),
		adapter: adapter, separator: o.separator, timesWaits: o.hooks.onWait != nil,
	}
	c.reaches.New = func() any { return &reach{pool: &c.reaches, hits: c.hits.Stripe()} }
	c.keeper = coherence.New(coherence.Config{
		Clears: c.clears, Log: c.logOf(adapter), Follow: o.follows(), LoadTimeout: o.loadTimeout, RefreshAge: c.refreshAge,
		OnLoad: o.hooks.loadHook(), Logger: o.hooks.logger, ErrClosed: errClosed,
	})
	// Single says that a check reads one value of the kind, Large that its loads must not pile up, and Instant that
	// reading it never waits.
	c.policyTable = coherence.AddTable(c.keeper, coherence.Source[*policySet]{
		Kind: policyKind, Cache: c.policies, Read: c.readPolicies, Single: true, Large: true, Stored: c.publishRules, Dropped: c.withdrawRules,
		Name: "policies", Describe: func(string) string { return "the policies" },
	})
	_, inMemory := adapter.(*MemoryAdapter)
	if o.rolesOnDemand {
		c.onDemand = newRolesOnDemand(c, o.maxRoles, inMemory)
	} else {
		c.roleTable = coherence.AddTable(c.keeper, coherence.Source[*roleSet]{
			Kind: roleKind, Cache: c.roles, Read: c.readRoles, Single: true, Large: true, Stored: c.publishRules, Dropped: c.withdrawRules,
			Name: "roles", Describe: func(string) string { return "the roles" },
		})
	}
	subjects := coherence.Source[decide.Subject]{
		Kind: subjectKind, Cache: c.subjects, Read: c.readSubject, Single: true, Instant: inMemory,
		Name: "subjects", Describe: func(id string) string { return fmt.Sprintf("subject %q", id) },
	}
	groups := subjects
	groups.Kind, groups.Single = groupKind, false
	c.subjectTable, c.groupTable = coherence.AddTable(c.keeper, subjects), coherence.AddTable(c.keeper, groups)
	return c
}

// hit fills in all that a request is decided on, if its subject and the rules, which the caller has just read, are cached
// and fresh. It is the short way: the request has no groups or resource scopes, and the subject's roles are listed ready.
func (c *caches) hit(rules *ruleSet, request *Request, in *eval.Input) bool {
	if rules == nil || c.onDemand != nil || !request.plain() {
		return false
	}
	entry := c.subjects.Get(request.Subject)
	// Since the rules were read, a deny may have been saved, a role granted and the subject loaded again. Reading
	// them once more shows that the two were in the caches together.
	if entry == nil || c.rules.Load() != rules || !entry.Value.ResolvedWith(rules.Roles) || !entry.Value.Ready() {
		return false
	}
	clock, now := c.clocks(rules.usesNow || entry.Value.Timed())
	if age := clock - min(rules.began, entry.Began); age >= c.ttl {
		return false
	} else if age >= c.refreshAge {
		c.refresh(clock, rules, nil, entry)
	}
	c.hits.Inc(plainHits)
	request.fill(in, now)
	entry.Value.Fill(in, rules.Roles)
	return true
}

// clocks reads the clock by which entries are dated and, only if it is needed, the wall clock in Unix nanoseconds.
func (c *caches) clocks(needsNow bool) (clock time.Duration, now int64) {
	if !needsNow {
		return c.keeper.Now(), 0 // half the cost
	}
	t := time.Now()
	return c.keeper.At(t), t.UnixNano()
}

// reach is the rules, a subject and the groups that it reaches: all that one request is decided on, beside the request
// itself. It comes from a pool, so release it when the input that it has filled is no longer used.
type reach struct {
	decide.Reach
	rules   *ruleSet
	entries []*subjectEntry // the subject's, unless it was brought, and then those of its groups
	brought decide.Subject  // the subject, if the caller has brought it in Request.As

	// With roles on demand:
	roles []*roleEntry
	own   ruleSet
	few   decide.Few

	pool *sync.Pool
	hits *cache.Stripe
}

type subjectEntry = cache.Entry[decide.Subject]

// subjectRef names the subject of a request.
type subjectRef struct {
	id      string
	brought bool     // so it is not to be read
	groups  []string // further ones, from the request
	where   decide.Where
}

// purpose tells how much of the roles on demand a call needs.
type purpose uint8

const (
	toDecide purpose = iota
	toExplain
	toFilterAcrossScopes
)

func refOf(request *Request, why purpose) subjectRef {
	where := decide.Where{Scope: request.Scope, Scopes: request.Resource.Scopes, AnyScope: why == toFilterAcrossScopes}
	return subjectRef{request.Subject, request.As != nil, request.Groups, where}
}

// gather fills the input for any valid request: without a lock if all is cached, and else by a miss.
func (c *caches) gather(ctx context.Context, request *Request, in *eval.Input, why purpose, w *wait) (*reach, error) {
	r, who := c.reaches.Get().(*reach), refOf(request, why)
	if who.brought {
		r.brought = request.As.compile()
	}
	now, hit := c.hitReach(r, &who)
	for !hit {
		if err := c.miss(ctx, r, &who, w); err != nil {
			r.recycle()
			return nil, err
		}
		if r.rules.usesNow || r.Timed() || r.RolesUseNow() {
			now = time.Now().UnixNano()
		}
		hit = !r.RolesEnded(now)
	}
	request.fill(in, now)
	c.fill(r, in, &who, why)
	return r, nil
}

// miss gives r the rules, the subject and its groups, loading what is not cached.
func (c *caches) miss(ctx context.Context, r *reach, who *subjectRef, w *wait) error {
	var began time.Duration
	waited, err := c.keeper.Read(ctx, func(reader *coherence.Reader) error { // it runs again if a write gets in between
		r.reset()
		var subject coherence.Ticket[decide.Subject]
		var roles coherence.Ticket[*roleSet]
		policies := c.policyTable.Ask(reader, onlyID)
		if began = reader.Began(); c.onDemand == nil {
			roles = c.roleTable.Ask(reader, onlyID)
			c.rbac.Lookup(onlyID, began) // for Stats; the check uses the copy in its roles, which is sure to match them
		}
		if !who.brought {
			subject = c.tableOf(who.id).Ask(reader, who.id)
		}
		if err := reader.Wait(); err != nil {
			return err
		}
		r.rules = c.rulesOf(policies.Entry(), c.onDemand.standIn(roles.Entry()))
		err := r.followGroups(who, subject.Entry(), func(groupIDs []decide.GroupID) error { return c.readGroups(reader, r, groupIDs, who, subject) })
		if err != nil {
			return err
		}
		r.replaceEntries(func(entry *subjectEntry) *subjectEntry { return c.resolvedWith(r.rules.Roles, entry) })
		return c.onDemand.miss(reader, r, who)
	})
	if waited && c.timesWaits {
		w.add(c.keeper.Now() - began)
	}
	if err != nil {
		return err
	}
	if c.refreshAge < c.ttl {
		c.refresh(began, r.rules, r.roles, r.entries...)
	}
	return nil
}

func (c *caches) tableOf(subjectID string) *coherence.Table[decide.Subject] {
	if isGroup(subjectID) {
		return c.groupTable
	}
	return c.subjectTable
}

// currentRules is a hit, or else a miss, without a subject.
func (c *caches) currentRules(ctx context.Context, w *wait) (*ruleSet, error) {
	r, nobody := c.reaches.Get().(*reach), &subjectRef{brought: true}
	defer r.recycle()
	if _, hit := c.hitReach(r, nobody); hit {
		return r.rules, nil
	}
	err := c.miss(ctx, r, nobody, w)
	return r.rules, err
}

// resolvedWith works out a subject's roles again in memory, if the roles have expired and been loaded since it was.
func (c *caches) resolvedWith(roles *decide.Roles, old *subjectEntry) *subjectEntry {
	if old.Value.ResolvedWith(roles) {
		return old
	}
	entry := &subjectEntry{Began: old.Began, Value: old.Value.Clone()}
	entry.Value.Resolve(roles)
	c.keeper.Locked(func() { c.subjects.Replace(old, entry) })
	return entry
}

// refresh starts a load for each of the entries that is due.
func (c *caches) refresh(clock time.Duration, rules *ruleSet, roles []*roleEntry, subjects ...*subjectEntry) {
	c.policyTable.Refresh(rules.policyEntry, clock)
	if c.onDemand == nil {
		c.roleTable.Refresh(rules.roleEntry, clock)
	}
	for _, role := range roles {
		c.onDemand.table.Refresh(role, clock)
	}
	for _, subject := range subjects {
		c.tableOf(subject.Key()).Refresh(subject, clock)
	}
}

func (c *caches) readPolicies(ctx context.Context, _ string) (*policySet, error) {
	policies, err := c.adapter.ListPolicies(ctx)
	if err := cmp.Or(err, ctx.Err()); err != nil {
		return nil, err
	}
	return compilePolicies(policies)
}

func (c *caches) readRoles(ctx context.Context, _ string) (*roleSet, error) {
	roles, err := c.adapter.ListRoles(ctx)
	if err := cmp.Or(err, ctx.Err()); err != nil { // compiling takes as long again
		return nil, err
	}
	return compileRoles(roles, c.separator)
}

func (c *caches) readSubject(ctx context.Context, id string) (decide.Subject, error) {
	stored, err := c.adapter.GetSubject(ctx, id)
	if err != nil {
		return decide.Subject{}, err
	}
	subject, err := compileStored(id, stored)
	if rules := c.rules.Load(); err == nil && rules != nil {
		subject.Resolve(rules.Roles) // most likely the roles that the checks will use
	}
	return subject, err
}

// rulesOf pairs policies with roles.
func (c *caches) rulesOf(policyEntry *cache.Entry[*policySet], roleEntry *cache.Entry[*roleSet]) *ruleSet {
	if rules := c.rules.Load(); rules != nil && rules.policyEntry == policyEntry && rules.roleEntry == roleEntry {
		return rules
	}
	policies, roles := policyEntry.Value, roleEntry.Value
	return &ruleSet{
		Rules: decide.Rules{Policies: policies.Policies, Roles: roles.Roles, RBAC: roles.RBAC},
		began: min(policyEntry.Began, roleEntry.Began), usesNow: policies.UsesNow || roles.RBAC.UsesNow,
		byRule: policies.decisions, byRole: roles.decisions, policyEntry: policyEntry, roleEntry: roleEntry,
	}
}

// publishRules follows a load of the policies or the roles. It refills the RBAC policy cache, and lets hits see them.
func (c *caches) publishRules() {
	policies, roles := c.policies.Peek(onlyID), c.onDemand.standIn(c.roles.Peek(onlyID))
	if roles == nil {
		return
	}
	if rbac := c.rbac.Peek(onlyID); c.onDemand == nil && (rbac == nil || rbac.Value != roles.Value.RBAC) {
		// It is dated like the roles. Dated now, it would outlive them by up to a TTL.
		c.rbac.Put(onlyID, &cache.Entry[*decide.RBAC]{Began: roles.Began, Value: roles.Value.RBAC})
		c.rbac.Counts.Loads++
	}
	if policies != nil {
		c.rules.Store(c.rulesOf(policies, roles))
	}
}

// withdrawRules goes with each clearing of the policies or the roles.
func (c *caches) withdrawRules() {
	c.rules.Store(nil)
	c.rbac.Clear()
}

func (c *caches) closed() bool { return c.keeper.Closed() }
