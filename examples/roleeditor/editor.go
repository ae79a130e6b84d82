// Package roleeditor lets each tenant's own people define and assign roles, without giving more than they hold or
// reaching past their tenant. Copy it into your service; docs/multi-tenant.md explains it.
//
// It compares roles, not policies, so it relies on this:
//
//   - The engine has WithScopeSeparator("/"), or no separator.
//   - No policy, and no condition in a template, names a custom role.
//   - A role that switches a deny on is no template, or a customer could revoke it.
package roleeditor

import (
	"context"
	"errors"
	"fmt"

	"github.com/usher-authz/usher"
)

// ErrRefused is matched by the error for a change that the actor may not make.
var ErrRefused = errors.New("refused")

func refuse(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrRefused, fmt.Sprintf(format, args...))
}

// Editor makes the changes of one person in one tenant. Make one for each request.
type Editor struct {
	Engine *usher.Engine
	Actor  string // from the verified session
	Tenant string
}

// Save adds or replaces one of the tenant's roles, and returns its ID.
func (e Editor) Save(ctx context.Context, draft Draft) (id string, err error) {
	role, err := draft.roleIn(e.Tenant)
	if err != nil {
		return "", err
	}
	err = e.change(ctx, func(ctx context.Context, tx *usher.Admin, actor *holdings) error {
		// Replacing a role takes the old one from all who hold or inherit it, and gives them the new one.
		if err := actor.mayChange(ctx, role.ID); err != nil && !errors.Is(err, errNoRole) {
			return err
		}
		if err := actor.mayDefine(ctx, role); err != nil {
			return err
		}
		return tx.SaveRole(ctx, role)
	})
	if err != nil {
		return "", err
	}
	return role.ID, nil
}

// Delete removes one of the tenant's roles, and takes it from all who hold or inherit it.
func (e Editor) Delete(ctx context.Context, roleID string) error {
	return e.change(ctx, func(ctx context.Context, tx *usher.Admin, actor *holdings) error {
		if err := actor.mayChange(ctx, roleID); err != nil {
			return err
		}
		return tx.DeleteRole(ctx, roleID)
	})
}

// Assign gives a template, or one of the tenant's roles, to a person or to one of the tenant's groups. It holds only in
// the tenant. Whether the person belongs to the tenant is for the caller to know.
func (e Editor) Assign(ctx context.Context, subjectID, roleID string) error {
	if isForeignGroup(e.Tenant, subjectID) {
		return refuse("%q is not one of this tenant's groups", subjectID)
	}
	return e.change(ctx, func(ctx context.Context, tx *usher.Admin, actor *holdings) error {
		if err := actor.mayGive(ctx, roleID); err != nil {
			return err
		}
		return tx.AssignRole(ctx, subjectID, roleID, usher.InScope(e.Tenant))
	})
}

// Revoke undoes Assign. The actor may take away only what they could give, so a manager cannot unseat an owner.
func (e Editor) Revoke(ctx context.Context, subjectID, roleID string) error {
	return e.change(ctx, func(ctx context.Context, tx *usher.Admin, actor *holdings) error {
		if err := actor.mayGive(ctx, roleID); err != nil {
			return err
		}
		return tx.RevokeRole(ctx, subjectID, roleID, usher.InScope(e.Tenant))
	})
}

// manage is what an actor needs to use the editor at all.
var manage = usher.Permission{Action: "manage", Resource: "role"}

// change runs a write in one batch with all the reads that permit it. Were they apart, the actor could lose a role in
// between, or the role that they assign could grow.
func (e Editor) change(ctx context.Context, write func(context.Context, *usher.Admin, *holdings) error) error {
	if !isName(e.Tenant) {
		return refuse("%q is no tenant", e.Tenant)
	}
	// The check applies the denies, and keeps strangers from taking the store's lock. But it answers from a cache.
	decision, err := e.Engine.Check(ctx, usher.Request{
		Subject: e.Actor, Action: manage.Action, Resource: usher.Resource{Type: manage.Resource}, Scope: e.Tenant})
	if err != nil {
		return err
	}
	if !decision.Allowed {
		return errNoManager
	}
	return e.Engine.Admin().Batch(ctx, func(ctx context.Context, tx *usher.Admin) error {
		actor, err := readHoldings(ctx, tx, e.Actor, e.Tenant)
		if err != nil {
			return err
		}
		if !actor.covers(manage) {
			return errNoManager
		}
		return write(ctx, tx, actor)
	})
}

var errNoManager = refuse("you may not manage this tenant's roles")
