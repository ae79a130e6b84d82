package sqlstore_test

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

func collect[T any](t testing.TB, list iter.Seq2[T, error]) (all []T) {
	t.Helper()
	for item, err := range list {
		require.NoError(t, err)
		all = append(all, item)
	}
	return all
}

func TestListsPageOnOneConnectionWhileTheLoopWrites(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute) // only so that a deadlock ends
		defer cancel()
		db := d.Open(t)
		db.SetMaxOpenConns(1)
		store, err := sqlstore.New(ctx, db, d.Dialect)
		require.NoError(t, err)
		admin := newEngine(t, store, usher.WithScopeSeparator("/")).Admin()

		// Three pages of each. With three roles to a subject, a page also ends in the middle of one.
		var members, memberRows, holdingRows []string
		var holdings []usher.Holding
		for i := range 400 {
			members, memberRows = append(members, fmt.Sprintf("m%03d", i)), append(memberRows, fmt.Sprintf("('%s', 'm%03d')", team, i))
		}
		for i := range 900 {
			h := usher.Holding{Scope: fmt.Sprint("s/", i/450), Subject: members[i%450/3], Role: fmt.Sprint("r", i%3)}
			holdings, holdingRows = append(holdings, h), append(holdingRows, fmt.Sprintf("('%s', '%s', '%s')", h.Subject, h.Role, h.Scope))
		}
		testdb.Exec(t, db, `INSERT INTO usher_members (group_id, member_id) VALUES `+strings.Join(memberRows, ","),
			`INSERT INTO usher_assignments (subject_id, role_id, scope) VALUES `+strings.Join(holdingRows, ","))

		assert.Equal(t, members, collect(t, admin.Members(ctx, team, "")))
		for _, q := range []usher.AssignmentQuery{
			{AnyScope: true}, {AnyScope: true, Role: "r1"}, {Scopes: []string{"s/1"}}, {Scopes: []string{"s/0"}, Role: "r2"},
		} {
			want := slices.DeleteFunc(slices.Clone(holdings), func(h usher.Holding) bool {
				return q.Role != "" && h.Role != q.Role || !q.AnyScope && h.Scope != q.Scopes[0]
			})
			assert.Equal(t, want, collect(t, admin.Assignments(ctx, q)), "%+v", q)
		}

		// The 128th row ends a page, so the next begins after a row that is gone.
		var gotMembers []string
		for member, err := range admin.Members(ctx, team, "") {
			require.NoError(t, err)
			if gotMembers = append(gotMembers, member); len(gotMembers)%64 == 0 {
				require.NoError(t, admin.RemoveMember(ctx, team, member))
				require.NoError(t, admin.AddMember(ctx, team, "z"))
			}
		}
		assert.Equal(t, append(members, "z"), gotMembers)

		var got []usher.Holding
		for h, err := range admin.Assignments(ctx, usher.AssignmentQuery{Scopes: []string{"s"}, Below: true}) {
			require.NoError(t, err)
			if got = append(got, h); len(got)%128 == 0 {
				require.NoError(t, admin.RevokeRole(ctx, h.Subject, h.Role, usher.InScope(h.Scope)))
			}
		}
		assert.Equal(t, holdings, got)
	})
}

func TestNoCharacterOfAScopeIsSpecial(t *testing.T) {
	const highest = "\U0010FFFF"
	prefixes := []string{"a%", "a_", `a\`, "A", "a ", "a?", "é", "\uD7FF", "\uFFFF", "a" + highest, highest}
	scopes := []string{"a", "ab", "ab/x", "a/x", "b", "e", "É", "\uE000", "\U00010000"}
	for _, prefix := range prefixes {
		scopes = append(scopes, prefix, prefix+"/x", prefix+highest+highest)
	}
	slices.Sort(scopes)
	subject := usher.Subject{ID: "u"}
	for _, scope := range scopes {
		subject.Assignments = append(subject.Assignments, usher.Assignment{Role: "editor", Scope: scope})
	}
	scopesOf := func(holdings []usher.Holding) (found []string) {
		for _, h := range holdings {
			found = append(found, h.Scope)
		}
		return found
	}
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		store, ctx := d.Store(t), t.Context()
		require.NoError(t, store.SaveRole(ctx, usher.Role{ID: "editor"}))
		require.NoError(t, store.SaveSubject(ctx, subject))
		left := slices.Clone(scopes)
		for _, prefix := range prefixes {
			for _, within := range []usher.ScopeRange{{Scope: prefix}, {Scope: prefix, Prefix: true}} {
				want := slices.DeleteFunc(slices.Clone(left), func(scope string) bool { return !within.Contains(scope) })
				require.Equal(t, want, scopesOf(collect(t, store.Assignments(ctx, within, "", usher.Holding{}))), "%+v", within)
				removed, err := store.RevokeScopes(ctx, []usher.ScopeRange{within})
				require.NoError(t, err)
				require.ElementsMatch(t, want, scopesOf(removed), "%+v", within)
				left = slices.DeleteFunc(left, within.Contains)
			}
		}
		assert.Equal(t, left, scopesOf(collect(t, store.Assignments(ctx, usher.ScopeRange{Prefix: true}, "", usher.Holding{}))))
	})
}

func TestUntilThatCannotBeReadIsNotPurgedButIsRevoked(t *testing.T) {
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		t.Parallel()
		admin, ctx := newEngine(t, d.Store(t)).Admin(), t.Context()
		zone := map[bool]string{true: "+00"}[d.Dialect == sqlstore.Postgres]
		testdb.Exec(t, d.Open(t), `INSERT INTO usher_assignments (subject_id, role_id, scope, until) VALUES
			('u', 'banned', 's', '0001-01-01 00:00:00`+zone+`'), ('v', 'editor', 's', '2001-01-01 00:00:00`+zone+`')`)
		purged, err := admin.PurgeEnded(ctx)
		require.NoError(t, err)
		assert.Equal(t, 1, purged)
		_, err = admin.Subject(ctx, "u")
		require.ErrorContains(t, err, "NULL means for ever")

		revoked, err := admin.RevokeScope(ctx, "s")
		require.NoError(t, err)
		assert.Equal(t, 1, revoked)
	})
}
