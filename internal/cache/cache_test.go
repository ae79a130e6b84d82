package cache

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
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
				c.Inc()
			}
		})
	}
	wg.Wait()
	assert.EqualValues(t, 16000, c.Sum())
}
