package lists

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
	"github.com/usher-authz/usher/internal/measure"
	"github.com/usher-authz/usher/internal/naive"
	"github.com/usher-authz/usher/sqlfilter"
)

func nthUUID(n int) string { return fmt.Sprintf("a0eebc99-9c0b-4ef8-bb6d-%012x", n) }

func sequence[T any](n int, item func(i int) T) []T {
	items := make([]T, n)
	for i := range items {
		items[i] = item(i)
	}
	return items
}

// filterOf returns what makes the filter of the policies, whose IDs and targets it fills in.
func filterOf(t testing.TB, environment usher.Attributes, policies ...[]usher.Rule) func() usher.Filter {
	var document usher.Document
	for p, rules := range policies {
		for i := range rules {
			rules[i].ID, rules[i].Actions, rules[i].Resources = fmt.Sprint(i), []string{"read"}, []string{"doc"}
		}
		document.Policies = append(document.Policies, usher.Policy{ID: fmt.Sprint(p), Algorithm: usher.FirstMatch, Rules: rules})
	}
	engine := engineFor(t, document)
	return func() usher.Filter {
		filter, err := engine.Filter(t.Context(), usher.Request{Subject: "user-7", Action: "read", Resource: usher.Resource{Type: "doc"}, Environment: environment})
		require.NoError(t, err)
		return filter
	}
}

func allow(c *usher.Condition) usher.Rule { return usher.Rule{Effect: usher.Allow, Conditions: c} }
func deny(c *usher.Condition) usher.Rule  { return usher.Rule{Effect: usher.Deny, Conditions: c} }

func TestMoreValuesThanADatabaseHasParameters(t *testing.T) {
	const n = 70_000
	texts := append(sequence(n, func(i int) any { return fmt.Sprint("t", i) }), "a", "á", `a\`, `"`, "", "🦆", "NULL", "{,}")
	long := map[string][]any{
		"s": texts, "ls": texts,
		"i": append(sequence(n, func(i int) any { return 1<<60 + i }), 1, 1.5, 1<<53+1, math.MinInt64, uint64(1<<63)),
		"f": append(sequence(n, func(i int) any { return float64(i) + 0.1 }), 1, 1e300, 1<<53+1, 1<<53+3, uint64(1<<63), uint64(math.MaxUint64), uint64(1<<63+1)),
		"k": append(sequence(n, func(i int) any { return fmt.Sprint(i + 2) }), "01", "abc", fmt.Sprint(1<<53+1)),
		"u": append(sequence(n, func(i int) any { return nthUUID(i) }), uuidA, "abc"),
	}
	filters := map[string]usher.Filter{}
	for name, values := range long {
		for _, operator := range map[bool][]usher.Operator{false: {usher.OpIn, usher.OpNin}, true: {usher.OpNin, usher.OpSubsetOf}}[name == "ls"] {
			condition := &usher.Condition{Field: attribute + name, Operator: operator, Value: "$environment.long"}
			filters[name+" "+string(operator)] = filterOf(t, usher.Attributes{"long": values}, []usher.Rule{allow(condition)})()
		}
	}
	filters["a rule for each value"] = filterOf(t, nil, sequence(20_000, func(i int) usher.Rule {
		return allow(usher.Eq(attribute+"s", texts[len(texts)-1-i]))
	}))()
	filters["many small lists"] = filterOf(t, nil, sequence(n/90, func(i int) usher.Rule {
		return allow(usher.All(usher.Eq(attribute+"i2", i), usher.Nin(attribute+"s", append([]any{"a"}, texts[i*90:][:90]...))))
	}))()

	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		db := d.Open(t)
		testdb.Exec(t, db, tables[d.Dialect]...)
		rows := random{naive.NewRandom(2)}.fill(t, db, d.Dialect, 40)
		for _, name := range slices.Sorted(maps.Keys(filters)) {
			if raced && d.Dialect == sqlstore.SQLite && name != "s nin" && name != "k in" {
				continue
			}
			want := []int{}
			for n, row := range rows {
				if filters[name].Match(row) {
					want = append(want, n)
				}
			}
			where, args, err := sqlfilter.Where(filters[name], sqlfilter.Dialect(d.Dialect), columns)
			require.NoError(t, err)
			assert.Equal(t, want, selected(t, db, `SELECT n FROM docs WHERE `+where+` ORDER BY n`, args...), name)
			assert.True(t, len(want) > 0 && len(want) < len(rows), "%s picks some rows and not others", name)
			assert.NotContains(t, where, "t69999", "values are bound")
		}
	})
}

// BenchmarkGrowth shows what ten times the input costs, in time and in memory.
func BenchmarkGrowth(b *testing.B) {
	is := func(i int) *usher.Condition { return usher.Eq(attribute+"s", fmt.Sprint(i)) }
	both := func(i int) *usher.Condition { return usher.All(is(i), usher.Gt(attribute+"i", i)) }
	inTurn := func(n int, second func(int) *usher.Condition) [][]usher.Rule {
		return [][]usher.Rule{append(sequence(n, func(i int) usher.Rule {
			if i%2 == 0 {
				return allow(is(i))
			}
			return deny(second(i))
		}), deny(is(-1)))}
	}
	for _, shape := range []struct {
		name     string
		policies func(n int) [][]usher.Rule
	}{
		{"allows", func(n int) [][]usher.Rule {
			return [][]usher.Rule{sequence(n, func(i int) usher.Rule { return allow(both(i)) })}
		}},
		{"alternating", func(n int) [][]usher.Rule { return inTurn(n, is) }},
		{"idle-denies", func(n int) [][]usher.Rule {
			return inTurn(n, func(i int) *usher.Condition { return usher.Eq("subject.id", fmt.Sprint(i)) })
		}},
		{"policies", func(n int) [][]usher.Rule {
			return sequence(n, func(i int) []usher.Rule { return []usher.Rule{allow(is(i)), deny(both(-i))} })
		}},
		{"values", func(n int) [][]usher.Rule {
			return [][]usher.Rule{{allow(usher.SupersetOf(attribute+"li", sequence(n, func(i int) int { return i })))}}
		}},
	} {
		for _, step := range []string{"Filter", "String", "Where"} {
			b.Run(shape.name+"/"+step, func(b *testing.B) {
				measure.Growth(b, map[bool]int{false: 10_000, true: 2000}[testing.Short()], func(n int) func() {
					makeFilter := filterOf(b, nil, shape.policies(n)...)
					filter := makeFilter()
					return map[string]func(){
						"Filter": func() { makeFilter() },
						"String": func() { _ = filter.String() },
						"Where": func() {
							_, _, err := sqlfilter.Where(filter, sqlfilter.Postgres, columns)
							require.NoError(b, err)
						},
					}[step]
				})
			})
		}
	}
}
