// Package eval compiles conditions and evaluates them in three-valued logic.
package eval

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"unique"
)

// Input is all that a condition or a rule can ask about one check.
type Input struct {
	Subject, Action, Type, ID, Scope string
	Resource, Environment            map[string]any
	Attributes                       Attributes // the subject's
	Roles                            *Roles
	// Held is the subject's roles in this scope, each list sorted by role number: those that it holds
	// everywhere and those that it holds here. A role may be in both, and may have ended.
	Held [2][]Held
	Now  int64 // Unix nanoseconds; 0 if nothing depends on it
	Wide *Wide // nil if there are no groups, and the resource has no scopes
}

// Wide is the part of an input that most checks do not have.
type Wide struct {
	Groups []string // all that the subject reaches
	Scopes []string // the resource's
}

// Groups returns the groups that the subject reaches, to be read and not changed.
func (in *Input) Groups() []string {
	if in.Wide == nil {
		return nil
	}
	return in.Wide.Groups
}

// CoveredBy reports whether a scope covers the request: its own scope, or one of its resource's.
func (in *Input) CoveredBy(outer, separator string) bool {
	if Covers(outer, in.Scope, separator) {
		return true
	}
	return in.Wide != nil && slices.ContainsFunc(in.Wide.Scopes, func(inner string) bool { return Covers(outer, inner, separator) })
}

// Roles numbers the role IDs in their sorted order.
type Roles struct {
	IDs     []string
	Numbers map[string]int32 // nil for a few that serve one check
}

// Number returns a role's number.
func (r *Roles) Number(id string) (number int32, exists bool) {
	if r.Numbers == nil {
		place, exists := slices.BinarySearch(r.IDs, id)
		return int32(place), exists
	}
	number, exists = r.Numbers[id]
	return number, exists
}

// Held is a role that a subject holds before the time Until, in Unix nanoseconds.
type Held struct {
	Role  int32
	Until int64
}

// Forever is the Until of a role that does not end.
const Forever = math.MaxInt64

// HasRole reports whether the role is active.
func (in *Input) HasRole(id string) bool {
	number, exists := in.Roles.Number(id)
	if !exists {
		return false
	}
	for _, held := range &in.Held {
		i, found := slices.BinarySearchFunc(held, number, func(h Held, n int32) int { return cmp.Compare(h.Role, n) })
		if found && in.Now < held[i].Until {
			return true
		}
	}
	return false
}

// ActiveRoles returns the IDs of the active roles, sorted.
func (in *Input) ActiveRoles() []string {
	ids := []string{}
	for _, held := range slices.Concat(in.Held[0], in.Held[1]) {
		if in.Now < held.Until {
			ids = append(ids, in.Roles.IDs[held.Role])
		}
	}
	slices.Sort(ids)
	return slices.Compact(ids)
}

// Attributes is a map as a slice sorted by key, which takes a quarter of the memory for a few keys.
type Attributes []attribute

type attribute struct {
	key   unique.Handle[string] // one copy serves all subjects, and compares as a pointer
	value any
}

// NewAttributes returns the keys and values of m.
func NewAttributes(m map[string]any) Attributes {
	if len(m) == 0 {
		return nil
	}
	list := make(Attributes, 0, len(m))
	for key, v := range m {
		list = append(list, attribute{unique.Make(key), v})
	}
	slices.SortFunc(list, func(a, b attribute) int { return strings.Compare(a.key.Value(), b.key.Value()) })
	return list
}

func (a Attributes) get(key unique.Handle[string]) any {
	for len(a) > 16 {
		if half := len(a) / 2; key.Value() < a[half].key.Value() {
			a = a[:half]
		} else {
			a = a[half:]
		}
	}
	for i := range a {
		if a[i].key == key {
			return a[i].value
		}
	}
	return nil
}

func (a Attributes) search(key string) any {
	if i, found := slices.BinarySearchFunc(a, key, func(a attribute, key string) int { return strings.Compare(a.key.Value(), key) }); found {
		return a[i].value
	}
	return nil
}
