package usher_test

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/usher-authz/usher"
)

func TestWriteThatLeavesADenyWithoutItsRoleWarns(t *testing.T) {
	naming := func(roles ...string) usher.Policy {
		return policyOf("p", usher.Deny, usher.None(usher.In("subject.roles", roles), usher.Contains("subject.roles", "$action")))
	}
	type step = func(context.Context, *usher.Admin) error
	save := func(p usher.Policy) step {
		return func(ctx context.Context, a *usher.Admin) error { return a.SavePolicy(ctx, p) }
	}
	deleteEditor := func(ctx context.Context, a *usher.Admin) error { return a.DeleteRole(ctx, "editor") }
	saveEditor := func(ctx context.Context, a *usher.Admin) error { return a.SaveRole(ctx, editor) }
	batch := func(steps ...step) step {
		return func(ctx context.Context, a *usher.Admin) error {
			return a.Batch(ctx, func(ctx context.Context, tx *usher.Admin) (err error) {
				for _, step := range steps {
					err = errors.Join(err, step(ctx, tx))
				}
				return err
			})
		}
	}
	for name, c := range map[string]struct {
		steps   []step
		missing string
	}{
		"a misspelling":     {[]step{save(naming("editor", "editer", "editer"))}, "editer"},
		"a literal dollar":  {[]step{save(naming("$$x"))}, "$x"},
		"DeleteRole":        {[]step{save(naming("editor")), deleteEditor}, "editor"},
		"both in one batch": {[]step{batch(save(naming("editor")), deleteEditor)}, "editor"},
		"Apply": {[]step{func(ctx context.Context, a *usher.Admin) error {
			return a.Apply(ctx, usher.Document{Roles: []usher.Role{{ID: "new"}}, Policies: []usher.Policy{naming("new", "old")}})
		}}, "old"},
		"an allow":            {[]step{save(policyOf("p", usher.Allow, usher.Contains("subject.roles", "gone")))}, ""},
		"the role comes back": {[]step{save(naming("editor")), batch(deleteEditor, saveEditor)}, ""},
		"the rule goes too":   {[]step{save(naming("editor")), batch(deleteEditor, save(usher.Policy{ID: "p"}))}, ""},
	} {
		var log strings.Builder
		r := newRig(t, usher.WithLogger(slog.New(slog.NewTextHandler(&log, nil))))
		for _, step := range c.steps {
			r.must(step(r.ctx, r.admin))
		}
		if _, line, _ := strings.Cut(log.String(), " "); c.missing == "" {
			assert.Empty(t, line, name)
		} else {
			assert.Equal(t, `level=WARN msg="usher: a deny names a role that does not exist" policy=p rule=rule role=`+c.missing+"\n", line, name)
		}
	}
}

func TestDenyIsSavedEvenIfItsRolesCannotBeRead(t *testing.T) {
	var log strings.Builder
	r := newRig(t, usher.WithLogger(slog.New(slog.NewTextHandler(&log, nil))))
	r.once("before ListRoles", fail)
	r.must(r.admin.SavePolicy(r.ctx, policyOf("p", usher.Deny, usher.Contains("subject.roles", "editor"))))
	assert.Contains(t, log.String(), "could not check")
	assert.False(t, r.allowed("u"))
}
