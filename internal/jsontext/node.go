package jsontext

import (
	"encoding/json"
	"iter"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
)

// Node is a value in well-formed JSON. It is only a place in the text, so a large document needs no tree.
type Node struct {
	source string
	Offset int
}

// Kind is the type of a JSON value, in words that fit into a message.
type Kind string

// The kinds.
const (
	Null   Kind = "null"
	Bool   Kind = "a boolean"
	Number Kind = "a number"
	String Kind = "a string"
	Array  Kind = "a list"
	Object Kind = "an object"
)

// Kind returns the node's type.
func (n Node) Kind() Kind {
	switch n.source[n.Offset] {
	case 'n':
		return Null
	case 't', 'f':
		return Bool
	case '"':
		return String
	case '[':
		return Array
	case '{':
		return Object
	}
	return Number
}

// Raw returns the node as it is written.
func (n Node) Raw() string { return n.source[n.Offset:n.end()] }

// Text returns a String's text, in memory of its own. It is not ok if it escapes half a surrogate pair.
func (n Node) Text() (text string, ok bool) {
	raw := n.Raw()
	if !strings.Contains(raw, `\`) {
		return strings.Clone(raw[1 : len(raw)-1]), true
	}
	var unescaped string
	err := json.Unmarshal([]byte(raw), &unescaped)
	return unescaped, err == nil && surrogatesPaired(raw)
}

// Name is Text for a key that is only looked at. It may share the source's memory.
func (n Node) Name() string {
	if raw := n.Raw(); !strings.Contains(raw, `\`) {
		return raw[1 : len(raw)-1]
	}
	text, _ := n.Text()
	return text
}

func surrogatesPaired(raw string) bool {
	for i := 0; i < len(raw); i++ {
		if raw[i] != '\\' {
			continue
		}
		if r := escapedRune(raw[i:]); utf16.IsSurrogate(r) {
			if i += len(`\uD800`); utf16.DecodeRune(r, escapedRune(raw[i:])) == unicode.ReplacementChar {
				return false
			}
		}
		i++
	}
	return true
}

// escapedRune returns the value of the \u escape that s begins with, or 0.
func escapedRune(s string) rune {
	if !strings.HasPrefix(s, `\u`) {
		return 0
	}
	r, _ := strconv.ParseUint(s[2:6], 16, 16)
	return rune(r)
}

// Items yields the items of an Array. For an Object it yields keys and values in turn.
func (n Node) Items() iter.Seq2[int, Node] {
	return func(yield func(int, Node) bool) {
		at := skipSpace(n.source, n.Offset+1)
		for i := 0; n.source[at] != ']' && n.source[at] != '}'; i++ {
			item := Node{n.source, at}
			if !yield(i, item) {
				return
			}
			if at = skipSpace(n.source, item.end()); n.source[at] == ',' || n.source[at] == ':' {
				at = skipSpace(n.source, at+1)
			}
		}
	}
}

// Len counts the items of an Array or the members of an Object.
func (n Node) Len() (count int) {
	for range n.Items() {
		count++
	}
	if n.Kind() == Object {
		return count / 2
	}
	return count
}

// Members yields the keys and values of an Object.
func (n Node) Members() iter.Seq2[Node, Node] {
	return func(yield func(Node, Node) bool) {
		var key Node
		for i, item := range n.Items() {
			if i%2 == 0 {
				key = item
			} else if !yield(key, item) {
				return
			}
		}
	}
}

func (n Node) end() int {
	switch n.Kind() {
	case String:
		return stringEnd(n.source, n.Offset)
	case Array, Object:
		return containerEnd(n.source, n.Offset)
	}
	if i := strings.IndexAny(n.source[n.Offset:], ",]}"+space); i >= 0 {
		return n.Offset + i
	}
	return len(n.source)
}

func containerEnd(source string, at int) int {
	for depth := 0; ; at++ {
		switch source[at] {
		case '"':
			at = stringEnd(source, at) - 1
		case '[', '{':
			depth++
		case ']', '}':
			if depth--; depth == 0 {
				return at + 1
			}
		}
	}
}

func stringEnd(source string, at int) int {
	for at++; at < len(source); at++ {
		switch source[at] {
		case '\\':
			at++
		case '"':
			return at + 1
		}
	}
	return len(source)
}

const space = " \t\r\n"

func skipSpace(source string, at int) int {
	for at < len(source) && source[at] <= ' ' && strings.IndexByte(space, source[at]) >= 0 {
		at++
	}
	return at
}

// Fold lowers ASCII letters only. Unicode folding would take the Kelvin sign for a k.
func Fold(s string) string {
	return strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r + 'a' - 'A'
		}
		return r
	}, s)
}

// Finder finds paths such as roles[2].id, whose keys are in lower case, reading each container once.
type Finder struct {
	Root    Node
	items   map[int][]Node          // by the offset of the list
	members map[int]map[string]Node // by that of the object
}

// Find returns the node at path or, if the path breaks off, the last one on it.
func (f *Finder) Find(path string) Node {
	if f.items == nil {
		f.items, f.members = map[int][]Node{}, map[int]map[string]Node{}
	}
	at := f.Root
	for step := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '.' || r == '[' || r == ']' }) {
		next, ok := Node{}, false
		switch at.Kind() {
		case Array:
			next, ok = f.item(at, step)
		case Object:
			next, ok = f.member(at, step)
		}
		if !ok {
			break
		}
		at = next
	}
	return at
}

func (f *Finder) item(list Node, step string) (Node, bool) {
	items, known := f.items[list.Offset]
	if !known {
		items = make([]Node, list.Len())
		for i, item := range list.Items() {
			items[i] = item
		}
		f.items[list.Offset] = items
	}
	if i, err := strconv.Atoi(step); err == nil && 0 <= i && i < len(items) {
		return items[i], true
	}
	return Node{}, false
}

func (f *Finder) member(object Node, step string) (Node, bool) {
	members, known := f.members[object.Offset]
	if !known {
		members = map[string]Node{}
		for key, member := range object.Members() {
			name := Fold(key.Name())
			if _, repeated := members[name]; !repeated {
				members[name] = member
			}
		}
		f.members[object.Offset] = members
	}
	member, ok := members[step]
	return member, ok
}
