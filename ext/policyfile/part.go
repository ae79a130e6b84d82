package policyfile

import (
	"errors"

	"github.com/usher-authz/usher"
)

// part is one document of a file.
type part struct {
	json     *file   // the file itself, or what its YAML became, under the same name
	yaml     *file   // nil for a JSON file
	origins  []int32 // the offset in the YAML of each line of the JSON
	document usher.Document
	root     *element
}

func (p *part) parse(found *problems) bool {
	var err error
	p.document, err = usher.ParseDocument([]byte(p.json.text))
	p.report(err, found)
	return err == nil
}

// report adds the problems that a parser found in the part's JSON, each at the place where it was typed.
func (p *part) report(err error, found *problems) {
	for _, problem := range problemsOf(err) {
		found.add(p.origin(problem.Line, problem.Column).problem(problem.Path, problem.Message))
	}
}

func problemsOf(err error) []usher.Problem {
	if invalid, ok := errors.AsType[*usher.ValidationError](err); ok {
		return invalid.Problems
	} else if err != nil {
		return []usher.Problem{{Message: err.Error()}}
	}
	return nil
}

// origin turns a line and a column of the JSON into the place where it was typed.
func (p *part) origin(line, column int) place {
	if p.yaml == nil || line == 0 {
		return place{p.json.name, line, column}
	}
	return p.yaml.place(int(p.origins[min(line, len(p.origins))-1]))
}

// top returns the part's JSON as an element. The JSON must be valid.
func (p *part) top() *element {
	if p.root == nil {
		p.root = p.elementAt(0)
	}
	return p.root
}
