package policyfile

import (
	"encoding/json"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/usher-authz/usher"
)

// part is one document of a file.
type part struct {
	file     string
	json     string
	origins  []place // in the YAML, of each line of the JSON; nil for a JSON file
	document usher.Document
	root     *element
}

func (p *part) parse(found *problems) bool {
	var err error
	p.document, err = usher.ParseDocument([]byte(p.json))
	for _, problem := range problemsOf(err) {
		found.add(p.origin(place{p.file, problem.Line, problem.Column}).problem(problem.Path, problem.Message))
	}
	return err == nil
}

func problemsOf(err error) []usher.Problem {
	if invalid, ok := errors.AsType[*usher.ValidationError](err); ok {
		return invalid.Problems
	} else if err != nil {
		return []usher.Problem{{Message: err.Error()}}
	}
	return nil
}

// origin turns a place in the JSON into the place where it was typed.
func (p *part) origin(inJSON place) place {
	if p.origins == nil || inJSON.line == 0 {
		return inJSON
	}
	return p.origins[min(inJSON.line, len(p.origins))-1]
}

// top returns the part's JSON as an element. The JSON must be valid.
func (p *part) top() *element {
	if p.root == nil {
		raw := strings.TrimLeft(p.json, " \t\n")
		p.root = &element{part: p, raw: raw, at: placeAfter(p.file, p.json[:len(p.json)-len(raw)])}
	}
	return p.root
}

// element is a value in a part's JSON. What is inside it is read when that is first needed.
type element struct {
	part     *part
	key      string // if it is in an object
	raw      string
	at       place // in the JSON
	children []*element
}

func (e *element) place() place { return e.part.origin(e.at) }

// inside returns the members of an object or the items of a list.
func (e *element) inside() []*element {
	if e.children != nil || e.raw[0] != '{' && e.raw[0] != '[' {
		return e.children
	}
	d := json.NewDecoder(strings.NewReader(e.raw))
	next := func() json.Token { t, _ := d.Token(); return t }
	cursor, offset := e.at, 0
	for next(); d.More(); {
		child := &element{part: e.part}
		if e.raw[0] == '{' {
			child.key, _ = next().(string)
		}
		var value json.RawMessage
		if d.Decode(&value) != nil {
			break
		}
		start := int(d.InputOffset()) - len(value)
		cursor, offset = cursor.after(e.raw[offset:start]), start
		child.raw, child.at = e.raw[start:start+len(value)], cursor
		e.children = append(e.children, child)
	}
	return e.children
}

// find follows a path such as roles[2].id as far as it leads.
func (e *element) find(path string) *element {
	for step := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '.' || r == '[' || r == ']' }) {
		i, err := strconv.Atoi(step)
		if err != nil || e.raw[0] != '[' {
			i = slices.IndexFunc(e.inside(), func(child *element) bool { return strings.EqualFold(child.key, step) })
		}
		if i < 0 || i >= len(e.inside()) {
			break
		}
		e = e.children[i]
	}
	return e
}
