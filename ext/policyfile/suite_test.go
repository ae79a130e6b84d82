package policyfile_test

import (
	"encoding/json"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/policyfile"
)

func TestSuitesAreReadLikeDocuments(t *testing.T) {
	suites, err := policyfile.LoadSuites(fstest.MapFS{"t.yaml": {Data: []byte("\uFEFF" + `subjects: [{id: 007}]
Cases:
  - &first
    name: the first
    subject: 007
    action: read
    resource: {type: post, id: 42, attributes: {n: 9007199254740993, tags: [], deep: {on: true, off: null}}}
    scope: acme
    environment: {hour: 9, country: NO}
    expect: Allow
    policy: rbac
    rule: viewer
  - {<<: *first, expect: deny}
`)}}, ".")
	require.NoError(t, err)
	first := policyfile.Case{Name: "the first", Line: 4, Allowed: true, Policy: "rbac", Rule: "viewer", Request: usher.Request{
		Subject: "007", Action: "read", Scope: "acme", Environment: usher.Attributes{"hour": json.Number("9"), "country": "NO"},
		Resource: usher.Resource{Type: "post", ID: "42", Attributes: usher.Attributes{
			"n": json.Number("9007199254740993"), "tags": []any{}, "deep": map[string]any{"on": true, "off": nil},
		}},
	}}
	second := first
	second.Line, second.Allowed = 13, false
	assert.Equal(t, []policyfile.Suite{{File: "t.yaml", Subjects: []usher.Subject{{ID: "007"}}, Cases: []policyfile.Case{first, second}}}, suites)
}

func TestASlipInASuiteIsAnError(t *testing.T) {
	const start = "cases:\n  - {subject: a, action: b, "
	for text, want := range map[string]string{
		start + "resource: {type: c}}":                                         `t.yaml:2:5: a case needs the key "expect"`,
		start + "resource: {type: c}, expect: no}":                             `t.yaml:2:58: "expect" must be "allow" or "deny"`,
		start + "resource: {type: c}, expect: deny, scop: x}":                  `unknown key "scop"`,
		start + "resource: {type: c}, expect: deny, scope: ~}":                 `"scope" must be text`,
		start + "resource: {type: c}, expect: deny, Action: b}":                `"Action" is repeated`,
		start + "resource: c/1, expect: deny}":                                 "a resource must be a mapping",
		start + "resource: {type: c, attributes: {a: 1, a: 2}}, expect: deny}": `"a" is repeated`,
		start + "resource: {type: c}, environment: [], expect: deny}":          `"environment" must be a mapping`,
		"cases: []": "at least one case",
		"roles: []": `unknown key "roles"`,
		"cases: []\nsubjects:\n  - id: a\n    role: b":          `t.yaml:4:5: subjects[0].role: unknown key`,
		`{"cases": [], "subjects": [{"id": "a", "role": "b"}]}`: `t.json:1:40: subjects[0].role: unknown key`,
		"{\"cases\":\n [,]}": "t.json:2:3: not valid JSON",
	} {
		name := map[bool]string{true: "t.json", false: "t.yaml"}[strings.HasPrefix(text, "{")]
		_, err := policyfile.LoadSuites(fstest.MapFS{name: {Data: []byte(text)}}, name)
		assert.ErrorIs(t, err, usher.ErrInvalid, text)
		assert.ErrorContains(t, err, want, text)
	}
}
