package policyfile_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/policyfile"
)

func TestGroupsAreMergedFromSeveralFilesAndWrittenBack(t *testing.T) {
	want := usher.Document{Subjects: []usher.Subject{
		{ID: "ana", Groups: []string{"group:eng", "group:R&D, #2: [Köln]"}},
		{ID: "group:eng", Groups: []string{"group:staff"}},
		{ID: "group:staff", Groups: []string{"group:eng"}},
	}}
	document, err := policyfile.Load(files(
		"a.yaml", "subjects:\n- {id: ana, Groups: [group:eng, 'group:R&D, #2: [Köln]']}\n- id: group:eng\n  groups:\n  - group:staff\n",
		"b.json", `{"subjects": [{"id": "group:staff", "groups": ["group:eng"]}]}`), ".")
	require.NoError(t, err)
	assert.Equal(t, want, document)

	text, err := policyfile.Marshal(document)
	require.NoError(t, err)
	document, err = loadYAML(string(text))
	require.NoError(t, err)
	assert.Equal(t, want, document)
}

func TestASlipInGroupsIsAnErrorAtItsPlace(t *testing.T) {
	for groups, want := range map[string]string{
		"":                           `p.yaml:3:\d+: subjects\[0\].groups: .*null`,
		" group:eng":                 `p.yaml:3:11: subjects\[0\].groups: .*list`,
		"\n  - group:eng\n  - staff": `p.yaml:5:5: subjects\[0\].groups\[1\]: .*"staff" is no group`,
		" [group:eng, group:eng]":    `p.yaml:3:23: .*repeated`,
		" [group:eng, group:a]":      `p.yaml:3:23: .*cannot be in itself`,
		" [group: eng]":              `p.yaml:3:\d+: `,
		"\n  - group:":               `p.yaml:4:\d+: `,
		"\n  -":                      `p.yaml:4:\d+: `,
	} {
		_, err := policyfile.Load(files("p.yaml", "subjects:\n- id: group:a\n  groups:"+groups), "p.yaml")
		require.ErrorIs(t, err, usher.ErrInvalid, groups)
		assert.Regexp(t, want, err.Error())
	}
}

func TestTheSchemaAgreesWithTheParserOnGroups(t *testing.T) {
	schema, err := jsonschema.NewCompiler().Compile("schema.json")
	require.NoError(t, err)
	agree := func(valid bool, text string) {
		value, err := jsonschema.UnmarshalJSON(strings.NewReader(text))
		require.NoError(t, err)
		_, err = usher.ParseDocument([]byte(text))
		assert.Equal(t, valid, err == nil, "parser: %s", text)
		assert.Equal(t, valid, schema.Validate(value) == nil, "schema: %s", text)
	}
	for groups, valid := range map[string]bool{
		`["group:a", "group:b c"]`: true, `[]`: true, `null`: false, `"group:a"`: false, `[null]`: false, `["a"]`: false,
		`["group:"]`: false, `["Group:a"]`: false, `["group:a "]`: false, `["group:a", "group:a"]`: false,
	} {
		agree(valid, `{"subjects": [{"id": "s", "groups": `+groups+`}]}`)
	}
	for field, valid := range map[string]bool{"subject.groups": true, "subject.groups.a": false, "resource.scopes": false} {
		agree(valid, fmt.Sprintf(`{"roles": [{"id": "r", "permissions": [{"action": "a", "resource": "b",
			"conditions": {"field": %q, "operator": "contains", "value": "group:a"}}]}]}`, field))
	}
}

func TestACaseGivesFurtherGroupsAndTheResourcesScopes(t *testing.T) {
	load := func(keys string) ([]policyfile.Suite, error) {
		return policyfile.LoadSuites(files("t.yaml", "cases:\n- {subject: a, action: b, expect: deny,\n  "+keys+"}"), "t.yaml")
	}
	suites, err := load("groups: [group:eng], resource: {type: c, scopes: [doc:42, 007, 7]}")
	require.NoError(t, err)
	assert.Equal(t, usher.Request{
		Subject: "a", Action: "b", Groups: []string{"group:eng"}, Resource: usher.Resource{Type: "c", Scopes: []string{"doc:42", "007", "7"}},
	}, suites[0].Cases[0].Request)

	for keys, want := range map[string]string{
		"groups: ~, resource: {type: c}":           `t.yaml:3:11: "groups" must be a list`,
		"resource: {type: c, scopes: doc:42}":      `t.yaml:3:31: "scopes" must be a list`,
		"resource: {type: c, scopes: [a, '']}":     `t.yaml:3:35: each item of "scopes" must be text`,
		"resource: {type: c, scopes: [{doc: 42}]}": `each item of "scopes" must be text`,
		"scopes: [a], resource: {type: c}":         `unknown key "scopes"`,
	} {
		_, err := load(keys)
		assert.ErrorContains(t, err, want, keys)
	}
}
