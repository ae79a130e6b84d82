package main

import (
	"context"
	"fmt"
	"runtime"
	"strings"

	"github.com/usher-authz/usher"
)

// owning returns strings of its own each time, as a database does. The memory adapter would share them with the
// caches, and hide their size.
type owning struct{ *usher.MemoryAdapter }

func (o owning) GetSubject(ctx context.Context, id string) (usher.Subject, error) {
	subject, err := o.MemoryAdapter.GetSubject(ctx, id)
	for i, a := range subject.Assignments {
		subject.Assignments[i].Role = strings.Clone(a.Role)
	}
	attributes := usher.Attributes{}
	for key, value := range subject.Attributes {
		if text, ok := value.(string); ok {
			value = strings.Clone(text)
		}
		attributes[strings.Clone(key)] = value
	}
	subject.Attributes = attributes
	return subject, err
}

func (o owning) ListRoles(ctx context.Context) ([]usher.Role, error) {
	roles, err := o.MemoryAdapter.ListRoles(ctx)
	return throughJSON(roles), err
}

func (o owning) ListPolicies(ctx context.Context) ([]usher.Policy, error) {
	policies, err := o.MemoryAdapter.ListPolicies(ctx)
	return throughJSON(policies), err
}

// cacheBytes returns the memory that an engine takes once all of the document is cached.
func cacheBytes(document usher.Document) float64 {
	store := owning{storeOf(document)}
	var engine *usher.Engine
	size := retained(func() {
		engine = engineOver(store, len(document.Subjects))
		preload(engine, document.Subjects)
	})
	runtime.KeepAlive(engine)
	runtime.KeepAlive(document)
	return size
}

func (b *bench) tenTimes() {
	for _, c := range []struct {
		title        string
		small, large *workload
		loaded       func(*workload) usher.Document
	}{
		{"10,000 roles", casbinShape(1000, 1000), casbinShape(1000, 10_000), func(w *workload) usher.Document { return usher.Document{Roles: w.Roles} }},
		{"5,000 rules", teamPolicies(50), teamPolicies(500), func(w *workload) usher.Document { return usher.Document{Policies: w.Policies} }},
		{"100,000 cached subjects", casbinShape(10_000, 100), casbinShape(100_000, 100), func(w *workload) usher.Document { return w.Document }},
	} {
		s := b.race(rounds, b.checks(c.large, c.large.usher()), b.checks(c.small, c.small.usher()))
		b.slower(c.title, s[0], "a check with a tenth of them", s[1])

		// The small one is loaded ten times over, so that both make the same garbage.
		load := func(document usher.Document, times int) trial {
			store := storeOf(document)
			return func() float64 {
				runtime.GC()
				return timed(func() {
					for range times {
						preload(engineOver(store, len(document.Subjects)), document.Subjects)
					}
				}) / float64(times)
			}
		}
		large, small := c.loaded(c.large), c.loaded(c.small)
		s = b.race(15, load(large, 1), load(small, 10))
		b.slower("", s[0], "loading a tenth", s[1])
		more, less := cacheBytes(large), cacheBytes(small)
		b.row("", "the memory of a tenth", megabytes(more), megabytes(less), fmt.Sprintf("%.1fx", more/less))
	}
}

func (b *bench) miss() {
	w := casbinShape(1000, 100)
	store := storeOf(w.Document)
	misses := func(store usher.Adapter) trial {
		// No subject comes round again before it has been evicted.
		cold := &workload{}
		for i := range w.Subjects {
			cold.requests = append(cold.requests, request(name("user", i), w.Roles[0].Permissions[0]))
			cold.want = append(cold.want, i < 100)
		}
		return b.checks(cold, cold.askEngine(engineOver(store, 500)))
	}
	s := b.race(rounds, misses(store), misses(struct{ usher.Adapter }{store}), b.checks(w, w.usher()))
	b.slower("A miss on the memory adapter, cache full", s[0], "a hit", s[2])
	b.slower("The same behind an adapter that may block", s[1], "a hit", s[2])
}

func (b *bench) rebuild() {
	after := func(roles []usher.Role, write func(*usher.Admin) error) trial {
		engine := engineOver(storeOf(usher.Document{Roles: roles, Policies: teamPolicies(50).Policies}), 1)
		check(engine.Preload(ctx))
		return func() float64 {
			check(write(engine.Admin()))
			runtime.GC()
			return timed(func() { check(engine.Preload(ctx)) })
		}
	}
	s := b.race(21,
		after(b.googleRoles, func(a *usher.Admin) error { return a.SaveRole(ctx, usher.Role{ID: "new"}) }),
		func() float64 { runtime.GC(); return timed(func() { grantMap(b.googleRoles) }) })
	b.slower("Rebuild after `SaveRole`, Google roles", s[0], "filling the floor's map of grants", s[1])

	savePolicy := func(a *usher.Admin) error { return a.SavePolicy(ctx, usher.Policy{ID: "new"}) }
	s = b.race(rounds, after(b.googleRoles, savePolicy), after(threeRoles().Roles, savePolicy))
	b.slower("Rebuild after `SavePolicy`, Google roles", s[0], "the same with three roles", s[1])
}

func (b *bench) memory() {
	document, unknown := typical(10_000, 100, 50), 1_000_000
	if b.once {
		unknown = 20_000
	}
	store := owning{storeOf(document)}
	var engine *usher.Engine
	full := retained(func() {
		engine = engineOver(store, len(document.Subjects))
		preload(engine, document.Subjects)
	})
	flooded := full + retained(func() {
		for i := range unknown {
			check(engine.Preload(ctx, name("unknown", i)))
		}
	})
	runtime.KeepAlive(engine)
	runtime.KeepAlive(document)
	b.row("10,000 subjects, 100 roles, 50 policies", "memory of the caches", megabytes(full), "", "")
	b.row("", "after "+commas(unknown)+" unknown subjects", megabytes(flooded), "", "")
}

// sizes prints what one more of each thing takes in the caches.
func (b *bench) sizes() {
	const n = 10_000
	each := func(what string, count int, with, without usher.Document) {
		b.printf("| %s | %.0f |\n", what, (cacheBytes(with)-cacheBytes(without))/float64(count))
	}
	bare, emptyRoles := typical(n, 100, 0), typical(0, n, 0)
	for i := range n {
		bare.Subjects[i], emptyRoles.Roles[i].Permissions = usher.Subject{ID: bare.Subjects[i].ID}, nil
	}
	b.printf("\n| One more | Bytes |\n|---|--:|\n")
	each("subject with two roles and three attributes", n, typical(n, 100, 0), typical(0, 100, 0))
	each("subject with neither, or an unknown one", n, bare, typical(0, 100, 0))
	each("role, without its permissions", n, emptyRoles, usher.Document{})
	each("grant of a permission that no other role has", 10*n, typical(0, n, 0), emptyRoles)
	if b.googleRoles != nil {
		var ids usher.Document
		grants := 0
		for _, role := range b.googleRoles {
			ids.Roles, grants = append(ids.Roles, usher.Role{ID: role.ID}), grants+len(role.Permissions)
		}
		each("grant among the Google roles", grants, usher.Document{Roles: b.googleRoles}, ids)
	}
	each("rule with two conditions", n, typical(0, 0, n/10), usher.Document{})
}
