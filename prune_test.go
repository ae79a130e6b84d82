package usher_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

func holding(id, role string) usher.Subject {
	return usher.Subject{ID: id, Assignments: []usher.Assignment{{Role: role}}}
}

func targeting(id string, effect usher.Effect, roles ...string) usher.Policy {
	policy := policyOf(id, effect, nil)
	policy.Targets.Roles = roles
	return policy
}

var (
	justEditor = usher.Document{Roles: []usher.Role{editor}}
	oldRole    = usher.Role{ID: "app/old", Permissions: editor.Permissions}
	hasOld     = usher.Contains("subject.roles", "app/old")
)

// prune requires that a dry run changes nothing and foretells the real one, and that a refusal changes nothing.
func (r *rig) prune(document usher.Document, options usher.PruneOptions) (usher.Pruned, error) {
	r.t.Helper()
	before, dry := r.export(), options
	dry.DryRun = true
	planned, refused := r.admin.ApplyAndPrune(r.ctx, document, dry)
	require.Equal(r.t, before, r.export())
	pruned, err := r.admin.ApplyAndPrune(r.ctx, document, options)
	require.Equal(r.t, planned, pruned)
	require.Equal(r.t, fmt.Sprint(refused), fmt.Sprint(err))
	if err != nil {
		require.Equal(r.t, before, r.export())
	}
	requireExportRoundTrips(r.t.(*testing.T), r.Engine)
	return pruned, err
}

func TestPruneDeletesWhatTheDocumentLacksButNoSubject(t *testing.T) {
	var changes []string
	staged(t, func(t *testing.T, r *rig) {
		ended := usher.Subject{ID: "was", Assignments: []usher.Assignment{{Role: "app/old", Until: time.Now()}}}
		r.must(r.admin.Apply(r.ctx, usher.Document{
			Roles:    []usher.Role{oldRole, {ID: "heir", Inherits: []string{"app/old"}}},
			Policies: []usher.Policy{policyOf("open", usher.Allow, nil), targeting("for-old", usher.Deny, "app/old")},
			Subjects: []usher.Subject{ended, holding("moved", "app/old")},
		}))
		require.True(t, r.allowed("anyone"))

		changes = nil
		pruned, err := r.prune(usher.Document{Roles: []usher.Role{editor}, Subjects: []usher.Subject{holding("moved", "editor")}}, usher.PruneOptions{})
		r.must(err)
		assert.Equal(t, usher.Pruned{Roles: []string{"app/old", "heir"}, Policies: []string{"for-old", "open"}}, pruned)
		assert.False(t, r.allowed("anyone"))
		assert.Equal(t, usher.Document{
			Roles: []usher.Role{editor}, Subjects: []usher.Subject{holding("moved", "editor"), holding("u", "editor"), {ID: "was"}},
		}, r.export())
		assert.Equal(t, []string{
			`save-role role="editor"`, `save-subject subject="moved"`, `delete-policy policy="for-old"`, `delete-policy policy="open"`,
			`delete-role role="app/old"`, `delete-role role="heir"`,
		}, changes)
	}, usher.WithHooks(usher.Hooks{OnChange: func(_ context.Context, c usher.Change) { changes = append(changes, c.String()) }}))
}

func TestOnlyLimitsWhatIsPruned(t *testing.T) {
	r := newRig(t)
	r.must(r.admin.Apply(r.ctx, usher.Document{
		Roles:    []usher.Role{oldRole, {ID: "App/old"}, {ID: "acme/app/x"}, {ID: "ops:x"}},
		Policies: []usher.Policy{{ID: "app/p"}, {ID: "acme/p"}},
	}))
	pruned, err := r.prune(usher.Document{Roles: []usher.Role{{ID: "saved"}}}, usher.PruneOptions{Only: []string{"app/", "ops:", "app/o"}})
	r.must(err)
	assert.Equal(t, usher.Pruned{Roles: []string{"app/old", "ops:x"}, Policies: []string{"app/p"}}, pruned)
	assert.Len(t, r.export().Roles, 4)

	for _, only := range [][]string{{}, {""}, {"app/", ""}} {
		_, err := r.prune(justEditor, usher.PruneOptions{Only: only})
		require.ErrorIs(t, err, usher.ErrInvalid)
	}
}

func TestPruneRefusesADocumentWithoutRolesAndPolicies(t *testing.T) {
	r := newRig(t)
	for _, empty := range []usher.Document{{}, {Subjects: []usher.Subject{{ID: "u"}}}} {
		_, err := r.prune(empty, usher.PruneOptions{Force: true})
		require.ErrorIs(t, err, usher.ErrInvalid)
		require.ErrorContains(t, err, "no role and no policy")
	}
}

func TestRoleInUseIsPrunedOnlyByForceAndNeverWidensAnAllow(t *testing.T) {
	roles := func(r usher.Role) usher.Document { return usher.Document{Roles: []usher.Role{r}} }
	policies := func(p usher.Policy) usher.Document { return usher.Document{Policies: []usher.Policy{p}} }
	rule := func(effect usher.Effect, c *usher.Condition) usher.Document {
		return policies(policyOf("p", effect, c))
	}
	subjects := func(s ...usher.Subject) usher.Document { return usher.Document{Subjects: s} }
	permission := func(c *usher.Condition) usher.Document {
		return roles(usher.Role{ID: "r", Permissions: []usher.Permission{{Action: "read", Resource: "post", Conditions: c}}})
	}
	heir, lacksOld := roles(usher.Role{ID: "r", Inherits: []string{"app/old"}}), usher.NotContains("subject.roles", "app/old")
	later := usher.Subject{ID: "v", Assignments: []usher.Assignment{{Role: "app/old", Scope: "acme", Until: time.Now().Add(time.Hour)}}}
	const off, unheld = "no longer denies those who lose the role", "nobody has that role"

	for name, c := range map[string]struct {
		stored, files   usher.Document
		refusal, forced string // without the latter, Force is refused too
	}{
		"assigned":             {stored: subjects(later, holding("w", "app/old")), refusal: `assigned to "v" and 1 more`, forced: "it is revoked"},
		"assigned to a group":  {stored: subjects(holding("group:g", "app/old")), refusal: `assigned to "group:g"`, forced: "it is revoked"},
		"inherited":            {stored: heir, refusal: `role "r" inherits`, forced: "loses that parent"},
		"one target of a deny": {stored: policies(targeting("p", usher.Deny, "app/old", "editor")), refusal: `policy "p" targets`, forced: off},
		"one of an allow":      {stored: policies(targeting("p", usher.Allow, "app/old", "editor")), refusal: `policy "p" targets`, forced: "leaves its targets"},
		"an allow's only":      {stored: policies(targeting("p", usher.Allow, "app/old", "app/old")), refusal: "would apply to everyone"},
		"a deny's only":        {stored: policies(targeting("p", usher.Deny, "app/old")), refusal: "would apply to everyone"},
		"deny if held":         {stored: rule(usher.Deny, usher.Any(hasOld)), refusal: `policy "p", in rule "rule", names`, forced: off},
		"deny unless held":     {stored: rule(usher.Deny, lacksOld), refusal: "names role", forced: unheld},
		"allow if held":        {stored: rule(usher.Allow, usher.None(lacksOld)), refusal: "names role", forced: unheld},
		"allow unless held":    {stored: rule(usher.Allow, usher.All(usher.None(hasOld))), refusal: "would then also allow"},
		"allow for a subset":   {stored: rule(usher.Allow, usher.None(usher.SubsetOf("subject.roles", []string{"app/old"}))), refusal: "names role", forced: unheld},
		"permission if held":   {stored: permission(usher.In("subject.roles", []string{"x", "app/old"})), refusal: `role "r", in its permission`, forced: unheld},
		"permission unless":    {stored: permission(usher.Nin("subject.roles", []string{"app/old"})), refusal: "would then also allow"},

		"the document inherits":     {files: heir, refusal: "roles[0].inherits[0]: "},
		"the document targets":      {files: policies(targeting("p", usher.Deny, "editor", "app/old")), refusal: "policies[0].targets.roles[1]: "},
		"the document assigns":      {files: subjects(holding("v", "app/old")), refusal: "subjects[0].assignments[0].role: "},
		"the document's deny":       {files: rule(usher.Deny, hasOld), refusal: "policies[0].rules[0].conditions: ", forced: off},
		"the document's permission": {files: permission(lacksOld), refusal: "roles[0].permissions[0].conditions: "},
	} {
		t.Run(name, func(t *testing.T) {
			inBothModes(t, func(t *testing.T, mode usher.Option) {
				r, files, options := newRig(t, mode), c.files, usher.PruneOptions{Only: []string{"app/"}}
				r.must(r.admin.SaveRole(r.ctx, oldRole))
				r.must(r.admin.Apply(r.ctx, c.stored))
				files.Roles = append(files.Roles, usher.Role{ID: "app/new"})
				_, err := r.prune(files, options)
				require.ErrorIs(t, err, usher.ErrInvalid)
				require.ErrorContains(t, err, c.refusal)

				options.Force = true
				pruned, err := r.prune(files, options)
				if c.forced == "" {
					require.ErrorContains(t, err, c.refusal)
					return
				}
				r.must(err)
				require.Len(t, pruned.Warnings, 1)
				assert.Contains(t, pruned.Warnings[0].Message, c.forced)
				require.ErrorIs(t, second(r.admin.Role(r.ctx, "app/old")), usher.ErrNotFound)
			})
		})
	}
}

func TestForcedPruneMindsTheRolesThatAreLostWithADeletedOne(t *testing.T) {
	isOutsider, force := usher.Contains("subject.roles", "outsider"), usher.PruneOptions{Only: []string{"app/"}, Force: true}
	for name, use := range map[string]usher.Document{
		"assigned":  {Subjects: []usher.Subject{holding("v", "app/old")}},
		"inherited": {Roles: []usher.Role{{ID: "heir", Inherits: []string{"app/old"}}}},
	} {
		r := newRig(t)
		r.must(r.admin.Apply(r.ctx, usher.Document{
			Roles: []usher.Role{{ID: "outsider"}, {ID: "temp", Inherits: []string{"outsider"}}, {ID: "app/old", Inherits: []string{"temp"}}},
			Policies: []usher.Policy{
				policyOf("insiders", usher.Allow, usher.None(isOutsider)), policyOf("named", usher.Deny, isOutsider),
				targeting("targeted", usher.Deny, "outsider"), policyOf("welcome", usher.Allow, isOutsider),
			},
		}))
		unused, err := r.admin.PruneRole(r.ctx, "app/old", usher.PruneOptions{Force: true, DryRun: true})
		r.must(err)
		assert.Empty(t, unused.Warnings)

		r.must(r.admin.Apply(r.ctx, use))
		_, err = r.prune(justEditor, force)
		require.ErrorContains(t, err, `policy "insiders", in rule "rule", names role "outsider", which some have through role "app/old"`, name)
		r.must(r.admin.DeletePolicy(r.ctx, "insiders"))
		pruned, err := r.prune(usher.Document{Policies: []usher.Policy{targeting("filed", usher.Deny, "temp")}}, force)
		r.must(err)
		assert.Len(t, pruned.Warnings, 4, name)
		assert.Regexp(t, `"filed" targets .* no longer denies.*"named", .* no longer denies.*"targeted" targets .* no longer denies`, fmt.Sprint(pruned.Warnings))
	}
}

func TestForcedPruneReachesTheCachesAndKeepsTheOtherTargets(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode usher.Option) {
		var log strings.Builder
		r := newRig(t, mode, usher.WithLogger(slog.New(slog.NewTextHandler(&log, nil))))
		r.must(r.admin.Apply(r.ctx, usher.Document{
			Roles:    []usher.Role{oldRole, {ID: "heir", Inherits: []string{"app/old"}}, {ID: "guest"}},
			Policies: []usher.Policy{targeting("p", usher.Allow, "app/old", "guest"), policyOf("q", usher.Deny, usher.All(hasOld, usher.Eq("action", "burn")))},
			Subjects: []usher.Subject{holding("v", "app/old"), holding("w", "heir"), holding("x", "guest")},
		}))
		allowed := func() []bool { return []bool{r.allowed("v"), r.allowed("w"), r.allowed("x"), r.allowed("anyone")} }
		require.Equal(t, []bool{true, true, true, false}, allowed())
		r.must(second(r.prune(justEditor, usher.PruneOptions{Only: []string{"app/"}, Force: true})))
		assert.Equal(t, []bool{false, false, true, false}, allowed())
		assert.Contains(t, log.String(), "policy=q rule=rule role=app/old")
	})
}

func TestPruneIsOneCommit(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.must(r.admin.SavePolicy(r.ctx, denyAll))
		before := r.export()
		r.once("before Commit", func(context.Context) error { return assert.AnError })
		pruned, err := r.admin.ApplyAndPrune(r.ctx, usher.Document{Roles: []usher.Role{editor, oldRole}}, usher.PruneOptions{})
		require.ErrorIs(t, err, assert.AnError)
		assert.Zero(t, pruned)
		assert.Equal(t, before, r.export())
	})
}

func TestBatchValidatesByWhatAPruneReallyLeft(t *testing.T) {
	r := newRig(t)
	r.must(r.admin.SaveRole(r.ctx, oldRole))
	document := usher.Document{Roles: []usher.Role{editor, {ID: "new", Inherits: []string{"editor"}}}}
	for missing, options := range map[string]usher.PruneOptions{"app/old": {}, "new": {DryRun: true}} {
		require.ErrorContains(t, r.admin.Batch(r.ctx, func(ctx context.Context, tx *usher.Admin) error {
			r.must(tx.SavePolicy(ctx, targeting("first", usher.Deny, "editor"))) // the batch now keeps the roles
			r.must(second(tx.ApplyAndPrune(ctx, document, options)))
			return tx.SavePolicy(ctx, targeting("p", usher.Deny, missing))
		}), "unknown role")
	}
}

func TestPruneSaysWhatItNeeds(t *testing.T) {
	r, other := newRig(t), usher.Document{Roles: []usher.Role{oldRole}}
	prune := func(store usher.Adapter, dryRun bool) error {
		return second(newEngine(t, store).Admin().ApplyAndPrune(r.ctx, other, usher.PruneOptions{DryRun: dryRun}))
	}
	bare := struct{ usher.Adapter }{r.stage}
	require.ErrorContains(t, prune(bare, false), "ApplyAndPrune needs an adapter that implements Transactor")
	require.ErrorIs(t, prune(bare, true), errors.ErrUnsupported)
	require.ErrorContains(t, prune(struct {
		usher.Adapter
		usher.SubjectLister
	}{r.stage, r.stage}, true), `is assigned to "u"`)
	require.ErrorIs(t, r.admin.Join(r.ctx, func(ctx context.Context, in func(usher.Adapter) *usher.Admin) error {
		return second(in(r.stage).ApplyAndPrune(ctx, justEditor, usher.PruneOptions{}))
	}), errors.ErrUnsupported)
}

func TestPruneRoleDeletesJustThatRoleUnlessItIsInUse(t *testing.T) {
	r := newRig(t)
	r.must(r.admin.Apply(r.ctx, usher.Document{Roles: []usher.Role{{ID: "editor-2"}}, Policies: []usher.Policy{{ID: "editor"}}}))
	require.ErrorIs(t, second(r.admin.PruneRole(r.ctx, "edit", usher.PruneOptions{})), usher.ErrNotFound)
	require.ErrorIs(t, second(r.admin.PruneRole(r.ctx, "editor", usher.PruneOptions{Only: []string{"acme/"}, Force: true})), usher.ErrNotFound)
	require.ErrorContains(t, second(r.admin.PruneRole(r.ctx, "editor", usher.PruneOptions{})), `is assigned to "u"`)
	require.True(t, r.allowed("u"))
	r.must(second(r.admin.PruneRole(r.ctx, "editor", usher.PruneOptions{Force: true})))
	assert.False(t, r.allowed("u"))
	assert.Equal(t, usher.Document{
		Roles: []usher.Role{{ID: "editor-2"}}, Policies: []usher.Policy{{ID: "editor"}}, Subjects: []usher.Subject{{ID: "u"}},
	}, r.export())
}

func ExampleAdmin_ApplyAndPrune() {
	ctx, admin := context.Background(), newsroom(usher.NewMemoryAdapter()).Admin()
	document := usher.Document{Roles: []usher.Role{{ID: "writer"}}}
	_, err := admin.ApplyAndPrune(ctx, document, usher.PruneOptions{})
	fmt.Println(err)

	must(admin.RevokeRole(ctx, "ana", "editor"))
	pruned, err := admin.ApplyAndPrune(ctx, document, usher.PruneOptions{})
	must(err)
	fmt.Println(pruned.Roles, pruned.Policies)
	// Output:
	// usher: role "editor", which is to be deleted, is assigned to "ana": revoke it first, or force the deletion
	// [editor] [holds]
}

func TestWithASchemaForceDeletesNoRoleThatAConditionNames(t *testing.T) {
	r := newRig(t, withSchema(t, postSchema))
	r.must(r.admin.SavePolicy(r.ctx, policyOf("p", usher.Deny, usher.Contains("subject.roles", "editor"))))
	force := usher.PruneOptions{Force: true}
	require.ErrorContains(t, second(r.admin.PruneRole(r.ctx, "editor", force)), "with a schema")
	r.must(second(newEngine(t, r.MemoryAdapter).Admin().PruneRole(r.ctx, "editor", force)))
}
