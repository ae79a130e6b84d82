package graph

import (
	"math"
	"slices"
)

// Parents maps each node to those that it points at.
type Parents map[string][]string

// Sort returns the places of some nodes in an order that has parents before their children. It also returns a cycle
// for each knot that one of the nodes is part of, by the first such node's place. A knot is a set of nodes that all
// reach each other. Those among other nodes are left alone.
func (g Parents) Sort(nodes []string) (order []int, cycles map[int][]string) {
	places := make(map[string]int, len(nodes))
	for i, node := range nodes {
		places[node] = i
	}
	cycles = map[int][]string{}
	g.knots(nodes, func(knot []string) {
		first := len(order)
		for _, node := range knot {
			if i, ok := places[node]; ok {
				order = append(order, i)
			}
		}
		if len(order) > first && (len(knot) > 1 || slices.Contains(g[knot[0]], knot[0])) {
			i := slices.Min(order[first:])
			cycles[i] = g.cycle(nodes[i], knot)
		}
	})
	return order, cycles
}

// knots visits the strongly connected components that the starts reach, parents first (Tarjan's algorithm).
func (g Parents) knots(starts []string, visit func(knot []string)) {
	var stack []string
	heights := map[string]int{} // on the stack, or done
	const done = math.MaxInt32
	var climb func(node string) int
	climb = func(node string) int {
		if height, seen := heights[node]; seen {
			return height
		}
		height := len(stack)
		heights[node], stack = height, append(stack, node)
		lowest := height
		for _, parent := range g[node] {
			lowest = min(lowest, climb(parent))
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
	for _, start := range starts {
		climb(start)
	}
}

// cycle returns a shortest way from start back to itself, within its knot.
func (g Parents) cycle(start string, knot []string) []string {
	within := make(map[string]bool, len(knot))
	for _, node := range knot {
		within[node] = true
	}
	var walk Walk[string]
	cameFrom := map[string]string{}
	for node, ok := start, true; ok; node, ok = walk.Next() {
		for _, parent := range g[node] {
			if within[parent] && walk.Add(parent) {
				cameFrom[parent] = node
			}
		}
	}
	cycle := []string{start}
	for node := cameFrom[start]; node != start; node = cameFrom[node] {
		cycle = append(cycle, node)
	}
	cycle = append(cycle, start)
	slices.Reverse(cycle)
	return cycle
}
