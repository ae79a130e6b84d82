package strmap

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// lookalikes are strings of every length up to 40 that differ from each other in one byte or in length alone.
func lookalikes() (list []string) {
	for _, fill := range []string{"a", "\x00"} {
		for n := 1; n <= 40; n++ {
			plain := strings.Repeat(fill, n)
			list = append(list, plain)
			for i := range n {
				list = append(list, plain[:i]+"b"+plain[i+1:])
			}
		}
	}
	return append(list, "")
}

func TestKeysAreTheSameOnlyForTheSameString(t *testing.T) {
	list := lookalikes()
	for _, a := range list {
		key := KeyOf(a)
		for _, b := range list {
			if key.Is(KeyOf(b)) != (a == b) {
				t.Fatalf("%q and %q", a, b)
			}
		}
	}
}

func TestMapAgreesWithAGoMapAtEverySize(t *testing.T) {
	var m Map[int]
	want := map[string]int{}
	for i, s := range lookalikes() {
		_, known := want[s]
		require.Equal(t, known, m.Get(s) != nil)
		*m.At(s), want[s] = i, i
		for key, value := range want {
			if got := m.Get(key); got == nil || *got != value {
				t.Fatalf("%q is lost among %d", key, len(want))
			}
		}
	}
}

func TestHashSpreadsNumberedIDs(t *testing.T) {
	for _, format := range []string{"%d", "user-%d", "user-%011d", "%d@example.com"} {
		buckets := map[uint32]bool{}
		for i := range 10_000 {
			buckets[KeyOf(fmt.Sprintf(format, i)).Hash()%(1<<15)] = true
		}
		assert.Greater(t, len(buckets), 8000, "%s: a random hash fills about 8,600", format)
	}
}

func BenchmarkGet(b *testing.B) {
	var m Map[int]
	builtin, keys := map[string]*int{}, make([]string, 1024)
	for i := range keys {
		keys[i] = fmt.Sprint("type", i)
		builtin[strings.Clone(keys[i])] = m.At(strings.Clone(keys[i]))
	}
	for name, get := range map[string]func(string) *int{"strmap": m.Get, "builtin": func(s string) *int { return builtin[s] }} {
		b.Run(name, func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				get(keys[i%1024])
			}
		})
	}
}

func TestPairsTellTheirTwoStringsApart(t *testing.T) {
	var m Pairs[[2]string]
	list := lookalikes()[:60]
	for _, a := range list {
		for _, b := range list {
			require.Nil(t, m.Get(a, b))
			*m.At(a, b) = [2]string{a, b}
		}
	}
	for key, value := range m.All {
		require.Equal(t, key, *value)
		require.Same(t, value, m.Get(key[0], key[1]))
	}
}

func TestFixedFindsItsKeysAndNoOthers(t *testing.T) {
	var keys, others []string
	for i, s := range slices.Compact(slices.Sorted(slices.Values(append(lookalikes(), "")))) {
		if i%2 == 0 {
			keys = append(keys, s)
		} else {
			others = append(others, s)
		}
	}
	fixed := FixedOf(keys, func(i int) *int { return &i })
	for i, key := range keys {
		require.Equal(t, &i, fixed.Get(key), key)
	}
	for _, other := range others {
		require.Nil(t, fixed.Get(other), other)
	}
	one := FixedOf([]string{"aaaa"}, func(i int) *int { return &i })
	for _, other := range []string{"", "aaaaa"} { // the latter begins and ends alike
		require.Nil(t, one.Get(other), other)
	}
}
