package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/usher-authz/usher"
)

// itemToShare loads an item on which the caller may give the role. The role comes from the client, so it is vetted
// before it becomes part of an action: to the engine, an action that the schema lacks is a fault of the service.
func (d *drive) itemToShare(r *http.Request, c caller, role string) (item, error) {
	if role != "viewer" && role != "editor" && role != "owner" {
		return item{}, status(http.StatusForbidden)
	}
	return d.itemFor(r.Context(), c, "share:"+role, r.PathValue("id"))
}

// share gives a role to a person, or to a group of the item's own tenant. Another tenant's admin could put anybody in
// theirs.
func (d *drive) share(r *http.Request, c caller) (any, error) {
	with, role := r.FormValue("with"), r.FormValue("role")
	it, err := d.itemToShare(r, c, role)
	if err != nil {
		return nil, err
	}
	if !isName(with) && !isTeamOf(it.Tenant, with) && with != everyone(it.Tenant) {
		return nil, usher.ErrInvalid
	}
	return nil, d.give(r, c, it, with, role)
}

// makeLink shares with a group that has no members. Whoever shows the token is in it for that one request.
func (d *drive) makeLink(r *http.Request, c caller) (any, error) {
	it, err := d.itemFor(r.Context(), c, "share:viewer", r.PathValue("id"))
	if err != nil {
		return nil, err
	}
	token := rand.Text()
	return fmt.Sprintf("/links/%s/items/%d", token, it.ID), d.give(r, c, it, linkGroup(it.Tenant, token), "viewer")
}

// give assigns a role that the caller may give, for no longer than they hold it themselves.
func (d *drive) give(r *http.Request, c caller, it item, subject, role string) error {
	options := []usher.AssignOption{usher.InScope(scopeOf(it.Tenant, it.ID))}
	var until time.Time
	if r.Form.Has("until") {
		// An owner is one for good. Otherwise they could outlast their end by moving the item to a folder of their own.
		if until.UnmarshalText([]byte(r.FormValue("until"))) != nil || role == "owner" {
			return usher.ErrInvalid
		}
		options = append(options, usher.Until(until))
	}
	if err := d.mayShareUntil(r.Context(), c, it, until); err != nil {
		return err
	}
	return d.engine.Admin().AssignRole(r.Context(), subject, role, options...)
}

// mayShareUntil looks for a role of the caller's that can share and that lasts until then. Zero is for ever. A check
// says only what holds now, so an editor for a day could otherwise make herself one for good.
func (d *drive) mayShareUntil(ctx context.Context, c caller, it item, until time.Time) error {
	explanation, err := d.engine.Explain(ctx, c.request("read", it.Tenant, it.resource()))
	if err != nil {
		return err
	}
	shares, err := d.sharesOf(ctx, it)
	if err != nil {
		return err
	}
	for _, share := range shares {
		mine := share.Subject == c.person || slices.Contains(explanation.Groups, share.Subject)
		lasts := share.Until.IsZero() || !until.IsZero() && !until.After(share.Until)
		if mine && lasts && share.Role != "viewer" {
			return nil
		}
	}
	return status(http.StatusForbidden)
}

// unshare removes a share of the item itself, a link's too. One that comes from a folder is removed there.
func (d *drive) unshare(r *http.Request, c caller) (any, error) {
	role := r.FormValue("role")
	it, err := d.itemToShare(r, c, role)
	if err != nil {
		return nil, err
	}
	return nil, d.engine.Admin().RevokeRole(r.Context(), r.FormValue("with"), role, usher.InScope(scopeOf(it.Tenant, it.ID)))
}

// listShares is the share dialog's list.
func (d *drive) listShares(r *http.Request, c caller) (any, error) {
	it, err := d.itemFor(r.Context(), c, "share:viewer", r.PathValue("id"))
	if err != nil {
		return nil, err
	}
	return d.sharesOf(r.Context(), it)
}

// sharesOf returns the assignments that reach an item now: its own, its folders' and its tenant's.
func (d *drive) sharesOf(ctx context.Context, it item) ([]usher.Holding, error) {
	shares := []usher.Holding{}
	query := usher.AssignmentQuery{Scopes: append(it.resource().Scopes, it.Tenant)}
	for share, err := range d.engine.Admin().Assignments(ctx, query) {
		if err != nil {
			return nil, err
		}
		if share.Until.IsZero() || share.Until.After(time.Now()) {
			shares = append(shares, share)
		}
	}
	return shares, nil
}
