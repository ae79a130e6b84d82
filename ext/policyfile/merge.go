package policyfile

import (
	"encoding/json"
	"fmt"

	"github.com/usher-authz/usher"
)

// definition is a role, policy or subject, by its index in its part's list.
type definition struct {
	part  *part
	index int
}

// merge joins valid parts, and reports what is wrong only between them.
func merge(parts []*part, found *problems) (all usher.Document) {
	var roles map[string]definition
	all.Roles, roles = gather(parts, found, "roles", "role",
		func(d usher.Document) []usher.Role { return d.Roles }, func(r usher.Role) string { return r.ID })
	all.Policies, _ = gather(parts, found, "policies", "policy",
		func(d usher.Document) []usher.Policy { return d.Policies }, func(p usher.Policy) string { return p.ID })
	all.Subjects, _ = gather(parts, found, "subjects", "subject",
		func(d usher.Document) []usher.Subject { return d.Subjects }, func(s usher.Subject) string { return s.ID })
	if len(parts) > 1 {
		checkInheritance(all.Roles, roles, found)
	}
	return all
}

func gather[T any](
	parts []*part, found *problems, list, kind string, items func(usher.Document) []T, id func(T) string,
) (all []T, defined map[string]definition) {
	defined = map[string]definition{}
	for _, p := range parts {
		for i, item := range items(p.document) {
			if first, repeated := defined[id(item)]; repeated {
				found.at(p.field(list, i, "id"), "%s %q is already defined at %s",
					kind, id(item), first.part.field(list, first.index, "id"))
				continue
			}
			defined[id(item)], all = definition{p, i}, append(all, item)
		}
	}
	return all, defined
}

// checkInheritance has the parser look for cycles in an outline of all the roles.
func checkInheritance(roles []usher.Role, defined map[string]definition, found *problems) {
	var outline usher.Document
	for _, role := range roles {
		if len(role.Inherits) > 0 {
			outline.Roles = append(outline.Roles, usher.Role{ID: role.ID, Inherits: role.Inherits})
		}
	}
	data, err := json.Marshal(outline)
	if err == nil {
		_, err = usher.ParseDocument(data)
	}
	for _, problem := range problemsOf(err) {
		var i int
		where := place{file: "the files together"}
		if _, err := fmt.Sscanf(problem.Path, "roles[%d]", &i); err == nil {
			role := defined[outline.Roles[i].ID]
			where = role.part.field("roles", role.index, "inherits")
		}
		found.at(where, "%s", problem.Message)
	}
}
