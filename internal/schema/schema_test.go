package schema

import (
	"database/sql"
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func sample(t *testing.T) *Schema {
	s, found := Parse([]byte(`{
		"resources": {
			"doc": {"actions": ["read", "delete", "share:viewer"], "attributes": {
				"owner": "string", "hold": "bool?", "size": "number", "due": "time", "tags": "list", "labels": "map", "rank": "number"}},
			"folder": {"actions": ["read"], "attributes": {"owner": "string", "rank": "string", "depth": "number"}},
			"billing.invoice": {"actions": ["pay"]}
		},
		"subject": {"level": "number", "teams": "list?"},
		"environment": {"ip": "string?", "http.agent": "String", "now": "time?"}}`))
	require.Empty(t, found)
	return s
}

func TestEachFaultOfASchemaIsReportedAtItsPlace(t *testing.T) {
	// A caret stands before the place.
	inType := func(body string) string { return `{"resources": {"a.b/C": {"actions": ["x"]}, "a.b/c": ` + body + `}}` }
	attributes := func(body string) string { return inType(`{"actions": ["x"], "attributes": ` + body + `}`) }
	for text, want := range map[string]string{
		`^{}`:                                    "at least one type",
		`{"resources": ^{}}`:                     "at least one type",
		`{"resources": ^["doc"]}`:                "expected an object",
		`{^"resource": {}}`:                      `unknown key "resource" (did you mean "resources"?)`,
		`{^"roles": []}`:                         "this is a policy file",
		`{"format": ^2}`:                         "format 2 is newer",
		inType(`^{}`):                            "at least one action",
		inType(`^null`):                          "found null",
		inType(`^{"actions": []}`):               "at least one action",
		inType(`{^"action": ["x"]}`):             `did you mean "actions"?`,
		inType(`{"actions": ^"x"}`):              "put it in [ ]",
		inType(`{"actions": ^["x","x"]}`):        `the action "x" is repeated`,
		inType(`{"actions": ["x", ^"share:*"]}`): "has a star",
		inType(`{"actions": [^""]}`):             "the action is missing",
		inType(`{"actions": [^"read, edit"]}`):   "looks like several",
		inType(`{"actions": ["x"]}, ^"a.b/c": {"actions": ["y"]}`):                    `the key "a.b/c" is repeated`,
		inType(`{"actions": ["x"]}, ^"*": {"actions": ["y"]}`):                        "has a star",
		attributes(`{"a.b": ^"strng?"}`):                                              `unknown kind "strng" (did you mean "string"?)`,
		attributes(`{"a": ^"int"}`):                                                   `(did you mean "number"?)`,
		attributes(`{"a": ^"?"}`):                                                     "(use one of: string, number, bool, time, list, map)",
		attributes(`{"a": ^"bool??"}`):                                                "unknown kind",
		attributes(`{"a": ^{"b": "bool"}}`):                                           "expected a string",
		attributes(`{^"a?": "bool"}`):                                                 `the "?" goes after the kind`,
		attributes(`{^" a": "bool"}`):                                                 "begins or ends with a space",
		attributes(`{"a": "bool", ^"a": "bool?"}`):                                    "is repeated",
		`{"resources": {"a": {"actions": ["x"]}}, "environment": {"now": ^"number"}}`: "always a time",
	} {
		s, found := Parse([]byte("\n" + strings.Replace(text, "^", "", 1)))
		assert.Nil(t, s)
		if assert.Len(t, found, 1, text) {
			assert.Contains(t, found[0].Message, want, text)
			assert.Equal(t, [2]int{2, 1 + strings.Index(text, "^")}, [2]int{found[0].Line, found[0].Column}, text)
		}
	}
}

func TestAnAttributeMustHoldItsKindOrNothing(t *testing.T) {
	type name string
	s, now, yes := sample(t), time.Now(), true
	holders := map[string][]any{
		"owner":  {"a", name("a")},
		"hold":   {false, &yes},
		"size":   {1, int64(1), uint8(1), 0.5, json.Number("1")},
		"due":    {now, &now, "2030-01-01", name("2030-01-01T09:00:00Z")},
		"tags":   {[]string(nil), []any{1}, []int{}},
		"labels": {map[string]any{}, map[string]string{"a": "b"}},
		"":       {math.NaN(), sql.NullBool{}, json.RawMessage("1")},
	}
	for _, attribute := range []string{"owner", "hold", "size", "due", "tags", "labels"} {
		// The attributes are looked at in one way if most of those that are declared are given, and in another if few are.
		all := map[string]any{"owner": nil, "hold": (*bool)(nil), "size": nil, "due": (*time.Time)(nil), "tags": nil, "labels": nil, "rank": nil}
		for _, given := range []map[string]any{{}, all} {
			require.NoError(t, s.CheckRequest("doc", "read", given, nil, nil))
			for holder, values := range holders {
				for _, given[attribute] = range values {
					fits := holder == attribute || holder == "due" && attribute == "owner" // a time is text
					if err := s.CheckRequest("doc", "read", given, nil, nil); fits {
						assert.NoError(t, err)
					} else if assert.ErrorIs(t, err, ErrMisfit, "%v", given) {
						assert.ErrorContains(t, err, fmt.Sprintf(`the attribute %q of type "doc" must be a`, attribute))
					}
				}
			}
		}
	}
}

func TestARequestIsHeldToItsOwnType(t *testing.T) {
	s := sample(t)
	assert.EqualError(t, s.CheckRequest("folder", "delete", nil, nil, nil), `unknown action "delete" for type "folder" (use one of: read)`)
	assert.EqualError(t, s.CheckRequest("*", "read", nil, nil, nil), `unknown resource type "*" (use one of: billing.invoice, doc, folder)`)
	assert.EqualError(t, s.CheckRequest("billing.invoice", "pay", map[string]any{"owner": nil}, nil, nil),
		`unknown attribute "owner" of type "billing.invoice" (the schema declares none)`)
	assert.EqualError(t, s.CheckRequest("folder", "read", map[string]any{"owner": "a", "rank": "a", "Depth": 1}, nil, nil),
		`unknown attribute "Depth" of type "folder" (did you mean "depth"?)`)
	assert.ErrorContains(t, s.CheckRequest("doc", "read", nil, map[string]any{"now": "soon"}, nil), `"now" of the environment must be a time`)
}

func TestEachChoiceOfAttributesFitsUnlessOneIsUnknownOrOfTheWrongKind(t *testing.T) {
	s, found := Parse([]byte(`{"resources": {"a": {"actions": ["x"], "attributes":
		{"0": "bool", "1": "bool?", "2": "bool", "3": "bool?", "4": "bool", "5": "bool?", "6": "bool"}}}}`))
	require.Empty(t, found)
	for choice := range 1 << 8 {
		given := map[string]any{}
		for i := range 8 {
			if choice&(1<<i) != 0 {
				given[fmt.Sprint(i)] = true
			}
		}
		assert.Equal(t, given["7"] == nil, s.CheckRequest("a", "x", given, nil, nil) == nil, "%v", given)
		for name := range given {
			given[name] = 1
			assert.Error(t, s.CheckRequest("a", "x", given, nil, nil), "%v", given)
			given[name] = true
		}
	}
}

func TestAHintAmongManyNamesIsShort(t *testing.T) {
	var known []string
	for i := range 500 {
		known = append(known, fmt.Sprint("n", i))
	}
	assert.Regexp(t, `^ \(the schema declares n0, .*, n19 and 480 more\)$`, hint("other", known))
}
