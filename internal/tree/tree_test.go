package tree

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type pair struct{ key, value int }

func (p pair) Compare(other pair) int { return cmp.Compare(p.key, other.key) }

func TestEveryVersionStaysAsAMapWouldHaveIt(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	sets, models := []Set[pair]{{}}, []map[int]pair{{}}
	for i := range 2000 {
		from := max(0, len(sets)-1-r.IntN(3)) // at times an old one, as after a rollback
		set, model, item := sets[from], maps.Clone(models[from]), pair{r.IntN(40), i}
		if _, had := model[item.key]; r.IntN(3) == 0 {
			var found bool
			set, found = set.Without(item)
			require.Equal(t, had, found)
			delete(model, item.key)
		} else {
			set, model[item.key] = set.With(item), item
		}
		sets, models = append(sets, set), append(models, model)
	}
	for i, set := range sets {
		require.Equal(t, slices.SortedFunc(maps.Values(models[i]), pair.Compare), slices.Collect(set.All))
	}
}

func TestItemsInOrderDoNotMakeAChain(t *testing.T) {
	var set Set[pair]
	for i := range 5000 {
		set = set.With(pair{key: i})
	}
	var depth func(*node[pair]) int
	depth = func(n *node[pair]) int {
		if n == nil {
			return 0
		}
		return 1 + max(depth(n.left), depth(n.right))
	}
	assert.Less(t, depth(set.root), 100)
}
