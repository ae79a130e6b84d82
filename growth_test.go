package usher_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/measure"
)

func numbered(prefix string, n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprint(prefix, i)
	}
	return names
}

func BenchmarkGrowthOfLists(b *testing.B) {
	const y = "environment.y"
	for name, lists := range map[string]func(n int) (*usher.Condition, any, any){
		"in": func(n int) (*usher.Condition, any, any) {
			return usher.Nin(x, "$"+y), numbered("a", n), numbered("b", n)
		},
		"subset_of": func(n int) (*usher.Condition, any, any) {
			return usher.SubsetOf(x, "$"+y), numbered("a", n), numbered("a", n)
		},
		"literal numbers": func(n int) (*usher.Condition, any, any) {
			numbers := make([]int, n)
			for i := range numbers {
				numbers[i] = i
			}
			return usher.SupersetOf(x, numbers), numbers, nil
		},
	} {
		b.Run(name, func(b *testing.B) {
			measure.Growth(b, 5000, func(n int) func() {
				condition, first, second := lists(n)
				r, request := newRig(b), update("nobody")
				request.Environment = usher.Attributes{"x": first, "y": second}
				r.must(r.admin.SavePolicy(r.ctx, policyOf("p", usher.Allow, condition)))
				r.must(r.Preload(r.ctx, "nobody"))
				return func() {
					for range 10 {
						require.True(b, r.decide(request).Allowed)
					}
				}
			})
		})
	}
}

func BenchmarkGrowthOfOneSubject(b *testing.B) {
	for name, batched := range map[string]bool{"alone": false, "each in a batch": true} {
		b.Run(name, func(b *testing.B) {
			measure.Growth(b, 5000, func(n int) func() {
				r, scopes := newRig(b), numbered("doc:", n)
				each := func(write func(ctx context.Context, a *usher.Admin, scope usher.RevokeOption) error) {
					for _, scope := range scopes {
						if batched {
							r.must(r.admin.Batch(r.ctx, func(ctx context.Context, tx *usher.Admin) error { return write(ctx, tx, usher.InScope(scope)) }))
						} else {
							r.must(write(r.ctx, r.admin, usher.InScope(scope)))
						}
					}
				}
				return func() {
					each(func(ctx context.Context, a *usher.Admin, in usher.RevokeOption) error {
						return a.AssignRole(ctx, "u", "editor", in)
					})
					each(func(ctx context.Context, a *usher.Admin, in usher.RevokeOption) error {
						return a.RevokeRole(ctx, "u", "editor", in)
					})
				}
			})
		})
	}
}

func BenchmarkGrowthOfTheRuleIndex(b *testing.B) {
	wide := func(rules, width int) (p usher.Policy) {
		for _, id := range numbered("r", rules) {
			p.Rules = append(p.Rules, usher.Rule{ID: id, Effect: usher.Allow, Actions: numbered(id+"-a", width), Resources: numbered(id+"-t", width)})
		}
		return p
	}
	for name, policy := range map[string]func(n int) usher.Policy{
		"rules of 32 by 32": func(n int) usher.Policy { return wide(n, 32) },
		"wider rules":       func(n int) usher.Policy { return wide(1000, max(1, n/30)) },
		"targets and stars": func(n int) usher.Policy {
			p := wide(n, 1)
			for i := range p.Rules {
				p.Rules[i].Actions, p.Targets.Actions = []string{"*"}, append(p.Targets.Actions, p.Rules[i].Actions...)
			}
			return p
		},
	} {
		b.Run(name, func(b *testing.B) {
			measure.Growth(b, 1000, func(n int) func() {
				r, p := newRig(b), policy(n)
				p.ID = "p"
				r.must(r.admin.SavePolicy(r.ctx, p))
				return func() {
					require.True(b, r.decide(usher.Request{Subject: "u", Action: "r7-a0", Resource: usher.Resource{Type: "r7-t0"}}).Allowed)
				}
			})
		})
	}
}
