package usher_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/measure"
)

// BenchmarkSchema gives the time of a cached check with a schema over that without. The check is the cheapest there is,
// by a role that has no condition, so the schema's share is at its largest.
func BenchmarkSchema(b *testing.B) {
	const subjects = 1000
	two, three := usher.Attributes{"owner": "ana", "size": 7}, usher.Attributes{"owner": "ana", "hold": false, "size": 7}
	ip := usher.Attributes{"ip": "::1"}
	for _, c := range []struct {
		name                  string
		resource, environment usher.Attributes
		mark                  string // after the kinds of those that are used
	}{
		{"none", nil, nil, ""}, {"three required", three, nil, ""}, {"three optional", three, nil, "?"},
		{"two and one required", two, ip, ""}, {"two and one optional", two, ip, "?"},
	} {
		b.Run(c.name, func(b *testing.B) {
			unused := ""
			for i := range 20 {
				unused += fmt.Sprintf(`, "extra%d": "string?"`, i)
			}
			schema := withSchema(b, fmt.Sprintf(`{"environment": {"ip": "string%[1]s"%[2]s}, "resources": {"post": {"actions": ["read", "update"],
				"attributes": {"owner": "string%[1]s", "size": "number%[1]s", "hold": "bool%[1]s"%[2]s}}}}`, c.mark, unused))
			document, requests := usher.Document{Roles: []usher.Role{editor}}, make([]usher.Request, subjects)
			for i := range requests {
				requests[i] = update(fmt.Sprint("user-", i))
				requests[i].Resource.Attributes, requests[i].Environment = c.resource, c.environment
				document.Subjects = append(document.Subjects, usher.Subject{ID: requests[i].Subject, Assignments: []usher.Assignment{asEditor}})
			}
			trial := func(options ...usher.Option) func() time.Duration {
				engine, ctx := newEngine(b, usher.NewMemoryAdapter(), options...), b.Context()
				require.NoError(b, engine.Admin().Apply(ctx, document))
				all := measure.Each(5, func() {
					for i := range requests {
						if decision, err := engine.Check(ctx, requests[i]); !decision.Allowed {
							b.Fatal(decision, err)
						}
					}
				})
				all()
				return all
			}
			times := measure.Race(b, trial(), trial(schema))
			b.ReportMetric(times[0].Median(subjects*time.Nanosecond), "ns/without")
			b.ReportMetric(times[1].Over(times[0]), "with/without")
		})
	}
}
