package yamltext

import (
	"regexp"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// This file reads the scalars that are always text: those in quotes, and those below a "|" or a ">".

// quoteEnd returns the offset after the quote that closes the one at start.
func quoteEnd(text string, start int) (end int, closed bool) {
	quote := text[start]
	for at := start + 1; at < len(text); at++ {
		switch c := text[at]; {
		case quote == '"' && c == '\\', quote == '\'' && c == '\'' && byteAt(text, at+1) == '\'':
			at++
		case c == quote:
			return at + 1, true
		}
	}
	return 0, false
}

var likeAKey = regexp.MustCompile(`^(- +)?\w+:\s`)

func (p *parser) quoted(parent int) Node {
	start, quote := p.at, p.peek()
	n := Node{Kind: Quoted, Offset: int32(start)}
	end, closed := quoteEnd(p.text, start)
	if !closed {
		p.stop(start, "not valid YAML: the quote is never closed")
		return n
	}
	inside := p.text[:end-1]
	if n.Text, p.at = inside[start+1:], end; !strings.ContainsAny(n.Text, "\\'\n") {
		return n
	}
	text := make([]byte, 0, len(n.Text))
	for at := start + 1; at < len(inside); {
		escaped := quote == '"' && inside[at] == '\\'
		switch {
		case escaped && inside[at+1] == '\n':
			_, next, breaks := nextWord(inside, at+1)
			text, at = appendBreaks(text, breaks-1), next
		case escaped:
			r, size := unescape(inside[at:])
			if size == 0 {
				p.stop(at, "not valid YAML: the escape is not a Unicode character: to keep a backslash, use single quotes")
				return n
			}
			text, at = utf8.AppendRune(text, r), at+size
		case blankAt(inside, at):
			line, next, breaks := nextWord(inside, at)
			if breaks == 0 {
				text, at = append(text, inside[at:next]...), next
				continue
			}
			// YAML wants every further line indented. Only where a key would be swallowed is that worth an error.
			if spacesAt(inside, line) <= parent && likeAKey.MatchString(inside[next:]) {
				p.stop(start, "not valid YAML: the quote is not closed before the next key: close it, or indent its other lines")
				return n
			}
			text, at = fold(text, breaks), next
		case inside[at] == quote: // two single ones
			text, at = append(text, quote), at+2
		default:
			text, at = append(text, inside[at]), at+1
		}
	}
	n.Text = string(text)
	return n
}

var (
	escapes = map[byte]rune{
		'0': 0, 'a': '\a', 'b': '\b', 't': '\t', '\t': '\t', 'n': '\n', 'v': '\v', 'f': '\f', 'r': '\r', 'e': 0x1B,
		' ': ' ', '"': '"', '/': '/', '\\': '\\', 'N': 0x85, '_': 0xA0, 'L': 0x2028, 'P': 0x2029,
	}
	hexDigits = map[byte]int{'x': 2, 'u': 4, 'U': 8}
)

// unescape reads the escape that text begins with. Its size is 0 if it is none.
func unescape(text string) (r rune, size int) {
	if r, ok := escapes[text[1]]; ok {
		return r, 2
	}
	r, size = hexEscape(text)
	if utf16.IsSurrogate(r) && text[1] == 'u' && strings.HasPrefix(text[size:], `\u`) { // a pair, as in JSON
		low, more := hexEscape(text[size:])
		if pair := utf16.DecodeRune(r, low); pair != utf8.RuneError {
			return pair, size + more
		}
	}
	if !utf8.ValidRune(r) {
		return 0, 0
	}
	return r, size
}

func hexEscape(text string) (r rune, size int) {
	if size = 2 + hexDigits[text[1]]; size <= len(text) {
		if code, err := strconv.ParseUint(text[2:size], 16, 31); err == nil {
			return rune(code), size
		}
	}
	return 0, 0
}

var blockHeader = regexp.MustCompile(`^[|>]([-+]?[1-9]?|[1-9][-+])([ \t]+#.*|[ \t]*)$`)

func (p *parser) blockScalar(parent int) Node {
	n := Node{Kind: Quoted, Offset: int32(p.at)}
	header := p.text[p.at:lineEnd(p.text, p.at)]
	if !blockHeader.MatchString(header) {
		p.stop(p.at, `not valid YAML: put text that begins with "%c" in quotes, or on the lines below it`, header[0])
		return n
	}
	p.at += len(header)
	header, _, _ = strings.Cut(header, "#")
	indent := -1 // until the first line of text tells
	if i := strings.IndexAny(header, "123456789"); i >= 0 {
		indent = max(parent, 0) + int(header[i]-'0')
	}

	var text []byte
	breaks, foldable := 0, false // since the last line of text, and whether that may be joined to the next
	for p.at+1 < len(p.text) {
		line := p.text[p.at+1 : lineEnd(p.text, p.at+1)]
		spaces := spacesAt(line, 0)
		if indent < 0 && parent < spaces && spaces < len(line) {
			indent = spaces
		}
		if 0 <= indent && indent <= spaces && indent < len(line) {
			joins := header[0] == '>' && !blankAt(line, indent)
			if joins && foldable {
				text = fold(text, breaks)
			} else {
				text = appendBreaks(text, breaks)
			}
			text, breaks, foldable = append(text, line[indent:]...), 0, joins
		} else if pastBlanks(line, 0) < len(line) {
			break
		}
		p.at, breaks = p.at+1+len(line), breaks+1
	}
	if strings.Contains(header, "+") {
		text = appendBreaks(text, breaks)
	} else if text != nil && !strings.Contains(header, "-") {
		text = append(text, '\n')
	}
	n.Text = string(text)
	return n
}
