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
	three := usher.Attributes{"owner": "ana", "hold": false, "size": 7}
	for _, c := range []struct {
		name       string
		attributes usher.Attributes
		unused     int // further attributes that the type declares
	}{{"no attributes", nil, 0}, {"three of 3", three, 0}, {"three of 30", three, 27}} {
		b.Run(c.name, func(b *testing.B) {
			declared := `"owner": "string", "hold": "bool", "size": "number"`
			for i := range c.unused {
				declared += fmt.Sprintf(`, "extra%d": "string?"`, i)
			}
			schema := withSchema(b, `{"resources": {"post": {"actions": ["read", "update", "delete"], "attributes": {`+declared+`}}}}`)
			document, requests := usher.Document{Roles: []usher.Role{editor}}, make([]usher.Request, subjects)
			for i := range requests {
				requests[i] = update(fmt.Sprint("user-", i))
				requests[i].Resource.Attributes = c.attributes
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
