package lists

import (
	"cmp"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
	"github.com/usher-authz/usher/internal/naive"
	"github.com/usher-authz/usher/sqlfilter"
)

// Each text column has a collation that takes different strings for equal.
var scopedTables = map[sqlstore.Dialect][]string{
	sqlstore.SQLite: {
		`CREATE TABLE docs (n INTEGER PRIMARY KEY, s TEXT COLLATE NOCASE, k INTEGER, u TEXT COLLATE NOCASE, ls TEXT, lk TEXT, lu TEXT)`,
		`CREATE TABLE links (n INTEGER, s TEXT COLLATE RTRIM, k INTEGER, u TEXT)`,
	},
	sqlstore.Postgres: {
		`CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false)`,
		`CREATE TABLE docs (n int PRIMARY KEY, s text COLLATE loose, k bigint, u uuid, ls text[] COLLATE loose, lk int[], lu uuid[])`,
		`CREATE TABLE links (n int, s varchar(40) COLLATE loose, k int, u uuid)`,
	},
	sqlstore.MySQL: {
		`CREATE TABLE docs (n INT PRIMARY KEY, s VARCHAR(40) COLLATE utf8mb4_general_ci, k BIGINT, u CHAR(36), ls JSON, lk JSON, lu JSON)`,
		`CREATE TABLE links (n INT, s VARCHAR(40) COLLATE utf8mb4_general_ci, k INT, u VARBINARY(36))`,
	},
}

// scopedColumns has each kind of column that can give scopes. A name ends in the letter of its kind.
var scopedColumns = map[string]sqlfilter.Column{
	"nk": sqlfilter.IntegerID("docs.n"), "s": sqlfilter.Text("docs.s"), "k": sqlfilter.IntegerID("docs.k"), "u": sqlfilter.UUID("docs.u"),
	"ls": sqlfilter.List(sqlfilter.Text("docs.ls")), "lk": sqlfilter.List(sqlfilter.IntegerID("docs.lk")), "lu": sqlfilter.List(sqlfilter.UUID("docs.lu")),
	"rs": sqlfilter.Related("links a WHERE a.n = docs.n", sqlfilter.Text("a.s")),
	"rk": sqlfilter.Related("links AS b where docs.n = b.n", sqlfilter.IntegerID("b.k")),
	"ru": sqlfilter.Related("(SELECT * FROM links WHERE 'where' <> ')') c WHERE c.n = docs.n OR c.n = docs.n + 1000", sqlfilter.UUID("c.u")),
}

// scopedRow has the values of each of scopedColumns as text, and nil for NULL.
type scopedRow map[string][]any

func insert(t testing.TB, db *sql.DB, dialect sqlstore.Dialect, table string, values ...any) {
	marks := sequence(len(values), func(i int) string { return mark(dialect, i+1) })
	_, err := db.ExecContext(t.Context(), `INSERT INTO `+table+` VALUES (`+strings.Join(marks, ", ")+`)`, values...)
	require.NoError(t, err)
}

func mark(dialect sqlstore.Dialect, n int) string {
	if dialect == sqlstore.Postgres {
		return fmt.Sprint("$", n)
	}
	return "?"
}

// fillScoped makes scopedTables, with random rows whose text is among texts.
func (r random) fillScoped(t *testing.T, db *sql.DB, dialect sqlstore.Dialect, count int, texts ...string) []scopedRow {
	testdb.Exec(t, db, scopedTables[dialect]...)
	value := func(kind string) any {
		if r.IntN(4) == 0 {
			return nil
		}
		return map[string]any{"s": pick(r, texts...), "k": pick(r, 0, 1, 2, 11, 12, 112, -1), "u": r.uuid()}[kind]
	}
	return sequence(count, func(n int) scopedRow {
		row, doc := scopedRow{"nk": {fmt.Sprint(n)}}, []any{n}
		note := func(name string) any {
			v := value(name[len(name)-1:])
			row[name] = append(row[name], map[bool]any{false: fmt.Sprint(v)}[v == nil])
			return v
		}
		doc = append(doc, note("s"), note("k"), note("u"))
		for _, name := range []string{"ls", "lk", "lu"} {
			doc = append(doc, r.storedList(dialect, sequence(r.IntN(3), func(int) any { return note(name) })))
		}
		insert(t, db, dialect, "docs", doc...)
		for range r.IntN(3) {
			insert(t, db, dialect, "links", n, note("rs"), note("rk"), note("ru"))
		}
		if n%10 == 0 {
			insert(t, db, dialect, "links", nil, value("s"), value("k"), value("u")) // of no document
		}
		return row
	})
}

func (r random) storedList(dialect sqlstore.Dialect, items []any) any {
	if len(items) == 0 && r.IntN(2) == 0 {
		return pick(r, nil, map[bool]any{false: "null"}[dialect == sqlstore.Postgres])
	}
	if dialect != sqlstore.Postgres {
		document, _ := json.Marshal(items)
		return string(document)
	}
	return "{" + strings.Join(sequence(len(items), func(i int) string {
		return map[bool]string{true: "NULL", false: strconv.Quote(fmt.Sprint(items[i]))}[items[i] == nil]
	}), ",") + "}"
}

// layout maps the keys of scopes to names in scopedColumns.
type layout map[string]string

func (r random) layout(keys ...string) layout {
	l, names := layout{}, append(slices.Sorted(maps.Keys(scopedColumns)), "nk", "rk", "rs")
	for range 1 + r.IntN(3) {
		l[pick(r, keys...)] = pick(r, names...)
	}
	return l
}

func (l layout) columns() sqlfilter.Columns {
	byKey := map[string]sqlfilter.Column{}
	for key, name := range l {
		byKey[key] = scopedColumns[name]
	}
	return sqlfilter.Columns{"resource.scopes": sqlfilter.Scopes(byKey)}
}

// scopes returns what a service would pass to Check for the row.
func (l layout) scopes(row scopedRow) (scopes []string) {
	for _, key := range slices.Sorted(maps.Keys(l)) {
		for _, v := range row[l[key]] {
			if v != nil && key+v.(string) != "" {
				scopes = append(scopes, key+v.(string))
			}
		}
	}
	return scopes
}

// requireSelects compares a filter's SQL with the rows that are allowed, and reports whether those are some but not all.
func requireSelects(t *testing.T, db *sql.DB, dialect sqlstore.Dialect, filter usher.Filter, columns sqlfilter.Columns, allowed []bool) bool {
	where, args, err := sqlfilter.Where(filter, sqlfilter.Dialect(dialect), columns)
	require.NoError(t, err, filter)
	want := slices.DeleteFunc(sequence(len(allowed), func(n int) int { return n }), func(n int) bool { return !allowed[n] })
	require.Equal(t, want, selected(t, db, `SELECT n FROM docs WHERE `+where+` ORDER BY n`, args...), "%.2000v\n%.5000s\n%.200q", filter, where, fmt.Sprint(args))
	return len(want) > 0 && len(want) < len(allowed)
}

// scopedRounds is fewer under the race detector, and fewest on SQLite, which that slows most.
func scopedRounds(dialect sqlstore.Dialect, full int) int {
	switch {
	case !raced:
		return full
	case dialect == sqlstore.SQLite:
		return full / 8
	}
	return full / 4
}

// sharedStore returns an engine and a model with the same random roles, groups and shares. Rules test only what a
// row has, so that no deny on a missing attribute hides the rest.
func (r random) sharedStore(t *testing.T, scope func() string) (*usher.Engine, *naive.Store) {
	all, roles := []string{"*"}, []string{"a", "b", "c", "d"}
	subjects := []string{"u", "group:a", "group:b", "group:c"}
	condition := func() *usher.Condition {
		return pick(r, nil, nil, usher.Eq(attribute+"k", "1"), usher.Contains(attribute+"rk", "2"), usher.Contains("subject.groups", "group:b"),
			usher.Contains("subject.roles", pick(r, roles...)), usher.NotContains("subject.roles", pick(r, roles...)),
			pick(r, usher.SubsetOf("subject.roles", roles[:2]), usher.In(attribute+"s", "$subject.roles")))
	}
	var d usher.Document
	model := naive.NewStore(pick(r, "", "/", "/"))
	for i, id := range roles {
		role := usher.Role{ID: id, Scope: pick(r, "", "", "", scope()), Permissions: sequence(r.IntN(3), func(int) usher.Permission {
			return usher.Permission{Action: "*", Resource: "*", Scope: pick(r, "", "", scope()), Conditions: pick(r, nil, condition())}
		})}
		if i > 0 && r.IntN(2) == 0 {
			role.Inherits = []string{pick(r, roles[:i]...)}
		}
		d.Roles, model.Roles[id] = append(d.Roles, role), role
	}
	for i := range r.IntN(3) {
		policy := usher.Policy{
			ID: fmt.Sprint(i), Algorithm: pick(r, usher.DenyOverrides, usher.FirstMatch), Targets: usher.Targets{Roles: []string{pick(r, roles...)}},
			Rules: sequence(1+r.IntN(2), func(i int) usher.Rule {
				return usher.Rule{ID: fmt.Sprint(i), Effect: pick(r, usher.Deny, usher.Deny, usher.Allow), Actions: all, Resources: all, Conditions: condition()}
			}),
		}
		d.Policies, model.Policies[policy.ID] = append(d.Policies, policy), policy
	}
	for _, id := range subjects {
		subject := usher.Subject{ID: id, Groups: slices.DeleteFunc(slices.Clone(subjects[1:]), func(g string) bool { return g == id || r.IntN(2) == 0 })}
		for _, role := range roles {
			if r.IntN(2) == 0 {
				until := pick(r, time.Time{}, time.Time{}, time.Now().Add(time.Hour), time.Now().Add(-time.Hour))
				subject.Assignments = append(subject.Assignments, usher.Assignment{Role: role, Scope: scope(), Until: until})
			}
		}
		d.Subjects, model.Subjects[id] = append(d.Subjects, subject), subject
	}
	return engineWith(t, model.Separator, d), model
}

func engineWith(t testing.TB, separator string, document usher.Document) *usher.Engine {
	engine, err := usher.New(usher.NewMemoryAdapter(), usher.WithScopeSeparator(separator))
	require.NoError(t, err)
	require.NoError(t, engine.Admin().Apply(t.Context(), document))
	return engine
}

func TestSQLAcrossScopesSelectsWhatTheNaiveModelAllows(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		r, db, partial, denying := random{naive.NewRandom(3)}, d.Open(t), 0, 0
		rows := r.fillScoped(t, db, d.Dialect, 24, "acme/eu", "acme/eu/x", "ACME/eu", "acme2", "eu", "eu/x", "1", "2", "1 ", "1/x", "a", "")
		rounds := scopedRounds(d.Dialect, 480)
		for range rounds {
			l := r.layout("doc:", "doc:", "folder:", "folder:", "", "acme/", "acme/folder:", "acme/doc:", "acme/eu/")
			engine, model := r.sharedStore(t, func() string {
				if scopes := l.scopes(pick(r, rows...)); len(scopes) > 0 && r.IntN(6) > 0 {
					return strings.TrimSpace(pick(r, scopes...))
				}
				return pick(r, append(r.Scopes(), "acme", "acme/eu", "")...)
			})
			request := usher.Request{Subject: "u", Action: "read", Scope: pick(r, "", "", "other", "acme"), Resource: usher.Resource{Type: "doc"}}
			filter, err := engine.FilterAcrossScopes(t.Context(), request)
			if errors.Is(err, errors.ErrUnsupported) {
				continue
			}
			require.NoError(t, err)
			columns := l.columns()
			for _, name := range []string{"k", "s", "rk"} {
				columns[attribute+name] = scopedColumns[name]
			}
			if requireSelects(t, db, d.Dialect, filter, columns, sequence(len(rows), func(n int) bool {
				request.Resource.Scopes = l.scopes(rows[n])
				request.Resource.Attributes = usher.Attributes{"k": rows[n]["k"][0], "s": rows[n]["s"][0], "rk": append([]any{}, rows[n]["rk"]...)}
				decision, _ := model.Check(request, time.Now())
				return decision.Allowed
			})) {
				partial++
				denying += min(1, strings.Count(filter.String(), "not (resource.scopes"))
			}
		}
		assert.Greater(t, partial, rounds/4, "too few filters pick some rows and not others")
		assert.Greater(t, denying, rounds/10, "too few of those have a deny")
	})
}

// sharing returns what makes the filter of a subject who may read just in the scopes or, with a deny, just outside them.
func sharing(t testing.TB, separator string, effect usher.Effect, scopes ...string) func() usher.Filter {
	all := []string{"*"}
	subject := usher.Subject{ID: "u"}
	for _, scope := range slices.Compact(slices.Sorted(slices.Values(scopes))) {
		subject.Assignments = append(subject.Assignments, usher.Assignment{Role: "r", Scope: scope})
	}
	d := usher.Document{Roles: []usher.Role{{ID: "r", Permissions: []usher.Permission{{Action: "*", Resource: "*"}}}}, Subjects: []usher.Subject{subject}}
	if effect == usher.Deny {
		d.Policies = []usher.Policy{
			{ID: "open", Rules: []usher.Rule{{ID: "all", Effect: usher.Allow, Actions: all, Resources: all}}},
			{ID: "banned", Targets: usher.Targets{Roles: []string{"r"}}, Rules: []usher.Rule{{ID: "all", Effect: usher.Deny, Actions: all, Resources: all}}},
		}
	}
	engine := engineWith(t, separator, d)
	return func() usher.Filter {
		filter, err := engine.FilterAcrossScopes(t.Context(), usher.Request{Subject: "u", Action: "read", Resource: usher.Resource{Type: "doc"}})
		require.NoError(t, err)
		return filter
	}
}

// The model knows only separators of one byte, so here Match, which the root's tests compare with it, is the judge.
func TestAnySeparatorCutsAsInCheckAndTheTestIsNeverNull(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		r, db, partial := random{naive.NewRandom(4)}, d.Open(t), 0
		rows := r.fillScoped(t, db, d.Dialect, 24, "", "a", "A", "a ", ":", ":a", "::a", "a:::b", "a::b", "a%b", "a_b", "a/b", "a→b", "á→b", `a\b`, "1121", "ababa")
		rounds := scopedRounds(d.Dialect, 800)
		for range rounds {
			separator := pick(r, "", "/", ":", "::", "::", "%", "_", `\`, "→", "1", "11", "2", "-", "aba", "9c")
			l := r.layout("", "", "d:", "d::", "d1", "t"+separator, "t"+separator+"d:")
			scopes := []string{"other"}
			for range 3 { // a row's scope, or a part of it that often ends where a separator begins
				runes := []rune(pick(r, append(l.scopes(pick(r, rows...)), "t")...))
				ends := []int{len(runes), 1 + r.IntN(len(runes))}
				for end := 1; end < len(runes) && separator != ""; end++ {
					if strings.HasPrefix(string(runes[end:]), separator) {
						ends = append(ends, end, end)
					}
				}
				scopes = append(scopes, cmp.Or(strings.TrimSpace(string(runes[:pick(r, ends...)])), "t"))
			}
			filter := sharing(t, separator, pick(r, usher.Allow, usher.Deny), scopes...)()
			if requireSelects(t, db, d.Dialect, filter, l.columns(), sequence(len(rows), func(n int) bool {
				return filter.Match(usher.Resource{Scopes: l.scopes(rows[n])})
			})) {
				partial++
			}
			where, args, _ := sqlfilter.Where(filter, sqlfilter.Dialect(d.Dialect), l.columns())
			require.Empty(t, selected(t, db, `SELECT n FROM docs WHERE `+where+` IS NULL`, args...), where)
		}
		assert.Greater(t, partial, rounds/2, "too few filters pick some rows and not others")
	})
}
