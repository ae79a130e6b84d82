package naive

import (
	"encoding/json"
	"math/big"
	"net"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/usher-authz/usher"
)

type truth string

const yes, no, unknown truth = "true", "false", "unknown"

func is(b bool) truth { return map[bool]truth{true: yes, false: no}[b] }

func not(t truth) truth { return map[truth]truth{yes: no, no: yes, unknown: unknown}[t] }

func anyOf[T any](list []T, test func(T) truth) truth {
	var results []truth
	for _, item := range list {
		results = append(results, test(item))
	}
	for _, t := range []truth{yes, unknown} {
		if slices.Contains(results, t) {
			return t
		}
	}
	return no
}

func allOf[T any](list []T, test func(T) truth) truth {
	return not(anyOf(list, func(item T) truth { return not(test(item)) }))
}

type world struct {
	usher.Request
	attributes usher.Attributes
	roles      []string
	groups     []string
	now        time.Time
}

func (w world) value(v any) any {
	switch v := plain(v).(type) {
	case string:
		if strings.HasPrefix(v, "$$") {
			return v[1:]
		} else if strings.HasPrefix(v, "$") {
			return w.field(v[1:])
		}
		return v
	case []any:
		for i := range v {
			v[i] = w.value(v[i])
		}
		return v
	default:
		return v
	}
}

func (w world) truth(c *usher.Condition) truth {
	switch {
	case c == nil:
		return yes
	case c.All != nil:
		return allOf(c.All, w.truth)
	case c.Any != nil:
		return anyOf(c.Any, w.truth)
	case c.None != nil:
		return not(anyOf(c.None, w.truth))
	}
	field, value := w.field(c.Field), w.value(c.Value)
	if field == any(unreadable) {
		return unknown
	}
	return apply(c.Operator, field, value)
}

// both is unknown unless both sides are of the type T.
func both[T any](a, b any, test func(a, b T) truth) truth {
	x, aOK := a.(T)
	y, bOK := b.(T)
	if !aOK || !bOK {
		return unknown
	}
	return test(x, y)
}

func compare(a, b any, want ...int) truth {
	return both(a, b, func(a, b json.Number) truth {
		x, _ := new(big.Rat).SetString(string(a))
		y, _ := new(big.Rat).SetString(string(b))
		return is(slices.Contains(want, x.Cmp(y)))
	})
}

func scalar(v any) bool {
	switch v.(type) {
	case string, bool, json.Number:
		return true
	}
	return false
}

func eq(a, b any) truth {
	switch a.(type) {
	case string:
		return both(a, b, func(a, b string) truth { return is(a == b) })
	case bool:
		return both(a, b, func(a, b bool) truth { return is(a == b) })
	}
	return compare(a, b, 0)
}

func in(a, b any) truth {
	if scalar(a) {
		a = []any{a}
	}
	return both(a, b, func(a, b []any) truth {
		return anyOf(a, func(x any) truth { return anyOf(b, func(y any) truth { return eq(x, y) }) })
	})
}

func scalarIn(a, b any) truth {
	if !scalar(a) {
		return unknown
	}
	return in(a, b)
}

func instant(v any) any {
	text, _ := v.(string)
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil {
			return t
		}
	}
	return nil
}

func inCIDR(a, b any) truth {
	text, _ := a.(string)
	prefixes, ok := b.([]any)
	if !ok {
		prefixes = []any{b}
	}
	ip := net.ParseIP(text)
	if ip == nil {
		return unknown
	}
	return anyOf(prefixes, func(prefix any) truth {
		_, network, _ := net.ParseCIDR(prefix.(string))
		return is(network.Contains(ip))
	})
}

func apply(operator usher.Operator, a, b any) truth {
	switch operator {
	case usher.OpEq:
		return eq(a, b)
	case usher.OpNeq:
		return not(eq(a, b))
	case usher.OpGt:
		return compare(a, b, 1)
	case usher.OpGte:
		return compare(a, b, 0, 1)
	case usher.OpLt:
		return compare(a, b, -1)
	case usher.OpLte:
		return compare(a, b, -1, 0)
	case usher.OpIn:
		return in(a, b)
	case usher.OpNin:
		return not(in(a, b))
	case usher.OpContains:
		return scalarIn(b, a)
	case usher.OpNotContains:
		return not(scalarIn(b, a))
	case usher.OpSubsetOf:
		return both(a, b, func(a, b []any) truth { return allOf(a, func(x any) truth { return scalarIn(x, b) }) })
	case usher.OpSupersetOf:
		return apply(usher.OpSubsetOf, b, a)
	case usher.OpStartsWith:
		return both(a, b, func(a, b string) truth { return is(strings.HasPrefix(a, b)) })
	case usher.OpEndsWith:
		return both(a, b, func(a, b string) truth { return is(strings.HasSuffix(a, b)) })
	case usher.OpMatches:
		return both(a, b, func(a, b string) truth { return is(regexp.MustCompile(b).MatchString(a)) })
	case usher.OpBefore:
		return both(instant(a), instant(b), func(a, b time.Time) truth { return is(a.Before(b)) })
	case usher.OpAfter:
		return apply(usher.OpBefore, b, a)
	case usher.OpInCIDR:
		return inCIDR(a, b)
	case usher.OpExists:
		return is(a != nil)
	case usher.OpNotExists:
		return is(a == nil)
	}
	panic("no such operator: " + operator)
}
