package usher

import (
	"context"
	"slices"

	"github.com/usher-authz/usher/internal/errs"
	"github.com/usher-authz/usher/internal/graph"
)

// These reads of Admin go to the adapter, past the caches.

// Policies reads every policy from the adapter, sorted by ID.
func (a *Admin) Policies(ctx context.Context) ([]Policy, error) {
	return read(a, func() ([]Policy, error) { return a.listPolicies(ctx) })
}

// Roles reads every role from the adapter, sorted by ID.
func (a *Admin) Roles(ctx context.Context) ([]Role, error) {
	return read(a, func() ([]Role, error) { return a.listRoles(ctx) })
}

// Role reads one role from the adapter, or returns [ErrNotFound]. Without [WithRolesOnDemand] it lists them all to find it.
func (a *Admin) Role(ctx context.Context, id string) (Role, error) {
	return read(a, func() (Role, error) {
		if err := validateID("role", id); err != nil {
			return Role{}, err
		}
		roles, err := a.engine.rolesIncluding(ctx, a.store, []string{id})
		if err == nil {
			if i := slices.IndexFunc(roles, func(r Role) bool { return r.ID == id }); i >= 0 {
				return roles[i].clone(), nil
			}
			err = ErrNotFound
		}
		return Role{}, errs.Wrap(err, "reading role %q", id)
	})
}

// Subject reads a subject from the adapter, with its assignments and groups sorted, ended assignments included.
// An unknown subject is one with only its ID.
func (a *Admin) Subject(ctx context.Context, id string) (Subject, error) {
	return read(a, func() (Subject, error) {
		if err := validateID("subject", id); err != nil {
			return Subject{}, err
		}
		subject, err := a.store.GetSubject(ctx, id)
		if err != nil {
			return Subject{}, errs.Wrap(err, "reading subject %q", id)
		}
		subject.ID = id
		return subject.sorted(), nil
	})
}

func (a *Admin) listPolicies(ctx context.Context) ([]Policy, error) {
	policies, err := a.store.ListPolicies(ctx)
	if err != nil {
		return nil, errs.Wrap(err, "reading the policies")
	}
	return cloneSorted(pointersTo(policies), Policy.clone), nil
}

func (a *Admin) listRoles(ctx context.Context) ([]Role, error) {
	roles, err := a.store.ListRoles(ctx)
	if err != nil {
		return nil, errs.Wrap(err, "reading the roles")
	}
	return cloneSorted(pointersTo(roles), Role.clone), nil
}

// rolesIncluding returns at least those of the roles that exist. It lists them all, unless roles are loaded on demand.
func (e *Engine) rolesIncluding(ctx context.Context, store Adapter, ids []string) ([]Role, error) {
	if getter, ok := store.(RoleGetter); ok && e.options.rolesOnDemand {
		return getter.GetRoles(ctx, slices.Clone(ids))
	}
	return store.ListRoles(ctx)
}

// inheritance returns stored roles to validate against: at least the named ones, and all that they inherit. A batch that
// lists them all does so once, and the roles that it saves are added as they are validated.
func (a *Admin) inheritance(ctx context.Context, named []string) (graph.Parents, error) {
	if a.batch != nil && a.batch.roles != nil {
		return a.batch.roles, nil
	}
	_, some := a.store.(RoleGetter)
	some = some && a.engine.options.rolesOnDemand
	roles, asked := graph.Parents{}, set[string]{}
	for named = without(named, asked.add); len(named) > 0; named = slices.DeleteFunc(named, asked.add) {
		stored, err := a.engine.rolesIncluding(ctx, a.store, named)
		if err != nil {
			return nil, errs.Wrap(err, "reading the roles")
		}
		addRoles(roles, stored...)
		if named = nil; some {
			for _, role := range stored {
				named = append(named, role.Inherits...)
			}
		} else if a.batch != nil && !a.batch.joined {
			a.batch.roles = roles
		}
	}
	return roles, nil
}
