package pattern

import (
	"flag"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/casbin/casbin/v2/model"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var patterns = flag.Int("patterns", 200, "how many patterns to generate for each function")

func has(t *testing.T, sets []Set, text string) bool {
	return slices.ContainsFunc(sets, func(s Set) bool {
		if s.Names != nil {
			return slices.Contains(s.Names, text)
		}
		if s.Regexp == "" {
			return strings.HasPrefix(text, s.Prefix)
		}
		found := regexp.MustCompile(s.Regexp).MatchString(text)
		require.False(t, found && !strings.HasPrefix(text, s.Prefix), "%+v accepts %q", s, text)
		return found
	})
}

func TestGeneratedPatternsAcceptWhatCasbinsFunctionsDo(t *testing.T) {
	route := []string{"a", "b", "/", "/", "/*", "*", ":id", "{id}", ".", "|", "é", "$"}
	functions := model.LoadFunctionMap()
	for name, pieces := range map[string][]string{
		"keyMatch": route, "keyMatch2": route, "keyMatch3": route,
		"regexMatch": {"a", "ab", "/", "^", "^", "$", "$", "(a|b)", "(ab|/)", "|", ".*", "?", "(?i)", "(?m)", "[ab]", `\.`},
		"globMatch":  {"a", "b", "/", "/", "*", "*", "**/", "/**", "?", "[a-b]", "{a,ab}", "{b,.}", ".", "é", "[!a]", `\`},
	} {
		random, casbins, accepted := rand.New(rand.NewPCG(1, 1)), functions.GetFunctions()[name], 0
		some := func(pieces []string, most int) (text string) {
			for range random.IntN(most + 1) {
				text += pieces[random.IntN(len(pieces))]
			}
			return text
		}
		for range *patterns {
			pattern := some(pieces, 6)
			sets, err := Functions[name](pattern)
			for i := 0; err == nil && i < 12; i++ {
				letters := []string{"a", "b", "/", "/", ".", "\n", "A", "é"}
				text := sets[i%len(sets)].Example(random)
				at := len(string([]rune(text)[:random.IntN(len([]rune(text))+1)]))
				text = []string{text, text[:at], text[:at] + some(letters, 2) + text[at:], some(letters, 5)}[i%4]
				want, err := casbins(text, pattern)
				require.NoError(t, err)
				require.Equal(t, want, has(t, sets, text), "%s(%q, %q) as %+v", name, text, pattern, sets)
				if want == true {
					accepted++
				}
			}
		}
		assert.Greater(t, accepted, *patterns, name)
	}
}

func TestAPatternIsPutAsSimplyAsItCanBe(t *testing.T) {
	for call, want := range map[[2]string][]Set{
		{"keyMatch", "/shop/*/ignored"}: {{Prefix: "/shop/"}},
		{"keyMatch2", "/shop/cart"}:     {{Names: []string{"/shop/cart"}}},
		{"keyMatch2", "/shop/:id"}:      {{Prefix: "/shop/", Regexp: "^/shop/[^/]+$"}},
		{"keyMatch2", "*"}:              {{}},
		{"regexMatch", "^(GET|POST)$"}:  {{Names: []string{"GET", "POST"}}},
		{"regexMatch", "GET"}:           {{Regexp: "GET"}},
		{"globMatch", "shop/**"}:        {{Names: []string{"shop"}}, {Prefix: "shop/"}},
	} {
		got, err := Functions[call[0]](call[1])
		require.NoError(t, err)
		assert.Equal(t, want, got, call)
	}
}
