package usher_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

const eng, staff = "group:eng", "group:staff"

func (s *stage) DeleteSubject(ctx context.Context, id string) error {
	return s.around(ctx, "DeleteSubject", func() error { return s.MemoryAdapter.DeleteSubject(ctx, id) })
}

func (s *stage) RemoveMember(ctx context.Context, group, member string) error {
	return s.around(ctx, "RemoveMember", func() error { return s.MemoryAdapter.RemoveMember(ctx, group, member) })
}

// team stores a group with that many members, "m0" and so on, past the engine.
func (r *rig) team(group string, members int) {
	for i := range members {
		r.must(r.AddMember(r.ctx, group, fmt.Sprint("m", i)))
	}
}

func TestGroupIsLoadedOnceForAllItsMembers(t *testing.T) {
	r := newRig(t)
	r.team(eng, 100)
	r.must(r.admin.AddMember(r.ctx, staff, eng))
	all := func(want bool) {
		for i := range 100 {
			require.Equal(t, want, r.allowed(fmt.Sprint("m", i)))
		}
	}
	all(false)
	r.must(r.admin.AssignRole(r.ctx, staff, "editor"))
	all(true)
	r.must(r.MemoryAdapter.RevokeRole(r.ctx, staff, asEditor))
	r.InvalidateSubject(staff)
	all(false)
	assert.Equal(t, []int{1, 1, 3}, []int{r.count("GetSubject m7"), r.count("GetSubject " + eng), r.count("GetSubject " + staff)})
	assert.Equal(t, 102, r.Stats().Subjects.Size)
}

func TestGroupsOfOneLevelLoadSideBySideButNotAllAtOnce(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.must(r.Preload(r.ctx))
		took := func(id string) time.Duration {
			began := time.Now()
			require.True(t, r.allowed(id))
			return time.Since(began)
		}
		slow := func(group, member string) {
			r.must(r.AddMember(r.ctx, group, member))
			r.each("before GetSubject "+group, takes(time.Second))
		}
		r.each("before GetSubject u", takes(time.Second))
		for i := range 5 {
			slow(fmt.Sprint("group:a", i), "u")
			slow(fmt.Sprint("group:b", i), fmt.Sprint("group:a", i))
			slow("group:c", fmt.Sprint("group:b", i))
		}
		assert.Equal(t, 4*time.Second, took("u"))

		for i := range 100 {
			slow(fmt.Sprint("group:wide", i), "v")
		}
		r.must(r.MemoryAdapter.AssignRole(r.ctx, "group:wide99", asEditor))
		assert.Equal(t, 4*time.Second, took("v"), "32 at a time, and though they outnumber the cache")
	}, usher.WithMaxCacheSize(20))
}

func TestCheckFailsRatherThanLeaveAGroupOut(t *testing.T) {
	r := newRig(t, usher.WithMaxCacheSize(20_000))
	fails := func(request usher.Request, want error, text string) {
		t.Helper()
		for range 2 { // and from the cache
			decision, err := r.Check(r.ctx, request)
			require.ErrorIs(t, err, want)
			assert.ErrorContains(t, err, text)
			assert.False(t, decision.Allowed)
		}
	}
	last := "u"
	for level := range 32 {
		r.must(r.admin.AddMember(r.ctx, fmt.Sprint("group:", level), last))
		last = fmt.Sprint("group:", level)
	}
	r.must(r.admin.AddMember(r.ctx, "group:0", last)) // a cycle adds no level
	require.True(t, r.allowed("u"))
	r.must(r.admin.AddMember(r.ctx, "group:32", last))
	fails(update("u"), usher.ErrInvalid, "more than 32 deep")

	many := update("w")
	for i := range 10_000 {
		many.Groups = append(many.Groups, fmt.Sprint("group:n", i))
	}
	r.must(r.admin.AssignRole(r.ctx, "group:n9999", "editor"))
	require.True(t, r.decide(many).Allowed)
	r.must(r.admin.AddMember(r.ctx, "group:one-more", "group:n0"))
	fails(many, usher.ErrInvalid, "more than 10000 groups")

	r.must(r.admin.SaveSubject(r.ctx, usher.Subject{ID: "u", Assignments: []usher.Assignment{asEditor}, Groups: []string{eng}}))
	r.each("before GetSubject "+eng, fail)
	fails(update("u"), errStore, eng)

	r.must(r.SaveSubject(r.ctx, usher.Subject{ID: "x", Groups: []string{"u"}}))
	fails(update("x"), usher.ErrInvalid, `"u" is no group`)
}

func TestOnlyAnIDWithThePrefixIsAGroup(t *testing.T) {
	r := newRig(t)
	for _, id := range []string{"u", "", "group:", "Group:eng", "group:eng ", "group:\x00"} {
		further, brought := update("v"), update("v")
		further.Groups, brought.As = []string{id}, &usher.Subject{ID: "v", Groups: []string{id}}
		_, parseErr := usher.ParseDocument(fmt.Appendf(nil, `{"subjects": [{"id": "v", "groups": [%q]}]}`, id))
		for i, err := range []error{
			r.admin.AddMember(r.ctx, id, "v"), r.admin.RemoveMember(r.ctx, id, "v"), firstError(r.admin.Members(r.ctx, id, "")),
			r.admin.SaveSubject(r.ctx, *brought.As), parseErr, second(r.Check(r.ctx, further)), second(r.Check(r.ctx, brought)),
			firstError(r.WhoCan(r.ctx, further)), second(r.FilterAcrossScopes(r.ctx, further)),
		} {
			require.ErrorIs(t, err, usher.ErrInvalid, "%q, call %d", id, i)
		}
	}
	require.ErrorContains(t, r.admin.AddMember(r.ctx, eng, eng), "cannot be in itself")
	require.ErrorIs(t, r.admin.RemoveMember(r.ctx, eng, "u"), usher.ErrNotFound)
}

func TestGroupsAreNeverHandedToAnAdapterThatWouldDropThem(t *testing.T) {
	store := usher.NewMemoryAdapter()
	engine := newEngine(t, struct{ usher.Adapter }{store})
	ctx, admin, member := t.Context(), engine.Admin(), usher.Subject{ID: "v", Groups: []string{eng}}
	for i, err := range []error{
		admin.AddMember(ctx, eng, "v"), admin.RemoveMember(ctx, eng, "v"), firstError(admin.Members(ctx, eng, "")), admin.SaveSubject(ctx, member),
		admin.Apply(ctx, usher.Document{Roles: []usher.Role{editor}, Subjects: []usher.Subject{member}}),
		firstError(admin.Assignments(ctx, usher.AssignmentQuery{AnyScope: true})), second(admin.RevokeScope(ctx, "a")), second(admin.PurgeEnded(ctx)),
	} {
		require.ErrorIs(t, err, errors.ErrUnsupported, "call %d", i)
	}
	_, err := admin.Role(ctx, "editor")
	require.ErrorIs(t, err, usher.ErrNotFound, "half the document was applied")

	require.NoError(t, newEngine(t, store).Admin().Apply(ctx, usher.Document{
		Roles: []usher.Role{editor}, Subjects: []usher.Subject{member, {ID: eng, Assignments: []usher.Assignment{asEditor}}},
	}))
	decision, err := engine.Check(ctx, update("v"))
	require.NoError(t, err)
	assert.True(t, decision.Allowed, "reading them needs no interface")
}

func TestBroughtSubjectGetsItsGroupsFromTheCacheAndNothingElse(t *testing.T) {
	r := newRig(t)
	request := update("")
	request.As = &usher.Subject{ID: "u", Groups: []string{eng}}
	require.False(t, r.decide(request).Allowed, "the stored u is an editor")
	r.must(r.admin.AssignRole(r.ctx, eng, "editor"))
	decisions, err := r.CheckAll(r.ctx, []usher.Request{request})
	r.must(err)
	decision, err := r.CheckAs(r.ctx, *request.As, update(""))
	r.must(err)
	actions, err := r.AllowedActions(r.ctx, request)
	r.must(err)
	assert.True(t, decisions[0].Allowed && decision.Allowed)
	assert.Equal(t, []string{"update"}, actions)
	assert.Equal(t, []int{0, 2}, []int{r.count("GetSubject u"), r.count("GetSubject " + eng)})

	require.ErrorIs(t, second(r.CheckAs(r.ctx, *request.As, request)), usher.ErrInvalid)
	request.Subject = "other"
	require.ErrorIs(t, second(r.Check(r.ctx, request)), usher.ErrInvalid)
}

// In the tests that follow, the store never allows m0 to update a post: it leaves the group before that gets the role.

func leaveThenGrant(ctx context.Context, a *usher.Admin) error {
	if err := a.RemoveMember(ctx, eng, "m0"); err != nil {
		return err
	}
	return a.AssignRole(ctx, eng, "editor")
}

func TestLeaverNeverGetsTheRoleThatItsGroupGainsInTheSameBatch(t *testing.T) {
	for name, option := range map[string]usher.Option{"cached": quiet, "no cache": usher.WithCacheTTL(0)} {
		t.Run(name+", while the group loads", func(t *testing.T) {
			staged(t, func(t *testing.T, r *rig) {
				r.team(eng, 1)
				resume := r.pause("before GetSubject " + eng)
				check := r.startCheck(r.ctx, "m0")
				r.must(r.admin.Batch(r.ctx, leaveThenGrant))
				resume()
				assert.False(t, check.result(t))
			}, option)
		})
		t.Run(name+", between the commit and its invalidation", func(t *testing.T) {
			staged(t, func(t *testing.T, r *rig) {
				r.team(eng, 2)
				r.allowed("m0")
				r.InvalidateSubject(eng)
				resume := r.pause("after Commit")
				batch := start(func() error { return r.admin.Batch(r.ctx, leaveThenGrant) })
				stayer, leaver := r.startCheck(r.ctx, "m1"), r.startCheck(r.ctx, "m0")
				resume()
				batch.result(t)
				assert.True(t, stayer.result(t))
				assert.False(t, leaver.result(t))
			}, option)
		})
	}
}

func TestGrantThatOvertakesACommittedRemovalNeverAllows(t *testing.T) {
	for point, remove := range map[string]func(r *rig) error{
		"after RemoveMember":  func(r *rig) error { return r.admin.RemoveMember(r.ctx, eng, "m0") },
		"after DeleteSubject": func(r *rig) error { return r.admin.DeleteSubject(r.ctx, eng) },
		"after Commit": func(r *rig) error {
			return r.admin.Batch(r.ctx, func(ctx context.Context, tx *usher.Admin) error { return tx.DeleteSubject(ctx, eng) })
		},
	} {
		staged(t, func(t *testing.T, r *rig) {
			r.team(eng, 1)
			r.allowed("m0")
			resume := r.pause(point)
			start(func() error { return remove(r) })
			r.must(r.admin.AssignRole(r.ctx, eng, "editor"))
			check := r.startCheck(r.ctx, "m0")
			resume()
			assert.False(t, check.result(t), point)
		})
	}
}

func TestGrantThatOvertakesAGroupLeavingAnotherNeverAllows(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.team(eng, 1)
		r.must(r.admin.AddMember(r.ctx, staff, eng))
		r.allowed("m0")
		defer r.pause("after RemoveMember")()
		start(func() error { return r.admin.RemoveMember(r.ctx, staff, eng) })
		r.must(r.admin.AssignRole(r.ctx, staff, "editor"))
		assert.False(t, r.startCheck(r.ctx, "m0").result(t))
	})
}

func TestGroupThatLoadsWhileItsRoleIsDeletedDoesNotGetALaterOne(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.team(eng, 1)
		r.must(r.admin.AssignRole(r.ctx, eng, "editor"))
		resume := r.pause("after GetSubject " + eng)
		r.startCheck(r.ctx, "m0")
		r.must(errors.Join(r.admin.DeleteRole(r.ctx, "editor"), r.admin.SaveRole(r.ctx, editor)))
		resume()
		assert.False(t, r.allowed("m0"))
	})
}

func TestLeaverNeverGetsTheRoleFromAnotherWriter(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.team(eng, 1)
		resume := r.pause("before GetSubject " + eng)
		check := r.startCheck(r.ctx, "m0")
		r.must(leaveThenGrant(r.ctx, newEngine(t, r.MemoryAdapter).Admin()))
		resume()
		assert.False(t, check.result(t))
	}, usher.WithPollInterval(time.Hour))
}

// Real threads, for the interleavings inside a hit that no stage can stop. The many groups make a hit slow enough.
func TestLeaverNeverGetsTheRoleUnderLoad(t *testing.T) {
	store := usher.NewMemoryAdapter()
	engine, ctx := newEngine(t, store, usher.WithMaxCacheSize(5000)), t.Context()
	member := usher.Subject{ID: "m0"}
	for i := range 2000 {
		member.Groups = append(member.Groups, fmt.Sprint("group:a", i))
	}
	require.NoError(t, engine.Admin().Apply(ctx, usher.Document{Roles: []usher.Role{editor}, Subjects: []usher.Subject{member}}))
	var stop atomic.Bool
	var checks atomic.Int64
	var wg sync.WaitGroup
	wg.Go(func() {
		for !stop.Load() {
			decision, err := engine.Check(ctx, update("m0"))
			if checks.Add(1); !assert.NoError(t, err) || !assert.False(t, decision.Allowed) {
				stop.Store(true)
			}
		}
	})
	for i := 0; i < 40 && !stop.Load(); i++ {
		assert.NoError(t, engine.Admin().AddMember(ctx, eng, "m0"))
		for next := checks.Load() + 2; checks.Load() < next && !stop.Load(); { // until the checks are hits again
			runtime.Gosched()
		}
		assert.NoError(t, errors.Join(engine.Admin().Batch(ctx, leaveThenGrant), engine.Preload(ctx, eng)))
		for next := checks.Load() + 1; checks.Load() < next && !stop.Load(); {
			runtime.Gosched()
		}
		assert.NoError(t, engine.Admin().RevokeRole(ctx, eng, "editor"))
	}
	stop.Store(true)
	wg.Wait()
}

func TestDeletedGroupClearsJustItsMembersHereAndThere(t *testing.T) {
	for members, clearsAll := range map[int]bool{0: false, 3: false, 1000: false, 1001: true} {
		pair(t, func(t *testing.T, here, there *rig, bus *broker) {
			here.team(eng, members)
			here.must(here.MemoryAdapter.AssignRole(here.ctx, eng, asEditor))
			require.Equal(t, members > 0, here.allowed("m0") && there.allowed("m0"))
			loads := here.count("GetSubject u")

			here.must(here.admin.DeleteSubject(here.ctx, eng))
			events := bus.take()
			assert.Equal(t, clearsAll, len(events) != members+1, members)
			here.must(here.admin.AssignRole(here.ctx, eng, "editor")) // a later group of that name
			synctest.Wait()
			assert.False(t, here.allowed("m0") || there.allowed("m0"))
			assert.True(t, here.allowed("u") && there.allowed("u"))
			assert.Equal(t, clearsAll, here.count("GetSubject u") > loads, members)
			assert.Equal(t, 1, here.count("DeleteSubject"), "the adapter's own method was passed by")
		})
	}
}

func TestGroupWhoseDeletionIsInDoubtClearsEverySubject(t *testing.T) {
	r := newRig(t)
	r.allowed("u")
	require.ErrorIs(t, r.admin.DeleteSubject(r.ctx, eng), usher.ErrNotFound)
	require.Equal(t, 1, r.Stats().Subjects.Size)
	r.once("before DeleteSubject", fail)
	require.ErrorIs(t, r.admin.DeleteSubject(r.ctx, eng), errStore)
	assert.Zero(t, r.Stats().Subjects.Size)
}

func TestMembersArePagedAndTheirChangesReported(t *testing.T) {
	var changes []string
	r := newRig(t, usher.WithHooks(usher.Hooks{OnChange: func(_ context.Context, c usher.Change) { changes = append(changes, c.String()) }}))
	for _, id := range []string{"b", staff, "a", "B", "a"} {
		r.must(r.admin.AddMember(r.ctx, eng, id))
	}
	r.must(r.admin.AddMember(r.ctx, eng+"2", "c"))
	assert.Equal(t, []string{"B", "a", "b", staff}, collect(t, r.admin.Members(r.ctx, eng, "")))
	assert.Equal(t, []string{"b", staff}, collect(t, r.admin.Members(r.ctx, eng, "a")))
	r.must(r.admin.Batch(r.ctx, func(ctx context.Context, tx *usher.Admin) error {
		for id, err := range tx.Members(ctx, eng, "a") {
			r.must(errors.Join(err, tx.RemoveMember(ctx, eng, id)))
		}
		return nil
	}))
	assert.Equal(t, []string{`add-member subject="c" group="group:eng2"`, `remove-member subject="b" group="group:eng"`}, changes[5:7])
	r.must(r.admin.SaveSubject(r.ctx, usher.Subject{ID: "a"}))
	assert.Equal(t, []string{"B"}, collect(t, r.admin.Members(r.ctx, eng, "")))
}

func TestGroupExpiresAndIsRefreshedByItself(t *testing.T) {
	for ahead, option := range map[bool]usher.Option{false: quiet, true: usher.WithRefreshAhead()} {
		staged(t, func(t *testing.T, r *rig) {
			r.team(eng, 1)
			r.must(r.MemoryAdapter.AssignRole(r.ctx, eng, asEditor))
			r.must(r.Preload(r.ctx))
			time.Sleep(30 * time.Second)
			r.must(r.Preload(r.ctx, eng))
			time.Sleep(30 * time.Second) // so that the group is older than the roles, the policies and its member
			require.True(t, r.allowed("m0"))
			r.must(r.MemoryAdapter.RevokeRole(r.ctx, eng, asEditor))
			time.Sleep(20 * time.Second)
			require.True(t, r.allowed("m0"))
			synctest.Wait()
			assert.Equal(t, !ahead, r.allowed("m0"))
			time.Sleep(10 * time.Second)
			assert.False(t, r.allowed("m0"))
			assert.Equal(t, 1, r.count("GetSubject m0"))
		}, option)
	}
}
