package policyfile_test

import (
	"encoding/json"
	"io/fs"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/policyfile"
)

const schemaAsJSON = `{"format": 1, "$schema": "schema.schema.json",
	"resources": {"document": {"actions": ["read", "share:viewer", "404"], "attributes": {"owner": "string", "hold": "bool?", "tags": "list?"}}},
	"subject": {"level": "number", "labels": "map"},
	"environment": {"ip": "string?", "now": "time"}}`

func TestASchemaMeansTheSameInYAMLAndInJSON(t *testing.T) {
	want, err := usher.ParseSchema([]byte(schemaAsJSON))
	require.NoError(t, err)
	fsys := files("s.json", schemaAsJSON, "s.yaml", `format: 1
resources:
  document:
    actions: [read, share:viewer, 404]
    attributes: {owner: string, hold: bool?, tags: list?}
subject: {level: number, labels: map}
environment:
  ip: string?
`)
	for name := range fsys {
		schema, err := policyfile.LoadSchema(fsys, name)
		require.NoError(t, err)
		assert.Equal(t, want, schema, name)
	}
}

func TestABadSchemaIsRefusedWithItsFileLineAndColumn(t *testing.T) {
	const sound = "resources:\n  a.b/c:\n    actions: [read]\n"
	for text, want := range map[string]string{
		sound + "    attributes: {hold: boolean, x?: map}": `s.yaml:4:24: resources.a.b/c.attributes.hold: unknown kind "boolean" (did you mean "bool"?)` + "\nusher: s.yaml:4:33: ",
		sound + "  a.b/c: {actions: [edit]}":               `s.yaml:4:3: resources.a.b/c: the key "a.b/c" is repeated`,
		sound + "subjects: {}":                             `s.yaml:4:1: subjects: unknown key "subjects" (did you mean "subject"?)`,
		sound + "---\nsubject: {}":                         "s.yaml:5:1: a schema is one document",
		"resources: [":                                     "s.yaml:1:",
		"# nothing":                                        "s.yaml:1:1: the file has no document",
	} {
		schema, err := policyfile.LoadSchema(files("s.yaml", text), "s.yaml")
		assert.Nil(t, schema)
		assert.ErrorIs(t, err, usher.ErrInvalid)
		assert.ErrorContains(t, err, want)
	}
	_, err := policyfile.LoadSchema(files(), "s.yaml")
	assert.ErrorIs(t, err, fs.ErrNotExist)
}

func TestTheEditorsDescriptionOfASchemaAgreesWithTheParser(t *testing.T) {
	description, err := jsonschema.NewCompiler().Compile("schema.schema.json")
	require.NoError(t, err)
	verdicts := map[bool]int{}
	compare := func(value any) {
		data, err := json.Marshal(value)
		require.NoError(t, err)
		_, parserErr := usher.ParseSchema(data)
		editorErr := description.Validate(value)
		assert.Equal(t, parserErr == nil, editorErr == nil, "%s\nparser: %v\neditor: %v", data, parserErr, editorErr)
		verdicts[parserErr == nil]++
	}
	parse := func(text string) any {
		value, err := jsonschema.UnmarshalJSON(strings.NewReader(text))
		require.NoError(t, err)
		return value
	}
	value := parse(schemaAsJSON)
	damage(value, func() { compare(value) })
	for _, word := range []string{"document", "read", "hold", "string", "time"} {
		for _, other := range []string{"", "a b", " a", "a*", "a?", "a,b", "a - b", "404", "time?", "map?", "bool"} {
			compare(parse(strings.Replace(schemaAsJSON, `"`+word+`"`, `"`+other+`"`, 1)))
		}
	}
	assert.Len(t, verdicts, 2, "some schemas must be valid, and some not")
}
