package naive

import (
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/usher-authz/usher"
)

// Random makes valid roles, policies, subjects and requests from so few names that they often meet.
type Random struct {
	*rand.Rand
	NoExists bool // leave out exists and not_exists
	Sharing  bool // add groups, the scopes of resources, and subjects that a request brings
	storable bool // leave out the values that a store refuses or changes
}

// NewRandom returns a generator that depends only on its seed.
func NewRandom(seed uint64) *Random { return &Random{Rand: rand.New(rand.NewPCG(seed, 0))} }

// One picks one of the choices.
func One[T any](r *Random, choices ...T) T { return choices[r.IntN(len(choices))] }

func some[T any](r *Random, least, most int, next func() T) (list []T) {
	for range least + r.IntN(most-least+1) {
		list = append(list, next())
	}
	return list
}

func (r *Random) roleID() string   { return One(r, "a", "b", "c", "d", "e", "f") }
func (r *Random) policyID() string { return One(r, "alpha", "beta", "rbab", "rbad", "zeta") }
func (r *Random) groupID() string  { return One(r, "group:a", "group:b", "group:c", "group:d") }

func (r *Random) subjectID() string {
	if r.Sharing && r.IntN(2) == 0 {
		return r.groupID()
	}
	return One(r, "u1", "u2", "u3", "U1")
}

func (r *Random) scope() string {
	if r.Sharing && r.IntN(2) == 0 {
		return r.resourceScope()
	}
	return One(r, "", "", "", "", "acme", "acme", "acme/eu", "acme/eu/x", "acme2")
}

func (r *Random) resourceScope() string {
	return One(r, "doc:1", "doc:2", "folder:1", "folder:2", "acme/folder:1", "acme/eu", "acme/eu/x", "acme2")
}

// Scopes returns the scopes of a resource.
func (r *Random) Scopes() []string { return some(r, 0, 4, r.resourceScope) }

// groups returns some groups that a subject can be stored with.
func (r *Random) groups(of string) []string {
	if !r.Sharing {
		return nil
	}
	return slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(some(r, 0, 2, r.groupID)))), func(id string) bool { return id == of })
}

func (r *Random) actionPattern() string {
	return One(r, "*", "*", "read", "read", "doc:*", "doc:edit", "doc:edit.*", "doc:edit.title")
}

func (r *Random) resourcePattern() string {
	return One(r, "*", "*", "post", "post", "docs/*", "docs/a", "docs/a/*")
}

func (r *Random) text() string { return One(r, "a", "b", "ab", "u1", "acme", "", "1") }

type level int16

func (r *Random) number() any {
	return One[any](r, 1, 1.0, uint8(1), level(2), 2, -1, 1.5, json.Number("1.50"), json.Number("2e0"),
		int64(1<<53), int64(1<<53+1), float64(1<<53), uint64(math.MaxUint64), 1e30, math.MinInt64+int64(0))
}

func (r *Random) instant() any {
	return One[any](r, "1999-12-31", "2000-01-01T01:00:00+01:00", "2000-01-01T00:00:30.5Z", "2100-01-01",
		time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC), time.Date(2000, 1, 1, 5, 31, 0, 0, time.FixedZone("", 19800)))
}

func (r *Random) scalar() any { return One[any](r, r.text(), r.text(), r.number(), r.IntN(2) == 0) }

func (r *Random) list() any {
	texts := append([]string{}, some(r, 0, 3, r.text)...)
	if r.IntN(4) == 0 { // long enough to be hashed
		return One[any](r, some(r, 9, 12, r.number), some(r, 9, 12, r.text))
	}
	return One[any](r, texts, texts, append(texts, "c", "d", "e", "f", "g", "h", "i", "j"), some(r, 1, 3, r.number), []int{1, 2}, []bool{true})
}

// attribute is most often of the kind that its key suggests.
func (r *Random) attribute(key string) any {
	if r.IntN(8) == 0 {
		key = One(r, "text", "number", "list", "time", "map", "odd")
	}
	switch key {
	case "text":
		return One(r, r.text(), "$a")
	case "number":
		return r.number()
	case "list":
		return r.list()
	case "time", "now":
		return r.instant()
	case "ip":
		return One(r, "10.1.2.3", "::ffff:10.1.2.3", "192.168.0.1", "2001:db8::1", "10.1.2")
	case "map":
		return One[any](r, map[string]any{"x": r.scalar()}, map[string]string{"x": r.text()}, usher.Attributes{"y": 1}, map[string]level{"x": 1},
			map[any]any{"x": r.scalar()}, r.nest(2), r.nest(2), r.nest(2))
	}
	text := r.text()
	return One[any](r, nil, true, false, &text, []any{"a", 1, nil}, []any{[]any{"a"}}, some(r, 9, 12, r.scalar), make([]any, 9))
}

// nest returns a map whose keys are easy to take for each other, or something that a path cannot look into.
func (r *Random) nest(depth int) any {
	if !r.storable && r.IntN(5) == 0 {
		return One[any](r, struct{ X bool }{true}, &struct{ X int }{1}, json.RawMessage(`{"x": 1}`), map[int]any{1: "a"},
			map[any]any{1: "a", "x": r.scalar()}, []map[string]any{{"x": 1}})
	}
	m := map[string]any{}
	for range r.IntN(4) {
		key := One(r, "x", "x", "y", "x.y", "x[0]")
		if m[key] = One(r, r.scalar(), r.scalar(), r.list(), nil); depth > 1 && r.IntN(2) == 0 {
			m[key] = r.nest(depth - 1)
		}
	}
	return m
}

// path returns a way into what nest makes.
func (r *Random) path() string {
	return One(r, "map.x", "map.x", "map.x", "map.x.y", `map["x.y"]`, `map["x"].y`, `map.["x"]["y"]`, "map.x[0]", `map["x[0]"]`,
		`map["x"][0]`, "map.x.y[0]", "map['x']", `["map.x"]`, `["map"].x`)
}

// Attributes returns attributes that can be stored, with some keys left out.
func (r *Random) Attributes() usher.Attributes {
	r.storable = true
	defer func() { r.storable = false }()
	return r.attributes()
}

func (r *Random) attributes() usher.Attributes {
	attributes := usher.Attributes{}
	for _, key := range []string{"text", "number", "list", "time", "ip", "map", "odd"} {
		if r.IntN(6) > 0 {
			attributes[key] = r.attribute(key)
		}
	}
	if r.IntN(8) == 0 {
		attributes["map.x"] = r.attribute("map")
	}
	return attributes
}

func (r *Random) field(key string) string {
	switch {
	case r.IntN(10) == 0:
		key = One(r, "text", "number", "list", "time", "map", "map.x", "text.x", "odd")
	case r.IntN(3) > 0:
	case key == "text":
		return One(r, "subject.id", "resource.id", "resource.type", "action", "scope")
	case key == "list":
		return "subject.roles"
	case key == "time":
		return "environment.now"
	}
	if key == "map.x" {
		key = r.path()
	}
	if key[0] != '[' {
		key = "." + key
	}
	return One(r, "subject.attributes", "resource.attributes", "environment") + key
}

func (r *Random) leaf() *usher.Condition {
	leaf := func(field, other string, literal any, operators ...usher.Operator) *usher.Condition {
		if other != "" && r.IntN(3) == 0 {
			literal = "$" + r.field(other)
		}
		return &usher.Condition{Field: r.field(field), Operator: One(r, operators...), Value: literal}
	}
	leaves := []*usher.Condition{
		leaf("text", "text", One(r, r.text(), "$$a"), usher.OpEq, usher.OpNeq, usher.OpStartsWith, usher.OpEndsWith),
		leaf(One(r, "map.x", "odd"), "map.x", r.scalar(), usher.OpEq, usher.OpNeq),
		leaf("number", "number", r.number(), usher.OpEq, usher.OpNeq, usher.OpGt, usher.OpGte, usher.OpLt, usher.OpLte),
		leaf(One(r, "text", "number", "list"), "list", One[any](r, r.list(), []string{"$$a", "b"}), usher.OpIn, usher.OpNin),
		leaf("list", "text", r.scalar(), usher.OpContains, usher.OpNotContains),
		leaf("list", "list", r.list(), usher.OpSubsetOf, usher.OpSupersetOf),
		leaf("text", "", One(r, "^a", "b$", "^(u|U)[0-9]$"), usher.OpMatches),
		leaf("time", "time", r.instant(), usher.OpBefore, usher.OpAfter),
		leaf("ip", "", One[any](r, "10.0.0.0/8", []string{"192.168.0.0/16", "2001:db8::/32"}), usher.OpInCIDR),
	}
	if r.Sharing {
		names := func(field string, name func() string) *usher.Condition {
			if r.IntN(2) == 0 {
				return One(r, usher.Contains, usher.NotContains)(field, name())
			}
			return One(r, usher.In, usher.Nin, usher.SubsetOf, usher.SupersetOf)(field, append([]string{}, some(r, 0, 3, name)...))
		}
		leaves = append(leaves, names("subject.roles", r.roleID), names("subject.roles", r.roleID), names("subject.groups", r.groupID),
			usher.In("resource.attributes.text", "$subject.groups"))
	}
	if !r.NoExists {
		leaves = append(leaves, leaf(One(r, "text", "odd", "map.x"), "", nil, usher.OpExists, usher.OpNotExists))
	}
	return One(r, leaves...)
}

// Condition returns a condition with groups nested up to depth.
func (r *Random) Condition(depth int) *usher.Condition {
	if depth == 0 || r.IntN(2) == 0 {
		return r.leaf()
	}
	return One(r, usher.All, usher.Any, usher.None)(some(r, 1, 3, func() *usher.Condition { return r.Condition(depth - 1) })...)
}

func (r *Random) role() usher.Role {
	return usher.Role{
		ID: r.roleID(), Scope: One(r, "", "", "*", r.scope()), Inherits: some(r, 0, 2, r.roleID),
		Permissions: some(r, 0, 4, func() usher.Permission {
			return usher.Permission{
				Action: r.actionPattern(), Resource: r.resourcePattern(), Scope: One(r, "", "*", r.scope()),
				Conditions: One(r, nil, r.Condition(1)),
			}
		}),
	}
}

func (r *Random) policy() usher.Policy {
	n := 0
	return usher.Policy{
		ID:        r.policyID(),
		Algorithm: One(r, "", usher.DenyOverrides, usher.AllowOverrides, usher.FirstMatch, usher.HighestPriority),
		Targets: usher.Targets{
			Actions:   One(r, nil, nil, some(r, 1, 2, r.actionPattern)),
			Resources: One(r, nil, nil, some(r, 1, 2, r.resourcePattern)),
			Roles:     One(r, nil, nil, some(r, 1, 2, r.roleID)),
		},
		Rules: some(r, 0, 4, func() usher.Rule {
			n++
			return usher.Rule{
				ID: fmt.Sprint("rule-", 9-n), Effect: One(r, usher.Allow, usher.Allow, usher.Deny), Priority: r.IntN(3) - 1,
				Actions: some(r, 1, 2, r.actionPattern), Resources: some(r, 1, 2, r.resourcePattern),
				Conditions: One(r, nil, r.Condition(2), r.Condition(2), r.Condition(0)),
			}
		}),
	}
}

// Request returns a valid request.
func (r *Random) Request() usher.Request {
	request := usher.Request{
		Subject: r.subjectID(), Scope: One(r, r.scope(), r.scope(), "acme/us"), Environment: r.attributes(),
		Action: One(r, "read", "read", "Read", "doc:edit", "doc:edit.title", "doc:", "doc", "*"),
		Resource: usher.Resource{
			Type: One(r, "post", "post", "docs/a", "docs/a/b", "docs", "docs/*"), ID: r.text(), Attributes: r.attributes(),
		},
	}
	if r.IntN(4) == 0 {
		request.Environment["now"] = r.attribute("now")
	}
	if r.Sharing {
		request.Resource.Scopes, request.Groups = r.Scopes(), One(r, nil, nil, nil, r.groups(""))
		if r.IntN(8) == 0 {
			request.As = &usher.Subject{
				ID: request.Subject, Groups: r.groups(""), Attributes: r.Attributes(),
				Assignments: some(r, 0, 2, func() usher.Assignment { return usher.Assignment{Role: r.roleID(), Scope: r.scope()} }),
			}
		}
	}
	return request
}
