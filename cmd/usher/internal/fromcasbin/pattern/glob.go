package pattern

import (
	"errors"
	"regexp"
	"strings"
)

var (
	// A piece of a segment: a class of letters and digits, a choice of plain texts, or one character.
	globPiece = regexp.MustCompile(`(?s)\[(?:[a-z]-[a-z]|[A-Z]-[A-Z]|\d-\d|\w)+\]|\{[^][{}*?\\/,]+(?:,[^][{}*?\\/,]+)*\}|.`)
	// Whether Casbin lets these match nothing depends on the rest of the text.
	oddStars = regexp.MustCompile(`[^/]\*\*|\*\*[^/]|\*\*/($|/)|\*\*/\*\*|\*/\*\*$|\*/\*\*/\*$`)

	errGlob = errors.New("only *, ?, ** as a whole segment, [a-z] and {a,b} are translated, and no * just before a last **; " +
		"rewrite the pattern, or take the row out and write a permission with a matches condition")
)

func glob(pattern string) ([]Set, error) {
	if pattern == "**" {
		return []Set{{}}, nil
	}
	if oddStars.MatchString(pattern) {
		return nil, errGlob
	}
	tail := ""
	if head, found := strings.CutSuffix(pattern, "/**"); found {
		if !strings.ContainsAny(head, "*?[]{}\\\uFFFD") {
			return []Set{{Names: []string{head}}, {Prefix: head + "/"}}, nil
		}
		pattern, tail = head, "(?s:/.*)?"
	} else if head, found := strings.CutSuffix(pattern, "**/*"); found {
		pattern, tail = head, "(?s:.+)"
	}
	var text strings.Builder
	for i, part := range strings.Split(pattern, "**/") {
		if i > 0 {
			text.WriteString("(?s:.*/)?")
		}
		for _, piece := range globPiece.FindAllString(part, -1) {
			switch {
			case piece == "*":
				text.WriteString("[^/]*")
			case piece == "?":
				text.WriteString("[^/]")
			case len(piece) == 1 && strings.Contains(`[]{}\`, piece):
				return nil, errGlob
			case piece[0] == '[':
				text.WriteString(piece)
			case piece[0] == '{':
				text.WriteString("(" + strings.ReplaceAll(regexp.QuoteMeta(piece[1:len(piece)-1]), ",", "|") + ")")
			default:
				text.WriteString(regexp.QuoteMeta(piece))
			}
		}
	}
	return expression("^" + text.String() + tail + "$")
}
