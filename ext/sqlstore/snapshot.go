package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/usher-authz/usher"
)

// A snapshot is a copy of the rows, and not an open transaction. The function that uses it may be slow, read from several
// goroutines, or query the pool itself. An open transaction would meanwhile keep a pool's only connection, hold back the
// commits of a SQLite file that is not in WAL mode, and be cancelled by a standby.

// snapshot is all the data at one moment, as it is stored. It never changes.
type snapshot struct {
	definitions map[string][]definition // by noun, and then sorted by ID
	subjects    [][]subjectRow          // the rows of each, sorted by ID
	members     func() map[string][]string
	holdings    func() []holdingRow
}

// snapshotKey finds one store's snapshot in a context. Its value points to nil once the snapshot is over.
type snapshotKey struct{ of *shared }

// Snapshot implements [usher.Snapshotter]. It copies the roles, policies and subjects into memory in one read-only
// transaction, which ends before fn begins. The adapter of a transaction goes on reading through that.
func (s Store) Snapshot(ctx context.Context, fn func(ctx context.Context) error) error {
	if s.tx != nil || s.snapshotIn(ctx) != nil {
		return fn(ctx)
	}
	var held atomic.Pointer[snapshot]
	defer held.Store(nil)
	if err := retry(ctx, func() error {
		taken, err := s.takeSnapshot(ctx)
		held.Store(taken)
		return err
	}); err != nil {
		if ctx.Err() != nil && !errors.Is(err, ctx.Err()) { // database/sql only says that the transaction is over
			return fmt.Errorf("%w: %w", ctx.Err(), err)
		}
		return err
	}
	return fn(context.WithValue(ctx, snapshotKey{s.shared}, &held))
}

// snapshotIn returns the snapshot that a read with ctx must use, or nil. A write never depends on one.
func (s Store) snapshotIn(ctx context.Context) *snapshot {
	if held, ok := ctx.Value(snapshotKey{s.shared}).(*atomic.Pointer[snapshot]); ok && s.tx == nil {
		return held.Load()
	}
	return nil
}

func (s Store) takeSnapshot(ctx context.Context) (*snapshot, error) {
	// At serializable, MySQL would lock what it reads, and a PostgreSQL standby would refuse.
	options := &sql.TxOptions{Isolation: sql.LevelRepeatableRead, ReadOnly: true}
	if s.dialect == SQLite {
		options.Isolation = sql.LevelDefault // it has only one
	}
	tx, err := s.db.BeginTx(ctx, options)
	if err != nil {
		return nil, err
	}
	defer tx.Rollback() //nolint:errcheck // it has written nothing
	s.tx = sqlConn{tx}

	taken := &snapshot{definitions: map[string][]definition{}}
	taken.members, taken.holdings = sync.OnceValue(taken.indexMembers), sync.OnceValue(taken.indexHoldings)
	for _, q := range []definitionQueries{s.sql.roles, s.sql.policies} {
		rows, err := query(ctx, s, (*definition).fields, q.list) // s.definitions would take the writers' lock
		if err != nil {
			return nil, err
		}
		slices.SortFunc(rows, func(a, b definition) int { return strings.Compare(a.id, b.id) })
		taken.definitions[q.noun] = rows
	}
	for rows, err := range s.storedSubjects(ctx) {
		if err != nil {
			return nil, err
		}
		taken.subjects = append(taken.subjects, rows)
	}
	return taken, nil
}

func (c *snapshot) rolesByID(ids []string) (found []definition) {
	roles := c.definitions["role"]
	for _, id := range ids {
		if i, ok := slices.BinarySearchFunc(roles, id, func(d definition, id string) int { return strings.Compare(d.id, id) }); ok {
			found = append(found, roles[i])
		}
	}
	return found
}

func (c *snapshot) subjectsByID(ids []string) (found []subjectRow) {
	for _, id := range ids {
		if i, ok := slices.BinarySearchFunc(c.subjects, id, func(rows []subjectRow, id string) int { return strings.Compare(rows[0].id, id) }); ok {
			found = append(found, c.subjects[i]...)
		}
	}
	return found
}

func (c *snapshot) eachSubject(ctx context.Context) iter.Seq2[[]subjectRow, error] {
	return func(yield func([]subjectRow, error) bool) {
		for i := 0; i < len(c.subjects) && ctx.Err() == nil; i++ {
			if !yield(c.subjects[i], nil) {
				return
			}
		}
		if err := ctx.Err(); err != nil {
			yield(nil, err)
		}
	}
}

func (c *snapshot) indexMembers() map[string][]string {
	members := map[string][]string{}
	for _, rows := range c.subjects {
		for _, r := range rows {
			if r.nanos == groupRow {
				members[r.role] = append(members[r.role], r.id)
			}
		}
	}
	return members
}

func (c *snapshot) indexHoldings() (holdings []holdingRow) {
	for _, rows := range c.subjects {
		for _, r := range rows {
			if r.attributes == nil && r.nanos != groupRow {
				holdings = append(holdings, holdingRow{usher.Holding{Subject: r.id, Role: r.role, Scope: r.scope}, r.until, r.nanos})
			}
		}
	}
	slices.SortFunc(holdings, func(a, b holdingRow) int { return compareHoldings(a.Holding, b.Holding) })
	return holdings
}

// membersFrom and holdingsFrom return what the query for a page would.

func (c *snapshot) membersFrom(group, from string, limit int) []string {
	members := c.members()[group]
	i, _ := slices.BinarySearch(members, from)
	return members[i:min(i+limit, len(members))]
}

func (c *snapshot) holdingsFrom(within usher.ScopeRange, role string, from usher.Holding, limit int) (page []holdingRow) {
	all := c.holdings()
	i, _ := slices.BinarySearchFunc(all, from, func(r holdingRow, h usher.Holding) int { return compareHoldings(r.Holding, h) })
	for ; i < len(all) && len(page) < limit && within.Contains(all[i].Scope); i++ {
		if role == "" || role == all[i].Role {
			page = append(page, all[i])
		}
	}
	return page
}
