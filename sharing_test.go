package usher_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

func firstError[T any](list iter.Seq2[T, error]) error {
	for _, err := range list {
		return err
	}
	return nil
}

func (s *stage) RevokeScopes(ctx context.Context, within []usher.ScopeRange) (removed []usher.Holding, err error) {
	err = s.around(ctx, "RevokeScopes", func() (err error) { removed, err = s.MemoryAdapter.RevokeScopes(ctx, within); return err })
	return removed, err
}

func updateIn(subject string, scopes ...string) usher.Request {
	request := update(subject)
	request.Resource.Scopes = scopes
	return request
}

func TestRoleOfOneTenantCanBeGivenOnADocument(t *testing.T) {
	r := newRig(t)
	r.must(r.admin.SaveRole(r.ctx, usher.Role{ID: "acme-editor", Scope: "acme", Inherits: []string{"editor"}}))
	r.must(r.admin.AssignRole(r.ctx, eng, "acme-editor", usher.InScope("folder:7"), usher.Until(time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC))))
	r.must(r.admin.AddMember(r.ctx, eng, staff))
	r.must(r.admin.AddMember(r.ctx, staff, "ana"))
	request := updateIn("ana", "doc:42", "folder:7")
	require.False(t, r.decide(request).Allowed)
	request.Scope = "acme"
	x, err := r.Explain(r.ctx, request)
	r.must(err)
	assert.Equal(t, `allowed by role "editor"
groups: ["group:eng","group:staff"]
resource scopes: ["doc:42","folder:7"]
active roles: ["acme-editor","editor"]
  role "acme-editor": assigned in scope "folder:7" until 2200-01-01T00:00:00Z to "group:eng", which has "group:staff", which has the subject
  role "editor": inherited by role "acme-editor"
policy "rbac" (allow-overrides): allow, by role "editor"
  role "editor" (allow): fired`, x.String())
}

func TestClientCannotSetScopesGroupsOrTheSubject(t *testing.T) {
	var request usher.Request
	require.NoError(t, json.Unmarshal([]byte(`{"subject": "u", "groups": ["group:a"], "as": {"id": "u"}, "resource": {"scopes": ["a"]}}`), &request))
	assert.Equal(t, usher.Request{Subject: "u"}, request)
}

func TestEmptyVariableWidensNothing(t *testing.T) {
	r := newRig(t)
	list := func(q usher.AssignmentQuery) error { return firstError(r.admin.Assignments(r.ctx, q)) }
	for i, err := range []error{
		second(r.Check(r.ctx, updateIn("u", "doc:1", ""))), second(r.Check(r.ctx, updateIn("u", slices.Repeat([]string{"a"}, 257)...))),
		second(r.Filter(r.ctx, updateIn("u", "a"))), second(r.FilterAcrossScopes(r.ctx, updateIn("u", "a"))),
		second(r.admin.RevokeScope(r.ctx, "")), second(r.admin.RevokeScope(r.ctx, "*")), second(r.admin.Role(r.ctx, "")),
		list(usher.AssignmentQuery{}), list(usher.AssignmentQuery{Scopes: []string{""}}), list(usher.AssignmentQuery{Scopes: []string{"a"}, AnyScope: true}),
		list(usher.AssignmentQuery{AnyScope: true, After: usher.Holding{Subject: "\x00"}}),
		r.admin.SavePolicy(r.ctx, policyOf("p", usher.Deny, &usher.Condition{Field: "scope", Operator: usher.OpWithin, Value: []string{"a"}})),
	} {
		require.ErrorIs(t, err, usher.ErrInvalid, "call %d", i)
	}
	assert.True(t, r.decide(updateIn("u", slices.Repeat([]string{"a"}, 256)...)).Allowed)
	filter, err := r.FilterAcrossScopes(r.ctx, update("u"))
	r.must(err)
	assert.True(t, filter.Always())
	assert.False(t, filter.Match(usher.Resource{Scopes: []string{""}}), "a check would fail")
}

func TestThousandsOfSharesAreOneLeaf(t *testing.T) {
	r := newRig(t, usher.WithScopeSeparator("/"))
	r.must(r.admin.SaveRole(r.ctx, usher.Role{ID: "owner", Inherits: []string{"editor"}, Permissions: editor.Permissions}))
	group := usher.Subject{ID: eng}
	for i := range 10_000 {
		group.Assignments = append(group.Assignments, usher.Assignment{Role: []string{"editor", "owner"}[i%2], Scope: fmt.Sprint("doc:", i)})
	}
	r.must(r.admin.SaveSubject(r.ctx, group))
	r.team(eng, 1)
	filter, err := r.FilterAcrossScopes(r.ctx, update("m0"))
	r.must(err)
	leaf := filter.Clause()
	assert.Equal(t, []any{"resource.scopes", usher.OpWithin, "/"}, []any{leaf.Left.Field, leaf.Operator, leaf.Separator})
	assert.Len(t, leaf.Right.Value, 10_000)

	r.must(r.admin.SavePolicy(r.ctx, policyOf("needs", usher.Deny, usher.Nin("resource.attributes.role", "$subject.roles"))))
	_, err = r.FilterAcrossScopes(r.ctx, update("m0"))
	require.ErrorIs(t, err, errors.ErrUnsupported)
	assert.ErrorContains(t, err, `policy "needs", rule "rule"`)
}

func TestRevokeScopeClearsAndReportsJustWhatItRemoves(t *testing.T) {
	var changes []string
	hooks := usher.WithHooks(usher.Hooks{OnChange: func(_ context.Context, c usher.Change) { changes = append(changes, c.String()) }})
	for _, separator := range []string{"/", "::"} {
		r := newRig(t, usher.WithScopeSeparator(separator), hooks)
		for subject, scope := range map[string]string{"a": "t1", eng: "t1" + separator + "doc", "b": "t10", "c": "t1:", "d": "t1:::x"} {
			r.must(r.admin.AssignRole(r.ctx, subject, "editor", usher.InScope(scope)))
			require.True(t, r.decide(updateIn(subject, scope)).Allowed)
		}
		changes = nil
		for _, scope := range []string{"nowhere", "t1:", "t1"} {
			before := len(changes)
			n, err := r.admin.RevokeScope(r.ctx, scope)
			r.must(err)
			assert.Len(t, changes, before+n)
		}
		want := []string{`subject="c" role="editor" scope="t1:"`, `subject="a" role="editor" scope="t1"`}
		if separator == "::" {
			want = append(want, `subject="d" role="editor" scope="t1:::x"`) // it is below "t1", and not below "t1:"
		}
		want = append(want, fmt.Sprintf(`subject="group:eng" role="editor" scope="t1%sdoc"`, separator))
		for i := range want {
			want[i] = "revoke-role " + want[i]
		}
		assert.Equal(t, want, changes)
		assert.Equal(t, 5-len(want), r.Stats().Subjects.Size)
		assert.False(t, r.decide(updateIn("a", "t1")).Allowed)

		changes = nil
		r.once("after RevokeScopes", fail)
		require.ErrorIs(t, second(r.admin.RevokeScope(r.ctx, "t10")), errStore)
		assert.Zero(t, r.Stats().Subjects.Size, "it is in doubt")
		assert.Empty(t, changes)
	}
}

func TestLiftedDenyThatOvertakesARevokedScopeNeverAllows(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.must(r.admin.SavePolicy(r.ctx, denyAll))
		r.must(r.admin.AssignRole(r.ctx, "a", "editor", usher.InScope("doc:1")))
		r.allowed("a")
		defer r.pause("after RevokeScopes")()
		start(func() error { return second(r.admin.RevokeScope(r.ctx, "doc:1")) })
		r.must(r.admin.DeletePolicy(r.ctx, denyAll.ID))
		assert.False(t, r.decide(updateIn("a", "doc:1")).Allowed)
	})
}

func TestPurgeEndedKeepsWhatWasRenewed(t *testing.T) {
	var last usher.Change
	staged(t, func(t *testing.T, r *rig) {
		end := time.Now().Add(time.Hour).UTC()
		for _, id := range []string{"a", "b"} {
			r.must(r.admin.AssignRole(r.ctx, id, "editor", usher.Until(end)))
		}
		time.Sleep(time.Hour)
		r.must(r.admin.AssignRole(r.ctx, "b", "editor", usher.Until(end.Add(time.Nanosecond))))
		n, err := r.admin.PurgeEnded(r.ctx)
		r.must(err)
		assert.Equal(t, 1, n)
		assert.Equal(t, usher.Change{Kind: usher.RoleRevoked, Subject: "a", Role: "editor", Until: end}, last)
		assert.True(t, r.allowed("b") && r.allowed("u"))
	}, usher.WithHooks(usher.Hooks{OnChange: func(_ context.Context, c usher.Change) { last = c }}))
}

func TestHitThroughGroupsAndScopesAllocatesNothing(t *testing.T) {
	r := newRig(t, usher.WithScopeSeparator("/"))
	for i := range 20 {
		r.must(r.admin.AddMember(r.ctx, fmt.Sprint("group:", i+1), fmt.Sprint("group:", i)))
	}
	r.must(r.admin.AssignRole(r.ctx, "group:20", "editor", usher.InScope("t/folder:1"), usher.Until(time.Now().Add(time.Hour))))
	r.must(r.admin.SavePolicy(r.ctx, policyOf("p", usher.Deny, usher.NotContains("subject.groups", "group:7"))))
	request := updateIn("ana", "t/doc:42", "t/folder:7", "t/folder:1/old")
	request.Scope, request.Groups = "t", []string{"group:0"}
	require.True(t, r.decide(request).Allowed)
	if !raceDetector { // which makes pools drop what they hold
		assert.Zero(t, testing.AllocsPerRun(100, func() { _, _ = r.Check(r.ctx, request) }))
	}
}

// Ready-made lists of roles would have a copy of all that is inherited, and of all that is above, in each scope.
func TestLoadingASubjectAllocatesInStepWithItsAssignments(t *testing.T) {
	const n = 2000
	document := usher.Document{Roles: []usher.Role{editor}, Subjects: []usher.Subject{{ID: "nested"}, {ID: "heir"}}}
	for i := range n {
		id := fmt.Sprint("r", i)
		document.Roles = append(document.Roles, usher.Role{ID: id})
		nested, heir := &document.Subjects[0], &document.Subjects[1]
		nested.Assignments = append(nested.Assignments, usher.Assignment{Role: id, Scope: "t"}, usher.Assignment{Role: "editor", Scope: "t/" + id})
		heir.Assignments = append(heir.Assignments, usher.Assignment{Role: "chain", Scope: "t/" + id})
	}
	for i := range 300 {
		document.Roles = append(document.Roles, usher.Role{ID: fmt.Sprint("link", i), Inherits: []string{document.Roles[len(document.Roles)-1].ID}})
	}
	document.Roles = append(document.Roles, usher.Role{ID: "chain", Inherits: []string{"link299", "editor"}})
	engine := newEngine(t, usher.NewMemoryAdapter(), usher.WithScopeSeparator("/"))
	require.NoError(t, engine.Admin().Apply(t.Context(), document))
	require.NoError(t, engine.Preload(t.Context()))
	for _, subject := range document.Subjects {
		var before, after runtime.MemStats
		request := update(subject.ID)
		request.Scope = "t/r7/x"
		runtime.ReadMemStats(&before)
		decision, err := engine.Check(t.Context(), request)
		runtime.ReadMemStats(&after)
		require.NoError(t, err)
		assert.True(t, decision.Allowed)
		assert.Less(t, int(after.TotalAlloc-before.TotalAlloc)/len(subject.Assignments), 5000, subject.ID)
	}
}

func TestCheckFinishesUnderAStreamOfRevokedScopes(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		for i := range 100 {
			r.must(r.admin.AssignRole(r.ctx, "u", "editor", usher.InScope(fmt.Sprint("doc:", i))))
		}
		r.each("before GetSubject u", takes(10100*time.Microsecond))
		check := r.startCheck(r.ctx, "u")
		for i := range 100 {
			time.Sleep(time.Millisecond)
			r.must(second(r.admin.RevokeScope(r.ctx, fmt.Sprint("doc:", i))))
		}
		assert.True(t, check.result(t))
		assert.Equal(t, 3, r.count("GetSubject u"))
	})
}

func TestCallerThatHasLeftClearsNothing(t *testing.T) {
	r := newRig(t)
	r.allowed("u")
	ctx, leave := context.WithCancel(r.ctx)
	leave()
	require.ErrorIs(t, r.admin.DeleteSubject(ctx, eng), context.Canceled)
	require.ErrorIs(t, second(r.admin.RevokeScope(ctx, "doc:1")), context.Canceled)
	assert.Equal(t, 1, r.Stats().Subjects.Size)
}

func TestPoliciesThatTargetOneRoleShareItsLeaf(t *testing.T) {
	r := newRig(t)
	r.must(r.admin.SaveRole(r.ctx, usher.Role{ID: "owner", Inherits: []string{"editor"}}))
	r.must(r.admin.SaveSubject(r.ctx, usher.Subject{ID: "u", Assignments: []usher.Assignment{{Role: "editor", Scope: "a"}, {Role: "owner", Scope: "b"}}}))
	for i := range 2 {
		policy := policyOf(fmt.Sprint("p", i), usher.Deny, usher.Exists(fmt.Sprint("resource.attributes.hold", i)))
		policy.Targets.Roles = []string{"editor"}
		r.must(r.admin.SavePolicy(r.ctx, policy))
	}
	filter, err := r.FilterAcrossScopes(r.ctx, update("u"))
	r.must(err)
	assert.Equal(t, `resource.scopes within ["a","b"] and (not (resource.scopes within ["a","b"]) or not (resource.attributes.hold0 exists))`+
		` and (not (resource.scopes within ["a","b"]) or not (resource.attributes.hold1 exists))`, filter.String())
	assert.Same(t, filter.Clause().All[1].Any[0], filter.Clause().All[2].Any[0])
}
