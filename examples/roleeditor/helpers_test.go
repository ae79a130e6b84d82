package roleeditor_test

import (
	"context"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/examples/roleeditor"
)

// can makes permissions of texts such as "read post".
func can(texts ...string) (permissions []usher.Permission) {
	for _, text := range texts {
		action, resource, _ := strings.Cut(text, " ")
		permissions = append(permissions, usher.Permission{Action: action, Resource: resource})
	}
	return permissions
}

func holder(id, scope string, roles ...string) usher.Subject {
	subject := usher.Subject{ID: id}
	for _, role := range roles {
		subject.Assignments = append(subject.Assignments, usher.Assignment{Role: role, Scope: scope})
	}
	return subject
}

var ownPosts = usher.Permission{Action: "update", Resource: "post", Conditions: usher.Eq("resource.attributes.owner", "$subject.id")}

// In acme, olga is the owner and max a manager. max also owns globex.
func contents() usher.Document {
	manager := holder("max", "acme", "template:manager")
	manager.Assignments = append(manager.Assignments, usher.Assignment{Role: "template:owner", Scope: "globex"})
	return usher.Document{
		Roles: []usher.Role{
			{ID: "template:viewer", Permissions: can("read post")},
			{ID: "template:author", Permissions: []usher.Permission{ownPosts}},
			{ID: "template:payer"}, // a policy gives it its rights
			{ID: "template:manager", Inherits: []string{"template:viewer", "template:author"}, Permissions: can("manage role", "report:* docs/*")},
			{ID: "template:owner", Inherits: []string{"template:manager", "template:payer"}, Permissions: can("* *")},
			{ID: "support", Permissions: can("read post")},
			{ID: "suspended"},
			{ID: "custom:acme/reader", Scope: "acme", Permissions: can("read post")},
			{ID: "custom:acme/remover", Scope: "acme", Inherits: []string{"custom:acme/reader"}, Permissions: can("delete post")},
			{ID: "custom:acme/heir", Scope: "acme", Inherits: []string{"custom:acme/remover"}},
			{ID: "custom:acme/shared", Permissions: can("read post")},
			{ID: "custom:acme2/reader", Scope: "acme2", Permissions: can("read post")},
			{ID: "custom:globex/reader", Scope: "globex", Permissions: can("read post")},
		},
		Policies: []usher.Policy{
			{ID: "payers", Targets: usher.Targets{Roles: []string{"template:payer"}},
				Rules: []usher.Rule{{ID: "pay", Effect: usher.Allow, Actions: []string{"pay"}, Resources: []string{"invoice"}}}},
			{ID: "suspended", Targets: usher.Targets{Roles: []string{"suspended"}},
				Rules: []usher.Rule{{ID: "all", Effect: usher.Deny, Actions: []string{"*"}, Resources: []string{"*"}}}},
		},
		Subjects: []usher.Subject{
			holder("olga", "acme", "template:owner"), manager, holder("rita", "acme", "custom:acme/reader"),
			holder("gus", "globex", "custom:globex/reader", "template:viewer"),
		},
	}
}

// store lets a test act just before a transaction begins.
type store struct {
	*usher.MemoryAdapter
	beforeTransaction func()
}

func (s *store) Transact(ctx context.Context, fn func(usher.Adapter) error) error {
	if s.beforeTransaction != nil {
		s.beforeTransaction()
	}
	return s.MemoryAdapter.Transact(ctx, fn)
}

type world struct {
	*testing.T
	ctx       context.Context
	store     *store
	engine    *usher.Engine
	olga, max roleeditor.Editor // in acme
}

func newWorld(t *testing.T, options ...usher.Option) world {
	w := world{T: t, ctx: t.Context(), store: &store{MemoryAdapter: usher.NewMemoryAdapter()}}
	var err error
	w.engine, err = usher.New(w.store, append(options, usher.WithScopeSeparator("/"))...)
	require.NoError(t, err)
	w.apply(contents())
	w.olga, w.max = w.editor("olga", "acme"), w.editor("max", "acme")
	return w
}

func inBothModes(t *testing.T, test func(w world)) {
	t.Run("all roles", func(t *testing.T) { test(newWorld(t)) })
	t.Run("roles on demand", func(t *testing.T) { test(newWorld(t, usher.WithRolesOnDemand(100))) })
}

func (w world) editor(actor, tenant string) roleeditor.Editor {
	return roleeditor.Editor{Engine: w.engine, Actor: actor, Tenant: tenant}
}

func (w world) apply(d usher.Document) {
	w.Helper()
	require.NoError(w, w.engine.Admin().Apply(w.ctx, d))
}

func (w world) save(e roleeditor.Editor, name string, permissions []usher.Permission, inherits ...string) error {
	_, err := e.Save(w.ctx, roleeditor.Draft{Name: name, Permissions: permissions, Inherits: inherits})
	return err
}

// allows asks about a resource that belongs to the subject.
func (w world) allows(subject, what, scope string) bool {
	w.Helper()
	p := can(what)[0]
	decision, err := w.engine.Check(w.ctx, usher.Request{Subject: subject, Action: p.Action, Scope: scope,
		Resource: usher.Resource{Type: p.Resource, Attributes: usher.Attributes{"owner": subject}}})
	require.NoError(w, err)
	return decision.Allowed
}

func (w world) refused(err error, about ...any) {
	w.Helper()
	assert.ErrorIs(w, err, roleeditor.ErrRefused, about...)
}

// unchanged returns a function that requires that nothing was written since.
func (w world) unchanged() func() {
	before, err := w.engine.Revision(w.ctx)
	require.NoError(w, err)
	return func() {
		w.Helper()
		now, err := w.engine.Revision(w.ctx)
		require.NoError(w, err)
		assert.Equal(w, before, now, "a refused change was written")
	}
}
