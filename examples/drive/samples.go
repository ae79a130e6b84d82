package main

import (
	"cmp"
	"context"
	"database/sql"

	"github.com/usher-authz/usher"
)

// The sample tenants. The service chose their IDs: a customer who could pick "t1/item:3" would own that folder.
const acme, globex = "t1", "t2"

// sampleStaff stands in for single sign-on, which would say where each person works. All of them are made up.
var sampleStaff = map[string]string{"ana": acme, "ben": acme, "cy": acme, "gus": globex, "hal": globex}

func addSamples(ctx context.Context, tx *sql.Tx, admin *usher.Admin) error {
	for _, it := range []item{
		{Tenant: acme, Kind: folder, Name: "Acme", Author: "ana"},                   // 1
		{Tenant: acme, Parent: 1, Kind: file, Name: "Handbook", Author: "ana"},      // 2
		{Tenant: acme, Parent: 1, Kind: folder, Name: "Engineering", Author: "ana"}, // 3
		{Tenant: acme, Parent: 3, Kind: folder, Name: "Designs", Author: "ana"},     // 4
		{Tenant: acme, Parent: 4, Kind: file, Name: "Roadmap", Author: "ana"},       // 5
		{Tenant: acme, Parent: 3, Kind: restricted, Name: "Reviews", Author: "ana"}, // 6
		{Tenant: acme, Parent: 6, Kind: file, Name: "Salaries", Author: "ana"},      // 7
		{Tenant: globex, Kind: folder, Name: "Globex", Author: "gus"},               // 8
		{Tenant: globex, Parent: 8, Kind: file, Name: "Sales plan", Author: "gus"},  // 9
	} {
		if err := insert(ctx, tx, &it); err != nil {
			return err
		}
	}
	return cmp.Or(
		admin.AssignRole(ctx, "ana", "admin", usher.InScope(acme)),
		admin.AssignRole(ctx, "gus", "admin", usher.InScope(globex)),
		admin.AddMember(ctx, team(acme, "web"), "ben"),
		admin.AddMember(ctx, team(acme, "eng"), team(acme, "web")),
		admin.AssignRole(ctx, everyone(acme), "viewer", usher.InScope(scopeOf(acme, 2))),
		admin.AssignRole(ctx, team(acme, "eng"), "editor", usher.InScope(scopeOf(acme, 3))),
	)
}
