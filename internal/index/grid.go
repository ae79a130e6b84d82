package index

import (
	"slices"
	"sync"

	"github.com/usher-authz/usher/internal/strmap"
)

// Grid maps a resource type pattern and an action pattern to a value. Add to it, call Link, and then only read.
type Grid[V any] struct {
	exact strmap.Pairs[cell[V]] // those without a star
	wild  *Table[Table[V]]      // the others, by type and then by action
}

type cell[V any] struct {
	wider []*V // the values in wild that match it as well, if any
	value V
}

// At returns the place of the value of two valid patterns, which starts as zero. It holds until the next call.
func (g *Grid[V]) At(resource, action string) *V {
	if !IsWild(resource) && !IsWild(action) {
		return &g.exact.At(resource, action).value
	}
	if g.wild == nil {
		g.wild = new(Table[Table[V]])
	}
	return g.wild.At(resource).At(action)
}

// Link makes the grid ready for reading, and calls finish on every value.
func (g *Grid[V]) Link(finish func(*V)) {
	if g.wild != nil {
		g.wild.Link(func(actions *Table[V]) { actions.Link(finish) })
	}
	for key, c := range g.exact.All {
		c.wider = g.AppendWild(nil, key[0], key[1])
		finish(&c.value)
	}
}

// MaxWild is room enough on the stack for the wildcards that match one request in any ordinary store.
const MaxWild = 16

// FindExact returns the value without a star that matches, and then also those with one. If there is none, they are for
// AppendWild to find.
func (g *Grid[V]) FindExact(resource, action string) (exact *V, wild []*V) {
	if c := g.exact.Get(resource, action); c != nil {
		return &c.value, c.wider
	}
	return nil, nil
}

// Find returns the value without a star that matches, or nil, and those with one.
func (g *Grid[V]) Find(resource, action string) (exact *V, wild []*V) {
	if c := g.exact.Get(resource, action); c != nil {
		return &c.value, c.wider
	}
	return nil, g.AppendWild(nil, resource, action)
}

// All returns every value that matches.
func (g *Grid[V]) All(resource, action string) []*V {
	exact, wild := g.Find(resource, action)
	if exact == nil {
		return wild
	}
	return append([]*V{exact}, wild...)
}

// HasWild reports whether any pattern has a star.
func (g *Grid[V]) HasWild() bool { return g.wild != nil }

// AppendWild appends the values with a star that match.
func (g *Grid[V]) AppendWild(values []*V, resource, action string) []*V {
	if g.wild == nil {
		return values
	}
	for t := g.wild.find(resource); t != nil; t = t.wider {
		for a := t.value.find(action); a != nil; a = a.wider {
			values = append(values, &a.value)
		}
	}
	return values
}

// Actions returns a function that lists the actions, wildcards aside, that are stored for a resource type.
func (g *Grid[V]) Actions() func(resource string) []string {
	exact := sync.OnceValue(func() map[string][]string { // few programs ask
		actions := map[string][]string{}
		for key := range g.exact.All {
			actions[key[0]] = append(actions[key[0]], key[1])
		}
		return actions
	})
	return func(resource string) []string {
		actions := slices.Clone(exact()[resource])
		if g.wild == nil {
			return actions
		}
		for t := g.wild.find(resource); t != nil; t = t.wider {
			for action := range t.value.exact.All {
				actions = append(actions, action)
			}
		}
		return actions
	}
}
