package sqlstore_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/internal/measure"
)

// BenchmarkColdStart checks 5,000 subjects at once, on 10 connections at 25 ms a query. Each round has a new engine.
func BenchmarkColdStart(b *testing.B) {
	n := scaled(1000)
	d := tenants(b, n)
	for _, c := range coldStarts {
		b.Run(c.name, func(b *testing.B) {
			store, most := watch(b, d, 10, latency), 0
			s := measure.Race(b, measure.Each(1, func() {
				require.Equal(b, 5*n, coldStart(b, store, n, c.options))
				most = max(most, len(store.statements()))
			}))
			b.ReportMetric(s[0].Median(time.Millisecond), "ms")
			b.ReportMetric(float64(most), "most-queries")
		})
	}
}

// saas is an engine with roles on demand and polling, which has all its tenants' users and roles in its caches.
type saas struct {
	*usher.Engine
	store   usher.Adapter
	tenants int
	random  *rand.Rand
}

func newSaaS(b *testing.B, store usher.Adapter, n int, poll time.Duration) saas {
	engine := newEngine(b, store, usher.WithRolesOnDemand(6*n), usher.WithMaxCacheSize(6*n), usher.WithCacheTTL(time.Hour), usher.WithPollInterval(poll))
	s := saas{engine, store, n, rand.New(rand.NewPCG(1, 0))}
	const workers = 500
	var wg sync.WaitGroup
	for worker := range workers {
		wg.Go(func() {
			for i := worker; i < 5*n; i += workers {
				mustAllow(b, engine, act(i/5, i%5))
			}
		})
	}
	wg.Wait()
	return s
}

func mustAllow(b *testing.B, engine *usher.Engine, request usher.Request) {
	if decision, err := engine.Check(b.Context(), request); !decision.Allowed {
		b.Error(request.Subject, decision, err)
	}
}

// edit saves one of a tenant's roles, as the function tenants has made it but for its name.
func (s saas) edit(b *testing.B, tenant, role int) {
	assert.NoError(b, s.Admin().SaveRole(b.Context(), usher.Role{
		ID: fmt.Sprintf("t%d/role%d", tenant, role), Name: fmt.Sprint(s.random.Int()), Scope: fmt.Sprint("t", tenant),
		Inherits:    []string{fmt.Sprintf("t%d/role%d", tenant, role-1)},
		Permissions: []usher.Permission{{Action: fmt.Sprint("act", role), Resource: "post"}},
	}))
}

func (s saas) editAndCheck(b *testing.B) func() time.Duration {
	return measure.Each(10, func() {
		tenant := s.random.IntN(s.tenants)
		s.edit(b, tenant, 2)
		mustAllow(b, s.Engine, act(tenant, 2))
	})
}

// deleteAndCheck deletes a role that has a holder and an heir.
func (s saas) deleteAndCheck(b *testing.B) func() time.Duration {
	return func() time.Duration {
		tenant := s.random.IntN(s.tenants)
		role := fmt.Sprintf("t%d/role3", tenant)
		took := measure.Each(1, func() {
			require.NoError(b, s.Admin().DeleteRole(b.Context(), role))
			decision, err := s.Check(b.Context(), act(tenant, 4))
			require.NoError(b, err)
			require.False(b, decision.Allowed)
		})()
		s.edit(b, tenant, 3)
		s.edit(b, tenant, 4)
		require.NoError(b, s.Admin().AssignRole(b.Context(), act(tenant, 3).Subject, role, usher.InScope(act(tenant, 3).Scope)))
		return took
	}
}

func (s saas) firstCheck(b *testing.B) func() time.Duration {
	return measure.Each(10, func() {
		engine := newEngine(b, s.store, onDemand, polling)
		mustAllow(b, engine, act(s.random.IntN(s.tenants), 2))
		require.NoError(b, engine.Close())
	})
}

// othersP99 checks the users of all tenants but the first for a second, in which that one edits a role so many times.
func (s saas) othersP99(b *testing.B, edits int) func() time.Duration {
	span := time.Duration(scaled(int(time.Second)))
	var requests []usher.Request
	for i := 5; i < 5*s.tenants; i++ {
		requests = append(requests, act(i/5, i%5))
	}
	s.random.Shuffle(len(requests), func(i, j int) { requests[i], requests[j] = requests[j], requests[i] })
	took := make([]time.Duration, 0, scaled(2_000_000))
	return func() time.Duration {
		var wg sync.WaitGroup
		defer wg.Wait()
		began := time.Now()
		wg.Go(func() {
			for i := range edits {
				time.Sleep(span*time.Duration(i)/time.Duration(edits) - time.Since(began))
				s.edit(b, 0, 2)
			}
		})
		took = took[:0]
		for last := time.Duration(0); last < span; {
			mustAllow(b, s.Engine, requests[len(took)%len(requests)])
			now := time.Since(began)
			took, last = append(took, now-last), now
		}
		slices.Sort(took)
		return took[len(took)*99/100]
	}
}

// BenchmarkTenants compares 20,000 tenants with 200 on PostgreSQL, with roles on demand and polling.
func BenchmarkTenants(b *testing.B) {
	open := func(n int) saas { return newSaaS(b, tenants(b, n).Store(b), n, time.Second) }
	few, many := open(scaled(200)), open(scaled(20_000))
	b.Run("others-during-edits", func(b *testing.B) { // first, while every tenant is cached
		loads := func() uint64 { return many.Stats().Roles.Loads + many.Stats().Subjects.Loads }
		before := loads()
		s := measure.Race(b, many.othersP99(b, 10), many.othersP99(b, 0))
		require.Equal(b, before, loads())
		b.ReportMetric(float64(loads()-before), "loads")
		b.ReportMetric(s[0].Median(time.Nanosecond), "ns/p99")
		b.ReportMetric(s[0].Over(s[1]), "edits/none")
	})
	compare := func(name string, trial func(saas, *testing.B) func() time.Duration) {
		b.Run(name, func(b *testing.B) {
			s := measure.Race(b, trial(many, b), trial(few, b))
			b.ReportMetric(s[0].Median(time.Microsecond), "µs")
			b.ReportMetric(s[0].Over(s[1]), "20000/200")
		})
	}
	compare("edit-and-check", saas.editAndCheck)
	compare("delete-and-check", saas.deleteAndCheck)
	compare("first-check", saas.firstCheck)
}

// BenchmarkTenantStatements counts what each step sends to PostgreSQL, besides BEGIN and COMMIT, with roles on demand and
// polling. The role in question has two ancestors.
func BenchmarkTenantStatements(b *testing.B) {
	store := watch(b, tenants(b, 1), 10, 0)
	s := newSaaS(b, store, 1, time.Hour)
	check := func() { mustAllow(b, s.Engine, act(0, 2)) }
	count := func(unit string, step func()) {
		store.statements()
		step()
		b.ReportMetric(float64(len(store.statements())), unit)
	}
	for b.Loop() {
		count("edit", func() { s.edit(b, 0, 2) })
		count("poll", func() {
			_, _, err := store.Changes(b.Context(), s.Stats().Poll.Revision)
			require.NoError(b, err)
		})
		count("check-after-edit", check)
		check()
		s.InvalidateSubject("t0/user2")
		count("cold-subject", check)
		s.InvalidateRoles()
		count("cold-tenant", check)
	}
	b.ReportMetric(0, "ns/op")
}

// BenchmarkDeleteRole compares deleting a role among 100,000 with deleting one among 1,000.
func BenchmarkDeleteRole(b *testing.B) {
	for _, dialect := range testdb.Dialects {
		b.Run(string(dialect), func(b *testing.B) {
			among := func(n int) func() time.Duration {
				d := testdb.New(b, dialect)
				store, db, rows := d.Store(b), d.Open(b), make([]string, n)
				for i := range rows {
					rows[i] = fmt.Sprintf(`('role%d', '{"inherits":["role%d"],"permissions":[{"action":"update","resource":"post"}]}')`, i, i+1)
				}
				for some := range slices.Chunk(rows, 10_000) {
					testdb.Exec(b, db, `INSERT INTO usher_roles VALUES `+strings.Join(some, ","))
				}
				return func() time.Duration {
					require.NoError(b, store.SaveRole(b.Context(), usher.Role{ID: "base"}))
					require.NoError(b, store.SaveRole(b.Context(), usher.Role{ID: "heir", Inherits: []string{"base"}}))
					return measure.Each(1, func() { require.NoError(b, store.DeleteRole(b.Context(), "base")) })()
				}
			}
			s := measure.Race(b, among(scaled(100_000)), among(scaled(1000)))
			b.ReportMetric(s[0].Median(time.Millisecond), "ms")
			b.ReportMetric(s[0].Over(s[1]), "100k/1k")
		})
	}
}
