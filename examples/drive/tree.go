package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"net/http"
	"strconv"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/sqlfilter"
)

// The kinds of item. A restricted folder takes no shares from the folders above it.
const file, folder, restricted = "file", "folder", "restricted"

// maxPlaces stays below usher's 256 scopes, past which nobody could read, move or delete an item.
const maxPlaces = 16

type item struct {
	ID     int64  `json:"id"`
	Kind   string `json:"kind"`
	Name   string `json:"name"`
	Text   string `json:"text,omitempty"`
	Tenant string `json:"-"`
	Parent int64  `json:"-"` // 0 for a tenant's top folder
	Author string `json:"-"`

	places []int64 // the item itself, and the folders whose shares reach it
}

// resource and columns must give the rules the same view of an item. So both take its scopes from the table places.
func (it item) resource() usher.Resource {
	resource := usher.Resource{Type: "item", ID: strconv.FormatInt(it.ID, 10)}
	for _, place := range it.places {
		resource.Scopes = append(resource.Scopes, scopeOf(it.Tenant, place))
	}
	return resource
}

func columns(tenant string) sqlfilter.Columns {
	return sqlfilter.Columns{
		"resource.id": sqlfilter.IntegerID("items.id"),
		"resource.scopes": sqlfilter.Scopes(map[string]sqlfilter.Column{
			itemPrefix(tenant): sqlfilter.Related("places p WHERE p.item = items.id", sqlfilter.IntegerID("p.place")),
		}),
	}
}

func (d *drive) load(ctx context.Context, id int64) (item, error) {
	it := item{ID: id}
	var places []byte
	err := d.store.DB().QueryRowContext(ctx, `
		SELECT tenant, kind, name, text, (SELECT json_group_array(place) FROM places WHERE item = items.id)
		FROM items WHERE id = $1`, id).Scan(&it.Tenant, &it.Kind, &it.Name, &it.Text, &places)
	if errors.Is(err, sql.ErrNoRows) {
		return item{}, usher.ErrNotFound
	} else if err != nil {
		return item{}, err
	}
	err = json.Unmarshal(places, &it.places)
	return it, err
}

func insert(ctx context.Context, tx *sql.Tx, it *item) error {
	err := tx.QueryRowContext(ctx, `
		INSERT INTO items (tenant, parent, kind, name, text, author) VALUES ($1, $2, $3, $4, $5, $6) RETURNING id`,
		it.Tenant, it.Parent, it.Kind, it.Name, it.Text, it.Author).Scan(&it.ID)
	if err != nil {
		return err
	}
	return findPlaces(ctx, tx, it.ID)
}

// subtree begins a statement that needs the item $1 and all that is below it.
const subtree = `WITH RECURSIVE subtree (id) AS (SELECT $1 UNION SELECT items.id FROM items JOIN subtree ON parent = subtree.id) `

// findPlaces rewrites the places of an item and of all below it. Each walks up from itself, and stops at the first
// restricted folder.
func findPlaces(ctx context.Context, tx *sql.Tx, id int64) error {
	if _, err := tx.ExecContext(ctx, subtree+`DELETE FROM places WHERE item IN subtree`, id); err != nil {
		return err
	}
	_, err := tx.ExecContext(ctx, subtree+`, up (item, place) AS (
			SELECT id, id FROM subtree
			UNION SELECT item, parent FROM up JOIN items ON id = place WHERE parent <> 0 AND kind <> 'restricted')
		INSERT INTO places SELECT item, place FROM up`, id)
	if err != nil {
		return err
	}
	return conflictIf(ctx, tx, subtree+`SELECT 1 FROM places WHERE item IN subtree GROUP BY item HAVING count(*) > $2`, id, maxPlaces)
}

// conflictIf fails if the query finds a row.
func conflictIf(ctx context.Context, tx *sql.Tx, query string, args ...any) error {
	switch err := tx.QueryRowContext(ctx, query, args...).Scan(new(int)); {
	case err == nil:
		return status(http.StatusConflict)
	case errors.Is(err, sql.ErrNoRows):
		return nil
	default:
		return err
	}
}
