package usher

import (
	"maps"
	"slices"
	"strings"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/value"
)

// A clone shares nothing with its original and has the form that is stored: values reduced, times in UTC, empty
// lists nil. What is too broken to copy is left as it is, for validation to report.

func cloneEach[T any](list []T, clone func(T) T) []T {
	if len(list) == 0 {
		return nil
	}
	cloned := make([]T, len(list))
	for i := range list {
		cloned[i] = clone(list[i])
	}
	return cloned
}

// identified is a pointer to a role, a policy or a subject.
type identified[T any] interface {
	*T
	id() string
}

func (r *Role) id() string   { return r.ID }
func (p *Policy) id() string { return p.ID }

func sortByID[T any, P identified[T]](items []P) []P {
	slices.SortFunc(items, func(a, b P) int { return strings.Compare(a.id(), b.id()) })
	return items
}

func pointersTo[T any, P identified[T]](items []T) []P {
	pointers := make([]P, len(items))
	for i := range items {
		pointers[i] = &items[i]
	}
	return pointers
}

// byID returns pointers to the items, which are cheaper to sort than they are, in the order of their IDs.
func byID[T any, P identified[T]](items []T) []P { return sortByID(pointersTo[T, P](items)) }

// cloneSorted returns clones of the items in the order of their IDs.
func cloneSorted[T any, P identified[T]](items []P, clone func(T) T) []T {
	if len(items) == 0 {
		return nil
	}
	cloned := make([]T, len(items))
	for i, item := range sortByID(items) {
		cloned[i] = clone(*item)
	}
	return cloned
}

func cloneList[T any](list []T) []T { return append([]T(nil), list...) }

func (d Document) clone() Document {
	return Document{
		Roles:    cloneEach(d.Roles, Role.clone),
		Policies: cloneEach(d.Policies, Policy.clone),
		Subjects: cloneEach(d.Subjects, Subject.clone),
	}
}

func (r Role) clone() Role {
	r.Inherits, r.Permissions, r.Metadata = cloneList(r.Inherits), cloneList(r.Permissions), r.Metadata.clone(keepNil)
	for i := range r.Permissions {
		if p := &r.Permissions[i]; p.Conditions != nil {
			p.Conditions = p.Conditions.clone()
		}
	}
	return r
}

func (p Policy) clone() Policy {
	p.Targets = Targets{cloneList(p.Targets.Actions), cloneList(p.Targets.Resources), cloneList(p.Targets.Roles)}
	p.Rules = cloneEach(p.Rules, func(r Rule) Rule {
		r.Actions, r.Resources = cloneList(r.Actions), cloneList(r.Resources)
		r.Conditions, r.Metadata = r.Conditions.clone(), r.Metadata.clone(keepNil)
		return r
	})
	return p
}

func (s Subject) clone() Subject {
	s.Assignments, s.Attributes = cloneEach(s.Assignments, Assignment.clone), s.Attributes.clone(dropNil)
	s.Groups = cloneList(s.Groups)
	return s
}

// sorted is a clone with the assignments and groups in a fixed order, whatever order the adapter has them in.
func (s Subject) sorted() Subject {
	s = s.clone()
	slices.SortFunc(s.Assignments, compareAssignments)
	slices.Sort(s.Groups)
	return s
}

func (a Assignment) clone() Assignment {
	a.Until = a.Until.UTC()
	return a
}

func (a Attributes) clone(nils value.Nils) Attributes {
	if reduced, err := a.reduce(nils); err == nil {
		return reduced
	}
	return maps.Clone(a)
}

func (c *Condition) clone() *Condition {
	room := eval.MaxParts
	return c.cloneWithin(eval.MaxNesting, &room)
}

func (c *Condition) cloneWithin(depth int, room *int) *Condition {
	if *room--; c == nil || depth < 0 || *room < 0 {
		return c
	}
	cloned := *c
	for _, group := range []*[]*Condition{&cloned.All, &cloned.Any, &cloned.None} {
		*group = slices.Clone(*group) // an empty group stays one
		for i, child := range *group {
			(*group)[i] = child.cloneWithin(depth-1, room)
		}
	}
	reducer := value.Reducer{Room: eval.MaxLiteral}
	if reduced, err := reducer.Reduce(c.Value); err == nil {
		cloned.Value = reduced
	}
	return &cloned
}
