package usher_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/usher-authz/usher"
)

func TestEachCallClearsItsRowOfTheTable(t *testing.T) {
	// Loads after the call: of the policies, the roles, the RBAC policy, the subject "u", and another.
	policies, roles := [5]int{1, 0, 1, 0, 0}, [5]int{0, 1, 1, 1, 1}
	subject, all := [5]int{0, 0, 0, 1, 0}, [5]int{1, 1, 1, 1, 1}
	for name, c := range map[string]struct {
		want [5]int
		call func(r *rig)
	}{
		"SavePolicy":         {policies, func(r *rig) { r.must(r.admin.SavePolicy(r.ctx, denyAll)) }},
		"DeletePolicy":       {policies, func(r *rig) { r.must(r.admin.DeletePolicy(r.ctx, "spare")) }},
		"InvalidatePolicies": {policies, func(r *rig) { r.InvalidatePolicies() }},
		"SaveRole":           {roles, func(r *rig) { r.must(r.admin.SaveRole(r.ctx, editor)) }},
		"DeleteRole":         {roles, func(r *rig) { r.must(r.admin.DeleteRole(r.ctx, "spare")) }},
		"InvalidateRoles":    {roles, func(r *rig) { r.InvalidateRoles() }},
		"InvalidateRole":     {roles, func(r *rig) { r.InvalidateRole("spare") }},
		"AssignRole":         {subject, func(r *rig) { r.must(r.admin.AssignRole(r.ctx, "u", "spare")) }},
		"RevokeRole":         {subject, func(r *rig) { r.must(r.admin.RevokeRole(r.ctx, "u", "editor")) }},
		"SetAttributes":      {subject, func(r *rig) { r.must(r.admin.SetAttributes(r.ctx, "u", usher.Attributes{"a": 1})) }},
		"SaveSubject":        {subject, func(r *rig) { r.must(r.admin.SaveSubject(r.ctx, usher.Subject{ID: "u"})) }},
		"DeleteSubject":      {subject, func(r *rig) { r.must(r.admin.DeleteSubject(r.ctx, "u")) }},
		"InvalidateSubject":  {subject, func(r *rig) { r.InvalidateSubject("u") }},
		"Invalidate":         {all, func(r *rig) { r.Invalidate() }},
		"Apply of a subject": {subject, func(r *rig) {
			r.must(r.admin.Apply(r.ctx, usher.Document{Subjects: []usher.Subject{{ID: "u"}}}))
		}},
		"a refused write": {[5]int{}, func(r *rig) { assert.Error(r.t, r.admin.SaveRole(r.ctx, usher.Role{})) }},
		"a read":          {[5]int{}, func(r *rig) { r.must(second(r.admin.Export(r.ctx))) }},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.must(r.admin.Apply(r.ctx, usher.Document{Roles: []usher.Role{{ID: "spare"}}, Policies: []usher.Policy{{ID: "spare"}}}))
			r.must(r.Preload(r.ctx, "u", "other"))
			loads := func() [5]int {
				return [5]int{
					r.count("ListPolicies"), r.count("ListRoles"), int(r.Stats().RBAC.Loads),
					r.count("GetSubject u"), r.count("GetSubject other"),
				}
			}
			c.call(r)
			before := loads()
			for _, id := range []string{"u", "other", "u", "other"} {
				r.allowed(id)
			}
			got := loads()
			for i := range got {
				got[i] -= before[i]
			}
			assert.Equal(t, c.want, got)
		})
	}
}
