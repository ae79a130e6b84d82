package usher_test

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"time"

	"github.com/usher-authz/usher"
)

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// newsroom returns an engine in which ana is an editor, and nobody may touch a post that is on hold.
func newsroom(store usher.Adapter, options ...usher.Option) *usher.Engine {
	engine, err := usher.New(store, options...)
	must(err)
	must(engine.Admin().Apply(context.Background(), usher.Document{
		Roles: []usher.Role{{ID: "editor", Permissions: []usher.Permission{{Action: "update", Resource: "post"}}}},
		Policies: []usher.Policy{{ID: "holds", Rules: []usher.Rule{{
			ID: "legal-hold", Effect: usher.Deny, Actions: []string{"*"}, Resources: []string{"post"},
			Conditions: usher.All(usher.Exists("resource.attributes.hold"), usher.Eq("resource.attributes.hold", true)),
		}}}},
		Subjects: []usher.Subject{{ID: "ana", Assignments: []usher.Assignment{{Role: "editor"}}}},
	}))
	return engine
}

func Example() {
	ctx := context.Background()
	engine, err := usher.New(usher.NewMemoryAdapter(), usher.WithCacheTTL(5*time.Minute))
	must(err)
	defer engine.Close()

	must(engine.Admin().SaveRole(ctx, usher.Role{ID: "editor", Permissions: []usher.Permission{{Action: "update", Resource: "post"}}}))
	must(engine.Admin().AssignRole(ctx, "ana", "editor"))
	request := usher.Request{Subject: "ana", Action: "update", Resource: usher.Resource{Type: "post", ID: "42"}}
	fmt.Println(engine.Check(ctx, request))

	must(engine.Admin().RevokeRole(ctx, "ana", "editor"))
	fmt.Println(engine.Check(ctx, request))
	// Output:
	// allowed by role "editor" <nil>
	// denied: nothing allowed it <nil>
}

func ExampleEngine_Check() {
	engine := newsroom(usher.NewMemoryAdapter())
	for _, hold := range []any{false, true, "yes"} {
		decision, err := engine.Check(context.Background(), usher.Request{
			Subject: "ana", Action: "update", Resource: usher.Resource{Type: "post", Attributes: usher.Attributes{"hold": hold}},
		})
		must(err)
		fmt.Println(decision)
	}
	// Output:
	// allowed by role "editor"
	// denied by policy "holds", rule "legal-hold"
	// denied by policy "holds", rule "legal-hold": resource.attributes.hold is of the wrong kind: the operator cannot compare this string (nothing is converted, so pass the kind that the rule tests)
}

func ExampleEngine_CheckAll() {
	engine, post := newsroom(usher.NewMemoryAdapter()), usher.Resource{Type: "post", ID: "42"}
	decisions, err := engine.CheckAll(context.Background(), []usher.Request{
		{Subject: "ana", Action: "update", Resource: post},
		{Subject: "ana", Action: "delete", Resource: post},
	})
	must(err)
	fmt.Println(decisions[0].Allowed, decisions[1].Allowed)
	// Output: true false
}

func ExampleEngine_CheckAs() {
	engine := newsroom(usher.NewMemoryAdapter())
	fromToken := usher.Subject{ID: "ben", Assignments: []usher.Assignment{{Role: "editor"}}}
	fmt.Println(engine.CheckAs(context.Background(), fromToken, usher.Request{Action: "update", Resource: usher.Resource{Type: "post"}}))
	// Output: allowed by role "editor" <nil>
}

func ExampleEngine_Explain() {
	engine := newsroom(usher.NewMemoryAdapter())
	explanation, err := engine.Explain(context.Background(), usher.Request{
		Subject: "ana", Action: "update", Resource: usher.Resource{Type: "post", Attributes: usher.Attributes{"hold": true}},
	})
	must(err)
	fmt.Println(explanation)
	// Output:
	// denied by policy "holds", rule "legal-hold"
	// active roles: ["editor"]
	// policy "holds" (deny-overrides): deny, by rule "legal-hold"
	//   rule "legal-hold" (deny): fired
	//     true: all
	//       true: resource.attributes.hold (true) exists
	//       true: resource.attributes.hold (true) eq true
	// policy "rbac" (allow-overrides): allow, by role "editor"
	//   role "editor" (allow): fired
}

func ExampleEngine_InvalidateSubject() {
	ctx, store := context.Background(), usher.NewMemoryAdapter()
	engine := newsroom(store)
	request := usher.Request{Subject: "ana", Action: "update", Resource: usher.Resource{Type: "post"}}
	must(engine.Preload(ctx, "ana"))

	must(store.DeleteSubject(ctx, "ana")) // behind the engine's back
	fmt.Println(engine.Check(ctx, request))
	engine.InvalidateSubject("ana")
	fmt.Println(engine.Check(ctx, request))
	fmt.Printf("%+v\n", engine.Stats().Subjects)
	// Output:
	// allowed by role "editor" <nil>
	// denied: nothing allowed it <nil>
	// {Hits:1 Misses:2 Loads:2 LoadErrors:0 Evictions:0 Size:1}
}

func ExampleAdmin_AssignRole() {
	ctx, engine := context.Background(), newsroom(usher.NewMemoryAdapter(), usher.WithScopeSeparator("/"))
	must(engine.Admin().AssignRole(ctx, "ben", "editor", usher.InScope("acme"), usher.Until(time.Now().Add(8*time.Hour))))
	for _, scope := range []string{"acme/eu", "acme2", ""} {
		decision, err := engine.Check(ctx, usher.Request{Subject: "ben", Action: "update", Resource: usher.Resource{Type: "post"}, Scope: scope})
		must(err)
		fmt.Printf("%q %t\n", scope, decision.Allowed)
	}
	// Output:
	// "acme/eu" true
	// "acme2" false
	// "" false
}

func ExampleAdmin_Batch() {
	engine := newsroom(usher.NewMemoryAdapter(), usher.WithHooks(usher.Hooks{
		OnChange: func(_ context.Context, change usher.Change) { fmt.Println(change) },
	}))
	must(engine.Admin().Batch(context.Background(), func(ctx context.Context, tx *usher.Admin) error {
		if err := tx.RevokeRole(ctx, "ana", "editor"); err != nil {
			return err
		}
		return tx.AssignRole(ctx, "ben", "editor")
	}))
	// Output:
	// save-role role="editor"
	// save-policy policy="holds"
	// save-subject subject="ana"
	// revoke-role subject="ana" role="editor"
	// assign-role subject="ben" role="editor"
}

func ExampleAdmin_Export() {
	ctx, engine := context.Background(), newsroom(usher.NewMemoryAdapter())
	must(engine.Admin().DeletePolicy(ctx, "holds"))
	document, err := engine.Admin().Export(ctx)
	must(err)
	text, err := json.Marshal(document)
	must(err)
	fmt.Println(string(text))
	// Output:
	// {"format":1,"roles":[{"id":"editor","permissions":[{"action":"update","resource":"post"}]}],"subjects":[{"id":"ana","assignments":[{"role":"editor"}]}]}
}

func ExampleParseDocument() {
	_, err := usher.ParseDocument([]byte(`{"roles": [
  {"id": "author", "permissions": [
    {"action": "update", "resource": "post",
     "condition": {"field": "resource.attributes.owner", "operator": "eq", "value": "$subject.id"}}]}]}`))
	fmt.Println(err)
	// Output:
	// usher: line 4, column 6, roles[0].permissions[0].condition: unknown key "condition" (did you mean "conditions"?)
}

func ExampleEngine_Filter() {
	engine := newsroom(usher.NewMemoryAdapter())
	filter, err := engine.Filter(context.Background(), usher.Request{Subject: "ana", Action: "update", Resource: usher.Resource{Type: "post"}})
	must(err)
	fmt.Println(filter)
	fmt.Println(filter.Match(usher.Resource{ID: "1"}), filter.Match(usher.Resource{ID: "2", Attributes: usher.Attributes{"hold": true}}))
	// Output:
	// not (resource.attributes.hold exists) or not (resource.attributes.hold eq true)
	// true false
}

func ExampleEngine_AllowedActions() {
	engine := newsroom(usher.NewMemoryAdapter())
	fmt.Println(engine.AllowedActions(context.Background(), usher.Request{Subject: "ana", Resource: usher.Resource{Type: "post", ID: "42"}}))
	// Output: [update] <nil>
}

func ExampleEngine_WhoCan() {
	engine := newsroom(usher.NewMemoryAdapter())
	for id, err := range engine.WhoCan(context.Background(), usher.Request{Action: "update", Resource: usher.Resource{Type: "post", ID: "42"}}) {
		must(err)
		fmt.Println(id)
	}
	// Output: ana
}
