package main

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/usher-authz/usher"
)

// workload is a store, 1000 distinct requests, and their right answers, of which half are "allow".
type workload struct {
	usher.Document
	requests []usher.Request
	want     []bool
}

func seeded() *rand.Rand { return rand.New(rand.NewPCG(1, 0)) }

// ask fills in the requests. next returns one whose answer is, if it can manage, the one that is wanted.
func (w *workload) ask(next func(allow bool) (request usher.Request, allowed bool)) *workload {
	random, seen := seeded(), map[string]bool{}
	for _, n := range random.Perm(1000) {
		for allow := n%2 == 0; ; {
			if r, allowed := next(allow); allowed == allow && !seen[fmt.Sprint(r)] {
				seen[fmt.Sprint(r)] = true
				// A request's strings come from the network: they never share memory with the store's.
				r.Subject, r.Action, r.Scope = strings.Clone(r.Subject), strings.Clone(r.Action), strings.Clone(r.Scope)
				r.Resource.Type = strings.Clone(r.Resource.Type)
				w.requests, w.want = append(w.requests, r), append(w.want, allow)
				break
			}
		}
	}
	return w
}

func name(prefix string, n int) string { return fmt.Sprint(prefix, n) }

func request(subject string, p usher.Permission) usher.Request {
	return usher.Request{Subject: subject, Action: p.Action, Resource: usher.Resource{Type: p.Resource}}
}

// casbinShape is the shape of Casbin's own benchmark: ten users to a role, ten roles to a resource type.
func casbinShape(users, roles int) *workload {
	w, random := new(workload), seeded()
	read := func(data int) usher.Permission { return usher.Permission{Action: "read", Resource: name("data", data)} }
	for i := range roles {
		w.Roles = append(w.Roles, usher.Role{ID: name("group", i), Permissions: []usher.Permission{read(i / 10)}})
	}
	for i := range users {
		w.Subjects = append(w.Subjects, usher.Subject{ID: name("user", i), Assignments: []usher.Assignment{{Role: name("group", i*roles/users)}}})
	}
	return w.ask(func(allow bool) (usher.Request, bool) {
		user, data := random.IntN(users), random.IntN(roles/10)
		own := user * roles / users / 10
		if allow {
			data = own
		}
		return request(name("user", user), read(data)), data == own
	})
}

// hotAccount is one subject that asks about 1000 resources.
func hotAccount() *workload {
	w, random := casbinShape(1000, 100), seeded()
	w.requests, w.want = nil, nil
	return w.ask(func(bool) (usher.Request, bool) {
		data := random.IntN(10)
		r := request("user0", usher.Permission{Action: "read", Resource: name("data", data)})
		r.Resource.ID = name("", random.IntN(1e6))
		return r, data == 0
	})
}

// teamPolicies has ten rules to a policy. Rule j of policy i allows action j on type i to those of the resource's
// team whose level is at least j.
func teamPolicies(policies int) *workload {
	w, random := new(workload), seeded()
	for i := range policies {
		policy := usher.Policy{ID: name("policy", i)}
		for j := range 10 {
			policy.Rules = append(policy.Rules, usher.Rule{
				ID: name("rule", j), Effect: usher.Allow, Actions: []string{name("action", j)}, Resources: []string{name("type", i)},
				Conditions: usher.All(usher.Eq("resource.attributes.team", "$subject.attributes.team"), usher.Gte("subject.attributes.level", j)),
			})
		}
		w.Policies = append(w.Policies, policy)
	}
	for i := range 1000 {
		w.Subjects = append(w.Subjects, usher.Subject{ID: name("user", i), Attributes: usher.Attributes{"team": name("team", i%20), "level": i / 100}})
	}
	return w.ask(func(bool) (usher.Request, bool) {
		user, action := random.IntN(1000), random.IntN(10)
		team := (user + random.IntN(3)/2) % 20 // so that about half of the denials are for the level
		r := request(name("user", user), usher.Permission{Action: name("action", action), Resource: name("type", random.IntN(policies))})
		r.Resource.Attributes = usher.Attributes{"team": name("team", team)}
		return r, team == user%20 && user/100 >= action
	})
}

// holders gives each of 1000 subjects three of the roles, in one of so many tenants each, or everywhere if none.
// Requests ask for one of the roles' grants.
func holders(roles []usher.Role, tenants int) *workload {
	w, random := &workload{Document: usher.Document{Roles: roles}}, seeded()
	var grants []usher.Permission
	byID := map[string][]usher.Permission{}
	for _, role := range roles {
		grants, byID[role.ID] = append(grants, role.Permissions...), role.Permissions
	}
	for i := range 1000 {
		subject := usher.Subject{ID: name("user", i)}
		for _, n := range random.Perm(len(roles))[:3] {
			a := usher.Assignment{Role: roles[n].ID}
			if tenants > 0 {
				a.Scope = name("tenant", random.IntN(tenants))
			}
			subject.Assignments = append(subject.Assignments, a)
		}
		w.Subjects = append(w.Subjects, subject)
	}
	return w.ask(func(allow bool) (usher.Request, bool) {
		subject := w.Subjects[random.IntN(1000)]
		via, p := subject.Assignments[random.IntN(3)], grants[random.IntN(len(grants))]
		if own := byID[via.Role]; allow && len(own) > 0 {
			p = own[random.IntN(len(own))]
		}
		r := request(subject.ID, p)
		r.Scope = via.Scope
		return r, slices.ContainsFunc(subject.Assignments, func(a usher.Assignment) bool {
			return a.Scope == r.Scope && slices.Contains(byID[a.Role], p)
		})
	})
}

// threeRoles is the smallest store that 1000 distinct requests can be put to.
func threeRoles() *workload {
	w, random := new(workload), seeded()
	actions := []string{"read", "update", "delete"}
	for i, id := range []string{"viewer", "editor", "owner"} {
		role := usher.Role{ID: id}
		for _, action := range actions[:i+1] {
			role.Permissions = append(role.Permissions, usher.Permission{Action: action, Resource: "post"})
		}
		w.Roles = append(w.Roles, role)
	}
	for i := range 1000 {
		w.Subjects = append(w.Subjects, usher.Subject{ID: name("user", i), Assignments: []usher.Assignment{{Role: w.Roles[i%3].ID}}})
	}
	return w.ask(func(bool) (usher.Request, bool) {
		user, action := random.IntN(1000), random.IntN(3)
		return request(name("user", user), usher.Permission{Action: actions[action], Resource: "post"}), action <= user%3
	})
}

// withWildcards returns the same roles, written with a wildcard wherever one grants just the same: "*" for all
// the actions of a type, and "service.*" for all the types of a service.
func withWildcards(roles []usher.Role) (rewritten []usher.Role, wildcards int) {
	wider := func(p usher.Permission) [2]usher.Permission {
		service, _, _ := strings.Cut(p.Resource, ".")
		return [2]usher.Permission{{Action: "*", Resource: service + ".*"}, {Action: "*", Resource: p.Resource}}
	}
	count := func(permissions []usher.Permission) map[usher.Permission]int {
		counts := map[usher.Permission]int{}
		for _, p := range permissions {
			if counts[p]++; counts[p] == 1 {
				counts[wider(p)[0]]++
				counts[wider(p)[1]]++
			}
		}
		return counts
	}
	var grants []usher.Permission
	for _, role := range roles {
		grants = append(grants, role.Permissions...)
	}
	total := count(grants)
	for _, role := range roles {
		own, written, short := count(role.Permissions), map[usher.Permission]bool{}, usher.Role{ID: role.ID}
		for _, p := range role.Permissions {
			for _, wide := range wider(p) {
				if own[wide] == total[wide] && strings.HasPrefix(p.Resource, strings.TrimSuffix(wide.Resource, "*")) {
					p = wide
					break
				}
			}
			if !written[p] {
				written[p], short.Permissions = true, append(short.Permissions, p)
				wildcards += strings.Count(p.Action, "*")
			}
		}
		rewritten = append(rewritten, short)
	}
	return rewritten, wildcards
}

// typical is a store of subjects with two roles and three attributes, roles of ten permissions, and teamPolicies.
func typical(subjects, roles, policies int) (d usher.Document) {
	d.Policies = teamPolicies(max(1, policies)).Policies[:policies]
	for i := range roles {
		role := usher.Role{ID: name("role", i)}
		for j := range 10 {
			role.Permissions = append(role.Permissions, usher.Permission{Action: name("action", j), Resource: name("type", i)})
		}
		d.Roles = append(d.Roles, role)
	}
	for i := range subjects {
		d.Subjects = append(d.Subjects, usher.Subject{
			ID:          name("user", i),
			Assignments: []usher.Assignment{{Role: name("role", i%roles)}, {Role: name("role", (i+1)%roles)}},
			Attributes:  usher.Attributes{"team": name("team", i%20), "level": i % 10, "region": name("region", i%5)},
		})
	}
	return d
}
