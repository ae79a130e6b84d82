package main

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/sqlfilter"
)

const maxPage = 100

// sharedWithMe lists what others have made and the caller may read, in any folder of any tenant.
func (d *drive) sharedWithMe(r *http.Request, c caller) (any, error) {
	tenants, err := d.tenantsOf(r.Context(), c)
	if err != nil {
		return nil, err
	}
	return d.page(r, c, tenants, "author <> ?", c.person)
}

func (d *drive) listFolder(r *http.Request, c caller) (any, error) {
	it, err := d.itemFor(r.Context(), c, "read", r.PathValue("id"))
	if err != nil {
		return nil, err
	}
	return d.page(r, c, []string{it.Tenant}, "parent = ?", it.ID)
}

// tenantsOf returns the tenants in which the caller may hold something. Teams nest only within a tenant, so the
// groups that the caller is in directly are enough.
func (d *drive) tenantsOf(ctx context.Context, c caller) ([]string, error) {
	subject, err := d.engine.Admin().Subject(ctx, c.person)
	tenants := []string{c.home}
	for _, assignment := range subject.Assignments {
		tenants = append(tenants, tenantOf(assignment.Scope))
	}
	for _, group := range subject.Groups {
		tenants = append(tenants, tenantOf(group))
	}
	slices.Sort(tenants)
	return slices.Compact(tenants), err
}

// page has one query pick the items that pass the test, in which ? is the value, and that the caller may read.
func (d *drive) page(r *http.Request, c caller, tenants []string, test string, value any) ([]item, error) {
	after, badAfter := strconv.ParseInt(cmp.Or(r.FormValue("after"), "0"), 10, 64)
	limit, badLimit := strconv.Atoi(cmp.Or(r.FormValue("limit"), strconv.Itoa(maxPage)))
	if badAfter != nil || badLimit != nil || limit < 1 || limit > maxPage {
		return nil, usher.ErrInvalid
	}
	args := []any{value, after}
	var readable []string
	for _, tenant := range tenants { // a filter holds for one Request.Scope, so each tenant needs its own
		filter, err := d.engine.FilterAcrossScopes(r.Context(), c.request("read", tenant, usher.Resource{Type: "item"}))
		if err != nil {
			return nil, err
		}
		where, more, err := sqlfilter.Where(filter, sqlfilter.SQLite, columns(tenant))
		if err != nil {
			return nil, err
		}
		// An admin's filter passes every row. Only the test of the tenant keeps other tenants' rows out.
		readable = append(readable, "(tenant = ? AND "+where+")")
		args = append(append(args, tenant), more...)
	}
	rows, err := d.store.DB().QueryContext(r.Context(), `SELECT id, kind, name FROM items
		WHERE `+test+` AND id > ? AND (`+strings.Join(readable, " OR ")+`) ORDER BY id LIMIT ?`, append(args, limit)...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	items := []item{}
	for rows.Next() {
		var it item
		if err := rows.Scan(&it.ID, &it.Kind, &it.Name); err != nil {
			return nil, err
		}
		items = append(items, it)
	}
	return items, rows.Err()
}
