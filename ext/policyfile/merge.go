package policyfile

import (
	"encoding/json"
	"fmt"
	"slices"
	"sort"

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

// definitions knows where each item of a merged list is from.
type definitions struct {
	list  string
	parts []*part // that have items
	ends  []int   // of each one's items, in the merged list
}

func (ds definitions) at(i int) (d definition, ok bool) {
	n := sort.SearchInts(ds.ends, i+1)
	if i < 0 || n == len(ds.ends) {
		return d, false
	}
	if n > 0 {
		i -= ds.ends[n-1]
	}
	return definition{ds.parts[n], ds.list, i}, true
}

// merge joins valid parts, and reports what is wrong only between them.
func merge(parts []*part, found *problems) Source {
	s := Source{defined: map[string]definitions{}}
	s.Document.Roles, s.defined["roles"] = gather(parts, found, "roles", "role",
		func(d *usher.Document) *[]usher.Role { return &d.Roles }, func(r usher.Role) string { return r.ID })
	s.Document.Policies, s.defined["policies"] = gather(parts, found, "policies", "policy",
		func(d *usher.Document) *[]usher.Policy { return &d.Policies }, func(p usher.Policy) string { return p.ID })
	s.Document.Subjects, s.defined["subjects"] = gather(parts, found, "subjects", "subject",
		func(d *usher.Document) *[]usher.Subject { return &d.Subjects }, func(s usher.Subject) string { return s.ID })
	if len(s.defined["roles"].parts) > 1 {
		checkInheritance(s.Document.Roles, s.defined["roles"], found)
	}
	return s
}

// gather takes one list out of each part.
func gather[T any](
	parts []*part, found *problems, list, kind string, items func(*usher.Document) *[]T, id func(T) string,
) (all []T, defined definitions) {
	defined.list = list
	var lists [][]T
	count := 0
	for _, p := range parts {
		if own := items(&p.document); len(*own) > 0 {
			count += len(*own)
			defined.parts, defined.ends = append(defined.parts, p), append(defined.ends, count)
			lists, *own = append(lists, *own), nil
		}
	}
	if len(lists) == 1 { // which the parser has checked
		return lists[0], defined
	}
	all = slices.Concat(lists...)
	seen := make(map[string]int, len(all))
	for i, item := range all {
		if first, repeated := seen[id(item)]; !repeated {
			seen[id(item)] = i
		} else if !found.full() {
			here, _ := defined.at(i)
			there, _ := defined.at(first)
			found.at(here.place(".id"), "%s %q is already defined at %s", kind, id(item), there.place(".id"))
		}
	}
	return all, defined
}

// checkInheritance has the parser look for cycles in an outline of the roles that inherit.
func checkInheritance(roles []usher.Role, defined definitions, found *problems) {
	var outline usher.Document
	var places []int // in roles
	seen := make(map[string]bool, len(roles))
	for i, role := range roles {
		if !seen[role.ID] && len(role.Inherits) > 0 {
			outline.Roles, places = append(outline.Roles, usher.Role{ID: role.ID, Inherits: role.Inherits}), append(places, i)
		}
		seen[role.ID] = true
	}
	data, err := json.Marshal(outline)
	if err == nil {
		_, err = usher.ParseDocument(data)
	}
	for _, problem := range problemsOf(err) {
		var i int
		where := place{file: "the files together"}
		if _, err := fmt.Sscanf(problem.Path, "roles[%d]", &i); err == nil {
			role, _ := defined.at(places[i])
			where = role.place(".inherits")
		}
		found.at(where, "%s", problem.Message)
	}
}
