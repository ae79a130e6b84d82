package policyfile

import (
	"encoding/binary"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// decodeText returns UTF-8 with "\n" for line ends and no byte-order mark. If some bytes are not Unicode, it
// returns the text before them.
func decodeText(data []byte) (text string, ok bool) {
	switch { // without a mark, UTF-16 shows in the zero half of its first character
	case len(data) >= 2 && (data[0] == 0xFF && data[1] == 0xFE || data[0] != 0 && data[1] == 0):
		text, ok = fromUTF16(data, binary.LittleEndian)
	case len(data) >= 2 && (data[0] == 0xFE && data[1] == 0xFF || data[0] == 0 && data[1] != 0):
		text, ok = fromUTF16(data, binary.BigEndian)
	default:
		text, ok = fromUTF8(string(data))
	}
	if strings.Contains(text, "\r") { // the replacer copies even what it leaves alone
		text = lineEnds.Replace(text)
	}
	return strings.TrimPrefix(text, "\uFEFF"), ok
}

func fromUTF8(text string) (string, bool) {
	for i, r := range text {
		if r == utf8.RuneError && !strings.HasPrefix(text[i:], "\uFFFD") {
			return text[:i], false
		}
	}
	return text, true
}

func fromUTF16(data []byte, order binary.ByteOrder) (string, bool) {
	var text strings.Builder
	for ; len(data) >= 2; data = data[2:] {
		r := rune(order.Uint16(data))
		if utf16.IsSurrogate(r) && len(data) >= 4 {
			if pair := utf16.DecodeRune(r, rune(order.Uint16(data[2:]))); pair != utf8.RuneError {
				r, data = pair, data[2:]
			}
		}
		if r == 0 || utf16.IsSurrogate(r) { // a zero means UTF-32, or no text at all
			break
		}
		text.WriteRune(r)
	}
	return text.String(), len(data) == 0
}
