package policyfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/usher-authz/usher"
)

// part is one document of a file.
type part struct {
	file     string
	json     string
	origins  []place // in the YAML, of each line of the JSON; nil for a JSON file
	document usher.Document
	fields   map[string]place // made when a problem first needs it
}

func (p *part) parse(found *problems) bool {
	var err error
	p.document, err = usher.ParseDocument([]byte(p.json))
	for _, problem := range problemsOf(err) {
		where := p.origin(place{p.file, problem.Line, problem.Column})
		found.at(where, "%s", usher.Problem{Path: problem.Path, Message: problem.Message})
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

// field returns the place of a value such as roles[2].id, in a part that has been parsed.
func (p *part) field(list string, index int, key string) place {
	if p.fields == nil {
		p.indexFields()
	}
	return p.fields[fieldPath(list, index, key)]
}

func fieldPath(list string, index int, key string) string {
	return strings.ToLower(fmt.Sprintf("%s[%d].%s", list, index, key))
}

// indexFields has no errors to handle: the JSON has the form of a document, or it would not have been parsed.
func (p *part) indexFields() {
	p.fields = map[string]place{}
	d := json.NewDecoder(strings.NewReader(p.json))
	next := func() json.Token { t, _ := d.Token(); return t }
	cursor, offset := place{p.file, 1, 1}, 0
	for next(); d.More(); {
		list, _ := next().(string)
		if next() != json.Delim('[') {
			continue
		}
		for i := 0; d.More(); i++ {
			for next(); d.More(); {
				key, _ := next().(string)
				var value json.RawMessage
				_ = d.Decode(&value)
				start := int(d.InputOffset()) - len(value)
				cursor, offset = cursor.after(p.json[offset:start]), start
				p.fields[fieldPath(list, i, key)] = p.origin(cursor)
			}
			next()
		}
		next()
	}
}
