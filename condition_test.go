package usher_test

import (
	"encoding/json"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

const x = "environment.x"

func pointerTo[T any](v T) *T { return &v }

// These are the corners that the naive evaluator shares no opinion on, or that random input would not find.
func TestConditionCorners(t *testing.T) {
	type name string
	var loop any
	loop = &loop
	noon := time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)
	for i, c := range []struct {
		condition *usher.Condition
		x         any
		want      string
	}{
		{usher.Eq(x, 9007199254740993), float64(9007199254740992), "false"},
		{usher.Eq(x, 9007199254740993), json.Number("9007199254740993.0"), "true"},
		{usher.Lt(x, float64(1<<64)), uint64(math.MaxUint64), "true"},
		{usher.Gt(x, -1), uint64(math.MaxUint64), "true"},
		{usher.Eq(x, 0), math.Copysign(0, -1), "true"},
		{usher.Gt(x, 1e300), math.Inf(1), "true"},
		{usher.Neq(x, 1), math.NaN(), "unknown"},
		{usher.Neq(x, 1), json.Number("0x1"), "unknown"},
		{usher.Neq(x, 1), "1", "unknown"},
		{usher.Neq(x, true), 1, "unknown"},
		{usher.Eq("environment.a", "$environment.b"), nil, "unknown"},
		{usher.Eq(x, "a"), pointerTo(pointerTo(name("a"))), "true"},
		{usher.Exists(x), (*string)(nil), "false"},
		{usher.Exists(x), (*time.Time)(nil), "false"},
		{usher.Exists(x), struct{}{}, "true"},
		{usher.Exists(x), "", "true"},
		{usher.Exists("scope"), nil, "false"},
		{usher.Exists("resource.id"), nil, "false"},
		{usher.Eq(x, "a"), loop, "unknown"},
		{usher.Eq(x, "WARN"), slog.LevelWarn, "true"},
		{usher.Eq(x, "2030-01-01T12:00:00Z"), noon, "true"},
		{usher.Eq(x, "$$price"), "$price", "true"},
		{usher.Eq(x, "u"), "$subject.id", "false"},
		{usher.Eq(x+".a", 1), map[name]int8{"a": 1}, "true"},
		{usher.Eq(x+".a", 1), map[int]int{1: 1}, "unknown"},
		{usher.Contains(x, "adm"), "admin", "unknown"},
		{usher.NotContains(x, "a"), []string(nil), "true"},
		{usher.NotContains(x, "a"), []any{"b", nil}, "unknown"},
		{usher.Contains(x, "a"), [2]name{"b", "a"}, "true"},
		{usher.Nin(x, []string{}), nil, "unknown"},
		{usher.SubsetOf(x, []string{"a"}), []any{[]any{"a", "b"}}, "unknown"},
		{usher.Before(x, noon), &noon, "false"},
		{usher.Before(x, noon), "2030-01-01T12:59:59.999999999+01:00", "true"},
		{usher.Before(x, noon), "2020-02-30", "unknown"},
		{usher.Before(x, noon), 1600000000, "unknown"},
		{usher.After(x, noon), noon.AddDate(9000, 0, 0), "unknown"},
		{usher.InCIDR(x, "10.0.0.0/8"), net.ParseIP("10.0.0.1"), "true"},
		{usher.InCIDR(x, netip.MustParsePrefix("10.0.0.0/8")), netip.MustParseAddr("::ffff:10.0.0.1"), "true"},
		{usher.InCIDR(x, "::ffff:10.0.0.0/104"), "10.0.0.1", "true"},
		{usher.InCIDR(x, "fe80::/10"), "fe80::1%eth0", "true"},
		{usher.InCIDR(x, "10.0.0.0/8"), "10.0.0.1:443", "unknown"},
		{usher.InCIDR(x, "10.0.0.0/8"), netip.Addr{}, "unknown"},
		{usher.Matches(x, "b"), "abc", "true"},
	} {
		r, request := newRig(t), update("u")
		r.must(r.admin.SavePolicy(r.ctx, policyOf("p", usher.Deny, c.condition)))
		request.Environment = usher.Attributes{"x": c.x}
		explanation, err := r.Explain(r.ctx, request)
		r.must(err)
		assert.Equal(t, c.want, explanation.Policies[0].Rules[0].Condition.Result, "case %d: %v", i, explanation)
		assert.Equal(t, c.want == "false", r.decide(request).Allowed, "case %d", i)
	}
}

func TestDecisionNamesTheFieldThatWasUnknown(t *testing.T) {
	for want, condition := range map[string]*usher.Condition{
		"environment.gone":        usher.All(usher.Exists(x), usher.Eq("environment.gone", 1)),
		"subject.attributes.gone": usher.Eq(x, "$subject.attributes.gone"),
		x:                         usher.None(usher.Eq("subject.id", "$"+x)),
		"":                        usher.Any(usher.Eq("environment.gone", 1), usher.Eq(x, 7)),
	} {
		r, request := newRig(t), update("u")
		r.must(r.admin.SavePolicy(r.ctx, policyOf("p", usher.Deny, condition)))
		request.Environment = usher.Attributes{"x": 7}
		got := r.decide(request)
		assert.Equal(t, usher.Decision{Reason: usher.DeniedByRule, Policy: "p", Rule: "rule", Unknown: want, Cause: got.Cause, Found: got.Found}, got)
		assert.Equal(t, want == "", got.Cause == 0)
	}
}

func nested(depth int) *usher.Condition {
	condition := usher.Exists(x)
	for range depth {
		condition = usher.All(condition)
	}
	return condition
}

func TestBadConditionIsRefusedWhenSaved(t *testing.T) {
	loop, doubling := usher.All(nil, nil), usher.Exists(x)
	loop.All[0], loop.All[1] = loop, loop
	for range 31 {
		doubling = usher.Any(doubling, doubling)
	}
	r := newRig(t)
	r.must(r.admin.SavePolicy(r.ctx, policyOf("p", usher.Allow, nested(32))))
	for _, c := range []struct {
		condition *usher.Condition
		message   string
	}{
		{&usher.Condition{}, "the condition is empty"},
		{usher.All(), `the group "all" is empty`},
		{usher.None([]*usher.Condition{}...), `the group "none" is empty`},
		{usher.Any(nil), "conditions.any[0]: policy \"p\", rule \"rule\": the condition is empty"},
		{&usher.Condition{All: []*usher.Condition{}, Field: x, Operator: usher.OpExists}, "exactly one of"},
		{nested(33), "more than 32 deep"},
		{loop, "more than 32 deep"},
		{doubling, "more than 100000 parts"},
		{&usher.Condition{Field: x, Operator: "equals", Value: 1}, `unknown operator "equals" (did you mean "eq"?)`},
		{&usher.Condition{Field: x, Operator: usher.OpExists, Value: false}, "takes no value"},
		{usher.Eq("resource.owner", 1), `did you mean "resource.attributes.owner"?`},
		{usher.Eq("subject.atributes.a", 1), `did you mean "subject.attributes.a"?`},
		{usher.Eq("subject.role", 1), `did you mean "subject.roles"?`},
		{usher.Eq("env.ip", 1), `did you mean "environment.ip"?`},
		{usher.Eq("subject.attributes", 1), "unknown field"},
		{usher.Eq("environment.a..b", 1), "empty key"},
		{usher.Eq(x+" ", 1), "ends with a space"},
		{usher.Eq(x, "$5"), `begin with "$$"`},
		{usher.Eq(x, nil), "needs a value"},
		{usher.Eq(x, []int{1}), "needs a string, number or boolean"},
		{usher.Eq(x, math.NaN()), "NaN"},
		{usher.Eq(x, "\xff"), "not UTF-8"},
		{usher.Gt(x, "3"), "needs a number"},
		{usher.In(x, "a"), "needs a list"},
		{usher.In(x, []any{"a", 1}), "only strings"},
		{usher.In(x, []any{nil}), "only strings"},
		{usher.In(x, []string{"$subject.id"}), "cannot hold the reference"},
		{usher.Matches(x, "("), "missing closing )"},
		{usher.Matches(x, "$subject.id"), "needs a literal"},
		{usher.Matches(x, strings.Repeat("a", 4097)), "4 KiB"},
		{usher.Before(x, "tomorrow"), "needs a time"},
		{usher.InCIDR(x, "10.0.0.1"), "needs a prefix"},
		{usher.InCIDR(x, "$environment.net"), "needs a literal"},
	} {
		err := r.admin.SavePolicy(r.ctx, policyOf("p", usher.Allow, c.condition))
		require.ErrorIs(t, err, usher.ErrInvalid, c.message)
		assert.ErrorContains(t, err, c.message)
	}
	assert.Equal(t, 1, r.count("SavePolicy"))
}
