package usher_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/naive"
)

func heir(id string, parents ...string) usher.Role { return usher.Role{ID: id, Inherits: parents} }

func holder(id string, roles ...string) usher.Subject {
	subject := usher.Subject{ID: id}
	for _, role := range roles {
		subject.Assignments = append(subject.Assignments, usher.Assignment{Role: role})
	}
	return subject
}

// reads returns the roles and subjects that were read during do, once for each read.
func (r *rig) reads(do func()) (read []string) {
	r.mu.Lock()
	clear(r.calls)
	r.mu.Unlock()
	do()
	r.mu.Lock()
	defer r.mu.Unlock()
	for point, n := range r.calls {
		if what, isRead := strings.CutPrefix(point, "before Get"); isRead {
			_, ids, _ := strings.Cut(what, " ")
			for range n {
				read = append(read, ids)
			}
		}
	}
	return read
}

func TestRolesOnDemandNeedARoleGetterAndRoom(t *testing.T) {
	_, err := usher.New(struct{ usher.Adapter }{usher.NewMemoryAdapter()}, usher.WithRolesOnDemand(10))
	require.ErrorIs(t, err, errors.ErrUnsupported)
	require.ErrorContains(t, err, "RoleGetter")
	require.ErrorIs(t, second(usher.New(usher.NewMemoryAdapter(), usher.WithRolesOnDemand(0))), usher.ErrInvalid)
}

func TestWriteOfOneRoleClearsJustWhatNamesIt(t *testing.T) {
	// "u" holds editor. "member" is in a group that does. "far" holds top, which inherits mid, which inherits editor.
	naming := []string{"editor", "mid", "u", "group:editors"}
	all := append([]string{"top", "spare", "member", "far", "other"}, naming...)
	for name, c := range map[string]struct {
		want []string
		call func(r *rig)
	}{
		"SaveRole":       {naming, func(r *rig) { r.must(r.admin.SaveRole(r.ctx, editor)) }},
		"DeleteRole":     {naming[1:], func(r *rig) { r.must(r.admin.DeleteRole(r.ctx, "editor")) }},
		"InvalidateRole": {naming, func(r *rig) { r.InvalidateRole("editor") }},
		"Broadcast":      {naming, func(r *rig) { r.must(r.Broadcast(r.ctx, usher.Event{Kind: usher.EventRoles, RoleID: "editor"})) }},
		"Apply":          {naming, func(r *rig) { r.must(r.admin.Apply(r.ctx, usher.Document{Roles: []usher.Role{editor}})) }},
		"a poll":         {naming, func(r *rig) { r.must(r.SaveRole(r.ctx, editor)); time.Sleep(2 * time.Second) }},
		"a new role":     {nil, func(r *rig) { r.must(r.admin.SaveRole(r.ctx, heir("new", "editor"))) }},
		"SavePolicy":     {nil, func(r *rig) { r.must(r.admin.SavePolicy(r.ctx, denyAll)) }},

		"InvalidateRoles":        {all, func(r *rig) { r.InvalidateRoles() }},
		"InvalidateRole of \"\"": {all, func(r *rig) { r.InvalidateRole("") }},
	} {
		t.Run(name, func(t *testing.T) {
			option := map[bool]usher.Option{false: quiet, true: polling}[name == "a poll"]
			stagedOnDemand(t, func(t *testing.T, r *rig) {
				r.must(r.admin.Apply(r.ctx, usher.Document{
					Roles: []usher.Role{heir("mid", "editor"), heir("top", "mid"), {ID: "spare"}},
					Subjects: []usher.Subject{
						holder("group:editors", "editor"), {ID: "member", Groups: []string{"group:editors"}}, holder("far", "top"), holder("other", "spare"),
					},
				}))
				checkAll := func() {
					for _, id := range []string{"u", "member", "far", "other", "u", "far"} {
						r.allowed(id)
					}
				}
				checkAll()
				c.call(r)
				assert.ElementsMatch(t, c.want, r.reads(checkAll))
			}, option)
		})
	}
}

func TestLaterRoleOfTheSameNameGoesToNoFormerHolderOrHeir(t *testing.T) {
	for _, loading := range []string{"", "GetSubject u", "GetSubject far", "GetRoles mid"} {
		stagedOnDemand(t, func(t *testing.T, r *rig) {
			r.must(r.admin.Apply(r.ctx, usher.Document{Roles: []usher.Role{heir("mid", "editor")}, Subjects: []usher.Subject{holder("far", "mid")}}))
			resume := r.pause("after " + loading)
			checks := []*call{r.startCheck(r.ctx, "u"), r.startCheck(r.ctx, "far")}
			r.must(r.admin.DeleteRole(r.ctx, "editor"))
			r.must(r.admin.SaveRole(r.ctx, editor))
			checks = append(checks, r.startCheck(r.ctx, "u"), r.startCheck(r.ctx, "far"))
			resume()
			assert.False(t, checks[2].result(t) || checks[3].result(t) || r.allowed("u") || r.allowed("far"), loading)
		})
	}
}

func TestRoleExpiresAndIsRefreshedByItself(t *testing.T) {
	for wait, option := range map[time.Duration]usher.Option{30 * time.Second: quiet, 20 * time.Second: usher.WithRefreshAhead()} {
		stagedOnDemand(t, func(t *testing.T, r *rig) {
			require.True(t, r.allowed("u"))
			r.must(r.SaveRole(r.ctx, heir("editor"))) // unannounced
			time.Sleep(30 * time.Second)
			r.InvalidateSubject("u")
			r.InvalidatePolicies()
			require.True(t, r.allowed("u"))
			time.Sleep(wait)
			assert.Equal(t, []string{"editor"}, r.reads(func() { r.allowed("u"); synctest.Wait() }))
			assert.False(t, r.allowed("u"))
		}, option)
	}
}

func TestDeleteOfOneTenantsRoleLeavesTheOthersCached(t *testing.T) {
	remove := func(ctx context.Context, a *usher.Admin) error { return a.DeleteRole(ctx, "spare") }
	for point, call := range map[string]func(r *rig) error{
		"after DeleteRole": func(r *rig) error { return remove(r.ctx, r.admin) },
		"after Commit":     func(r *rig) error { return r.admin.Batch(r.ctx, remove) },
	} {
		stagedOnDemand(t, func(t *testing.T, r *rig) {
			r.must(r.admin.Apply(r.ctx, usher.Document{Roles: []usher.Role{{ID: "spare"}}, Subjects: []usher.Subject{holder("v", "editor")}}))
			require.True(t, r.allowed("u"))
			resume := r.pause(point)
			deleting := start(func() error { return call(r) })
			assert.Equal(t, []string{"v"}, r.reads(func() {
				require.True(t, r.allowed("v") && r.allowed("u"))
				resume()
				require.True(t, r.allowed("v") && r.allowed("u"))
			}))
			deleting.result(t)
		})
	}
}

func TestCheckReadsEachLevelOfItsRolesOnceAndNoOthers(t *testing.T) {
	stagedOnDemand(t, func(t *testing.T, r *rig) {
		subject := holder("v", "a", "b")
		subject.Assignments = append(subject.Assignments, usher.Assignment{Role: "spare", Scope: "elsewhere"})
		r.must(r.admin.Apply(r.ctx, usher.Document{
			Roles: []usher.Role{heir("a", "c", "editor"), heir("b", "c"), heir("c"), heir("spare")}, Subjects: []usher.Subject{subject},
		}))
		assert.ElementsMatch(t, []string{"v", "a b", "c editor"}, r.reads(func() { require.True(t, r.allowed("v")); r.allowed("v") }))
		assert.Equal(t, usher.CacheStats{Hits: 4, Misses: 4, Loads: 4, Size: 4}, r.Stats().Roles)
	})
}

func TestCheckFinishesThoughItsRolesOutnumberTheCache(t *testing.T) {
	r := newRig(t, usher.WithRolesOnDemand(2))
	document, subject := usher.Document{Roles: []usher.Role{heir("0", "editor")}}, holder("v")
	for i := range 1200 {
		document.Roles = append(document.Roles, heir(fmt.Sprint("wide", i)))
		subject.Assignments = append(subject.Assignments, usher.Assignment{Role: fmt.Sprint("wide", i)})
	}
	for i := range 10 {
		document.Roles = append(document.Roles, heir(fmt.Sprint(i+1), fmt.Sprint(i)))
	}
	subject.Assignments = append(subject.Assignments, usher.Assignment{Role: "10"})
	document.Subjects = append(document.Subjects, subject)
	r.must(r.admin.Apply(r.ctx, document))
	for range 2 {
		assert.True(t, r.allowed("v"))
	}
	assert.Equal(t, 2, r.Stats().Roles.Size)
}

func TestInvalidRoleFailsOnlyTheChecksThatReachIt(t *testing.T) {
	stagedOnDemand(t, func(t *testing.T, r *rig) {
		r.must(r.SaveRole(r.ctx, usher.Role{ID: "broken", Permissions: []usher.Permission{{Action: "update"}}}))
		r.must(r.SaveSubject(r.ctx, holder("v", "broken", "editor")))
		resume := r.pause("after GetRoles broken editor")
		reaching, sharingTheLoad := r.startCheck(r.ctx, "v"), r.startCheck(r.ctx, "u")
		resume()
		require.ErrorIs(t, reaching.failure(t), usher.ErrInvalid)
		require.ErrorContains(t, reaching.err, `role "broken"`)
		assert.True(t, sharingTheLoad.result(t))

		r.must(r.admin.SaveRole(r.ctx, heir("fine", "editor")))
		r.must(r.admin.SaveRole(r.ctx, heir("broken")))
		assert.True(t, r.allowed("v"))
	})
}

// sloppy answers GetRoles in its own way.
type sloppy struct {
	*usher.MemoryAdapter
	answer func(ids []string) ([]usher.Role, error)
}

func (s sloppy) GetRoles(_ context.Context, ids []string) ([]usher.Role, error) { return s.answer(ids) }

func TestAdapterThatAnswersWithOtherRolesAllowsNothing(t *testing.T) {
	for _, answer := range [][]usher.Role{{{ID: "Editor", Permissions: editor.Permissions}}, {editor, editor}} {
		engine := newEngine(t, sloppy{newRig(t).MemoryAdapter, func([]string) ([]usher.Role, error) { return answer, nil }}, usher.WithRolesOnDemand(5))
		decision, err := engine.Check(t.Context(), update("u"))
		require.ErrorIs(t, err, usher.ErrInvalid)
		assert.False(t, decision.Allowed)
	}
}

func TestRowThatCannotBeDecodedFailsNoOtherRoleOfItsRead(t *testing.T) {
	store := newRig(t).MemoryAdapter
	require.NoError(t, store.SaveRole(t.Context(), heir("broken")))
	require.NoError(t, store.SaveSubject(t.Context(), holder("v", "broken", "editor")))
	engine := newEngine(t, sloppy{store, func(ids []string) ([]usher.Role, error) {
		if ids[0] == "broken" {
			return nil, usher.ErrInvalid
		}
		return []usher.Role{editor}, nil
	}}, usher.WithRolesOnDemand(5))
	require.ErrorContains(t, second(engine.Check(t.Context(), update("v"))), `role "broken"`)
	assert.Equal(t, 1, engine.Stats().Roles.Size)
}

func TestGrantThatEndsWhileItsRoleLoadsDoesNotAllow(t *testing.T) {
	stagedOnDemand(t, func(t *testing.T, r *rig) {
		r.must(r.admin.AssignRole(r.ctx, "v", "editor", usher.Until(time.Now().Add(time.Second))))
		r.once("after GetRoles editor", takes(time.Second))
		assert.False(t, r.allowed("v"))
	})
}

func TestWritesReadOnlyTheRolesThatTheyName(t *testing.T) {
	r := newRig(t, usher.WithRolesOnDemand(5), usher.WithLogger(slog.New(slog.DiscardHandler)))
	r.must(r.admin.SaveRole(r.ctx, heir("mid", "editor")))
	deny := denyAll
	deny.Targets.Roles = []string{"editor"}
	for _, c := range []struct {
		want []string
		call func() error
	}{
		{[]string{"mid", "editor"}, func() error { return r.admin.SaveRole(r.ctx, heir("top", "mid")) }},
		{[]string{"top"}, func() error { return second(r.admin.Role(r.ctx, "top")) }},
	} {
		assert.ElementsMatch(t, c.want, r.reads(func() { r.must(c.call()) }))
		assert.Equal(t, len(c.want), r.count("ListRoles"), "which GetRoles counts too")
	}
	assert.NotEmpty(t, r.reads(func() { r.must(r.admin.SavePolicy(r.ctx, deny)) }))
	require.ErrorContains(t, r.admin.SaveRole(r.ctx, heir("editor", "top")), "cycle")
	require.ErrorContains(t, r.admin.SaveRole(r.ctx, heir("new", "gone")), `"gone"`)
}

func TestBusNamesTheRoleUnlessThereAreMany(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		bus := &broker{subscribers: map[chan struct{}]func(usher.Event){}}
		there := newRig(t, usher.WithBus(bus), usher.WithRolesOnDemand(5))
		here := newEngine(t, there.MemoryAdapter, usher.WithBus(bus)).Admin()
		save := func(roles ...usher.Role) (readThere []string) {
			there.must(here.Apply(there.ctx, usher.Document{Roles: roles}))
			synctest.Wait()
			return there.reads(func() { there.allowed("u") })
		}
		require.NotEmpty(t, save(editor))
		assert.Empty(t, save(heir("spare")))

		var many []usher.Role
		for i := range 101 {
			many = append(many, heir(fmt.Sprint(i)))
		}
		bus.take()
		assert.NotEmpty(t, save(many...))
		assert.Len(t, bus.take(), 1)

		save(heir("editor"))
		assert.False(t, there.allowed("u"))
	})
}

func TestExplanationsAreTheSameInBothModes(t *testing.T) {
	withRoles := 0
	for seed := range uint64(25) {
		synctest.Test(t, func(t *testing.T) {
			r, model, store, ctx := naive.NewRandom(seed), naive.NewStore("/"), usher.NewMemoryAdapter(), t.Context()
			r.Sharing = seed%2 == 0
			all := newEngine(t, store, usher.WithScopeSeparator("/"))
			some := newEngine(t, store, usher.WithScopeSeparator("/"), usher.WithRolesOnDemand(4), strong)
			for range 200 {
				require.NoError(t, model.Write(ctx, r, all.Admin(), 20*time.Second))
				time.Sleep(time.Second)
				request := r.Request()
				want, err := all.Explain(ctx, request)
				require.NoError(t, err)
				got, err := some.Explain(ctx, request)
				require.NoError(t, err)
				require.Equal(t, want, got, "seed %d", seed)
				withRoles += min(len(want.Roles), 1)
			}
		})
	}
	assert.Greater(t, withRoles, 500)
}

func TestLoadThatOutlastsItsCallersIsKeptThoughOtherRolesAreEdited(t *testing.T) {
	stagedOnDemand(t, func(t *testing.T, r *rig) {
		r.each("before GetSubject u", func(ctx context.Context) error { time.Sleep(500 * time.Millisecond); return ctx.Err() })
		for range 6 {
			ctx, cancel := context.WithTimeout(r.ctx, 220*time.Millisecond)
			defer cancel()
			r.startCheck(ctx, "u")
			r.must(r.admin.SaveRole(r.ctx, heir("spare")))
			time.Sleep(100 * time.Millisecond)
		}
		assert.True(t, r.startCheck(r.ctx, "u").result(t))
		time.Sleep(time.Second)
	})
}

func TestLoadThatReadEarlierDoesNotReplaceOneThatWasKept(t *testing.T) {
	stagedOnDemand(t, func(t *testing.T, r *rig) {
		readLate := r.pause("before GetSubject u")
		r.startCheck(r.ctx, "u")
		r.InvalidateRole("spare")
		answerLate := r.pause("after GetSubject u")
		r.startCheck(r.ctx, "u")
		defer r.pause("after RevokeRole")()
		start(func() error { return r.admin.RevokeRole(r.ctx, "u", "editor") })
		readLate()
		require.False(t, r.allowed("u"))
		answerLate()
		assert.False(t, r.allowed("u"))
	})
}
