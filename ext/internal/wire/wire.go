// Package wire is the JSON that every bus sends and receives.
package wire

import (
	"bytes"
	"encoding/json"
	"strconv"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/usher-authz/usher"
)

// maxRoleID is the length of the longest valid ID. Broadcast takes any, and a broker could refuse its message for ever.
const maxRoleID = 512

// Encode returns the message for an event.
func Encode(event usher.Event) []byte {
	if !utf8.ValidString(event.SubjectID) {
		// JSON would change the ID, and the others would drop the wrong subject.
		event = usher.Event{Kind: usher.EventAll, Origin: event.Origin}
	}
	if !utf8.ValidString(event.RoleID) || len(event.RoleID) > maxRoleID {
		event.RoleID = "" // which covers every role
	}
	message, _ := json.Marshal(event) // strings always encode
	return message
}

// Decode returns the event in a message. In any doubt that is an EventAll with no origin, which no engine skips.
func Decode(message []byte) usher.Event {
	fields := object(message)
	kind, _ := fields["kind"].(string)
	origin, _ := fields["origin"].(string)
	event := usher.Event{Kind: usher.EventKind(kind), Origin: origin}
	switch event.Kind {
	case usher.EventAll, usher.EventPolicies:
		return event
	case usher.EventRoles:
		event.RoleID, _ = fields["roleId"].(string) // without one it is for all roles
		return event
	case usher.EventSubject:
		if id, ok := fields["subjectId"].(string); ok {
			event.SubjectID = id
			return event
		}
	}
	return usher.Event{Kind: usher.EventAll}
}

// object returns the fields of a JSON object that has only one reading, or else nil. json.Unmarshal would guess:
// it ignores the case of keys, lets the last of two win, and replaces broken text.
func object(message []byte) map[string]any {
	if !utf8.Valid(message) || !json.Valid(message) || hasLoneSurrogate(message) {
		return nil
	}
	decoder := json.NewDecoder(bytes.NewReader(message))
	decoder.UseNumber() // a number too large for a float is no fault in a key that is ignored
	if token, _ := decoder.Token(); token != json.Delim('{') {
		return nil
	}
	fields := map[string]any{}
	for decoder.More() {
		token, _ := decoder.Token()
		key, _ := token.(string)
		var value any
		if _, repeated := fields[key]; repeated || decoder.Decode(&value) != nil {
			return nil
		}
		fields[key] = value
	}
	return fields
}

// hasLoneSurrogate needs valid JSON, in which every backslash begins a complete escape.
func hasLoneSurrogate(text []byte) bool {
	for {
		_, rest, found := bytes.Cut(text, []byte{'\\'})
		if !found {
			return false
		}
		text = rest[1:]
		if rest[0] != 'u' || !utf16.IsSurrogate(hex(text)) {
			continue
		}
		next, paired := bytes.CutPrefix(text[4:], []byte(`\u`))
		if !paired || utf16.DecodeRune(hex(text), hex(next)) == unicode.ReplacementChar {
			return true
		}
		text = next
	}
}

func hex(digits []byte) rune {
	n, _ := strconv.ParseUint(string(digits[:4]), 16, 16)
	return rune(n)
}
