package lists

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
	"github.com/usher-authz/usher/internal/naive"
	"github.com/usher-authz/usher/sqlfilter"
)

func TestAColumnOfTheWrongKindSwitchesNoDenyOff(t *testing.T) {
	const from = "links a WHERE a.n = docs.n"
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		db, postgres := d.Open(t), d.Dialect == sqlstore.Postgres
		testdb.Exec(t, db, scopedTables[d.Dialect]...)
		lists := map[bool][]any{true: {"{abc}", "{7}", "{{" + uuidA + "}}"}, false: {`["abc"]`, "[7]", `[["` + uuidA + `"]]`}}[postgres]
		insert(t, db, d.Dialect, "docs", append([]any{0, "abc", 7, strings.ToUpper(uuidA)}, lists...)...)
		insert(t, db, d.Dialect, "links", 0, "abc", 7, uuidA)
		wrong := []sqlfilter.Column{
			sqlfilter.IntegerID("docs.s"), sqlfilter.UUID("docs.s"), sqlfilter.Text("docs.k"), sqlfilter.UUID("docs.k"), sqlfilter.IntegerID("docs.lk"),
			sqlfilter.List(sqlfilter.Text("docs.s")), sqlfilter.List(sqlfilter.IntegerID("docs.k")), sqlfilter.List(sqlfilter.IntegerID("docs.ls")),
			sqlfilter.List(sqlfilter.Text("docs.lk")), sqlfilter.List(sqlfilter.UUID("docs.lu")),
			sqlfilter.Related(from, sqlfilter.IntegerID("a.s")), sqlfilter.Related(from, sqlfilter.Text("a.k")), sqlfilter.Related(from, sqlfilter.UUID("a.s")),
		}
		if !postgres {
			wrong = append(wrong, sqlfilter.UUID("docs.u"))
		}
		for _, scope := range []string{"t/x:abc", "t/x:7", "t/x:" + uuidA, "t"} {
			for _, effect := range []usher.Effect{usher.Deny, usher.Allow} {
				filter := sharing(t, "/", effect, scope)()
				for _, column := range wrong {
					where, args, err := sqlfilter.Where(filter, sqlfilter.Dialect(d.Dialect), sqlfilter.Columns{
						"resource.scopes": sqlfilter.Scopes(map[string]sqlfilter.Column{"t/x:": column}),
					})
					require.NoError(t, err)
					// The row must be neither selected nor NULL. PostgreSQL may refuse the query instead, and MySQL
					// does so for a list in a column of numbers.
					found, err := query(t, db, `SELECT n FROM docs WHERE `+where+` IS NOT FALSE`, args...)
					if err == nil || !postgres && !strings.Contains(err.Error(), "Invalid data type for JSON data") {
						require.NoError(t, err, where)
						assert.Empty(t, found, "%s in %s: %s", effect, scope, where)
					}
				}
			}
		}
	})
}

func TestMoreSharesThanADatabaseHasParameters(t *testing.T) {
	l := layout{"doc:": "nk", "folder:": "rk", "": "s", "tag:": "ls", "team:": "u", "in:": "rs"}
	byID := layout{"doc:": "nk", "folder:": "rk"}
	many := func(n int, keys ...string) []string {
		return append(sequence(n, func(i int) string {
			if key := keys[i%len(keys)]; key != "team:" {
				return fmt.Sprint(key, 200+i)
			}
			return "team:" + nthUUID(i)
		}), "doc:3", "folder:12", "a", "tag:b", "in:b", "team:"+uuidB)
	}
	type trial struct {
		layout
		filter usher.Filter
	}
	trials := []trial{{byID, sharing(t, "/", usher.Allow, many(map[bool]int{false: 70_000, true: 10_000}[raced], "doc:", "folder:")...)()}}
	if !raced { // the detector would take many seconds over these, and they have one goroutine
		scopes := many(70_000, "doc:", "folder:", "", "tag:", "team:", "in:")
		trials = append(trials, trial{byID, sharing(t, "/", usher.Deny, many(10_000, "doc:", "folder:")...)()},
			trial{l, sharing(t, "/", usher.Allow, scopes...)()}, trial{l, sharing(t, "/", usher.Deny, scopes...)()})
	}
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		db := d.Open(t)
		rows := random{naive.NewRandom(6)}.fillScoped(t, db, d.Dialect, 24, "a", "a/b", "A/b", "ab", "b/c", "c", "d", "e", "f", "202/x")
		for i, c := range trials {
			assert.True(t, requireSelects(t, db, d.Dialect, c.filter, c.columns(), sequence(len(rows), func(n int) bool {
				return c.filter.Match(usher.Resource{Scopes: c.scopes(rows[n])})
			})), "filter %d picks some rows and not others", i)
		}
	})
}
