package printable

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestOnlyAPlainNameGoesWithoutQuotes(t *testing.T) {
	for name, want := range map[string]string{
		"ana": "ana", `é 🦆 a"b\`: `é 🦆 a"b\`, "": `""`, " a": `" a"`, `"a"`: `"\"a\""`,
		"a\nb": `"a\nb"`, "\x1b[0m": `"\x1b[0m"`, "a\u202eb": `"a\u202eb"`, "\x9b": `"\x9b"`,
	} {
		assert.Equal(t, want, Name(name))
	}
}

func TestEscapedJSONMeansTheSame(t *testing.T) {
	const text = "é\x7f\u009b\u202e\U000E0001\\\n"
	data, err := json.MarshalIndent([]string{text}, "", "\t")
	require.NoError(t, err)
	escaped := Lines(string(data))
	assert.Equal(t, "[\n\t"+`"é\u007f\u009b\u202e\udb40\udc01\\\n"`+"\n]", escaped)
	assert.JSONEq(t, string(data), escaped)
}
