// Quickstart shows an allow, a denial, a revoke, and a write that the engine has to be told of.
package main

import (
	"context"
	"fmt"
	"log"

	"github.com/usher-authz/usher"
)

func main() {
	ctx, store := context.Background(), usher.NewMemoryAdapter()
	engine, err := usher.New(store)
	must(err)
	defer engine.Close()
	admin := engine.Admin()

	check := func(title, action string) {
		decision, err := engine.Check(ctx, usher.Request{
			Subject: "ana", Action: action, Resource: usher.Resource{Type: "post", ID: "42"}})
		must(err)
		fmt.Printf("%-34s %v\n", title, decision)
	}

	must(admin.SaveRole(ctx, usher.Role{ID: "editor", Permissions: []usher.Permission{{Action: "*", Resource: "post"}}}))
	must(admin.SavePolicy(ctx, usher.Policy{ID: "archive", Rules: []usher.Rule{
		{ID: "keep-posts", Effect: usher.Deny, Actions: []string{"delete"}, Resources: []string{"post"}}}}))
	must(admin.AssignRole(ctx, "ana", "editor"))
	check("ana updates a post", "update")
	check("ana deletes it", "delete")

	must(admin.RevokeRole(ctx, "ana", "editor"))
	check("right after a revoke", "update")

	must(store.AssignRole(ctx, "ana", usher.Assignment{Role: "editor"}))
	check("granted behind the engine's back", "update")
	engine.InvalidateSubject("ana")
	check("after InvalidateSubject", "update")
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
