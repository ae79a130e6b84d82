package policyfile

import (
	"encoding/json"
	"fmt"

	"github.com/usher-authz/usher"
)

// definition is a role, policy or subject, by its index in one of its part's lists.
type definition struct {
	part  *part
	list  string
	index int
}

func (d definition) path() string { return fmt.Sprintf("%s[%d]", d.list, d.index) }

// place takes a path from the definition on, such as ".rules[2]".
func (d definition) place(below string) place { return d.part.top().find(d.path() + below).place() }

// merge joins valid parts, and reports what is wrong only between them.
func merge(parts []*part, found *problems) Source {
	s := Source{defined: map[string][]definition{}}
	s.Document.Roles, s.defined["roles"] = gather(parts, found, "roles", "role",
		func(d usher.Document) []usher.Role { return d.Roles }, func(r usher.Role) string { return r.ID })
	s.Document.Policies, s.defined["policies"] = gather(parts, found, "policies", "policy",
		func(d usher.Document) []usher.Policy { return d.Policies }, func(p usher.Policy) string { return p.ID })
	s.Document.Subjects, s.defined["subjects"] = gather(parts, found, "subjects", "subject",
		func(d usher.Document) []usher.Subject { return d.Subjects }, func(s usher.Subject) string { return s.ID })
	if len(parts) > 1 {
		checkInheritance(s.Document.Roles, s.defined["roles"], found)
	}
	return s
}

func gather[T any](
	parts []*part, found *problems, list, kind string, items func(usher.Document) []T, id func(T) string,
) (all []T, defined []definition) {
	seen := map[string]int{}
	for _, p := range parts {
		for i, item := range items(p.document) {
			here := definition{p, list, i}
			if first, repeated := seen[id(item)]; repeated {
				found.at(here.place(".id"), "%s %q is already defined at %s", kind, id(item), defined[first].place(".id"))
				continue
			}
			seen[id(item)], all, defined = len(all), append(all, item), append(defined, here)
		}
	}
	return all, defined
}

// checkInheritance has the parser look for cycles in an outline of all the roles.
func checkInheritance(roles []usher.Role, defined []definition, found *problems) {
	var outline usher.Document
	for _, role := range roles {
		outline.Roles = append(outline.Roles, usher.Role{ID: role.ID, Inherits: role.Inherits})
	}
	data, err := json.Marshal(outline)
	if err == nil {
		_, err = usher.ParseDocument(data)
	}
	for _, problem := range problemsOf(err) {
		var i int
		where := place{file: "the files together"}
		if _, err := fmt.Sscanf(problem.Path, "roles[%d]", &i); err == nil {
			where = defined[i].place(".inherits")
		}
		found.at(where, "%s", problem.Message)
	}
}
