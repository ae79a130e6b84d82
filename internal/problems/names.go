package problems

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// MaxName is the most bytes that a stored ID, scope or pattern may have.
const MaxName = 512

// NameFault says why s cannot be an ID, a scope or a pattern, or returns "".
func NameFault(s string) string {
	plain := true
	for i := 0; i < len(s) && plain; i++ {
		plain = s[i]-'!' <= '~'-'!'
	}
	switch {
	case s == "":
		return "is missing"
	case len(s) > MaxName:
		return fmt.Sprintf("has %d bytes; the limit is %d", len(s), MaxName)
	case plain:
		return ""
	case !utf8.ValidString(s):
		return fmt.Sprintf("%q is not UTF-8", s)
	case strings.ContainsFunc(s, unicode.IsControl):
		return fmt.Sprintf("%q has a control character", s)
	case strings.TrimSpace(s) != s:
		return fmt.Sprintf("%q begins or ends with a space", s)
	}
	return ""
}

// Name reports whether s can be a name, and if not, a problem that calls it what.
func (l *List) Name(key string, index int, what, s string) bool {
	fault := NameFault(s)
	if fault != "" {
		l.FailAt(key, index, "the %s %s", what, fault)
	}
	return fault == ""
}
