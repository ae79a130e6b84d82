package roleeditor_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/examples/roleeditor"
)

func TestARoleIsMadeAssignedChangedAndDeleted(t *testing.T) {
	inBothModes(t, func(w world) {
		id, err := w.max.Save(w.ctx, roleeditor.Draft{Name: "analyst", Inherits: []string{"template:viewer"}, Permissions: can("report:run docs/sales")})
		require.NoError(w, err)
		require.Equal(w, "custom:acme/analyst", id)
		require.NoError(w, w.max.Assign(w.ctx, "ben", id))
		assert.True(w, w.allows("ben", "read post", "acme"))
		assert.True(w, w.allows("ben", "report:run docs/sales", "acme/eu"))

		require.NoError(w, w.save(w.max, "analyst", can("read post")))
		assert.False(w, w.allows("ben", "report:run docs/sales", "acme"))
		require.NoError(w, w.max.Revoke(w.ctx, "ben", id))
		assert.False(w, w.allows("ben", "read post", "acme"))

		require.NoError(w, w.max.Assign(w.ctx, "ben", id))
		require.NoError(w, w.max.Delete(w.ctx, id))
		assert.ErrorIs(w, w.max.Delete(w.ctx, id), usher.ErrNotFound)
		require.NoError(w, w.save(w.olga, "analyst", can("* *")))
		assert.False(w, w.allows("ben", "read post", "acme"), "a later role of that name is not his")
	})
}

func TestWhatIsGivenHoldsOnlyInTheTenant(t *testing.T) {
	inBothModes(t, func(w world) {
		require.NoError(w, w.olga.Assign(w.ctx, "ben", "template:owner"))
		require.NoError(w, w.save(w.olga, "all", can("* *")))
		w.apply(usher.Document{Subjects: []usher.Subject{holder("cy", "", "custom:acme/all")}})
		for _, subject := range []string{"ben", "cy"} {
			for scope, want := range map[string]bool{"acme": true, "acme2": false, "globex": false, "": false} {
				assert.Equal(w, want, w.allows(subject, "read post", scope), "%s in %q", subject, scope)
			}
		}
	})
}

func TestOnlyTheTenantsManagersMayEdit(t *testing.T) {
	inBothModes(t, func(w world) {
		w.apply(usher.Document{Subjects: []usher.Subject{holder("sue", "acme", "template:owner", "suspended")}})
		defer w.unchanged()()
		for _, e := range []roleeditor.Editor{w.editor("rita", "acme"), w.editor("sue", "acme"), w.editor("nobody", "acme"), w.editor("olga", "globex")} {
			w.refused(w.save(e, "empty", nil), e.Actor)
			w.refused(e.Delete(w.ctx, "custom:"+e.Tenant+"/reader"), e.Actor)
			w.refused(e.Assign(w.ctx, "ben", "custom:"+e.Tenant+"/reader"), e.Actor)
			w.refused(e.Revoke(w.ctx, "rita", "custom:"+e.Tenant+"/reader"), e.Actor)
		}
	})
}

func TestAPatternIsGivenOnlyFromOneAsWide(t *testing.T) {
	inBothModes(t, func(w world) {
		for _, held := range []string{"read post", "report:run docs/a", "report:* docs/*", "report:eu:* docs/a/*"} {
			assert.NoError(w, w.save(w.max, "new", can(held)), held)
		}
		defer w.unchanged()()
		for _, more := range []string{
			"delete post", "Read post", "read posts", "* post", "read *", "* *", "report:* *", "report.* docs/*", "report docs/a",
			"report:run docs", "read docs/a", "report:run post", "manage role:*",
		} {
			w.refused(w.save(w.max, "new", can("read post", more)), more)
		}
	})
}

func TestAConditionMayBeAddedButNotCopiedOrDropped(t *testing.T) {
	inBothModes(t, func(w world) {
		narrowed := usher.Permission{Action: "read", Resource: "post", Scope: "acme/eu", Conditions: ownPosts.Conditions}
		assert.NoError(w, w.save(w.max, "narrow", []usher.Permission{narrowed}))
		assert.NoError(w, w.save(w.max, "writer", nil, "template:author"), "the whole role may be passed on")

		require.NoError(w, w.save(w.olga, "own", []usher.Permission{ownPosts}))
		w.refused(w.max.Assign(w.ctx, "ben", "custom:acme/own"))
		require.NoError(w, w.olga.Assign(w.ctx, "max", "custom:acme/own"))
		assert.NoError(w, w.max.Assign(w.ctx, "ben", "custom:acme/own"))

		defer w.unchanged()()
		widened := ownPosts
		widened.Conditions = usher.Any(ownPosts.Conditions, usher.Exists("action"))
		for _, p := range []usher.Permission{ownPosts, widened, can("update post")[0]} {
			w.refused(w.save(w.max, "new", []usher.Permission{p}))
			w.refused(w.save(w.max, "own", []usher.Permission{p}))
		}
	})
}

func TestWhatIsHeldWithALimitIsNotGivenWithout(t *testing.T) {
	remove, tomorrow := can("delete post"), time.Now().Add(24*time.Hour)
	for limit, c := range map[string]struct {
		role       usher.Role
		assignment usher.Assignment
	}{
		"an end":                 {usher.Role{Permissions: remove}, usher.Assignment{Scope: "acme", Until: tomorrow}},
		"a part of the tenant":   {usher.Role{Permissions: remove}, usher.Assignment{Scope: "acme/eu"}},
		"another tenant":         {usher.Role{Permissions: remove}, usher.Assignment{Scope: "acme2"}},
		"the role's scope":       {usher.Role{Permissions: remove, Scope: "acme/eu"}, usher.Assignment{}},
		"the heir's scope":       {usher.Role{Inherits: []string{"template:owner"}, Scope: "globex"}, usher.Assignment{}},
		"the permission's scope": {usher.Role{Permissions: []usher.Permission{{Action: "delete", Resource: "post", Scope: "acme/eu"}}}, usher.Assignment{}},
	} {
		t.Run(limit, func(t *testing.T) {
			inBothModes(t, func(w world) {
				c.role.ID, c.assignment.Role = "template:limited", "template:limited"
				lim := holder("lim", "acme", "template:manager")
				lim.Assignments = append(lim.Assignments, c.assignment)
				w.apply(usher.Document{Roles: []usher.Role{c.role}, Subjects: []usher.Subject{lim}})
				e := w.editor("lim", "acme")
				w.refused(w.save(e, "new", remove))
				w.refused(e.Assign(w.ctx, "lim", "custom:acme/remover"))
				_ = e.Assign(w.ctx, "ben", "template:limited") // which is harmless if the limit is part of the role
				assert.False(w, w.allows("ben", "delete post", "acme"))
			})
		})
	}
}

func TestWhatAGroupHoldsMayBeGiven(t *testing.T) {
	inBothModes(t, func(w world) {
		admins := holder("group:acme/admins", "acme", "template:owner")
		admins.Groups = []string{"group:acme/it"}
		w.apply(usher.Document{Subjects: []usher.Subject{
			admins, {ID: "group:acme/it", Groups: []string{admins.ID}}, {ID: "ivy", Groups: []string{"group:acme/it"}},
		}})
		assert.NoError(w, w.save(w.editor("ivy", "acme"), "new", can("delete post")))
	})
}

func TestAStrongerRoleIsNeitherInheritedNorAssigned(t *testing.T) {
	inBothModes(t, func(w world) {
		require.NoError(w, w.save(w.olga, "payer", nil, "template:payer"))
		defer w.unchanged()()
		for _, id := range []string{"template:owner", "template:payer", "custom:acme/payer", "custom:acme/remover", "custom:acme/heir"} {
			w.refused(w.save(w.max, "new", nil, "template:viewer", id), id)
			w.refused(w.max.Assign(w.ctx, "max", id), id)
			w.refused(w.max.Assign(w.ctx, "ben", id), id)
		}
	})
}

func TestARoleInUseDoesNotGrowPastItsEditor(t *testing.T) {
	inBothModes(t, func(w world) {
		require.NoError(w, w.max.Assign(w.ctx, "max", "custom:acme/reader")) // which rita holds and others inherit
		defer w.unchanged()()
		w.refused(w.save(w.max, "reader", can("read post", "delete post")))
		w.refused(w.save(w.max, "reader", nil, "template:owner"))
	})
}

func TestAStrongerRoleIsNotTakenAway(t *testing.T) {
	inBothModes(t, func(w world) {
		require.NoError(w, w.store.SaveRole(w.ctx, usher.Role{ID: "custom:acme/orphan", Scope: "acme", Inherits: []string{"custom:acme/gone", "template:owner"}}))
		defer w.unchanged()()
		for _, name := range []string{"remover", "heir"} {
			w.refused(w.save(w.max, name, nil), name)
			w.refused(w.max.Delete(w.ctx, "custom:acme/"+name), name)
		}
		w.refused(w.max.Revoke(w.ctx, "olga", "template:owner"))
		assert.Error(w, w.save(w.max, "orphan", nil), "a missing parent does not make it a new role")
	})
}

func TestOtherTenantsRolesAndYourOwnAreOutOfReach(t *testing.T) {
	inBothModes(t, func(w world) {
		outside := []string{"support", "suspended", "custom:acme/shared", "custom:acme2/reader", "custom:globex/reader"}
		w.apply(usher.Document{Subjects: []usher.Subject{
			holder("root", "", "template:owner", "support", "custom:acme/shared", "custom:globex/reader"), holder("ben", "acme", outside...),
		}})
		defer w.unchanged()()
		for _, e := range []roleeditor.Editor{w.olga, w.editor("root", "acme")} {
			for _, id := range append(outside, "custom:globex/absent", "custom:acme2/absent", "custom:ACME/reader", "custom:acme/../globex/reader",
				"custom:acme/Reader", "Template:viewer", "template:absent", "reader", "") {
				w.refused(w.save(e, "new", nil, id), id)
				w.refused(e.Assign(w.ctx, "cy", id), id)
				w.refused(e.Revoke(w.ctx, "ben", id), id)
				w.refused(e.Delete(w.ctx, id), id)
			}
			w.refused(e.Delete(w.ctx, "template:viewer"))
			assert.ErrorIs(w, e.Revoke(w.ctx, "gus", "template:viewer"), usher.ErrNotFound, "he has it in globex")
		}
	})
}

func TestNoNameReplacesASharedRoleOrAnotherTenants(t *testing.T) {
	inBothModes(t, func(w world) {
		for _, name := range []string{"viewer", "support", "2"} {
			require.NoError(w, w.save(w.olga, name, can("* *")))
		}
		for _, role := range contents().Roles {
			stored, err := w.engine.Admin().Role(w.ctx, role.ID)
			require.NoError(w, err)
			assert.Equal(w, role, stored)
		}
		defer w.unchanged()()
		for _, name := range []string{
			"shared", "template:viewer", "custom:globex/reader", "../globex/reader", "eu/reader", "Reader", "reader\n", "reader ", "r\u0435ader", "*", "",
		} {
			w.refused(w.save(w.olga, name, nil), name)
		}
	})
}

func TestATenantIsOnePlainName(t *testing.T) {
	inBothModes(t, func(w world) {
		w.apply(usher.Document{Subjects: []usher.Subject{holder("root", "", "template:owner")}})
		defer w.unchanged()()
		for _, tenant := range []string{"", "*", "acme/eu", "ACME"} {
			w.refused(w.save(w.editor("root", tenant), "new", can("read post")), tenant)
		}
	})
}

func TestScopesAndGroupsOfOtherTenantsAreRefused(t *testing.T) {
	inBothModes(t, func(w world) {
		assert.NoError(w, w.olga.Assign(w.ctx, "group:acme/eng", "template:viewer"))
		defer w.unchanged()()
		for _, place := range []string{"globex", "acme2", "acme2/eng", "ACME/eng", "*"} {
			w.refused(w.save(w.olga, "new", []usher.Permission{{Action: "read", Resource: "post", Scope: place}}), place)
			w.refused(w.olga.Assign(w.ctx, "group:"+place, "template:viewer"), place)
		}
	})
}

func TestABadDraftIsNotSaved(t *testing.T) {
	inBothModes(t, func(w world) {
		defer w.unchanged()()
		w.refused(w.save(w.olga, "huge", slices.Repeat(can("read "+strings.Repeat("x", 500)), 40)))
		assert.ErrorIs(w, w.save(w.olga, "star", can("read* post")), usher.ErrInvalid)
		assert.ErrorIs(w, w.save(w.olga, "reader", nil, "custom:acme/heir"), usher.ErrInvalid, "a cycle")
		assert.ErrorIs(w, w.save(w.olga, "early", nil, "custom:acme/later"), usher.ErrNotFound)
	})
}

// Each write is another instance's, so this engine's caches do not know of it.
func TestAWriteJustBeforeTheBatchIsSeen(t *testing.T) {
	grown := usher.Role{ID: "custom:acme/reader", Scope: "acme", Permissions: can("* *")}
	grow := func(w world) error { return w.store.SaveRole(w.ctx, grown) }
	for name, c := range map[string]struct{ elsewhere, edit func(w world) error }{
		"the actor is no longer a manager": {
			func(w world) error { return w.store.SaveSubject(w.ctx, holder("max", "acme", "template:viewer")) },
			func(w world) error { return w.save(w.max, "new", can("read post")) },
		},
		"the actor loses the permission": {
			func(w world) error { return w.store.SaveRole(w.ctx, usher.Role{ID: "template:viewer"}) },
			func(w world) error { return w.save(w.max, "new", can("read post")) },
		},
		"the role to assign grows":  {grow, func(w world) error { return w.max.Assign(w.ctx, "max", grown.ID) }},
		"the role to inherit grows": {grow, func(w world) error { return w.save(w.max, "new", nil, grown.ID) }},
		"the role to replace grows": {grow, func(w world) error { return w.save(w.max, "reader", nil) }},
		"the role to delete grows":  {grow, func(w world) error { return w.max.Delete(w.ctx, grown.ID) }},
	} {
		t.Run(name, func(t *testing.T) {
			inBothModes(t, func(w world) {
				w.store.beforeTransaction = func() { require.NoError(w, c.elsewhere(w)) }
				w.refused(c.edit(w))
			})
		})
	}
}

// The engine is the judge here, not the editor's own comparison.
func TestNoSeriesOfEditsGivesMoreThanTheManagerHad(t *testing.T) {
	names := []string{"a", "b", "reader", "remover", "heir", "shared"}
	roles := []string{"custom:acme/a", "custom:acme/b"}
	for _, role := range contents().Roles {
		roles = append(roles, role.ID)
	}
	permissions := append(can("read post", "manage role", "report:* docs/*", "report:run docs/a", "* *", "delete post", "update post"), ownPosts)
	people := []string{"max", "ben", "rita", "gus"}
	asked := []string{"read post", "update post", "delete post", "manage role", "pay invoice", "report:run docs/a"}
	for seed := range uint64(5) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			inBothModes(t, func(w world) {
				w.apply(usher.Document{Subjects: []usher.Subject{holder("anchor", "acme", "template:manager")}})
				elsewhere := func() (answers []bool) {
					for _, who := range people {
						for _, what := range asked {
							answers = append(answers, w.allows(who, what, "globex"), w.allows(who, what, "acme2"), w.allows(who, what, ""))
						}
					}
					return answers
				}
				r, before, made := rand.New(rand.NewPCG(seed, 0)), elsewhere(), 0
				pick := func(from []string) string { return from[r.IntN(len(from))] }
				for range 1000 {
					e := w.editor(pick(append(people, "anchor", "anchor", "anchor")), "acme")
					edits := []func() error{
						func() error { return w.save(e, pick(names), permissions[r.IntN(len(permissions)):][:1]) },
						func() error { return w.save(e, pick(names), nil, pick(roles)) },
						func() error { return e.Assign(w.ctx, pick(people), pick(roles)) },
						func() error { return e.Revoke(w.ctx, pick(people), pick(roles)) },
						func() error { return e.Delete(w.ctx, pick(roles)) },
					}
					if edits[r.IntN(len(edits))]() != nil {
						continue
					}
					made++
					require.Equal(w, before, elsewhere())
					for _, who := range people {
						require.False(w, w.allows(who, "delete post", "acme") || w.allows(who, "pay invoice", "acme"), who)
					}
				}
				assert.Greater(w, made, 20)
			})
		})
	}
}

func TestWithRolesOnDemandEditsLeaveOtherTenantsCached(t *testing.T) {
	w := newWorld(t, usher.WithRolesOnDemand(100))
	loadsOfACheck := func() uint64 {
		before := w.engine.Stats()
		require.True(t, w.allows("gus", "read post", "globex"))
		after := w.engine.Stats()
		return after.Roles.Loads + after.Subjects.Loads - before.Roles.Loads - before.Subjects.Loads
	}
	require.NotZero(t, loadsOfACheck())
	require.NoError(t, w.save(w.olga, "reader", nil, "template:viewer"))
	require.NoError(t, w.olga.Assign(w.ctx, "ben", "custom:acme/reader"))
	require.NoError(t, w.olga.Delete(w.ctx, "custom:acme/reader"))
	assert.Zero(t, loadsOfACheck())
}
