package index

import (
	"github.com/usher-authz/usher/internal/strmap"
)

// grid maps a resource type pattern and an action pattern to a value. Add to it, call link, and then only read.
type grid[V any] struct {
	exact strmap.Pairs[cell[V]] // those without a star
	wild  *table[table[V]]      // the others, by type and then by action
}

type cell[V any] struct {
	wider []*V // the values in wild that match it as well, if any
	value V
}

func (g *grid[V]) at(resource, action string) *V {
	if !isWild(resource) && !isWild(action) {
		return &g.exact.At(resource, action).value
	}
	if g.wild == nil {
		g.wild = new(table[table[V]])
	}
	return g.wild.at(resource).at(action)
}

func (g *grid[V]) link(finish func(*V)) {
	if g.wild != nil {
		g.wild.link(func(actions *table[V]) { actions.link(finish) })
	}
	for key, c := range g.exact.All {
		c.wider = g.appendWild(nil, key[0], key[1])
		finish(&c.value)
	}
}

// maxWild is room enough on the stack for the wildcards that match one request in any ordinary store.
const maxWild = 16

// find returns the value without a star that matches, or nil, and those with one, perhaps in room.
func (g *grid[V]) find(resource, action string, room []*V) (exact *V, wild []*V) {
	if c := g.exact.Get(resource, action); c != nil {
		return &c.value, c.wider
	}
	return nil, g.appendWild(room, resource, action)
}

// all returns every value that matches.
func (g *grid[V]) all(resource, action string) []*V {
	exact, wild := g.find(resource, action, nil)
	if exact == nil {
		return wild
	}
	return append([]*V{exact}, wild...)
}

func (g *grid[V]) appendWild(values []*V, resource, action string) []*V {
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
