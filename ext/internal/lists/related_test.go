package lists

import (
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
	"github.com/usher-authz/usher/internal/naive"
	"github.com/usher-authz/usher/sqlfilter"
)

func TestRelatedIsAListLikeAnyOther(t *testing.T) {
	columns := sqlfilter.Columns{attribute + "rn": sqlfilter.Related("links d WHERE d.n = docs.n", sqlfilter.Number("d.k"))}
	for _, name := range []string{"s", "k", "u", "rs", "rk", "ru"} {
		columns[attribute+name] = scopedColumns[name]
	}
	columns[attribute+"ls"] = scopedColumns["ls"]
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		r, db, partial := random{naive.NewRandom(5)}, d.Open(t), 0
		rows := r.fillScoped(t, db, d.Dialect, 24, "a", "A", "a ", "1", "2", "")
		testdb.Exec(t, db, `UPDATE docs SET ls = `+map[bool]string{true: `'{}'`, false: `'[]'`}[d.Dialect == sqlstore.Postgres]+
			map[bool]string{true: ` WHERE ls IS NULL`, false: ` WHERE ls IS NULL OR CAST(ls AS CHAR) = 'null'`}[d.Dialect == sqlstore.Postgres])
		resources := sequence(len(rows), func(n int) usher.Resource {
			row := rows[n]
			attributes := usher.Attributes{"s": row["s"][0], "k": row["k"][0], "u": row["u"][0]}
			for _, name := range []string{"ls", "rs", "rk", "ru"} {
				attributes[name] = append([]any{}, row[name]...)
			}
			attributes["rn"] = sequence(len(row["rk"]), func(i int) any {
				return map[any]any{"0": 0, "1": 1, "2": 2, "11": 11, "12": 12, "112": 112, "-1": -1}[row["rk"][i]]
			})
			return usher.Resource{Attributes: attributes}
		})
		rounds := scopedRounds(d.Dialect, 400)
		for range rounds {
			name := pick(r, "rs", "rs", "rk", "ru", "rn")
			list, values := attribute+name, map[string][]any{"rs": {"a", "1", ""}, "rk": {"1", "2", "01"}, "ru": {uuidA, uuidB, "a"}, "rn": {1, 2, 1.5}}[name]
			scalar, other := attribute+pick(r, "s", "k", "u"), attribute+pick(r, "ls", "rs", "rk")
			onLists := pick(r, usher.In, usher.Nin, usher.SubsetOf, usher.SupersetOf)
			filter := filterOf(t, nil, []usher.Rule{allow(pick(r, usher.All, usher.None)(pick(r,
				pick(r, usher.Exists, usher.NotExists)(list), pick(r, usher.Contains, usher.NotContains)(list, pick(r, values...)),
				onLists(list, values[:1+r.IntN(3)]), onLists(list, "$"+other), onLists(other, "$"+list), pick(r, usher.In, usher.Nin)(scalar, "$"+list),
			)))})()
			if _, _, err := sqlfilter.Where(filter, sqlfilter.Dialect(d.Dialect), columns); errors.Is(err, errors.ErrUnsupported) {
				require.True(t, list == other || name == "ru", err)
			} else if requireSelects(t, db, d.Dialect, filter, columns, sequence(len(rows), func(n int) bool { return filter.Match(resources[n]) })) {
				partial++
			}
		}
		assert.Greater(t, partial, rounds/3, "too few filters pick some rows and not others")
	})
}

func TestRelatedMayHangOnAnyColumnOfTheRow(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		db := d.Open(t)
		testdb.Exec(t, db, append(scopedTables[d.Dialect],
			fmt.Sprintf(`INSERT INTO docs (n, s, k, u) VALUES (0, 'a', 1, '%s'), (1, 'A', 2, '%s'), (2, 'b', 3, '%s'), (3, NULL, NULL, NULL)`, uuidA, uuidB, nthUUID(1)),
			fmt.Sprintf(`INSERT INTO links (n, s, k, u) VALUES (7, 'a', 1, '%s'), (8, 'c', 2, '%s'), (7, NULL, NULL, NULL)`, uuidA, uuidB))...)
		for _, link := range []string{
			"a.k = docs.k", "a.u = docs.u",
			map[sqlstore.Dialect]string{
				sqlstore.SQLite: "a.s = docs.s", sqlstore.Postgres: `a.s = docs.s COLLATE "C"`, sqlstore.MySQL: "a.s = CAST(docs.s AS BINARY)",
			}[d.Dialect],
		} {
			for own, scope := range map[string]string{"nk": "doc:2", "k": "doc:3", "u": "doc:" + nthUUID(1), "s": "doc:b"} {
				columns := sqlfilter.Columns{"resource.scopes": sqlfilter.Scopes(map[string]sqlfilter.Column{
					"doc:": scopedColumns[own], "folder:": sqlfilter.Related("links a WHERE "+link, sqlfilter.IntegerID("a.n")),
				})}
				requireSelects(t, db, d.Dialect, sharing(t, "", usher.Allow, scope, "folder:7")(), columns, []bool{true, false, true, false})
				requireSelects(t, db, d.Dialect, sharing(t, "", usher.Deny, scope, "folder:7")(), columns, []bool{false, true, false, true})
			}
		}
	})
}
