package lists

import (
	"encoding/json"
	"fmt"
	"math"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/sqlstore"
	"github.com/usher-authz/usher/internal/naive"
)

const uuidA, uuidB = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a12"

type random struct{ *naive.Random }

func pick[T any](r random, choices ...T) T { return naive.One(r.Random, choices...) }

func (r random) text() string {
	return pick(r, "a", "a", "A", "á", "a ", "ab", "b", "", " ", "%", "a%", "_", `\`, `a\`, "'", `"`, "?", "1", "0", "🦆", "🐓", "a🦆")
}

func (r random) integer() int64 {
	return pick[int64](r, 0, 1, 1, 2, -1, 1<<53, 1<<53+1, 1<<53+3, math.MaxInt64, math.MinInt64, math.MinInt64+1)
}

func (r random) float() float64 {
	return pick(r, 0, 1, 1.5, 0.1, -1, 1<<53, 1<<53+4, 1<<63, 1<<64, -(1 << 63), 1e300)
}

func (r random) number() any {
	return pick[any](r, r.integer(), r.integer(), r.float(), uint64(math.MaxUint64), uint64(1<<63+1))
}

func (r random) instant(unit time.Duration) time.Time {
	return time.Date(pick(r, 2030, 2030, 2030, 1960), 1, 1, 0, 0, 0, 0, time.UTC).Add(pick(r, 0, unit, -unit, time.Microsecond, time.Hour))
}

func (r random) scalar(kind string) any {
	if r.IntN(10) == 0 {
		kind = pick(r, "s", "i", "b")
	}
	return r.literal(kind)
}

func (r random) literal(kind string) any {
	return map[string]any{"s": r.text(), "i": r.number(), "b": r.IntN(2) == 0, "t": r.instant(1), "k": r.id("k"), "u": r.id("u")}[kind]
}

// known is the subject's attributes, and the environment.
func (r random) known() usher.Attributes {
	attributes := usher.Attributes{"t": r.instant(1).In(time.FixedZone("", pick(r, 0, 19800)))}
	for _, kind := range []string{"s", "i", "b", "k", "u"} {
		list := []any{}
		for range r.IntN(4) {
			list = append(list, r.scalar(kind))
		}
		if r.IntN(12) == 0 {
			list = append(list, pick[any](r, nil, []any{"a"}))
		}
		attributes[kind], attributes[kind+"s"] = r.scalar(kind), list
	}
	delete(attributes, pick(r, "s", "i", "ss", "t", "none", "none", "none"))
	return attributes
}

func (r random) column(kind string) string {
	if r.IntN(12) == 0 && kind != "t" {
		kind = pick(r, "s", "i", "b", "k", "u")
	}
	if kind == "s" && r.IntN(3) == 0 {
		return "resource.id"
	}
	return attribute + kind + pick(r, "", "2")
}

func (r random) leaf() *usher.Condition {
	if r.IntN(5) < 2 {
		return r.listLeaf()
	}
	kind := pick(r, "s", "s", "s", "i", "i", "i", "b", "t", "k", "u")
	column, other, known := r.column(kind), r.column(kind), pick(r, "subject.attributes.", "environment.")+kind
	operators := map[string][]usher.Operator{
		"s": {usher.OpEq, usher.OpNeq, usher.OpStartsWith, usher.OpEndsWith}, "b": {usher.OpEq, usher.OpNeq},
		"i": {usher.OpEq, usher.OpNeq, usher.OpGt, usher.OpGte, usher.OpLt, usher.OpLte}, "t": {usher.OpBefore, usher.OpAfter},
	}
	operators["k"], operators["u"] = operators["s"], operators["s"]
	operator, literal := pick(r, operators[kind]...), r.literal(kind)
	switch n := r.IntN(10); {
	case n == 0:
		return pick(r, usher.Exists, usher.NotExists)(column)
	case n == 1:
		return &usher.Condition{Field: column, Operator: operator, Value: "$" + other}
	case n < 4 && kind == "i":
		column = attribute + "f"
	}
	switch n := r.IntN(8); {
	case n == 0:
		return &usher.Condition{Field: column, Operator: operator, Value: "$" + known}
	case n == 1:
		return &usher.Condition{Field: known, Operator: operator, Value: "$" + column}
	case n == 2 && kind != "t":
		return pick(r, usher.In, usher.Nin)(column, pick[any](r, "$"+known+"s", []any{literal}))
	case n == 3 && kind != "t":
		return pick(r, usher.Contains, usher.NotContains)(known+"s", "$"+column)
	}
	return &usher.Condition{Field: column, Operator: operator, Value: literal}
}

func (r random) condition(depth int) *usher.Condition {
	if depth == 0 || r.IntN(2) == 0 {
		return r.leaf()
	}
	return pick(r, usher.All, usher.Any, usher.None)(r.condition(depth-1), r.condition(depth-1))
}

func (r random) document() usher.Document {
	all := []string{"*"}
	rule := func(id string, effect usher.Effect, c *usher.Condition) usher.Rule {
		return usher.Rule{ID: id, Effect: effect, Priority: r.IntN(3), Actions: all, Resources: all, Conditions: c}
	}
	d := usher.Document{Roles: []usher.Role{{ID: "r"}}, Subjects: []usher.Subject{{ID: "u", Assignments: []usher.Assignment{{Role: "r"}}, Attributes: r.known()}}}
	if r.IntN(2) == 0 { // one leaf alone, so that no other hides a fault in it
		d.Policies = []usher.Policy{{ID: "p", Rules: []usher.Rule{rule("r", usher.Allow, pick(r, usher.All, usher.None)(r.leaf()))}}}
		return d
	}
	d.Roles[0].Permissions = []usher.Permission{{Action: "*", Resource: "*", Conditions: pick(r, nil, r.condition(1))}}
	for _, id := range []string{"p", "q"} {
		policy := usher.Policy{ID: id, Algorithm: pick(r, usher.DenyOverrides, usher.AllowOverrides, usher.FirstMatch, usher.HighestPriority)}
		for i := range r.IntN(4) {
			policy.Rules = append(policy.Rules, rule(fmt.Sprint(i), pick(r, usher.Allow, usher.Allow, usher.Deny), r.condition(2)))
		}
		d.Policies = append(d.Policies, policy)
	}
	return d
}

func (r random) integerID() int64 {
	return pick[int64](r, 0, 1, 1, 42, -1, 1<<53, 1<<53+1, math.MaxInt64)
}

func (r random) uuid() string {
	return pick(r, uuidA, uuidA, uuidB, "00000000-0000-0000-0000-000000000000")
}

// id is text that is an ID, or nearly.
func (r random) id(kind string) string {
	if kind == "k" {
		return pick(r, fmt.Sprint(r.integerID()), fmt.Sprint(r.integerID()), pick(r, "042", "+1", "-0", "1.0", "1 ", "abc", "", "4", "18446744073709551615"))
	}
	return pick(r, r.uuid(), r.uuid(), pick(r, strings.ToUpper(uuidA), strings.ReplaceAll(uuidA, "-", ""), uuidA+"\n", "abc", "a0"))
}

// listLeaf tests a List column against values, known lists and other columns.
func (r random) listLeaf() *usher.Condition {
	kind := pick(r, "s", "s", "i", "i", "b", "k", "u")
	list := func() string {
		if r.IntN(4) == 0 {
			return attribute + pick(r, "ls", "ls2", "li", "li2", "lb", "lk", "lu")
		}
		return attribute + "l" + kind + map[bool]string{true: pick(r, "", "2")}[kind == "s" || kind == "i"]
	}
	known := pick(r, "subject.attributes.", "environment.") + kind
	literals := []any{r.literal(kind), r.literal(kind), r.literal(kind)}[:1+r.IntN(3)]
	switch r.IntN(12) {
	case 0:
		return pick(r, usher.Exists, usher.NotExists)(list())
	case 1, 2, 3:
		return pick(r, usher.Contains, usher.NotContains)(list(), pick[any](r, literals[0], "$"+known, "$"+r.column(kind)))
	case 4, 5:
		return pick(r, usher.In, usher.Nin)(pick(r, known, r.column(kind)), "$"+list())
	case 6:
		return pick(r, usher.In, usher.Nin, usher.SubsetOf, usher.SupersetOf)(known+"s", "$"+list())
	}
	return pick(r, usher.In, usher.Nin, usher.SubsetOf, usher.SupersetOf)(list(), pick[any](r, literals, "$"+known+"s", "$"+list()))
}

// list returns a List column's value as it is stored, and as Check gets it.
func (r random) list(name string, dialect sqlstore.Dialect) (stored, attribute any) {
	kind, postgres := name[1:2], dialect == sqlstore.Postgres
	item := func() (stored, attribute any) {
		switch n := r.IntN(12); {
		case n == 0:
			return nil, nil
		case n == 1 && postgres && name == "li2":
			return math.NaN(), math.NaN()
		case n == 1 && !postgres:
			stored = pick[any](r, "a", "1", 1, 1.5, true, []any{"a"}, map[string]any{"a": "a"}, strings.ToUpper(uuidA))
		case name == "li2":
			stored = pick(r, 0, math.Copysign(0, -1), 1, 1.5, 0.1, -1, 1e300)
		default:
			stored = map[string]any{"s": r.text(), "i": r.integer(), "b": r.IntN(2) == 0, "k": r.integerID(), "u": r.uuid()}[kind]
		}
		switch stored.(type) {
		case int, int64:
			if kind == "k" {
				return stored, fmt.Sprint(stored)
			}
		}
		if kind == "k" || kind == "u" && !strings.HasPrefix(fmt.Sprint(stored), "a0") && !strings.HasPrefix(fmt.Sprint(stored), "00") {
			return stored, struct{}{} // unknown
		}
		return stored, stored
	}
	items, values, texts := []any{}, []any{}, []string{}
	for range r.IntN(4) {
		stored, value := item()
		items, values = append(items, stored), append(values, value)
		texts = append(texts, map[bool]string{true: "NULL", false: strconv.Quote(fmt.Sprint(stored))}[stored == nil])
	}
	stored, attribute = items, values
	switch odd := r.IntN(8) == 0; {
	case postgres && odd && len(items) > 0:
		return "{{" + strings.Join(texts, ",") + "}}", []any{values}
	case postgres:
		return "{" + strings.Join(texts, ",") + "}", values
	case odd && (name != "ls2" || dialect == sqlstore.SQLite): // in MySQL, ls2 is not of the type JSON
		if stored, attribute = item(); reflect.TypeOf(stored) == reflect.TypeFor[[]any]() {
			stored, attribute = nil, nil
		} else if attribute == struct{}{} {
			stored = map[string]any{}
		}
	}
	document, _ := json.Marshal(stored)
	return strings.ReplaceAll(string(document), "🐓", `\ud83d\udc13`), attribute
}
