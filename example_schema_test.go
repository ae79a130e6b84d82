package usher_test

import (
	"context"
	"fmt"
	"log"

	"github.com/usher-authz/usher"
)

func ExampleWithSchema() {
	schema, err := usher.ParseSchema([]byte(`{"resources": {
		"document": {"actions": ["read", "delete"], "attributes": {"hold": "bool?"}}}}`))
	if err != nil {
		log.Fatal(err)
	}
	engine, err := usher.New(usher.NewMemoryAdapter(), usher.WithSchema(schema))
	if err != nil {
		log.Fatal(err)
	}

	ctx := context.Background()
	fmt.Println(engine.Admin().SaveRole(ctx, usher.Role{ID: "reader", Permissions: []usher.Permission{{Action: "read", Resource: "documents"}}}))

	_, err = engine.Check(ctx, usher.Request{Subject: "ana", Action: "delete",
		Resource: usher.Resource{Type: "document", Attributes: usher.Attributes{"on_hold": true}}})
	fmt.Println(err)
	// Output:
	// usher: permissions[0].resource: role "reader": unknown resource type "documents" (did you mean "document"?)
	// usher: invalid request: unknown attribute "on_hold" of type "document" (did you mean "hold"?)
}
