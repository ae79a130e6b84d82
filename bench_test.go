package usher_test

import (
	"fmt"
	"testing"

	"github.com/usher-authz/usher"
)

// BenchmarkCheck is for profiling a change. The module in bench/ has the comparisons that the docs quote.
func BenchmarkCheck(b *testing.B) {
	sameTeam := usher.All(usher.Eq("resource.attributes.team", "$subject.attributes.team"), usher.Gte("subject.attributes.level", 3))
	for _, c := range []struct {
		name, action string
		cached       int
		want         bool
	}{
		{"role/allowed", "update", 1000, true}, {"role/denied", "delete", 1000, false},
		{"conditions/allowed", "publish", 1000, true}, {"conditions/denied", "edit", 1000, false},
		{"miss", "update", 500, true},
	} {
		b.Run(c.name, func(b *testing.B) {
			document := usher.Document{Roles: []usher.Role{editor}}
			if c.action == "publish" || c.action == "edit" {
				document.Policies = []usher.Policy{{ID: "teams", Rules: []usher.Rule{
					{ID: "a", Effect: usher.Allow, Actions: []string{"publish"}, Resources: []string{"post"}, Conditions: sameTeam},
					{ID: "d", Effect: usher.Deny, Actions: []string{"edit"}, Resources: []string{"post"}, Conditions: sameTeam},
				}}}
			}
			requests := make([]usher.Request, 1000)
			for i := range requests {
				requests[i] = update(fmt.Sprint("user-", i))
				requests[i].Action, requests[i].Resource.Attributes = c.action, usher.Attributes{"team": "news"}
				document.Subjects = append(document.Subjects, usher.Subject{ID: requests[i].Subject, Assignments: []usher.Assignment{asEditor}})
				if document.Policies != nil {
					document.Subjects[i].Attributes = usher.Attributes{"team": "news", "level": 5}
				}
			}
			engine, ctx := newEngine(b, usher.NewMemoryAdapter(), usher.WithMaxCacheSize(c.cached)), b.Context()
			if err := engine.Admin().Apply(ctx, document); err != nil {
				b.Fatal(err)
			}
			check := func(i int) {
				if decision, err := engine.Check(ctx, requests[i%1000]); decision.Allowed != c.want {
					b.Fatal(decision, err)
				}
			}
			for i := range requests {
				check(i)
			}
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				check(i)
			}
		})
	}
}
