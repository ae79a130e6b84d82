package main

import (
	"context"
	"database/sql"
	"net/http"
	"slices"

	"github.com/usher-authz/usher"
)

func (d *drive) read(r *http.Request, c caller) (any, error) {
	return d.itemFor(r.Context(), c, "read", r.PathValue("id"))
}

func (d *drive) edit(r *http.Request, c caller) (any, error) {
	it, err := d.itemFor(r.Context(), c, "edit", r.PathValue("id"))
	if err != nil {
		return nil, err
	}
	_, err = d.store.DB().ExecContext(r.Context(), `UPDATE items SET text = $1 WHERE id = $2`, r.FormValue("text"), it.ID)
	return nil, err
}

// create makes an item and its owner in one commit.
func (d *drive) create(r *http.Request, c caller) (any, error) {
	parent, err := d.itemFor(r.Context(), c, "edit", r.PathValue("id"))
	if err != nil {
		return nil, err
	}
	it := item{
		Tenant: parent.Tenant, Parent: parent.ID, Author: c.person,
		Kind: r.FormValue("kind"), Name: r.FormValue("name"), Text: r.FormValue("text"),
	}
	if parent.Kind == file || it.Name == "" || !slices.Contains([]string{file, folder, restricted}, it.Kind) {
		return nil, usher.ErrInvalid
	}
	err = d.transact(r.Context(), func(ctx context.Context, tx *sql.Tx, admin *usher.Admin) error {
		if err := insert(ctx, tx, &it); err != nil {
			return err
		}
		return admin.AssignRole(ctx, c.person, "owner", usher.InScope(scopeOf(it.Tenant, it.ID)))
	})
	return it, err
}

// move writes nothing to usher. The item keeps its own shares, and takes those of its new folders for the old ones'.
func (d *drive) move(r *http.Request, c caller) (any, error) {
	it, err := d.itemFor(r.Context(), c, "move", r.PathValue("id"))
	if err != nil {
		return nil, err
	}
	to, err := d.itemFor(r.Context(), c, "edit", r.FormValue("to"))
	if err != nil {
		return nil, err
	}
	if to.Kind == file || to.Tenant != it.Tenant { // the tenant is part of each scope
		return nil, usher.ErrInvalid
	}
	return nil, d.transact(r.Context(), func(ctx context.Context, tx *sql.Tx, _ *usher.Admin) error {
		if err := conflictIf(ctx, tx, subtree+`SELECT 1 FROM subtree WHERE id = $2`, it.ID, to.ID); err != nil {
			return err // a folder cannot go into itself
		}
		if _, err := tx.ExecContext(ctx, `UPDATE items SET parent = $1 WHERE id = $2`, to.ID, it.ID); err != nil {
			return err
		}
		return findPlaces(ctx, tx, it.ID)
	})
}

// remove deletes an item and all its shares in one commit. A folder must be empty, since it could hold a restricted
// one that is not the caller's to delete.
func (d *drive) remove(r *http.Request, c caller) (any, error) {
	it, err := d.itemFor(r.Context(), c, "delete", r.PathValue("id"))
	if err != nil {
		return nil, err
	}
	return nil, d.transact(r.Context(), func(ctx context.Context, tx *sql.Tx, admin *usher.Admin) error {
		if err := conflictIf(ctx, tx, `SELECT 1 FROM items WHERE parent = $1`, it.ID); err != nil {
			return err
		}
		if _, err := tx.ExecContext(ctx, `DELETE FROM items WHERE id = $1; DELETE FROM places WHERE item = $1`, it.ID); err != nil {
			return err
		}
		_, err := admin.RevokeScope(ctx, scopeOf(it.Tenant, it.ID))
		return err
	})
}
