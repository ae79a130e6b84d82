package adaptertest

import (
	"math"
	"strings"
	"time"

	"github.com/usher-authz/usher"
)

func holder(id string, roles ...string) usher.Subject {
	subject := usher.Subject{ID: id}
	for _, role := range roles {
		subject.Assignments = append(subject.Assignments, usher.Assignment{Role: role})
	}
	return subject
}

// plainContents is what any store can hold.
func plainContents() usher.Document {
	return usher.Document{
		Roles: []usher.Role{
			{ID: "editor", Permissions: []usher.Permission{{Action: "read", Resource: "post"}, {Action: "update", Resource: "post"}}},
			{ID: "viewer", Permissions: []usher.Permission{{Action: "read", Resource: "post"}}},
		},
		Subjects: []usher.Subject{holder("alice", "editor", "viewer"), holder("7", "viewer")},
	}
}

// awkward has the values that stores tend to change.
func awkward() usher.Attributes {
	return usher.Attributes{
		"text": `🦆 'it' "is" \ 100% _ <a>`, "nul": "a\x00b", "empty": "", "digits": "007", "no": false, "zero": int64(0),
		"odd": int64(9007199254740993), "min": int64(math.MinInt64), "max": uint64(math.MaxUint64),
		"tenth": 0.1, "huge": 1e300, "tiny": 5e-324, "none": []any{}, "list": []any{"a", int64(1), nil, []any{true}},
		"map": map[string]any{"null": nil, "deep": map[string]any{}}, "Key": "upper", "key": "lower", "a.b": "dot", "": "no key",
	}
}

// richContents sets every field.
func richContents() usher.Document {
	condition := func() *usher.Condition {
		return usher.All(
			usher.Eq("resource.attributes.owner", "$subject.id"),
			usher.Any(usher.Eq("subject.attributes.n", int64(9007199254740993)), usher.Eq("environment.on", false)),
			usher.None(usher.Exists("scope"), usher.In("action", []any{"a", "$$b"}), usher.In("action", []any{})))
	}
	long := strings.Repeat("é", 256)
	return usher.Document{
		Roles: []usher.Role{{ID: "base"}, {ID: long}, {
			ID: "rôle/🦆", Name: "Name", Description: "two\nlines", Scope: "acme", Inherits: []string{"base", long},
			Permissions: []usher.Permission{
				{Action: "*", Resource: "docs/*", Scope: "acme/eu", Conditions: condition()}, {Action: "read", Resource: "post"},
			},
			Metadata: awkward(),
		}},
		Policies: []usher.Policy{{ID: long}, {
			ID: "it's", Name: "Name", Description: "Text", Algorithm: usher.FirstMatch,
			Targets: usher.Targets{Actions: []string{"a:*"}, Resources: []string{"post"}, Roles: []string{"base"}},
			Rules: []usher.Rule{
				{ID: "z", Effect: usher.Deny, Priority: -3, Actions: []string{"b", "a"}, Resources: []string{"*"}, Conditions: condition()},
				{ID: "a", Description: "Text", Effect: usher.Allow, Actions: []string{"*"}, Resources: []string{"*"}, Metadata: awkward()},
			},
		}},
		Subjects: []usher.Subject{{ID: "bare"}, {ID: long, Attributes: awkward(), Assignments: []usher.Assignment{
			{Role: "base"},
			{Role: long, Scope: long},
			{Role: "base", Scope: "exact", Until: time.Date(2130, 1, 2, 3, 4, 5, 123456789, time.UTC)},
			{Role: "base", Scope: "last", Until: time.Date(9999, 12, 31, 23, 59, 59, 999999999, time.UTC)},
			{Role: "base", Scope: "epoch", Until: time.Unix(0, 0).UTC()},
		}}},
	}
}
