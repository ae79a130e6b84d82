package usher_test

import (
	"context"
	"errors"
	"math"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

func (r *rig) export() usher.Document {
	r.t.Helper()
	document, err := r.admin.Export(r.ctx)
	r.must(err)
	return document
}

func nestedValue(depth int) (v any) {
	for range depth {
		v = []any{v}
	}
	return v
}

func TestRefusedWriteSaysWhyAndChangesNothing(t *testing.T) {
	r := newRig(t)
	a, ctx := r.admin, r.ctx
	r.must(a.SaveRole(ctx, usher.Role{ID: "chief", Inherits: []string{"editor"}}))
	r.must(a.SavePolicy(ctx, usher.Policy{ID: "limits", Targets: usher.Targets{Roles: []string{"chief"}}}))
	r.must(a.SetAttributes(ctx, "u", usher.Attributes{"big": strings.Repeat("x", 1<<20-100), "deep": nestedValue(32)}))
	before := r.export()

	loop, doubling := map[string]any{}, any("x")
	loop["a"], loop["b"] = loop, loop
	for range 31 {
		doubling = []any{doubling, doubling}
	}
	set := func(v any) error { return a.SetAttributes(ctx, "u", usher.Attributes{"fine": 1, "k": v}) }
	rule := func(edit func(*usher.Policy)) error {
		policy := policyOf("p", usher.Deny, nil)
		edit(&policy)
		return a.SavePolicy(ctx, policy)
	}
	invalid, notFound := usher.ErrInvalid, usher.ErrNotFound
	for _, c := range []struct {
		err, is error
		message string
	}{
		{a.SaveRole(ctx, usher.Role{}), invalid, "the role ID is missing"},
		{a.SaveRole(ctx, usher.Role{ID: strings.Repeat("x", 513)}), invalid, "the limit is 512"},
		{a.SaveRole(ctx, usher.Role{ID: "a\u00a0"}), invalid, "ends with a space"},
		{a.SaveRole(ctx, usher.Role{ID: "a\u0085b"}), invalid, "control character"},
		{a.SaveRole(ctx, usher.Role{ID: "a\xff"}), invalid, "not UTF-8"},
		{a.SaveRole(ctx, usher.Role{ID: "a", Name: "\xff"}), invalid, "not UTF-8"},
		{a.SaveRole(ctx, usher.Role{ID: "a", Permissions: []usher.Permission{{Action: "read*", Resource: "x"}}}), invalid, "misplaced star"},
		{a.SaveRole(ctx, usher.Role{ID: "a", Permissions: []usher.Permission{{Action: "read", Resource: "*.*"}}}), invalid, "misplaced star"},
		{a.SaveRole(ctx, usher.Role{ID: "a", Inherits: []string{"editro"}}), notFound, `unknown role "editro" (did you mean "editor"?)`},
		{a.SaveRole(ctx, usher.Role{ID: "a", Inherits: []string{"a"}}), invalid, "cycle: a -> a"},
		{a.SaveRole(ctx, usher.Role{ID: "editor", Inherits: []string{"chief"}}), invalid, "cycle: editor -> chief -> editor"},
		{a.DeleteRole(ctx, "chief"), invalid, `policy "limits" targets it`},
		{a.DeleteRole(ctx, "gone"), notFound, `delete-role role="gone"`},
		{rule(func(p *usher.Policy) { p.ID = "rbac" }), invalid, "reserved"},
		{rule(func(p *usher.Policy) { p.Algorithm = "deny-override" }), invalid, `did you mean "deny-overrides"?`},
		{rule(func(p *usher.Policy) { p.Targets.Roles = []string{"Editor"} }), invalid, `targets.roles[0]: policy "p": unknown role "Editor"`},
		{rule(func(p *usher.Policy) { p.Rules[0].Effect = "" }), invalid, "the effect is missing"},
		{rule(func(p *usher.Policy) { p.Rules[0].Actions = nil }), invalid, "at least one action"},
		{rule(func(p *usher.Policy) { p.Rules[0].Resources = nil }), invalid, "at least one resource"},
		{rule(func(p *usher.Policy) { p.Rules = append(p.Rules, p.Rules[0]) }), invalid, "repeated"},
		{a.DeletePolicy(ctx, "gone"), notFound, `policy="gone"`},
		{a.DeletePolicy(ctx, ""), invalid, "missing"},
		{a.AssignRole(ctx, "v", "gone"), notFound, `role "gone" not found`},
		{a.AssignRole(ctx, "", "editor"), invalid, "the subject ID is missing"},
		{a.AssignRole(ctx, "v", "editor", usher.InScope("")), invalid, "empty scope"},
		{a.AssignRole(ctx, "v", "editor", usher.InScope("*")), invalid, `cannot be "*"`},
		{a.AssignRole(ctx, "v", "editor", usher.InScope("a"), usher.InScope("b")), invalid, "twice"},
		{a.AssignRole(ctx, "v", "editor", usher.Until(time.Time{})), invalid, "zero time"},
		{a.AssignRole(ctx, "v", "editor", usher.Until(time.Now())), invalid, "past"},
		{a.AssignRole(ctx, "v", "editor", usher.Until(time.Now().AddDate(9000, 0, 0))), invalid, "9999"},
		{a.AssignRole(ctx, "v", "editor", nil), invalid, "nil"},
		{a.RevokeRole(ctx, "u", "editor", nil), invalid, "nil"},
		{a.RevokeRole(ctx, "u", "editor", usher.InScope("")), invalid, "empty scope"},
		{a.RevokeRole(ctx, "u", "editor", usher.InScope("acme")), notFound, `scope="acme"`},
		{a.SaveSubject(ctx, usher.Subject{ID: "u", Assignments: []usher.Assignment{asEditor, asEditor}}), invalid, "twice"},
		{a.SaveSubject(ctx, usher.Subject{ID: "u", Assignments: []usher.Assignment{{Role: "gone"}}}), notFound, `"gone"`},
		{a.DeleteSubject(ctx, "gone"), notFound, `subject="gone"`},
		{set(struct{}{}), invalid, `key "k" holds something that is not`},
		{set([]float64{math.Inf(1)}), invalid, "infinite"},
		{set(nestedValue(33)), invalid, "more than 32 deep"},
		{set(loop), invalid, "more than 32 deep"},
		{set(doubling), invalid, "1 MiB"},
		{set(strings.Repeat("x", 100)), invalid, "1 MiB"},
	} {
		require.ErrorIs(t, c.err, c.is, c.message)
		assert.ErrorContains(t, c.err, c.message)
	}
	assert.Equal(t, before, r.export())
}

// keeping breaks the adapter's contract: it keeps what it is given, and returns that again.
type keeping struct {
	usher.ReadOnly
	usher.Document
}

func (k *keeping) ListPolicies(context.Context) ([]usher.Policy, error) { return k.Policies, nil }
func (k *keeping) ListRoles(context.Context) ([]usher.Role, error)      { return k.Roles, nil }
func (k *keeping) GetSubject(context.Context, string) (usher.Subject, error) {
	return k.Subjects[0], nil
}

func (k *keeping) SavePolicy(_ context.Context, p usher.Policy) error {
	k.Policies = append(k.Policies, p)
	return nil
}

func (k *keeping) SaveSubject(_ context.Context, s usher.Subject) error {
	k.Subjects = []usher.Subject{s}
	return nil
}

func TestAdminReducesValuesAndSharesNothingWithTheCaller(t *testing.T) {
	store, ctx := new(keeping), t.Context()
	engine := newEngine(t, store, usher.WithCacheTTL(0))
	teams, wanted := []string{"news"}, []string{"news"}
	policy := policyOf("p", usher.Allow, usher.In("subject.attributes.teams", wanted))
	require.NoError(t, engine.Admin().SavePolicy(ctx, policy))
	require.NoError(t, engine.Admin().SaveSubject(ctx, usher.Subject{ID: "u", Attributes: usher.Attributes{
		"teams": teams, "n": pointerTo(uint8(3)), "f": 2.0, "ip": netip.MustParseAddr("::1"), "none": []int(nil), "gone": nil,
	}}))
	assert.Equal(t, usher.Attributes{"teams": []any{"news"}, "n": int64(3), "f": int64(2), "ip": "::1", "none": []any{}}, store.Subjects[0].Attributes)

	teams[0], wanted[0], policy.Rules[0].Actions[0] = "a", "b", "c"
	policies, err := engine.Admin().Policies(ctx)
	require.NoError(t, err)
	policies[0].Rules[0].Conditions.Value.([]any)[0] = "d"
	subject, err := engine.Admin().Subject(ctx, "u")
	require.NoError(t, err)
	subject.Attributes["teams"].([]any)[0] = "e"

	decision, err := engine.Check(ctx, update("u"))
	require.NoError(t, err)
	assert.True(t, decision.Allowed)
}

func TestMissingAbilityIsNamed(t *testing.T) {
	a, ctx := newEngine(t, new(keeping)).Admin(), t.Context()
	require.ErrorIs(t, a.SaveRole(ctx, editor), usher.ErrReadOnly)
	for name, err := range map[string]error{"Transactor": a.Batch(ctx, denyThenGrant), "SubjectLister": second(a.Export(ctx))} {
		require.ErrorIs(t, err, errors.ErrUnsupported)
		require.ErrorContains(t, err, name)
	}
}

func TestTwoSavesCannotTogetherCloseACycle(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.must(r.admin.SaveRole(r.ctx, usher.Role{ID: "other"}))
		resume := r.pause("before SaveRole")
		one := start(func() error { return r.admin.SaveRole(r.ctx, usher.Role{ID: "other", Inherits: []string{"editor"}}) })
		two := start(func() error { return r.admin.SaveRole(r.ctx, usher.Role{ID: "editor", Inherits: []string{"other"}}) })
		resume()
		one.result(t)
		require.ErrorContains(t, two.failure(t), "cycle")
	})
}

func TestApply(t *testing.T) {
	document := usher.Document{
		Roles:    []usher.Role{{ID: "a", Inherits: []string{"b"}}, {ID: "b", Inherits: []string{"editor"}}},
		Policies: []usher.Policy{{ID: "p", Targets: usher.Targets{Roles: []string{"a"}}}},
		Subjects: []usher.Subject{{ID: "v", Assignments: []usher.Assignment{{Role: "a"}, {Role: "b", Until: time.Unix(1, 0).UTC()}}}},
	}
	for name, wrap := range map[string]func(*usher.MemoryAdapter) usher.Adapter{
		"with transactions": func(m *usher.MemoryAdapter) usher.Adapter { return m },
		"without":           func(m *usher.MemoryAdapter) usher.Adapter { return struct{ usher.Adapter }{m} },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			var changes []string
			a := newEngine(t, wrap(r.MemoryAdapter), usher.WithHooks(usher.Hooks{OnChange: func(_ context.Context, c usher.Change) {
				changes = append(changes, c.Role+c.Policy+c.Subject)
			}})).Admin()
			before := r.export()

			bad := document
			bad.Roles = append(bad.Roles[:2:2], usher.Role{ID: "editor", Inherits: []string{"a"}})
			bad.Subjects = append(bad.Subjects[:1:1], usher.Subject{ID: "v", Assignments: []usher.Assignment{{Role: "gone"}}})
			require.EqualError(t, a.Apply(r.ctx, bad), `usher: roles[0].inherits: role "a": inheritance cycle: a -> b -> editor -> a
usher: subjects[1].id: subject "v": the ID is repeated
usher: subjects[1].assignments[0].role: subject "v": unknown role "gone"`)
			require.Equal(t, before, r.export())

			r.must(a.Apply(r.ctx, document))
			assert.Equal(t, []string{"b", "a", "p", "v"}, changes, "parents are saved first")
			assert.Equal(t, usher.Document{
				Roles: append(document.Roles[:2:2], editor), Policies: document.Policies, Subjects: append(before.Subjects, document.Subjects...),
			}, r.export())

			r.must(a.Apply(r.ctx, usher.Document{Roles: []usher.Role{{ID: "b", Inherits: []string{"a"}}, {ID: "a"}}})) // turned round
		})
	}
}
