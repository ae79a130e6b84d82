package usher_test

import (
	"encoding/binary"
	"encoding/json"
	"os"
	"regexp"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

// sampleText is a document of format 1 with every kind of part. Every later version must read it whole.
func sampleText(t testing.TB) string {
	text, err := os.ReadFile("testdata/document.json")
	require.NoError(t, err)
	return string(text)
}

func parse(t *testing.T, text string) usher.Document {
	t.Helper()
	document, err := usher.ParseDocument([]byte(text))
	require.NoError(t, err)
	return document
}

func inUTF16(text string, order binary.AppendByteOrder) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestDocumentSurvivesApplyAndExport(t *testing.T) {
	admin := newEngine(t, usher.NewMemoryAdapter()).Admin()
	require.NoError(t, admin.Apply(t.Context(), parse(t, sampleText(t))))
	exported, err := admin.Export(t.Context())
	require.NoError(t, err)
	text, err := json.Marshal(exported)
	require.NoError(t, err)
	assert.JSONEq(t, sampleText(t), string(text))
	assert.Contains(t, string(text), "9007199254740993")
}

func TestDocumentReadsTheSameHoweverItWasSaved(t *testing.T) {
	text := sampleText(t)
	words := regexp.MustCompile(`"(id|roles|conditions|all|until|effect|format)":|"(deny|highest-priority|eq|exists)"`)
	for name, variant := range map[string]string{
		"byte-order mark":      "\uFEFF" + text,
		"UTF-16LE":             inUTF16("\uFEFF"+text, binary.LittleEndian),
		"UTF-16BE":             inUTF16("\uFEFF"+text, binary.BigEndian),
		"UTF-16LE, no mark":    inUTF16(text, binary.LittleEndian),
		"UTF-16BE, no mark":    inUTF16(text, binary.BigEndian),
		"CRLF":                 strings.ReplaceAll(text, "\n", "\r\n"),
		"CR":                   strings.ReplaceAll(text, "\n", "\r"),
		"capitals":             words.ReplaceAllStringFunc(text, strings.ToUpper),
		"escapes":              strings.NewReplacer("🖋", `\ud83d\udd8b`, `"id"`, `"\u0069d"`).Replace(text),
		"a date alone":         strings.Replace(text, "T00:00:00Z", "", 1),
		"a schema for editors": strings.Replace(text, `"format": 1`, `"$schema": "usher.json"`, 1),
	} {
		require.NotEqual(t, text, variant, name)
		assert.Equal(t, parse(t, text), parse(t, variant), name)
	}
}

func TestSlipInADocumentIsOneErrorWithItsPlace(t *testing.T) {
	for _, c := range []struct{ old, new, want string }{
		{`"conditions": {"field"`, `"condition": {"field"`, `line 6, column 8, roles[0].permissions[0].condition: unknown key "condition" (did you mean "conditions"?)`},
		{`"effect": "deny"`, `"efect": "deny"`, `line 11, column 28, policies[0].rules[0].efect: unknown key "efect" (did you mean "effect"?)`},
		{`"effect": "deny"`, `"effect": "deny", "Effect": "allow"`, `line 11, column 46, policies[0].rules[0].effect: the key "Effect" is repeated`},
		{`"deny"`, `"dney"`, `line 11, column 38, policies[0].rules[0].effect: policy "holds", rule "legal-hold": unknown effect "dney" (did you mean "deny"?)`},
		{`"exists"`, `"exist"`, `line 13, column 60, policies[0].rules[0].conditions.all[0].operator: policy "holds", rule "legal-hold": unknown operator "exist" (did you mean "exists"?)`},
		{`"none"`, `"not"`, `line 14, column 11, policies[0].rules[0].conditions.all[1].not: unknown key "not" (did you mean "none"?)`},
		{`"id": "viewer"`, `"id": "Author"`, `line 7, column 12, roles[1].id: role "Author": the ID is repeated`},
		{`"scope": "*"`, `"inherits": ["Author"]`, `line 4, column 53, roles[0].inherits: role "Author": inheritance cycle: Author -> viewer -> Author`},
		{`"n": 9`, `"Team": 9`, `line 17, column 50, subjects[0].attributes.Team: the key "Team" is repeated`},
		{`"id": "zoë"`, `"id": 7`, `line 17, column 12, subjects[0].id: expected a string, found a number: put it in quotes`},
		{"zoë", "zo\xeb", `line 17, column 15, subjects[0].id: the bytes here are not Unicode`},
		{"zoë", `zo\ud83d`, `line 17, column 12, subjects[0].id: the string escapes half a surrogate pair`},
		{"  ]\n}\n", "  ]\n}\n{}", `line 21, column 1: there is text after the document`},
		{"  ]\n}\n", "  ]\n", `line 19, column 4, subjects: the document ends too soon`},
		{"  ]\n}\n", "  ],\n}\n", `line 20, column 1: invalid character '}' looking for beginning of object key string (remove the comma before it)`},
		{`"deny"`, `“deny”`, `line 11, column 38, policies[0].rules[0].effect: invalid character '“'`},
		{`"format": 1`, `"future": {}, "format": 2`, `line 2, column 27, format: format 2 is newer`},
		{`"format": 1`, `"format": "1"`, `line 2, column 13, format: the format must be the number 1`},
		{`"format": 1`, `"schemaVersion": 1`, `line 2, column 3, schemaVersion: this is a duck-iam export`},
		{`"priority": 10`, `"priority": 1.5`, `policies[0].rules[0].priority: expected a whole number`},
		{`["update", "delete"]`, `"update"`, `policies[0].rules[0].actions: expected a list, found a string: put it in [ ]`},
		{`"acme", "until"`, `null, "until"`, `subjects[0].assignments[0].scope: the scope is null`},
		{`"acme", "until"`, `"", "until"`, `subjects[0].assignments[0].scope: the scope is ""`},
		{`"2130-01-01T00:00:00Z"`, `null`, `subjects[0].assignments[0].until: expected a time`},
		{`2130-01-01T`, `0001-01-01T`, `subjects[0].assignments[0].until: expected a time`},
		{`["viewer"]}, "rules"`, `null}, "rules"`, `policies[0].targets.roles: expected a list, found null`},
		{`{"field": "resource.attributes.owner", "operator": "eq", "value": "$subject.id"}`, `null`, `permissions[0].conditions: expected an object, found null`},
		{`{"field": "resource.attributes.owner", "operator": "eq", "value": "$subject.id"}`, `{}`, `permissions[0].conditions: role "Author": the condition is empty`},
		{`0.5`, `1e999`, `subjects[0].attributes.tags[0]: the number is too large`},
		{`0.5`, strings.Repeat("[", 32) + strings.Repeat("]", 32), `nested more than 32 deep`},
		{`0.5`, strings.Repeat("[", 20000), `nested too deep`},
	} {
		text := strings.Replace(sampleText(t), c.old, c.new, 1)
		for _, end := range []string{"\n", "\r\n", "\r"} {
			document, err := usher.ParseDocument([]byte(strings.ReplaceAll(text, "\n", end)))
			require.ErrorIs(t, err, usher.ErrInvalid, c.want)
			assert.Contains(t, err.Error(), c.want)
			assert.NotContains(t, err.Error(), "\n")
			assert.Zero(t, document)
		}
	}
}

func TestAllProblemsAreReportedAtOnceInOrder(t *testing.T) {
	_, err := usher.ParseDocument([]byte(`{"subjects": [{"id": ""}],
"roles": [{"id": "a", "perms": [], "permissions": [{"action": "a*"}]}]}`))
	var found *usher.ValidationError
	require.ErrorAs(t, err, &found)
	var paths []string
	for _, problem := range found.Problems {
		paths = append(paths, problem.Path)
	}
	assert.Equal(t, []string{"subjects[0].id", "roles[0].perms", "roles[0].permissions[0].resource", "roles[0].permissions[0].action"}, paths)

	_, err = usher.ParseDocument([]byte(`{"roles": [` + strings.Repeat("{},", 5000) + "{}]}"))
	require.ErrorAs(t, err, &found)
	assert.Len(t, found.Problems, 1000)
}

func TestWhatIsNoDocumentIsRefused(t *testing.T) {
	assert.Zero(t, parse(t, "{}"))
	for message, text := range map[string]string{
		"is empty": " \n", "found null": "null", "found a list": "[]", "64 MiB": "{}" + strings.Repeat(" ", 64<<20-1),
		"not Unicode": inUTF16("{}", binary.LittleEndian) + "\n",
	} {
		_, err := usher.ParseDocument([]byte(text))
		require.ErrorIs(t, err, usher.ErrInvalid)
		require.ErrorContains(t, err, message)
	}
}

func TestEncodingJSONIsAsStrict(t *testing.T) {
	for _, into := range []any{
		new(usher.Document), new(usher.Role), new(usher.Permission), new(usher.Policy), new(usher.Targets), new(usher.Rule),
		new(usher.Condition), new(usher.Subject), new(usher.Assignment),
	} {
		require.ErrorContains(t, json.Unmarshal([]byte(`{"condition": {}}`), into), "unknown key", "%T", into)
	}
	var attributes usher.Attributes
	require.NoError(t, json.Unmarshal([]byte(`{"n": 9007199254740993}`), &attributes))
	assert.Equal(t, usher.Attributes{"n": int64(9007199254740993)}, attributes)
}

func FuzzParseDocument(f *testing.F) {
	f.Add([]byte(sampleText(f)))
	f.Add([]byte(inUTF16(`{"roles":[{"id":"🖋"}]}`, binary.BigEndian)))
	f.Add([]byte(`{"Subjects":[{"id":"\u00e9","attributes":{"":[-0.0,1e19,1e-7,{"a":null}],"b":null},"assignments":[{"role":"r","until":"9999-12-31"}]}]}`))
	f.Add([]byte(`{"policies":[{"id":"p","rules":[{"id":"r","effect":"allow","actions":["a:*"],"resources":["*"],"conditions":{"any":[{"field":"scope","operator":"in","value":["$$"]}]}}]}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		document, err := usher.ParseDocument(data)
		if err != nil {
			require.ErrorIs(t, err, usher.ErrInvalid)
			return
		}
		text, err := json.Marshal(document)
		require.NoError(t, err)
		require.Equal(t, document, parse(t, string(text)))

		engine := newEngine(t, usher.NewMemoryAdapter())
		if err := engine.Admin().Apply(t.Context(), document); err != nil {
			require.ErrorIs(t, err, usher.ErrNotFound, "only a role that is neither in it nor stored")
			return
		}
		require.NoError(t, second(engine.Explain(t.Context(), update("u"))))
		requireExportRoundTrips(t, engine)
	})
}

func TestAParsedDocumentHasTheFormThatIsStored(t *testing.T) {
	document, err := usher.ParseDocument([]byte(`{"roles": [{"id": "r", "inherits": [], "permissions": [], "metadata": {}}], "policies": [
		{"id": "p", "targets": {"actions": [], "resources": [], "roles": []}, "rules": []},
		{"id": "q", "rules": [{"id": "x", "effect": "deny", "actions": ["*"], "resources": ["*"], "metadata": {}}]}], "subjects": [
		{"id": "a", "assignments": [], "attributes": {"gone": null}}, {"id": "b", "attributes": {"gone": null, "kept": [null]}}]}`))
	require.NoError(t, err)
	assert.Equal(t, usher.Document{
		Roles:    []usher.Role{{ID: "r"}},
		Policies: []usher.Policy{{ID: "p"}, {ID: "q", Rules: []usher.Rule{{ID: "x", Effect: usher.Deny, Actions: []string{"*"}, Resources: []string{"*"}}}}},
		Subjects: []usher.Subject{{ID: "a"}, {ID: "b", Attributes: usher.Attributes{"kept": []any{nil}}}},
	}, document)

	_, err = usher.ParseDocument([]byte(`{"subjects": [{"id": "a", "attributes": {"k": "` + strings.Repeat("x", 1<<20) + `"}}]}`))
	assert.ErrorContains(t, err, "more than the limit of 1 MiB")
}
