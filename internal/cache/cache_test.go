package cache

import (
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher/internal/strmap"
)

func TestTableAndOrderHoldTheSameEntriesInBoundedRoom(t *testing.T) {
	r, c := rand.New(rand.NewPCG(1, 0)), New[int](50, time.Hour)
	for i := range 20000 {
		key := fmt.Sprint(r.IntN(100), i/2000)
		switch n := r.IntN(1000); {
		case n == 0:
			c.Clear()
			require.Nil(t, c.Get(key))
		case n < 300:
			c.Remove(key)
			require.Nil(t, c.Get(key))
		default:
			c.Put(key, &Entry[int]{Value: i})
			require.Equal(t, i, c.Get(key).Value)
			hashed := strmap.Hash(key)
			require.Same(t, c.Get(key), c.Find(&hashed))
		}
		slots, live := *c.table.slots.Load(), 0
		for i := range slots {
			if e := slots[i].Load(); e != nil && e != c.table.removed {
				if live++; !c.order.Contains(e) || c.Peek(e.key.String()) != e {
					t.Fatalf("entry %q is astray", e.key)
				}
			}
		}
		require.Equal(t, c.Len(), live)
		require.LessOrEqual(t, live, 50)
		require.LessOrEqual(t, len(slots), 256)
	}
}

func TestReaderFindsAKeptEntryWhileOthersComeAndGo(t *testing.T) {
	c := New[int](1000, time.Hour)
	c.Put("kept", &Entry[int]{})
	var stop atomic.Bool
	var wg sync.WaitGroup
	wg.Go(func() {
		for found := true; found && !stop.Load(); {
			found = assert.NotNil(t, c.Get("kept"))
		}
	})
	for i := range 50000 {
		c.Put(fmt.Sprint(i), &Entry[int]{})
		c.Remove(fmt.Sprint(i - 100))
		c.Put("kept", &Entry[int]{Value: i})
	}
	stop.Store(true)
	wg.Wait()
}

func TestReplaceDoesNotBringBackARemovedEntry(t *testing.T) {
	c, old := New[int](2, time.Hour), &Entry[int]{Value: 1}
	c.Put("k", old)
	c.Remove("k")
	c.Replace(old, &Entry[int]{Value: 2})
	require.Nil(t, c.Get("k"))
	c.Put("k", &Entry[int]{Value: 3})
	c.Replace(old, &Entry[int]{Value: 2})
	assert.Equal(t, 3, c.Get("k").Value)
}

func TestCounterLosesNothing(t *testing.T) {
	c := NewCounter()
	var wg sync.WaitGroup
	for range 16 {
		wg.Go(func() {
			for range 1000 {
				c.Inc(0)
				c.Stripe().Add(3, 2)
			}
		})
	}
	wg.Wait()
	assert.Equal(t, []uint64{16000, 0, 32000}, []uint64{c.Sum(0), c.Sum(1), c.Sum(3)})
}

func TestEntriesWereNotHeldTogetherIfTheFirstLeftBeforeTheLastCame(t *testing.T) {
	for name, between := range map[string]func(*Cache[int]){
		"nothing":         func(*Cache[int]) {},
		"another removed": func(c *Cache[int]) { c.Remove("other") },
		"removed":         func(c *Cache[int]) { c.Remove("first") },
		"replaced":        func(c *Cache[int]) { c.Put("first", &Entry[int]{}) },
		"cleared":         func(c *Cache[int]) { c.Clear() },
		"evicted": func(c *Cache[int]) {
			for i := range 10 {
				c.Put(fmt.Sprint(i), &Entry[int]{})
			}
		},
	} {
		c := New[int](3, time.Hour)
		c.Put("first", &Entry[int]{})
		c.Put("other", &Entry[int]{})
		mark, first := c.Mark(), c.Get("first")
		between(c)
		c.Put("last", &Entry[int]{})
		assert.Equal(t, name == "nothing" || name == "another removed", c.Keeps(mark, []*Entry[int]{first, c.Get("last")}), name)
	}
}

func TestEntriesAreFoundByTheirNamesForAsLongAsTheyAreKept(t *testing.T) {
	r, c := rand.New(rand.NewPCG(2, 0)), New[[]string](10, time.Hour)
	c.IndexBy(func(names *[]string) iter.Seq[string] { return slices.Values(*names) })
	some := func(n int) string { return fmt.Sprint(r.IntN(n)) }
	for range 2000 {
		switch n := r.IntN(100); {
		case n == 0:
			c.Clear()
		case n < 30:
			c.Remove(some(20))
		default:
			c.Put(some(20), &Entry[[]string]{Value: []string{some(30), some(3), some(3)}})
		}
		want := map[string][]string{}
		for _, e := range c.order.Keys() {
			for _, name := range slices.Compact(slices.Sorted(c.NamesOf(e))) {
				want[name] = append(want[name], e.Key())
			}
		}
		require.Len(t, c.naming.entries, len(want))
		for name, keys := range want {
			require.ElementsMatch(t, keys, c.Naming(name))
		}
	}
}
