package pattern

import (
	"math/rand/v2"
	"regexp/syntax"
	"strings"
)

// Example returns a text that is most likely in the set. It pays no heed to anchors in odd places.
func (s Set) Example(random *rand.Rand) string {
	if s.Names != nil {
		return s.Names[random.IntN(len(s.Names))]
	}
	if tree, err := syntax.Parse(s.Regexp, syntax.Perl); s.Regexp != "" && err == nil {
		return example(tree, random)
	}
	return s.Prefix + []string{"", "7", "a/b"}[random.IntN(3)]
}

func example(e *syntax.Regexp, random *rand.Rand) string {
	switch e.Op {
	case syntax.OpLiteral:
		return string(e.Rune)
	case syntax.OpAnyChar, syntax.OpAnyCharNotNL:
		return []string{"x", ".", "/"}[random.IntN(3)]
	case syntax.OpCharClass:
		if len(e.Rune) > 0 {
			last := e.Rune[len(e.Rune)-2:]
			return string(min(max(last[0], '7'), last[1]))
		}
	case syntax.OpAlternate:
		return example(e.Sub[random.IntN(len(e.Sub))], random)
	case syntax.OpStar, syntax.OpQuest:
		return strings.Repeat(example(e.Sub[0], random), random.IntN(2))
	case syntax.OpRepeat:
		return strings.Repeat(example(e.Sub[0], random), e.Min)
	}
	var text strings.Builder
	for _, sub := range e.Sub {
		text.WriteString(example(sub, random))
	}
	return text.String()
}
