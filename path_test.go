package usher_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

type labels struct{ Locked bool }

// stamped is a TextMarshaler by accident.
type stamped struct {
	time.Time
	Locked bool
}

type jsonColumn []byte

func (c jsonColumn) MarshalJSON() ([]byte, error) { return c, nil }

type object = map[string]any

func TestGuardedDenyIsNeverSilentlyOff(t *testing.T) {
	const allowed, denied = "allowed", "denied"
	for _, c := range []struct {
		path   string
		labels any
		want   string // or the cause, and what was found
	}{
		{".labels.app.io/locked", object{"app.io/locked": true}, "unreadable-key app.io/locked"},
		{".labels.app.io/locked", object{"app.io/locked": true, "app": "web"}, "unreadable-key app.io/locked"},
		{".labels.app.io/locked", map[string]bool{"app.io/locked": false}, "unreadable-key app.io/locked"},
		{".labels.app.io/locked", object{"app.io/locked": nil, "app": "web"}, allowed},
		{".labels.app.io/locked", object{"app.io/locked": true, "app": object{"io/locked": false}}, allowed},
		{".labels.a.b.c", object{"a.b": object{"c": true}, "a": object{"b": object{}}}, "unreadable-key a.b"},
		{".labels.a.b.c", object{"a": object{"b.c": true}}, "unreadable-key b.c"},
		{".labels.a.b[0]", object{"a.b": []bool{true}}, "unreadable-key a.b"},

		{`.labels["app.io/locked"]`, object{"app.io/locked": true, "app": "web"}, denied},
		{`.labels["app.io/locked"]`, object{"app.io/locked": false}, allowed},
		{`.labels["app.io/locked"]`, object{"app": object{"io/locked": true}}, allowed},
		{`["labels"].["a"]["b"].c`, object{"a": object{"b": object{"c": true}}}, denied},
		{`.labels["a\"]\\ \u00e9..[0]"]`, object{`a"]\ é..[0]`: true}, denied},
		{`.labels[""]`, object{"": true}, denied},
		{`.labels.a["b"]`, object{`a["b"]`: true}, `unreadable-key a["b"]`},

		{".labels.a[0]", object{"a[0]": true, "a": 1}, denied},
		{".labels.a[0]", object{"b": []bool{true}}, allowed},
		{".labels[0]", []bool{true}, "unreadable-key labels"},
		{".labels[locked]", object{"locked": true}, "unreadable-key labels"},
		{".labels['a.b']", object{"a.b": true}, "unreadable-key labels"},
		{".labels.['a.b']", object{"a.b": true}, "unreadable-key a.b"},
		{".labels.[a.b]", object{"a.b": true}, "unreadable-key a.b"},
		{`.labels."a.b".c`, object{"a.b": object{"c": true}}, "unreadable-key a.b"},
		{`.labels.a\.b`, object{"a.b": true}, "unreadable-key a.b"},
		{`.labels."a"`, object{"b": true}, allowed},
		{`.labels["a"`, object{"a": true}, "unreadable-key labels"},
		{`.labels["a"][0]`, object{"a": []bool{true}}, "unreadable-key a"},

		{".labels.Locked", labels{true}, "unreadable usher_test.labels"},
		{".labels.a.Locked", map[string]*labels{"a": {}}, "unreadable *usher_test.labels"},
		{".labels.Locked", stamped{Locked: true}, "unreadable usher_test.stamped"},
		{".labels.locked", json.RawMessage(`{"locked": true}`), "unreadable json.RawMessage"},
		{".labels.locked", []object{{"locked": true}}, "unreadable []map[string]interface {}"},
		{".labels.1", map[int]bool{1: true}, "unreadable map[int]bool"},
		{".labels.1", map[any]any{1: true}, "unreadable map[interface {}]interface {}"},
		{".labels.1", map[any]bool{1: true}, "unreadable map[interface {}]bool"},

		{".labels.locked", map[any]any{"locked": true, 1: 2}, denied},
		{".labels.locked", map[any]bool{"locked": true}, denied},
		{".labels.locked", map[any]any{"locked": false}, allowed},
		{".labels.locked", map[any]any{"open": true}, allowed},
		{".labels.locked", map[any]bool{"open": true}, allowed},
		{".labels.locked", map[any]any{"locked": "yes"}, "wrong-kind string"},
		{".labels.locked", map[string]uint8{"locked": 1}, "wrong-kind uint8"},

		{".labels.locked", nil, allowed}, {".labels.Locked", (*labels)(nil), allowed}, {".labels.locked", "text", allowed},
		{".labels.locked", time.Now(), allowed}, {".labels.locked", netip.IPv6Loopback(), allowed},
	} {
		for _, root := range []string{"resource.attributes", "subject.attributes", "environment"} {
			r, field, attributes := newRig(t), root+c.path, usher.Attributes{"labels": c.labels}
			r.must(r.admin.SavePolicy(r.ctx, policyOf("p", usher.Deny, usher.All(usher.Exists(field), usher.Eq(field, true)))))
			request := update("u")
			request.Resource.Attributes, request.Environment = attributes, attributes
			decision, err := r.CheckAs(r.ctx, usher.Subject{ID: "u", Assignments: []usher.Assignment{asEditor}, Attributes: attributes}, request)
			r.must(err)
			got := map[bool]string{true: allowed, false: denied}[decision.Allowed]
			if decision.Unknown == field {
				got = fmt.Sprint(decision.Cause, " ", decision.Found)
			}
			assert.Equal(t, c.want, got, "%s in %#v", field, c.labels)

			if root != "subject.attributes" {
				filter, err := r.Filter(r.ctx, request)
				r.must(err)
				assert.Equal(t, decision.Allowed, filter.Match(request.Resource), "%v in %#v", filter, c.labels)
			}
		}
	}
}

func TestUnreadablePathAllowsNothing(t *testing.T) {
	for _, condition := range []*usher.Condition{
		usher.NotExists(x + ".Locked"), usher.None(usher.Exists(x + ".Locked")), usher.Exists(x + ".Locked"), usher.Neq("action", "$"+x+".Locked"),
	} {
		r, request := newRig(t), update("nobody")
		r.must(r.admin.SavePolicy(r.ctx, policyOf("p", usher.Allow, condition)))
		request.Environment = usher.Attributes{"x": labels{}}
		explanation, err := r.Explain(r.ctx, request)
		r.must(err)
		assert.False(t, explanation.Decision.Allowed)
		assert.Contains(t, explanation.String(), "unreadable: inside usher_test.labels")
	}
}

func TestDecisionGivesTheCauseAndTheRemedy(t *testing.T) {
	for want, condition := range map[string]*usher.Condition{
		`environment.gone is missing (if it is optional, guard it with "exists")`:              usher.Eq("environment.gone", 1),
		"environment.x is of the wrong kind: the operator cannot compare this []int (":         usher.Eq(x, 1),
		"subject.roles is of the wrong kind: the operator cannot compare this []string":        usher.Eq("subject.roles", "editor"),
		"environment.now is of the wrong kind: the operator cannot compare this time.Time":     usher.Gt("environment.now", 1),
		"environment.x.a is unreadable: the path runs into the Go type []int (pass a map with": usher.Eq("action", "$"+x+".a"),
		`there is a key "a.b" (to read that, write it as ["a.b"])`:                             usher.Exists("environment.a.b"),
		`there is a key "x" (brackets and quotes are part of a key, except in`:                 usher.Exists(x + "[0]"),
		`denied by policy "p", rule "rule"` + "\n":                                             usher.Eq("action", `$environment["a.b"]`),
	} {
		r, request := newRig(t), update("u")
		r.must(r.admin.SavePolicy(r.ctx, policyOf("p", usher.Deny, condition)))
		request.Environment = usher.Attributes{"x": []int{1}, "a.b": "update"}
		assert.Contains(t, r.decide(request).String()+"\n", want)
	}
}

func TestRawJSONIsNeverAListOfBytes(t *testing.T) {
	for _, raw := range []any{json.RawMessage(`[5]`), jsonColumn(`[5]`)} {
		r, request := newRig(t), update("u")
		r.must(r.admin.SavePolicy(r.ctx, policyOf("p", usher.Deny, usher.Contains(x, 5))))
		request.Environment = usher.Attributes{"x": raw}
		assert.Equal(t, usher.WrongKind, r.decide(request).Cause)

		r.must(r.admin.SetAttributes(r.ctx, "u", usher.Attributes{"raw": raw, "yaml": map[any]any{"a": map[any]int{"b": 1}}}))
		subject, err := r.admin.Subject(r.ctx, "u")
		r.must(err)
		assert.Equal(t, usher.Attributes{"raw": []any{int64(5)}, "yaml": object{"a": object{"b": int64(1)}}}, subject.Attributes)
	}
	r := newRig(t)
	require.ErrorContains(t, r.admin.SetAttributes(r.ctx, "u", usher.Attributes{"a": json.RawMessage(`[5] x`)}), "raw JSON that is not valid")
	require.ErrorIs(t, r.admin.SetAttributes(r.ctx, "u", usher.Attributes{"a": map[any]any{1: 1}}), usher.ErrInvalid)
}

func TestEveryPathWithoutAnEmptyWordIsAccepted(t *testing.T) {
	random, r := rand.New(rand.NewPCG(1, 0)), newRig(t)
	pieces := []string{"a", ".", "[", "]", `"`, `\`, `["`, `"]`, "'"}
	for range 3000 {
		path := ""
		for range 1 + random.IntN(8) {
			path += pieces[random.IntN(len(pieces))]
		}
		if !slices.Contains(strings.Split(path, "."), "") {
			r.must(r.admin.SavePolicy(r.ctx, policyOf("p", usher.Deny, usher.Eq("environment."+path, "$subject.attributes."+path))))
			require.Equal(t, usher.Missing, r.decide(update("u")).Cause, path)
		}
	}
}
