package adaptertest

import (
	"context"
	"iter"
	"slices"
)

// manyRows is more than two pages of a usual size.
const manyRows = 400

// lookalikes is in byte order. A collation, a LIKE, a GLOB or UTF-16 would confuse some of them, or sort them otherwise.
var lookalikes = []string{
	"10", "9", "A", "Ab", "B", "a", "a!", "a%", "a%b", "a-b", "a/b", "a0", "a?", "a[b]", `a\`, `a\b`, "a_", "a_b", "ab", "axb",
	"e", "e\u0301", "z", "É", "é", "éa", "ê", "\uff5e", "🐓", "🦆", "\U0010ffff", "\U0010ffffa",
}

// collect reads a list to its end, or fails if it has none.
func collect[T any](k *kit, list iter.Seq2[T, error]) (items []T) {
	k.Helper()
	for item, err := range list {
		k.must(err)
		if items = append(items, item); len(items) > 10*manyRows {
			k.Fatalf("the list goes on and on, with %v", item)
		}
	}
	return items
}

func sameList[T comparable](k *kit, what string, got, want []T) {
	k.Helper()
	if slices.Equal(got, want) {
		return
	}
	i := 0
	for i < min(len(got), len(want)) && got[i] == want[i] {
		i++
	}
	k.Errorf("%s: got %d, want %d, and from index %d:\n got %+v\nwant %+v",
		what, len(got), len(want), i, got[i:min(i+5, len(got))], want[i:min(i+5, len(want))])
}

// stopsEarly calls the list by hand, since a range loop would panic if it went on.
func stopsEarly[T any](k *kit, what string, list iter.Seq2[T, error]) {
	k.Helper()
	calls := 0
	list(func(_ T, err error) bool { k.must(err); calls++; return false })
	if calls != 1 {
		k.Errorf("%s yielded %d times to a loop that stops at the first", what, calls)
	}
}

// failsOnce requires that a list whose context has ended yields that error, and nothing after it.
func failsOnce[T any](k *kit, what string, list iter.Seq2[T, error]) {
	k.Helper()
	var last error
	for _, err := range list {
		if last != nil {
			k.Fatalf("%s went on after an error", what)
		}
		last = err
	}
	k.fails(what, last, context.Canceled)
}
