package policyfile_test

import (
	"encoding/json"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

// damage calls check after each small change to a JSON value, and leaves the value as it was.
func damage(value any, check func()) {
	switch value := value.(type) {
	case []any:
		for _, item := range value {
			damage(item, check)
		}
	case map[string]any:
		for _, key := range slices.Sorted(maps.Keys(value)) {
			original := value[key]
			for _, other := range []any{nil, "*", "a*b", " a", 1.5, true, []any{}, map[string]any{}} {
				if _, isList := other.([]any); !isList || key != "value" { // which operators take a list is not in the schema
					value[key] = other
					check()
				}
			}
			delete(value, key)
			check()
			value[key], value["unknown"] = original, 1
			check()
			delete(value, "unknown")
			damage(original, check)
		}
	}
}

func TestTheSchemaAgreesWithTheParser(t *testing.T) {
	schema, err := jsonschema.NewCompiler().Compile("schema.json")
	require.NoError(t, err)
	document, err := jsonschema.UnmarshalJSON(strings.NewReader(read(t, "testdata/document.json")))
	require.NoError(t, err)
	require.NoError(t, schema.Validate(document))

	verdicts := map[bool]int{}
	damage(document, func() {
		data, err := json.Marshal(document)
		require.NoError(t, err)
		_, parserErr := usher.ParseDocument(data)
		schemaErr := schema.Validate(document)
		assert.Equal(t, parserErr == nil, schemaErr == nil, "parser: %v\nschema: %v", parserErr, schemaErr)
		verdicts[parserErr == nil]++
	})
	t.Log(verdicts)
	assert.Len(t, verdicts, 2, "some documents must be valid, and some not")
}

func TestTheManualsExamplesLoad(t *testing.T) {
	blocks := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(read(t, "../../docs/policy-files.md"), -1)
	require.NotEmpty(t, blocks)
	for _, block := range blocks {
		_, err := loadYAML(block[1])
		assert.NoError(t, err)
	}
}
