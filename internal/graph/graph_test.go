package graph

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func randomGraph(seed uint64) (g Parents, nodes []string) {
	r := rand.New(rand.NewPCG(seed, 0))
	g = Parents{}
	size := 1 + r.IntN(30)
	for i := range size {
		node := fmt.Sprint(i)
		nodes = append(nodes, node)
		for range r.IntN(3) {
			g[node] = append(g[node], fmt.Sprint(r.IntN(size+1)))
		}
	}
	return g, nodes
}

// distances gives the fewest steps, at least one, from start to each node that it reaches.
func distances(g Parents, start string) map[string]int {
	found := map[string]int{}
	for level, steps := g[start], 1; len(level) > 0; steps++ {
		var next []string
		for _, node := range level {
			if found[node] == 0 {
				found[node], next = steps, append(next, g[node]...)
			}
		}
		level = next
	}
	return found
}

func TestWalkVisitsEachNodeOnceNearestFirst(t *testing.T) {
	longest := 0
	for seed := range uint64(300) {
		g, _ := randomGraph(seed)
		want := distances(g, "0")
		want["0"] = 0
		var walk Walk[string]
		var visited []string
		walk.Add("0")
		for node, ok := walk.Next(); ok; node, ok = walk.Next() {
			require.NotContains(t, visited, node, "seed %d", seed)
			require.Contains(t, want, node, "seed %d", seed)
			visited = append(visited, node)
			for _, parent := range g[node] {
				walk.Add(parent)
			}
		}
		require.Len(t, visited, len(want), "seed %d", seed)
		require.True(t, slices.IsSortedFunc(visited, func(a, b string) int { return want[a] - want[b] }), "seed %d", seed)
		longest = max(longest, len(visited))
	}
	assert.Greater(t, longest, 12, "no walk outgrew the room that it starts with")
}

func TestShortWalkAllocatesNothing(t *testing.T) {
	assert.Zero(t, testing.AllocsPerRun(10, func() {
		var walk Walk[int]
		for n, ok := 0, true; ok; n, ok = walk.Next() {
			walk.Add((n + 1) % 8)
		}
	}))
}

func TestSortPutsParentsFirstAndFindsAShortestCycleInEachKnot(t *testing.T) {
	found := 0
	for seed := range uint64(300) {
		g, nodes := randomGraph(seed)
		nodes = nodes[:1+len(nodes)/2]
		order, cycles := g.Sort(nodes)
		require.Len(t, order, len(nodes))
		for i, node := range nodes {
			reached, first := distances(g, node), true
			for j, other := range nodes {
				if reached[other] > 0 && distances(g, other)[node] == 0 {
					require.Less(t, slices.Index(order, j), slices.Index(order, i), "seed %d", seed)
				} else if reached[other] > 0 && j < i {
					first = false
				}
			}
			if reached[node] == 0 || !first {
				require.Nil(t, cycles[i], "seed %d", seed)
				continue
			}
			found++
			require.Len(t, cycles[i], reached[node]+1, "seed %d", seed)
			require.Equal(t, [2]string{node, node}, [2]string{cycles[i][0], cycles[i][reached[node]]})
			for k, parent := range cycles[i][1:] {
				require.Contains(t, g[cycles[i][k]], parent, "seed %d", seed)
			}
		}
	}
	assert.Greater(t, found, 100)
}
