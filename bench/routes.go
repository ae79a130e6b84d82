package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/casbin/casbin/v2"

	"github.com/usher-authz/usher"
)

// routes races Casbin's plain enforcer, on its model for REST, with what "usher import casbin" makes of the same files.
func (b *bench) routes() {
	routes, users := 1000, 1000
	if b.once {
		routes = 40
	}
	const roles = 20
	methods, tails := []string{"GET", "POST", "PUT", "DELETE"}, []string{"", "/:id", "/:id/notes/:note", "/:id/files/*"}
	route := func(i int) usher.Permission {
		return usher.Permission{Action: methods[i/3%4], Resource: name("/api/v1/things", i/4) + tails[i%4]}
	}
	var rows strings.Builder
	for i := range routes {
		fmt.Fprintf(&rows, "p, role%d, %s, %s\n", i%roles, route(i).Resource, route(i).Action)
	}
	for i := range users {
		fmt.Fprintf(&rows, "g, user%d, role%d\n", i, i%roles)
	}
	dir := must(os.MkdirTemp("", "usher-bench-"))
	defer os.RemoveAll(dir)
	model, policy := filepath.Join(dir, "model.conf"), filepath.Join(dir, "policy.csv")
	// With the cheap tests first, Casbin compiles a pattern only for the rows that pass them.
	definitions, _, _ := strings.Cut(casbinModel, "m = ")
	check(os.WriteFile(model, []byte(definitions+"m = r.act == p.act && g(r.sub, p.sub) && keyMatch2(r.obj, p.obj)"), 0o600))
	check(os.WriteFile(policy, []byte(rows.String()), 0o600))

	w, random := &workload{Document: importCasbin(model, policy)}, seeded()
	w.ask(func(allow bool) (usher.Request, bool) {
		i, user := random.IntN(routes), random.IntN(users)
		if allow {
			user += i%roles - user%roles
		}
		p := route(i)
		p.Resource = strings.NewReplacer(":id", name("", random.IntN(1e6)), ":note", "7", "*", "2030/plan.pdf").Replace(p.Resource)
		return request(name("user", user), p), user%roles == i%roles
	})
	enforcer := must(casbin.NewEnforcer(model, policy))
	s := b.race(rounds, b.checks(w, w.usher()), b.checks(w, func(i int) bool {
		r := &w.requests[i]
		return must(enforcer.Enforce(r.Subject, r.Resource.Type, r.Action))
	}))
	b.faster(commas(routes)+" routes, imported from Casbin", s[0], "Casbin's plain enforcer", s[1])
}

// importCasbin runs the command of this checkout.
func importCasbin(model, policy string) usher.Document {
	command := exec.Command("go", "run", "-C", "../cmd/usher", ".", "import", "casbin", "--model", model, "--policy", policy, "--json")
	var report strings.Builder
	command.Stderr = &report
	document, err := command.Output()
	if err != nil {
		fail("usher import casbin, run from the folder bench: %v\n%s", err, &report)
	}
	return must(usher.ParseDocument(document))
}
