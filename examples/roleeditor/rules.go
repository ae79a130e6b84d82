package roleeditor

import (
	"context"
	"errors"
	"fmt"

	"github.com/usher-authz/usher"
)

// mayGive lets the actor hand out a role that they hold, or a custom role that they could have defined. A template they
// must hold, since policies may allow its holders more than its permissions show.
func (h *holdings) mayGive(ctx context.Context, roleIDs ...string) error {
	return walk(roleIDs, func(id string) ([]string, error) {
		if isTemplate(id) {
			if !h.roles[id] {
				return nil, refuse("you do not hold %q", id)
			}
			return nil, nil
		}
		role, err := h.ownRole(ctx, id)
		if err != nil || h.roles[id] {
			return nil, err
		}
		return role.Inherits, h.mayGrant(role.Permissions)
	})
}

// mayDefine lets the actor save a role that has nothing which they lack.
func (h *holdings) mayDefine(ctx context.Context, role usher.Role) error {
	if err := h.mayGrant(role.Permissions); err != nil {
		return err
	}
	return h.mayGive(ctx, role.Inherits...)
}

// mayChange lets the actor replace or delete a role of the tenant's that they may give.
func (h *holdings) mayChange(ctx context.Context, roleID string) error {
	switch _, err := h.ownRole(ctx, roleID); {
	case errors.Is(err, usher.ErrNotFound):
		return fmt.Errorf("%w: %w", errNoRole, err)
	case err != nil:
		return err
	}
	return h.mayGive(ctx, roleID)
}

// errNoRole tells a role that is missing from one whose parent is.
var errNoRole = errors.New("there is no role to change")

func (h *holdings) mayGrant(permissions []usher.Permission) error {
	for _, p := range permissions {
		if !h.covers(p) {
			return refuse("you do not hold %q on %q in the whole tenant, with no condition and no end", p.Action, p.Resource)
		}
	}
	return nil
}

// ownRole reads one of the tenant's roles. It looks no other ID up, so its error does not tell what other tenants have.
func (h *holdings) ownRole(ctx context.Context, id string) (usher.Role, error) {
	if isCustom(h.tenant, id) {
		// The scope tells if something other than the editor has saved a shared role under such an ID.
		if role, err := h.tx.Role(ctx, id); err != nil || role.Scope == h.tenant {
			return role, err
		}
	}
	return usher.Role{}, refuse("%q is not one of this tenant's roles", id)
}
