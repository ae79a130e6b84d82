package policyfile_test

import (
	"math"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/policyfile"
)

func requireRoundTrip(t *testing.T, document usher.Document) {
	t.Helper()
	data, err := policyfile.Marshal(document)
	require.NoError(t, err)
	again, err := loadYAML(string(data))
	require.NoError(t, err, "%s", data)
	require.Equal(t, document, again, "%s", data)
}

func TestMarshalledDocumentsReadBackEqual(t *testing.T) {
	requireRoundTrip(t, usher.Document{})
	requireRoundTrip(t, sample(t))
	requireRoundTrip(t, usher.Document{Roles: []usher.Role{{
		ID:          "null",
		Permissions: []usher.Permission{{Action: "*", Resource: "007", Conditions: usher.In("scope", []any{})}},
		Metadata: usher.Attributes{
			"numbers": []any{int64(math.MinInt64), int64(math.MaxInt64), uint64(math.MaxUint64), 1e300, 1e-9},
			"nested":  []any{[]any{}, []any{[]any{nil}, map[string]any{"a": map[string]any{}}}},
		},
	}}})
}

func TestMarshalRefusesWhatWouldNotReadBack(t *testing.T) {
	for _, role := range []usher.Role{{}, {ID: "caf\xe9"}, {ID: "r", Metadata: usher.Attributes{"n": math.NaN()}}} {
		_, err := policyfile.Marshal(usher.Document{Roles: []usher.Role{role}})
		assert.ErrorIs(t, err, usher.ErrInvalid, role)
	}
}

// FuzzText takes its input both as a file, which is read or refused as invalid, and as a string to write.
func FuzzText(f *testing.F) {
	f.Add(read(f, "testdata/document.yaml"))
	for _, text := range strings.Split("|007|no|*|null|$x|2030-01-01|1.10|<<|a: b|a #b| a|- a|---|\\ufffd|\\users|"+
		"\x00\a\t\r\n\x7f|\u0085\u2028\uFEFF\uFFFD|\U000E0001|'\"", "|") {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if document, err := loadYAML(text); err == nil {
			requireRoundTrip(t, document)
		} else {
			require.ErrorIs(t, err, usher.ErrInvalid)
		}
		if utf8.ValidString(text) {
			requireRoundTrip(t, usher.Document{Roles: []usher.Role{
				{ID: "r", Description: text, Metadata: usher.Attributes{text: []any{text, text}}},
			}})
		}
	})
}
