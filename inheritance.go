package usher

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/usher-authz/usher/internal/suggest"
)

// roleGraph maps the ID of each role to those that it inherits.
type roleGraph map[string][]string

func (g roleGraph) add(roles ...Role) roleGraph {
	for _, role := range roles {
		g[role.ID] = role.Inherits
	}
	return g
}

// sort returns the places of the roles, which are in g, with parents before their heirs. It also returns a
// cycle for each knot of roles that one of them is part of, by that role's place. A cycle among other roles
// does no harm and is left alone.
func (g roleGraph) sort(roles []Role) (order []int, cycles map[int][]string) {
	places := make(map[string]int, len(roles))
	for i, role := range roles {
		places[role.ID] = i
	}
	cycles = map[int][]string{}
	g.knots(roles, func(knot []string) {
		first := len(order)
		for _, id := range knot {
			if i, ok := places[id]; ok {
				order = append(order, i)
			}
		}
		if len(order) > first && (len(knot) > 1 || slices.Contains(g[knot[0]], knot[0])) {
			i := slices.Min(order[first:])
			cycles[i] = g.cycle(roles[i].ID, knot)
		}
	})
	return order, cycles
}

// knots visits the strongly connected components that the roles reach, parents first (Tarjan's algorithm).
func (g roleGraph) knots(roles []Role, visit func(knot []string)) {
	var stack []string
	heights := map[string]int{} // on the stack, or done
	const done = 1<<31 - 1
	var walk func(id string) int
	walk = func(id string) int {
		if height, seen := heights[id]; seen {
			return height
		}
		height := len(stack)
		heights[id], stack = height, append(stack, id)
		lowest := height
		for _, parent := range g[id] {
			lowest = min(lowest, walk(parent))
		}
		if lowest == height {
			visit(stack[height:])
			for _, member := range stack[height:] {
				heights[member] = done
			}
			stack = stack[:height]
		}
		return lowest
	}
	for _, role := range roles {
		walk(role.ID)
	}
}

// cycle returns a shortest way from start back to itself, within its knot.
func (g roleGraph) cycle(start string, knot []string) []string {
	unreached := set[string]{}
	for _, id := range knot {
		unreached.add(id)
	}
	heirs := map[string]string{}
	for queue := []string{start}; len(queue) > 0; queue = queue[1:] {
		for _, parent := range g[queue[0]] {
			if _, ok := unreached[parent]; ok {
				delete(unreached, parent)
				heirs[parent], queue = queue[0], append(queue, parent)
			}
		}
	}
	cycle := []string{start}
	for id := heirs[start]; id != start; id = heirs[id] {
		cycle = append(cycle, id)
	}
	cycle = append(cycle, start)
	slices.Reverse(cycle)
	return cycle
}

func (c *checker) acyclic(cycle []string) {
	if cycle != nil {
		c.fail("inherits", "inheritance cycle: %s", strings.Join(cycle, " -> "))
	}
}

// known checks that a role exists. A nil graph stands for a store that cannot be asked, and knows them all.
func (c *checker) known(g roleGraph, key string, i int, id string) {
	if _, exists := g[id]; exists || g == nil || nameFault(id) != "" {
		return
	}
	hint := ""
	if len(c.found.Problems) < 20 { // each hint looks at every role
		if meant := suggest.Nearest(id, slices.Sorted(maps.Keys(g))); meant != "" {
			hint = fmt.Sprintf(" (did you mean %q?)", meant)
		}
	}
	c.found.unknownRole = true
	c.failAt(key, i, "unknown role %q%s", id, hint)
}

func (c *checker) parentsKnown(g roleGraph, r *Role) {
	c.about("role", r.ID)
	for i, parent := range r.Inherits {
		c.known(g, "inherits", i, parent)
	}
}

func (c *checker) targetsKnown(g roleGraph, p *Policy) {
	c.about("policy", p.ID)
	for i, role := range p.Targets.Roles {
		c.known(g, "targets.roles", i, role)
	}
}
