package policyfile

import (
	"encoding/json"
	"iter"
	"strconv"
	"strings"
)

// element is a value in a part's JSON, which is valid. What is inside it is read when that is first needed.
type element struct {
	part   *part
	key    string // if it is in an object
	raw    string
	offset int
	found  *children
}

// children are what find has read of an element.
type children struct {
	items   []*element
	members map[string]*element // by key in lower case
}

// elementAt returns the next value or key, or nil at the end of a list or an object.
func (p *part) elementAt(offset int) *element {
	text := strings.TrimLeft(p.json.text[offset:], " \t\n,:")
	if text[0] == ']' || text[0] == '}' {
		return nil
	}
	return &element{part: p, raw: text[:valueSize(text)], offset: len(p.json.text) - len(text)}
}

func valueSize(text string) int {
	if strings.IndexByte(`"[{`, text[0]) < 0 {
		return len(text) - len(strings.TrimLeft(text, "0123456789+-.Eaeflnrstu"))
	}
	inString, depth := false, 0
	for at := 0; ; at++ {
		switch c := text[at]; {
		case c == '\\':
			at++
		case c == '"':
			inString = !inString
		case inString:
		case c == '[' || c == '{':
			depth++
		case c == ']' || c == '}':
			depth--
		}
		if depth == 0 && !inString {
			return at + 1
		}
	}
}

func (e *element) place() place {
	inJSON := e.part.json.place(e.offset)
	return e.part.origin(inJSON.line, inJSON.column)
}

func (e *element) next() *element { return e.part.elementAt(e.offset + len(e.raw)) }

// text returns a string's text, and "" for any other value.
func (e *element) text() string {
	if e.raw[0] != '"' {
		return ""
	}
	if !strings.Contains(e.raw, `\`) {
		return e.raw[1 : len(e.raw)-1]
	}
	var text string
	_ = json.Unmarshal([]byte(e.raw), &text) // it is valid
	return text
}

// inside yields the members of an object or the items of a list.
func (e *element) inside() iter.Seq[*element] {
	return func(yield func(*element) bool) {
		if e.raw[0] != '{' && e.raw[0] != '[' {
			return
		}
		for child := e.part.elementAt(e.offset + 1); child != nil; child = child.next() {
			if e.raw[0] == '{' {
				key := child.text()
				child = child.next()
				child.key = key
			}
			if !yield(child) {
				return
			}
		}
	}
}

func (e *element) empty() bool { return e.part.elementAt(e.offset+1) == nil }

// find follows a path such as roles[2].id as far as it leads.
func (e *element) find(path string) *element {
	for step := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '.' || r == '[' || r == ']' }) {
		found := e.children()
		child := found.members[strings.ToLower(step)]
		if i, err := strconv.Atoi(step); err == nil && 0 <= i && i < len(found.items) {
			child = found.items[i]
		}
		if child == nil {
			break
		}
		e = child
	}
	return e
}

func (e *element) children() *children {
	if e.found != nil {
		return e.found
	}
	e.found = &children{members: map[string]*element{}}
	for child := range e.inside() {
		if key := strings.ToLower(child.key); e.raw[0] == '[' {
			e.found.items = append(e.found.items, child)
		} else if e.found.members[key] == nil {
			e.found.members[key] = child
		}
	}
	return e.found
}
