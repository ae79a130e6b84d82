package sqlstore

import (
	"context"
	"iter"
)

// A list's pages grow, so that a loop which stops early reads little, and a long one makes few queries.
const firstPage, largestPage = 128, 1024

// paged yields a list that is read by key. read returns what follows an item, from at most limit rows. If there may be
// more, it returns at least one item.
func paged[T any](ctx context.Context, s Store, start T, read func(after T, limit int) (page []T, more bool, err error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		var none T
		if err := s.holdCommits(ctx); err != nil {
			yield(none, err)
			return
		}
		for after, limit := start, firstPage; ; limit = min(2*limit, largestPage) {
			page, more, err := read(after, limit)
			if err != nil {
				yield(none, err)
				return
			}
			for _, after = range page {
				if !yield(after, nil) {
					return
				}
			}
			if !more {
				return
			}
		}
	}
}
