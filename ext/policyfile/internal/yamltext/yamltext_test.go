package yamltext_test

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"github.com/usher-authz/usher/ext/policyfile/internal/yamltext"
)

// read returns the meaning of each document, and each fault as "line:column: message".
func read(text string) (meanings []any, faults []string) {
	for root := range yamltext.Documents(text, func(offset int, message string) {
		before := text[:offset]
		faults = append(faults, fmt.Sprintf("%d:%d: %s", 1+strings.Count(before, "\n"), offset-strings.LastIndex(before, "\n"), message))
	}) {
		meanings = append(meanings, meaningOf(root))
	}
	return meanings, faults
}

func meaningOf(n yamltext.Node) any {
	children := []any{}
	for _, child := range n.Children {
		children = append(children, meaningOf(child))
	}
	switch {
	case n.Kind == yamltext.List:
		return children
	case n.Kind == yamltext.Mapping:
		return pairs(children)
	case n.Kind == yamltext.Plain && n.Text == "":
		return nil
	}
	return n.Text
}

// readSecond is read by go.yaml.in/yaml.
func readSecond(text string) (meanings []any, err error) {
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return meanings, nil
		} else if err != nil {
			return nil, err
		}
		if meaning := secondMeaningOf(document.Content[0]); meaning != nil {
			meanings = append(meanings, meaning)
		}
	}
}

func secondMeaningOf(n *yaml.Node) any {
	children := []any{}
	for _, child := range n.Content {
		children = append(children, secondMeaningOf(child))
	}
	switch {
	case n.Kind == yaml.AliasNode:
		return secondMeaningOf(n.Alias)
	case n.Kind == yaml.SequenceNode:
		return children
	case n.Kind == yaml.MappingNode:
		return pairs(children)
	case n.Style == 0 && n.Value == "":
		return nil
	}
	return n.Value
}

func TestEverySpellingReadsAsWhatItMeans(t *testing.T) {
	for seed := range uint64(600) {
		text, want := generate(seed, false, true)
		got, faults := read(text)
		require.Empty(t, faults, "seed %d:\n%s", seed, text)
		require.Equal(t, want, got, "seed %d:\n%s", seed, text)
	}
}

// This checks the writer too, which might otherwise share a mistake with the parser.
func TestASecondImplementationReadsTheSame(t *testing.T) {
	for seed := range uint64(200) {
		text, want := generate(seed, true, true)
		second, err := readSecond(text)
		require.NoError(t, err, "seed %d:\n%s", seed, text)
		require.Equal(t, want, second, "seed %d:\n%s", seed, text)
		got, _ := read(text)
		require.Equal(t, want, got, "seed %d:\n%s", seed, text)
	}
}

// A line that has slipped sideways or got lost is refused, or read as the second implementation reads it.
func TestASlippedLineIsNeverReadInAWayOfItsOwn(t *testing.T) {
	accepted := 0
	for seed := range uint64(600) {
		text, _ := generate(seed, true, false)
		random, lines := rand.New(rand.NewPCG(seed, 2)), strings.SplitAfter(text, "\n")
		line := &lines[random.IntN(len(lines)-1)]
		*line = []string{"", " " + *line, "  " + *line, strings.TrimPrefix(*line, " "), strings.TrimLeft(*line, " ")}[random.IntN(5)]
		text = strings.Join(lines, "")
		got, faults := read(text)
		if faults != nil {
			continue
		}
		if second, err := readSecond(text); err == nil {
			accepted++
			require.Equal(t, second, got, "seed %d:\n%s", seed, text)
		}
	}
	assert.Greater(t, accepted, 200)
}

func TestWhatPeopleWriteBeyondTheStandardIsRead(t *testing.T) {
	for text, want := range map[string]any{
		`{a:1,b:"c: d",e:[f]}`:     pairs{"a", "1", "b", "c: d", "e", []any{"f"}},
		`{a: x["y.z"], b: c[0]}`:   pairs{"a", `x["y.z"]`, "b", "c[0]"},
		`[/users/{id}, a:, ::1]`:   []any{"/users/{id}", "a:", "::1"},
		`{a: [post:*, -, b?c]}`:    pairs{"a", []any{"post:*", "-", "b?c"}},
		"a: [\n\tb,\nc]#note":      pairs{"a", []any{"b", "c"}},
		"a: 'b\nc'":                pairs{"a", "b c"},
		"a:\n  \t- b\n  \t- c":     pairs{"a", []any{"b", "c"}},
		"a:\n \tb: c\n \td: e":     pairs{"a", pairs{"b", "c", "d", "e"}},
		"a:\n[b]\nc: ?":            pairs{"a", []any{"b"}, "c", "?"},
		"{a\n b: c, !!str : d}":    pairs{"a b", "c", "", "d"},
		"--- a: b":                 pairs{"a", "b"},
		"a: &é.b c\nd: *é.b":       pairs{"a", "c", "d", "c"},
		"a: |\n b":                 pairs{"a", "b\n"},
		"a: |\n b\n\t\n \t\n c\n":  pairs{"a", "b\n\n\t\nc\n"},
		"a: b\n...x: c\n---y: [d]": pairs{"a", "b", "...x", "c", "---y", []any{"d"}},
	} {
		got, faults := read(text)
		assert.Empty(t, faults, text)
		assert.Equal(t, []any{want}, got, text)
	}
}

func TestAFaultHasItsPlace(t *testing.T) {
	for text, want := range map[string]string{
		"a:\n\tb: c":                 "2:2: not valid YAML: a tab cannot indent",
		"a:\n  b: c\n  \td: e":       "3:4: not valid YAML: a tab cannot indent",
		"a:\n- b: c\n\t- d":          "3:2: not valid YAML: a tab cannot indent",
		"a:\n    b: c\n  d: e":       "3:3: not valid YAML: this line does not go with those above",
		"  a: b\nc: d":               "2:1: not valid YAML: this line does not go with those above",
		"a: b\n- c":                  "2:1: not valid YAML: this line does not go with those above",
		"a: b\n  c: d":               "2:4: not valid YAML: a key cannot end here",
		"a: b: c":                    "1:5: not valid YAML: a key cannot end here",
		"a: b\nc:d":                  "2:1: not valid YAML: expected a key",
		"a: 'b' c":                   "1:8: not valid YAML: there is text after the value",
		"a: - b":                     "1:4: not valid YAML: a list cannot begin on this line",
		"a: \"b\nc: d":               "1:4: not valid YAML: the quote is never closed",
		"a: 'b\nscope: c\nd: users'": "1:4: not valid YAML: the quote is not closed before the next key",
		"a: {b: [c]\n---\n":          `1:4: not valid YAML: the "{" is never closed`,
		"{name: a scope: b}":         `1:15: not valid YAML: expected "," or "}"`,
		"[a,, b]":                    "1:4: not valid YAML: there is nothing before this comma",
		"[a\n- b]":                   `2:1: a "-" cannot begin an item`,
		"{a: b, http://c}":           `1:8: the key "http://c" has no value`,
		"{[a]: b}":                   "1:2: a key must be text",
		"a: > b":                     `1:4: not valid YAML: put text that begins with ">" in quotes`,
		"a: @b":                      `1:4: not valid YAML: put text that begins with "@" in quotes`,
		"? a\n: b":                   `1:1: "?" is not supported`,
		"a: b\n? c: d":               `2:1: "?" is not supported`,
		"- ? : b":                    `1:3: "?" is not supported`,
		"{? a: b}":                   `1:2: "?" is not supported`,
		"%TAG ! x\n---\n":            `1:1: "%" is not supported`,
		"a: !!str [b]":               "1:10: !!str must be followed by text",
		"a: & b":                     "1:4: the anchor has no name",
		`a: "\ud83d\u0041"`:          "1:5: not valid YAML: the escape is not a Unicode character",
	} {
		got, faults := read(text)
		assert.Empty(t, got, text)
		if assert.Len(t, faults, 1, text) {
			assert.True(t, strings.HasPrefix(faults[0], want), "%q: %s", text, faults[0])
		}
	}
}

func TestAFaultDoesNotHideTheNext(t *testing.T) {
	got, faults := read("a: *b\nc: !d e\nf: [\n---\ng: h\n---\ni: 'j")
	assert.Equal(t, []any{pairs{"g", "h"}}, got)
	assert.Len(t, faults, 4)
}

func FuzzEveryOffsetIsInTheText(f *testing.F) {
	for seed := range uint64(20) {
		text, _ := generate(seed, false, true)
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for root := range yamltext.Documents(text, func(offset int, _ string) { require.LessOrEqual(t, offset, len(text)) }) {
			require.LessOrEqual(t, int(root.Offset), len(text))
		}
	})
}
