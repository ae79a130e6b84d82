// Package printable makes text from a store or a request safe to show to a person. Raw, a line end forges a line, ESC
// drives the terminal, and U+202E turns the words that follow it round.
package printable

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

func isPlain(s string) bool {
	return utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !strconv.IsPrint(r) })
}

// Name returns s as it is if it cannot be taken for anything else, and else in Go's quotes.
func Name(s string) string {
	if s == "" || s[0] == '"' || strings.TrimSpace(s) != s || !isPlain(s) {
		return strconv.Quote(s)
	}
	return s
}

// Escape writes each character that does not print as JSON would escape it, so a line of JSON means the same after it.
func Escape(s string) string {
	if isPlain(s) {
		return s
	}
	var text strings.Builder
	for _, r := range s { // a byte that is not UTF-8 becomes U+FFFD
		switch {
		case strconv.IsPrint(r):
			text.WriteRune(r)
		case r == '\n':
			text.WriteString(`\n`)
		default:
			for _, unit := range utf16.AppendRune(nil, r) {
				fmt.Fprintf(&text, `\u%04x`, unit)
			}
		}
	}
	return text.String()
}

// Lines is Escape for text whose line ends, and the tabs that indent its lines, are its own.
func Lines(s string) string {
	var text strings.Builder
	text.Grow(len(s))
	for line := range strings.Lines(s) {
		words := strings.TrimLeft(line, "\t")
		text.WriteString(line[:len(line)-len(words)])
		words, ended := strings.CutSuffix(words, "\n")
		if text.WriteString(Escape(words)); ended {
			text.WriteByte('\n')
		}
	}
	return text.String()
}
