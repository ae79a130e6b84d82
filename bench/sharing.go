package main

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cedar-policy/cedar-go"

	"github.com/usher-authz/usher"
)

// drive is a workload of 10,000 users in 200 teams in 20 departments in one company, and 10,000 documents in folders
// three deep. So each check goes through three groups and four scopes.
type drive struct {
	*workload
	shares map[string][]string // the users and groups that may read, by scope
}

const company = "group:company"

func groupsOf(user int) []string {
	return []string{name("group:team", user/50), name("group:department", user/500), company}
}

func scopesOf(document int) []string {
	return []string{name("doc:", document), name("folder:c", document/10), name("folder:b", document/100), name("folder:a", document/1000)}
}

// newDrive shares that many documents with the whole company. All but the first hundred are ones that nobody asks for.
func newDrive(companyShares int) *drive {
	d, random := &drive{new(workload), map[string][]string{}}, seeded()
	d.Roles = []usher.Role{
		{ID: "viewer", Permissions: []usher.Permission{{Action: "read", Resource: "doc"}}},
		{ID: "editor", Inherits: []string{"viewer"}, Permissions: []usher.Permission{{Action: "edit", Resource: "doc"}}},
	}
	reads := map[string][]int{} // a document in each of a subject's shares
	add := func(id string, groups []string, levels ...int) {
		subject := usher.Subject{ID: id, Groups: groups}
		for i := 0; i < len(levels); {
			document := random.IntN(10_000)
			if scope := scopesOf(document)[levels[i]]; !slices.Contains(d.shares[scope], id) {
				subject.Assignments = append(subject.Assignments, usher.Assignment{Role: d.Roles[i%2].ID, Scope: scope})
				d.shares[scope], reads[id], i = append(d.shares[scope], id), append(reads[id], document), i+1
			}
		}
		d.Subjects = append(d.Subjects, subject)
	}
	add(company, nil, make([]int, 100)...)
	for i := 100; i < companyShares; i++ {
		d.Subjects[0].Assignments = append(d.Subjects[0].Assignments, usher.Assignment{Role: "viewer", Scope: name("doc:", 10_000+i)})
	}
	for user := range 10_000 {
		groups := groupsOf(user)
		if user%500 == 0 {
			add(groups[1], groups[2:], 2, 2, 3)
		}
		if user%50 == 0 {
			add(groups[0], groups[1:2], 0, 0, 1, 1, 1, 2)
		}
		add(name("user:", user), groups[:1], 0, 0, 1)
	}

	d.ask(func(allow bool) (usher.Request, bool) {
		user, document := random.IntN(10_000), random.IntN(10_000)
		holders := append(groupsOf(user), name("user:", user))
		if through := reads[holders[random.IntN(len(holders))]]; allow {
			document = through[random.IntN(len(through))]
		}
		r := usher.Request{Subject: holders[3], Action: "read", Resource: usher.Resource{Type: "doc", Scopes: scopesOf(document)}}
		return r, slices.ContainsFunc(r.Resource.Scopes, func(scope string) bool {
			return slices.ContainsFunc(holders, func(id string) bool { return slices.Contains(d.shares[scope], id) })
		})
	})
	return d
}

func (b *bench) sharing() {
	d, large, plain := newDrive(100), newDrive(10_000), casbinShape(10_000, 1000)
	title, ask := "Sharing: three groups, four scopes", d.usher()
	openFGA, stop := d.openFGA(b.once)
	defer stop()
	s := b.race(rounds, b.checks(d.workload, ask), b.checks(openFGA.workload, openFGA.ask), b.checks(d.workload, d.cedar()),
		b.checks(plain, plain.usher()), b.checks(large.workload, large.usher()))
	b.faster(title, s[0], "OpenFGA, all cache hits", s[1])
	b.faster("", s[0], "cedar-go", s[2])
	b.slower("", s[0], "usher on roles, 10,000 users", s[3])
	b.allocations(d.workload, ask)
	b.slower("The same, 10,000 shares in one group", s[4], "100 shares", s[0])
	b.plot(title, []string{"usher", "OpenFGA, cached", "cedar-go"}, s[:3])
	b.shareWithAll(d)
	b.coldCheck(d)
}

// shareWithAll gives the company one more share, and checks each of its 10,000 cached members.
func (b *bench) shareWithAll(d *drive) {
	engine := engineOver(storeOf(d.Document), len(d.Subjects))
	preload(engine, d.Subjects)
	before, shares := engine.Stats().Subjects.Loads, 0
	size := retained(func() {
		for ; shares == 0 || shares < 100 && !b.once; shares++ {
			scope := name("doc:new", shares)
			check(engine.Admin().AssignRole(ctx, company, "viewer", usher.InScope(scope)))
			for user := range 10_000 {
				r := usher.Request{Subject: name("user:", user), Action: "read", Resource: usher.Resource{Type: "doc", Scopes: []string{scope}}}
				if !must(engine.Check(ctx, r)).Allowed {
					fail("wrong answer to %+v", r)
				}
			}
		}
	})
	b.row("A share with 10,000 cached members", "loads", fmt.Sprint(float64(engine.Stats().Subjects.Loads-before)/float64(shares)), "", "")
	b.row("", "bytes, in the store and the caches", fmt.Sprintf("%.0f", size/float64(shares)), "", "")
	runtime.KeepAlive(d)
}

// counting takes a while to read a subject, and counts the reads that begin while no other is under way.
type counting struct {
	*usher.MemoryAdapter
	mu              sync.Mutex
	reading, rounds int
}

func (d *counting) GetSubject(ctx context.Context, id string) (usher.Subject, error) {
	d.mu.Lock()
	if d.reading++; d.reading == 1 {
		d.rounds++
	}
	d.mu.Unlock()
	time.Sleep(20 * time.Millisecond)
	d.mu.Lock()
	d.reading--
	d.mu.Unlock()
	return d.MemoryAdapter.GetSubject(ctx, id)
}

func (b *bench) coldCheck(d *drive) {
	store := &counting{MemoryAdapter: storeOf(d.Document)}
	engine := engineOver(store, 100)
	check(engine.Preload(ctx))
	d.rotate(d.askEngine(engine), 0, 1)
	b.row("A cold check, groups three deep", "rounds of `GetSubject`", fmt.Sprint(store.rounds), "", "")
}

// cedar needs one policy: a user is in its groups, and each of those in the readers of what is shared with it. A
// document lists the readers of itself and its folders.
func (d *drive) cedar() contender {
	entities, parents := cedar.EntityMap{}, map[string][]cedar.EntityUID{}
	for scope, holders := range d.shares {
		for _, id := range holders {
			parents[id] = append(parents[id], uid("Readers", scope))
		}
	}
	for _, s := range d.Subjects {
		for _, group := range s.Groups {
			parents[s.ID] = append(parents[s.ID], uid("Subject", group))
		}
		entities[uid("Subject", s.ID)] = cedar.Entity{UID: uid("Subject", s.ID), Parents: cedar.NewEntityUIDSet(parents[s.ID]...)}
	}
	for document := range 10_000 {
		var readers []cedar.Value
		for _, scope := range scopesOf(document) {
			readers = append(readers, uid("Readers", scope))
		}
		id := uid("Doc", fmt.Sprint(document))
		entities[id] = cedar.Entity{UID: id, Attributes: cedar.NewRecord(cedar.RecordMap{"readers": cedar.NewSet(readers...)})}
	}
	var requests []cedar.Request
	for _, r := range d.requests {
		document := uid("Doc", strings.TrimPrefix(r.Resource.Scopes[0], "doc:"))
		requests = append(requests, cedar.Request{Principal: uid("Subject", r.Subject), Action: uid("Action", r.Action), Resource: document})
	}
	return askCedar(`permit (principal, action == Action::"read", resource) when { principal in resource.readers };`, entities, requests)
}
