package pattern

import (
	"fmt"
	"regexp/syntax"
	"slices"
	"strings"
	"unicode/utf8"
)

const (
	maxExpression = 4 << 10 // usher's limit
	maxNames      = 16      // an expression for more stays one
	// These stand for the anchors while an expression is spelt out. No literal holds them, as they are not UTF-8.
	begin, end = "\xfe", "\xff"
)

func expression(text string) ([]Set, error) {
	tree, err := syntax.Parse(text, syntax.Perl)
	switch {
	case err != nil:
		return nil, fmt.Errorf("a request that reaches it fails in Casbin (%w); mend the pattern", err)
	case len(text) > maxExpression:
		return nil, fmt.Errorf("a regular expression may have %d bytes; split it over several rows", maxExpression)
	case slices.Contains([]string{"", ".*", "(.*)", "^*$"}, text):
		return []Set{{}}, nil
	}
	if names := anchored(spell(tree)); names != nil {
		return []Set{{Names: names}}, nil
	}
	set := Set{Regexp: text}
	if tree.Op == syntax.OpConcat && tree.Sub[0].Op == syntax.OpBeginText && plain(tree.Sub[1]) {
		set.Prefix = string(tree.Sub[1].Rune)
	}
	return []Set{set}, nil
}

// plain reports whether the expression matches one text. U+FFFD would also match any byte that is not UTF-8.
func plain(e *syntax.Regexp) bool {
	return e.Op == syntax.OpLiteral && e.Flags&syntax.FoldCase == 0 && !strings.ContainsRune(string(e.Rune), utf8.RuneError)
}

// spell returns all that an expression matches, or nil if that is more than a few texts.
func spell(e *syntax.Regexp) (texts []string) {
	switch {
	case plain(e):
		return []string{string(e.Rune)}
	case e.Op == syntax.OpBeginText:
		return []string{begin}
	case e.Op == syntax.OpEndText:
		return []string{end}
	case e.Op == syntax.OpEmptyMatch:
		return []string{""}
	case e.Op == syntax.OpConcat || e.Op == syntax.OpCapture:
		texts = []string{""}
	case e.Op != syntax.OpAlternate:
		return nil
	}
	for _, sub := range e.Sub {
		more := spell(sub)
		if e.Op == syntax.OpAlternate {
			texts = append(texts, more...)
		} else {
			texts = product(texts, more)
		}
		if more == nil || len(texts) > maxNames {
			return nil
		}
	}
	return texts
}

func product(heads, tails []string) (texts []string) {
	for _, head := range heads {
		for _, tail := range tails {
			texts = append(texts, head+tail)
		}
	}
	return texts
}

// anchored returns the texts without their anchors, or nil unless each has just the two, at its ends.
func anchored(texts []string) (names []string) {
	for _, text := range texts {
		name, begins := strings.CutPrefix(text, begin)
		name, ends := strings.CutSuffix(name, end)
		if !begins || !ends || !utf8.ValidString(name) {
			return nil
		}
		if !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}
