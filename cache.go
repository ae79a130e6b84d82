package usher

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/usher-authz/usher/internal/cache"
	"github.com/usher-authz/usher/internal/coherence"
	"github.com/usher-authz/usher/internal/decide"
)

// caches is the four caches. They hold what checks are decided on, never decisions.
//
// A hit reads them here, without a lock. All that changes them goes through the keeper, which makes sure that they
// hold what the store held at one moment, and that no load brings back what a write has cleared. Package coherence
// opens with the argument.
type caches struct {
	policies *cache.Cache[*policySet]   // one entry: every policy, compiled
	roles    *cache.Cache[*roleSet]     // one entry: every role, compiled
	rbac     *cache.Cache[*decide.RBAC] // one entry: the roles as a policy; it is filled from the roles
	subjects *cache.Cache[decide.Subject]

	// rules is the first three behind one pointer, or nil unless they are all cached.
	rules atomic.Pointer[ruleSet]

	keeper       *coherence.Keeper
	policyTable  *coherence.Table[*policySet]
	roleTable    *coherence.Table[*roleSet]
	subjectTable *coherence.Table[decide.Subject]

	ttl            time.Duration
	refreshAge     time.Duration  // from which an entry is loaded again ahead of time; the TTL if none is
	hits, ruleHits *cache.Counter // without the lock: on all four caches at once, and on all but the subjects
	adapter        Adapter
	separator      string
}

// The kinds of value that are read from the store.
const (
	policyKind coherence.Kind = iota
	roleKind
	subjectKind
)

// onlyID is the key in the caches that hold one entry.
const onlyID = "all"

func newCaches(adapter Adapter, o options) *caches {
	c := &caches{
		policies: cache.New[*policySet](1, o.ttl),
		roles:    cache.New[*roleSet](1, o.ttl),
		rbac:     cache.New[*decide.RBAC](1, o.ttl),
		subjects: cache.New[decide.Subject](o.maxSubjects, o.ttl),

		ttl: o.ttl, refreshAge: o.refreshAge(), hits: cache.NewCounter(), ruleHits: cache.NewCounter(),
		adapter: adapter, separator: o.separator,
	}
	c.keeper = coherence.New(coherence.Config{
		Clears: clears, Log: logOf(adapter), Follow: o.follows(), LoadTimeout: o.loadTimeout, RefreshAge: c.refreshAge,
		OnLoad: o.hooks.loadHook(), Logger: o.hooks.logger, ErrClosed: errClosed,
	})
	c.policyTable = coherence.AddTable(c.keeper, coherence.Source[*policySet]{
		Kind: policyKind, Cache: c.policies, Read: c.readPolicies, Single: true, Stored: c.publishRules, Dropped: c.withdrawRules,
		Name: "policies", Describe: func(string) string { return "the policies" },
	})
	c.roleTable = coherence.AddTable(c.keeper, coherence.Source[*roleSet]{
		Kind: roleKind, Cache: c.roles, Read: c.readRoles, Single: true, Stored: c.publishRules, Dropped: c.withdrawRules,
		Name: "roles", Describe: func(string) string { return "the roles" },
	})
	_, inMemory := adapter.(*MemoryAdapter)
	c.subjectTable = coherence.AddTable(c.keeper, coherence.Source[decide.Subject]{
		Kind: subjectKind, Cache: c.subjects, Read: c.readSubject, Single: true, Instant: inMemory && !o.follows(),
		Name: "subjects", Describe: func(id string) string { return fmt.Sprintf("subject %q", id) },
	})
	return c
}

// hit returns the subject if it and the rules, which the caller has just read, are cached and fresh. now is the time
// in Unix nanoseconds, or 0 if nothing depends on it.
func (c *caches) hit(rules *ruleSet, subjectID string) (subject *decide.Subject, now int64) {
	entry := c.subjects.Get(subjectID)
	// Since the rules were read, a deny may have been saved, a role granted and the subject loaded again. Reading
	// them once more shows that the two were in the caches together.
	if rules == nil || entry == nil || c.rules.Load() != rules || !entry.Value.ResolvedWith(rules.Roles) {
		return nil, 0
	}
	var clock time.Duration
	if rules.needsTime(&entry.Value) {
		t := time.Now()
		clock, now = c.keeper.At(t), t.UnixNano()
	} else {
		clock = c.keeper.Now() // half the cost: it leaves the wall clock alone
	}
	if age := clock - min(rules.began, entry.Began); age >= c.ttl {
		return nil, 0
	} else if age >= c.refreshAge {
		c.refresh(rules, entry, clock)
	}
	c.hits.Inc()
	return &entry.Value, now
}

// miss returns what a check needs, loading what is not cached. With an empty ID it leaves out the subject.
func (c *caches) miss(ctx context.Context, subjectID string) (*ruleSet, *decide.Subject, error) {
	var rules *ruleSet
	var subject *cache.Entry[decide.Subject]
	var began time.Duration
	err := c.keeper.Read(ctx, func(r *coherence.Reader) error { // it runs again if a write gets in between
		var askedSubject coherence.Ticket[decide.Subject]
		policies, roles := c.policyTable.Ask(r, onlyID), c.roleTable.Ask(r, onlyID)
		if subjectID != "" {
			askedSubject = c.subjectTable.Ask(r, subjectID)
		}
		began = r.Began()
		c.rbac.Lookup(onlyID, began) // only to count: a check takes the RBAC policy from its own roles
		if err := r.Wait(); err != nil {
			return err
		}
		rules, subject = c.rulesOf(policies.Entry(), roles.Entry()), askedSubject.Entry()
		return nil
	})
	if err != nil {
		return nil, nil, err
	}
	if subject != nil && !subject.Value.ResolvedWith(rules.Roles) {
		subject = c.resolveAgain(subject, rules.Roles)
	}
	if c.refreshAge < c.ttl {
		c.refresh(rules, subject, began)
	}
	if subject == nil {
		return rules, nil, nil
	}
	return rules, &subject.Value, nil
}

// currentRules is a hit, or else a miss, without a subject.
func (c *caches) currentRules(ctx context.Context) (*ruleSet, error) {
	if rules, clock := c.rules.Load(), c.keeper.Now(); rules != nil && clock-rules.began < c.ttl {
		c.refresh(rules, nil, clock)
		c.ruleHits.Inc()
		return rules, nil
	}
	rules, _, err := c.miss(ctx, "")
	return rules, err
}

// resolveAgain works out a subject's roles in memory, as is needed when the roles have merely expired.
func (c *caches) resolveAgain(old *cache.Entry[decide.Subject], roles *decide.Roles) *cache.Entry[decide.Subject] {
	entry := &cache.Entry[decide.Subject]{Began: old.Began, Value: old.Value.Clone()}
	entry.Value.Resolve(roles)
	c.keeper.Locked(func() { c.subjects.Replace(old, entry) })
	return entry
}

// refresh starts a load for each of the entries that is due. subject may be nil.
func (c *caches) refresh(rules *ruleSet, subject *cache.Entry[decide.Subject], clock time.Duration) {
	c.policyTable.Refresh(rules.policyEntry, clock)
	c.roleTable.Refresh(rules.roleEntry, clock)
	if subject != nil {
		c.subjectTable.Refresh(subject, clock)
	}
}

func (c *caches) readPolicies(ctx context.Context, _ string) (*policySet, error) {
	policies, err := c.adapter.ListPolicies(ctx)
	if err != nil {
		return nil, err
	}
	return compilePolicies(policies)
}

func (c *caches) readRoles(ctx context.Context, _ string) (*roleSet, error) {
	roles, err := c.adapter.ListRoles(ctx)
	if err != nil {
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
	policies, roles := c.policies.Peek(onlyID), c.roles.Peek(onlyID)
	if roles == nil {
		return
	}
	if rbac := c.rbac.Peek(onlyID); rbac == nil || rbac.Value != roles.Value.RBAC {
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
