package sqlstore_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

func insertRole(t *testing.T, d testdb.Database, db testdb.Execer, id, definition string) {
	t.Helper()
	statement := `INSERT INTO usher_roles VALUES (?, ?)`
	if d.Dialect == sqlstore.Postgres {
		statement = `INSERT INTO usher_roles VALUES ($1, $2::text::json)`
	}
	_, err := db.ExecContext(t.Context(), statement, id, definition)
	require.NoError(t, err, definition)
}

func TestLogNamesEachRoleThatChanges(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		store, db, ctx := seeded(t, d), d.Open(t), t.Context()
		before, err := store.Revision(ctx)
		require.NoError(t, err)
		require.NoError(t, store.SaveRole(ctx, usher.Role{ID: "heir", Inherits: []string{"editor"}}))
		events, _, err := store.Changes(ctx, before)
		require.NoError(t, err)
		assert.Equal(t, []usher.Event{{Kind: usher.EventRoles, RoleID: "heir"}}, events)

		changes := follower(t, store)
		testdb.Exec(t, db, `INSERT INTO usher_roles VALUES ('old', '{}')`)
		assert.Equal(t, []string{"roles old"}, changes())
		testdb.Exec(t, db, `UPDATE usher_roles SET id = 'Old' WHERE id = 'old'`)
		assert.ElementsMatch(t, []string{"roles old", "roles Old"}, changes())
		require.NoError(t, store.DeleteRole(ctx, "editor"))
		assert.ElementsMatch(t, []string{"roles editor", "roles heir", "subject u", "subject v"}, changes())
		if d.Dialect == sqlstore.Postgres {
			testdb.Exec(t, db, `TRUNCATE usher_roles`)
			assert.Equal(t, []string{"all"}, changes())
		}
	})
}

func TestDeletedRoleLeavesNothingStaleAndOtherTenantsCached(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		store, ctx := seeded(t, d), t.Context()
		base := usher.Role{ID: "base", Permissions: []usher.Permission{{Action: "update", Resource: "post"}}}
		holds := func(id, role string) usher.Subject {
			return usher.Subject{ID: id, Assignments: []usher.Assignment{{Role: role}}}
		}
		writer, reader := newEngine(t, store, onDemand), newEngine(t, d.Store(t), onDemand, strongly)
		require.NoError(t, writer.Admin().Apply(ctx, usher.Document{
			Roles:    []usher.Role{base, {ID: "heir", Inherits: []string{"base"}}},
			Subjects: []usher.Subject{holds("holder", "base"), holds("of-heir", "heir"), holds(team, "base"), {ID: "member", Groups: []string{team}}},
		}))
		for _, subject := range []string{"u", "holder", "of-heir", "member"} {
			require.True(t, allowed(t, reader, subject) && allowed(t, writer, subject))
		}
		require.NoError(t, writer.Admin().DeleteRole(ctx, "base"))
		require.NoError(t, writer.Admin().SaveRole(ctx, base))
		for _, engine := range []*usher.Engine{reader, writer} {
			before := engine.Stats()
			require.True(t, allowed(t, engine, "u"))
			assert.Equal(t, before.Subjects.Loads+before.Roles.Loads, engine.Stats().Subjects.Loads+engine.Stats().Roles.Loads)
			for _, subject := range []string{"holder", "of-heir", "member"} {
				assert.False(t, allowed(t, engine, subject), "%s has the new role of that name", subject)
			}
		}
	})
}

func TestDeleteRoleFindsEachHeirHoweverItsJSONIsSpelled(t *testing.T) {
	long := strings.Repeat("é", 210)
	heirs := map[string][]string{
		"a/b": {
			`{"inherits":["a/b"]}`, "{ \"INHERITS\" :\n[ \"a/b\" ] }", `{"inherits":["a\/b"]}`, `{"inherits":["\u0061/b"]}`,
			`{"\u0069nherits":["a/b"]}`, `{"metadata":{"inherits":["x"]},"inherits":["a/b"]}`, `{"metadata":{"zero":"\u0000"},"inherits":["a/b"]}`,
		},
		`q"\%`:       {`{"inherits":["q\"\\%"]}`},
		"🦆":          {`{"inherits":["🦆"]}`, `{"inherits":["\ud83e\udd86"]}`},
		"line\u2028": {"{\"inherits\":[\"line\u2028\"]}"},
		long:         {`{"inherits":["` + long + `"]}`},
	}
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		store, db, ctx := d.Store(t), d.Open(t), t.Context()
		others := []string{"A/B", "a/bc", long + "e"}
		require.NoError(t, store.SaveRole(ctx, usher.Role{ID: "other", Name: "a/b", Inherits: others}))
		for i, broken := range []string{`[]`, `{"inherits":"a/b"}`, `{"inherits":[null,1,["a/b"]]}`, `{"inherits":["` + strings.Repeat("x", 9000) + `"]}`} {
			insertRole(t, d, db, fmt.Sprint("broken", i), broken)
		}
		for parent, definitions := range heirs {
			require.NoError(t, store.SaveRole(ctx, usher.Role{ID: parent}))
			var ids []string
			for i, definition := range definitions {
				ids = append(ids, fmt.Sprint(parent, " heir ", i))
				insertRole(t, d, db, ids[i], definition)
			}
			require.NoError(t, store.DeleteRole(ctx, parent))
			roles, err := store.GetRoles(ctx, ids)
			require.NoError(t, err)
			require.Len(t, roles, len(ids))
			for _, role := range roles {
				assert.Empty(t, role.Inherits, role.ID)
			}
		}
		roles, err := store.GetRoles(ctx, []string{"other"})
		require.NoError(t, err)
		assert.Equal(t, others, roles[0].Inherits)
	})
}

func TestDeleteRoleReadsOnlyItsHeirs(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		store := seeded(t, d)
		require.NoError(t, store.SaveRole(t.Context(), usher.Role{ID: "heir", Inherits: []string{"a", "base"}}))
		require.NoError(t, store.SaveRole(t.Context(), usher.Role{ID: "other", Description: "two\nlines", Inherits: []string{"based", "Base"}}))
		insertRole(t, d, d.Open(t), "orphan", `{"inherits":null}`)
		ids, err := sqlstore.PossibleHeirs(t.Context(), store, "base")
		require.NoError(t, err)
		assert.Equal(t, []string{"heir"}, ids)
	})
}

func TestPostgresFindsHeirsByAnIndex(t *testing.T) {
	d := tenants(t, 200)
	var plan string
	require.NoError(t, d.Open(t).QueryRowContext(t.Context(), `EXPLAIN (FORMAT YAML) `+sqlstore.HeirsQuery(d.Store(t)), "t1/role1").Scan(&plan))
	assert.Contains(t, plan, "usher_roles_by_parent")
}
