package policyfile_test

import (
	"encoding/json"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/policyfile"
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

func TestUntilIsReadAsTimesArePrinted(t *testing.T) {
	schema, err := jsonschema.NewCompiler().Compile("schema.json")
	require.NoError(t, err)
	for until, fault := range map[string]string{
		"2099-01-01T10:00:00Z": "", "2099-01-01 10:00:00Z": "", "2099-01-01 10:00:00+00": "", "2099-01-01 15:30:00.000+05:30": "",
		"2099-01-01 10:00:00+0000": "", "2099-01-01 10:00:00 UTC": "", "2099-01-01 10:00:00 +0000 UTC": "", "2099-01-01 10:00z": "",
		"2099-01-01 4:00 AM -06 CST": "",
		"2099-01-01 10:00:00":        "no time zone", "2099-01-01T10:00": "no time zone", "2099-01-01 10:00 CST": "names its time zone",
		"01/01/2099 10:00Z": "expected a time",
	} {
		asJSON := `{"subjects": [{"id": "s", "assignments": [{"role": "r", "until": "` + until + `"}]}]}`
		value, err := jsonschema.UnmarshalJSON(strings.NewReader(asJSON))
		require.NoError(t, err)
		assert.Equal(t, fault == "", schema.Validate(value) == nil, until)
		for name, text := range map[string]string{"p.json": asJSON, "p.yaml": "subjects:\n- id: s\n  assignments:\n  - role: r\n    until: " + until} {
			if document, err := policyfile.Load(files(name, text), name); fault != "" {
				assert.ErrorContains(t, err, fault, until)
			} else if assert.NoError(t, err, until) {
				assert.Equal(t, time.Date(2099, 1, 1, 10, 0, 0, 0, time.UTC), document.Subjects[0].Assignments[0].Until, until)
			}
		}
	}
}
