package sqlstore

import (
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/usher-authz/usher/ext/internal/gather"
)

// After a start or a write of a role, thousands of checks miss at once. If each asked the pool for a connection, a poll
// would be one among thousands that wait for it. So outside a transaction, reads of subjects and roles by ID take only
// a part of the pool, and those that find it taken are read together.

// maxLoads bounds the reads by ID that are in flight, however large the pool is.
const maxLoads = 8

// loads are the reads by ID outside a transaction.
type loads struct {
	subjects gather.Reader[subjectRow]
	roles    gather.Reader[definition]
}

func newLoads(s Store) loads {
	gate := gather.NewGate(func() int {
		connections := s.db.Stats().MaxOpenConnections
		if connections == 0 {
			return maxLoads
		}
		// The only connection has to be shared. A poll then gets it next, since no other load is asking the pool.
		return min(max(connections/2, 1), maxLoads)
	})
	return loads{
		gather.Reader[subjectRow]{Gate: gate, Query: s.subjectsByID, Key: func(r *subjectRow) string { return r.id }},
		gather.Reader[definition]{Gate: gate, Query: s.rolesByID, Key: func(d *definition) string { return d.id }},
	}
}

// load reads the rows of at most gather.MaxKeys IDs: from a snapshot or in the store's transaction by itself, and otherwise
// in its turn. A shared query must never see a snapshot, since it answers other callers too.
func load[Row any](ctx context.Context, s Store, shared *gather.Reader[Row], own func(context.Context, []string) ([]Row, error),
	copied func(*snapshot, []string) []Row, ids ...string,
) ([]Row, error) {
	if taken := s.snapshotIn(ctx); taken != nil {
		return copied(taken, ids), ctx.Err()
	}
	if s.tx != nil {
		return own(ctx, ids)
	}
	return shared.Read(ctx, ids...)
}

// idCounts are the numbers of IDs that a query can take. They are few because drivers keep a statement for each text.
var idCounts = [...]int{1, 4, 16, 64, gather.MaxKeys}

// byIDs is a query for each of idCounts. Most stores never need the long ones.
type byIDs [len(idCounts)]func() string

// newByIDs calls text with what follows a column to match it with the IDs.
func newByIDs(text func(match string) string) (q byIDs) {
	for i, n := range idCounts {
		q[i] = sync.OnceValue(func() string {
			if n == 1 {
				return text("= ?")
			}
			return text("IN (?" + strings.Repeat(", ?", n-1) + ")")
		})
	}
	return q
}

func (q byIDs) one() string { return q[0]() }

// padded returns the place in a byIDs of the shortest query for the IDs, and its arguments, of which the last is repeated.
func padded(ids []string) (place int, args []any) {
	place, _ = slices.BinarySearch(idCounts[:], len(ids))
	args = make([]any, idCounts[place])
	var id any = ""
	for i := range args {
		if i < len(ids) {
			id = ids[i]
		}
		args[i] = id
	}
	return place, args
}
