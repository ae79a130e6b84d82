// Package jsontext reads JSON as people save it, and knows where in the text each value is.
package jsontext

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// Error is a fault in the text itself.
type Error struct {
	Offset  int // in the source that Parse returned
	Path    string
	Message string
}

// Parse checks that data is one JSON value in UTF-8 or UTF-16. It returns the source as UTF-8, and its root.
func Parse(data []byte) (source string, root Node, fault *Error) {
	data, ok := toUTF8(data)
	source = string(data)
	fail := func(offset int, message string) (string, Node, *Error) {
		return source, Node{}, &Error{offset, pathAt(source, offset), message}
	}
	if !ok {
		return fail(len(source), "the bytes here are not Unicode: save the file as UTF-8")
	}
	root = Node{source, skipSpace(source, 0)}
	if root.Offset == len(source) {
		return fail(0, "the document is empty")
	}
	if json.Valid(data) {
		return source, root, nil
	}

	var syntax *json.SyntaxError
	if err := json.Unmarshal(data, new(json.RawMessage)); !errors.As(err, &syntax) {
		return fail(0, "this is not JSON")
	}
	at, message := max(0, int(syntax.Offset)-1), syntax.Error()
	for !utf8.RuneStart(source[at]) {
		at--
	}
	if r, size := utf8.DecodeRuneInString(source[at:]); size > 1 { // the standard message shows its first byte
		message = strings.Replace(message, strconv.QuoteRune(rune(source[at])), strconv.QuoteRune(r), 1)
	}
	before := strings.TrimRight(source[:at], space)
	switch c := source[at]; {
	case strings.Contains(message, "unexpected end"):
		at, message = len(strings.TrimRight(source, space)), "the document ends too soon"
	case strings.Contains(message, "after top-level value"):
		message = "there is text after the document"
	case strings.Contains(message, "max depth"):
		message = "the document is nested too deep: conditions and values may be nested 32 deep"
	case (c == '/' || c == '#') && !strings.Contains(message, "in string"):
		message += " (JSON has no comments)"
	case (c == '}' || c == ']') && strings.HasSuffix(before, ","):
		message += " (remove the comma before it)"
	}
	return fail(at, message)
}

// toUTF8 returns the text without its byte-order mark. If some bytes are not Unicode, it is the text before them.
func toUTF8(data []byte) (text []byte, ok bool) {
	var order binary.ByteOrder
	switch {
	case len(data) < 2:
	case data[0] == 0xFF && data[1] == 0xFE, data[0] != 0 && data[1] == 0: // JSON begins with ASCII
		order = binary.LittleEndian
	case data[0] == 0xFE && data[1] == 0xFF, data[0] == 0 && data[1] != 0:
		order = binary.BigEndian
	}
	if order != nil {
		text, ok = fromUTF16(data, order)
	} else {
		end := validPrefix(data)
		text, ok = data[:end], end == len(data)
	}
	return bytes.TrimPrefix(text, []byte("\uFEFF")), ok
}

func validPrefix(data []byte) (end int) {
	if utf8.Valid(data) {
		return len(data)
	}
	for {
		r, size := utf8.DecodeRune(data[end:])
		if r == utf8.RuneError && size <= 1 {
			return end
		}
		end += size
	}
}

func fromUTF16(data []byte, order binary.ByteOrder) (text []byte, ok bool) {
	for ; len(data) >= 2; data = data[2:] {
		r := rune(order.Uint16(data))
		if utf16.IsSurrogate(r) {
			if data = data[2:]; len(data) < 2 {
				return text, false
			}
			if r = utf16.DecodeRune(r, rune(order.Uint16(data))); r == utf8.RuneError {
				return text, false
			}
		}
		if r == 0 { // UTF-32, or no text at all
			return text, false
		}
		text = utf8.AppendRune(text, r)
	}
	return text, len(data) == 0
}

// pathAt returns the keys and indexes that lead to offset, in a source that is well formed up to there.
func pathAt(source string, offset int) string {
	type level struct {
		key   string
		index int // -1 in an object
	}
	var open []level
	for i := 0; i < offset; i++ {
		switch c, top := source[i], len(open)-1; {
		case c == '{':
			open = append(open, level{index: -1})
		case c == '[':
			open = append(open, level{})
		case c == '"':
			end := stringEnd(source, i)
			if top >= 0 && open[top] == (level{index: -1}) && end <= offset {
				open[top].key = strings.Trim(source[i:end], `"`)
			}
			i = end - 1
		case top < 0:
		case c == '}' || c == ']':
			open = open[:top]
		case c == ',' && open[top].index < 0:
			open[top].key = ""
		case c == ',':
			open[top].index++
		}
	}
	var path strings.Builder
	for _, l := range open[:min(len(open), 80)] {
		if l.index >= 0 {
			fmt.Fprintf(&path, "[%d]", l.index)
		} else if l.key != "" {
			fmt.Fprintf(&path, ".%.80s", l.key)
		}
	}
	return strings.TrimPrefix(path.String(), ".")
}

// Cursor turns rising offsets into lines and columns, for any line ends.
type Cursor struct {
	Source               string
	offset, line, column int
}

// Seek returns the line and the column in characters, both from 1, of an offset not below the last.
func (c *Cursor) Seek(offset int) (line, column int) {
	for ; c.offset < offset; c.offset++ {
		switch b := c.Source[c.offset]; {
		case b == '\n', b == '\r' && !strings.HasPrefix(c.Source[c.offset+1:], "\n"):
			c.line, c.column = c.line+1, 0
		case utf8.RuneStart(b):
			c.column++
		}
	}
	return c.line + 1, c.column + 1
}
