package main

import (
	"fmt"
	"runtime"

	"github.com/usher-authz/usher"
)

// saas has five roles in each tenant, and a user for each. All but the first of a tenant's roles inherit a shared one.
func saas(tenants int) *workload {
	w, random := new(workload), seeded()
	may := func(action string, n int) usher.Permission {
		return usher.Permission{Action: action, Resource: name("type", n%20)}
	}
	w.Roles = []usher.Role{{ID: "member", Permissions: []usher.Permission{may("list", 0), may("list", 1)}}}
	for i := range 5 * tenants {
		tenant := name("tenant", i/5)
		role := usher.Role{ID: name(tenant+"/role", i%5), Scope: tenant, Permissions: []usher.Permission{may("read", i), may("edit", i), may("read", i+1)}}
		if i%5 > 0 {
			role.Inherits = []string{"member"}
		}
		w.Roles = append(w.Roles, role)
		w.Subjects = append(w.Subjects, usher.Subject{ID: name("user", i), Assignments: []usher.Assignment{{Role: role.ID, Scope: tenant}}})
	}
	return w.ask(func(allow bool) (usher.Request, bool) {
		user, n := random.IntN(5*tenants), random.IntN(20)
		if allow {
			n = user
		}
		r := request(name("user", user), may("edit", n))
		r.Scope = name("tenant", user/5)
		return r, n%20 == user%20
	})
}

func (w *workload) onDemand() contender {
	engine := engineOver(storeOf(w.Document), len(w.Subjects), usher.WithRolesOnDemand(len(w.Roles)))
	preload(engine, w.Subjects)
	return w.askEngine(engine)
}

func (b *bench) tenants() {
	tenants := 20_000
	if b.once {
		tenants = 400
	}
	large := saas(tenants)
	for _, c := range []struct {
		title string
		w     *workload
	}{{"roles, 10,000 users", casbinShape(10_000, 1000)}, {commas(tenants) + " tenants", large}, {"sharing", newDrive(100).workload}} {
		ask := c.w.onDemand()
		s := b.race(rounds, b.checks(c.w, ask), b.checks(c.w, c.w.usher()))
		b.slower("Roles on demand: "+c.title, s[0], "all roles loaded", s[1])
		b.allocations(c.w, ask)
	}

	// Only the last subject stays cached, so this is the memory of the roles.
	store := storeOf(large.Document)
	size := func(users int, options ...usher.Option) string {
		engine := engineOver(store, 1, options...)
		defer runtime.KeepAlive(engine)
		return megabytes(retained(func() { preload(engine, large.Subjects[:users]) }))
	}
	all, title := size(1), fmt.Sprintf("Memory for %s roles on demand", commas(len(large.Roles)-1))
	b.row(title, "all loaded; 1,000 in use", size(1000, usher.WithRolesOnDemand(10_000)), all, "")
	b.row("", "all in use, and `maxRoles` 10,000", size(len(large.Subjects), usher.WithRolesOnDemand(10_000)), all, "")
	runtime.KeepAlive(large)
}
