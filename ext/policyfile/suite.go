package policyfile

import (
	"cmp"
	"encoding/json"
	"errors"
	"io/fs"
	"slices"
	"strings"

	"github.com/usher-authz/usher"
)

// Suite is one document of test cases, as the command "usher test" runs them.
type Suite struct {
	File     string
	Subjects []usher.Subject // for these cases only, in place of any stored ones of the same ID
	Cases    []Case
}

// Case is a request and the answer that it should get.
type Case struct {
	Name    string
	Line    int
	Request usher.Request
	Allowed bool
	// Policy and Rule, if they are not empty, must be those of the decision too.
	Policy, Rule string
}

// LoadSuites reads files of test cases. It finds files, reads YAML and reports problems as [Load] does.
func LoadSuites(fsys fs.FS, patterns ...string) (suites []Suite, err error) {
	var found problems
	err = eachPart(fsys, patterns, &found, func(p *part) {
		if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal([]byte(p.json.text), new(json.RawMessage))); ok {
			found.at(p.json.place(max(0, int(syntax.Offset)-1)), "not valid JSON: %v", syntax)
			return
		}
		suites = append(suites, suiteReader{&found}.suite(p.top()))
	})
	if err = cmp.Or(err, found.err()); err != nil {
		return nil, err
	}
	return suites, nil
}

// suiteReader is as strict as the document's parser: with a misspelt key, a case that expects a denial would pass.
type suiteReader struct{ *problems }

func (r suiteReader) suite(e *element) Suite {
	keys := r.object(e, "a file of cases", []string{"cases"}, "subjects")
	suite := Suite{File: e.part.json.name, Subjects: r.subjects(keys["subjects"])}
	if cases := keys["cases"]; cases != nil && (cases.raw[0] != '[' || cases.empty()) {
		r.at(cases.place(), `"cases" must be a list of at least one case`)
	} else if cases != nil {
		for item := range cases.inside() {
			suite.Cases = append(suite.Cases, r.testCase(item))
		}
	}
	return suite
}

func (r suiteReader) testCase(e *element) Case {
	keys := r.object(e, "a case", []string{"subject", "action", "resource", "expect"}, "name", "groups", "scope", "environment", "policy", "rule")
	resource := r.object(keys["resource"], "a resource", []string{"type"}, "id", "attributes", "scopes")
	expect := usher.Effect(strings.ToLower(r.text(keys["expect"])))
	if expect != "" && expect != usher.Allow && expect != usher.Deny {
		r.at(keys["expect"].place(), `"expect" must be "allow" or "deny", not %.80q`, expect)
	}
	return Case{
		Name: r.text(keys["name"]), Line: e.place().line,
		Allowed: expect == usher.Allow, Policy: r.text(keys["policy"]), Rule: r.text(keys["rule"]),
		Request: usher.Request{
			Subject: r.text(keys["subject"]), Action: r.text(keys["action"]), Scope: r.text(keys["scope"]),
			Resource: usher.Resource{
				Type: r.text(resource["type"]), ID: r.text(resource["id"]),
				Attributes: r.attributes(resource["attributes"]), Scopes: r.texts(resource["scopes"]),
			},
			Environment: r.attributes(keys["environment"]), Groups: r.texts(keys["groups"]),
		},
	}
}

// subjects has the document's parser read the list, placed so that its lines and columns stay as they are.
func (r suiteReader) subjects(e *element) []usher.Subject {
	if e == nil {
		return nil
	}
	at := e.part.json.place(e.offset)
	document, err := usher.ParseDocument([]byte(`{"subjects":` + strings.Repeat("\n", at.line) + strings.Repeat(" ", at.column-1) + e.raw + "}"))
	for _, problem := range problemsOf(err) {
		r.add(e.part.origin(max(1, problem.Line-1), problem.Column).problem(problem.Path, problem.Message))
	}
	return document.Subjects
}

func (r suiteReader) object(e *element, what string, required []string, optional ...string) map[string]*element {
	keys, known := map[string]*element{}, slices.Concat(required, optional)
	if e == nil {
		return keys
	}
	if e.raw[0] != '{' {
		r.at(e.place(), "%s must be a mapping with the keys %s", what, strings.Join(known, ", "))
		return keys
	}
	for member := range e.inside() {
		switch key := strings.ToLower(member.key); {
		case !slices.Contains(known, key):
			r.at(member.place(), "unknown key %.80q: %s has %s", member.key, what, strings.Join(known, ", "))
		case keys[key] != nil:
			r.at(member.place(), "the key %q is repeated", member.key)
		default:
			keys[key] = member
		}
	}
	for _, key := range required {
		if keys[key] == nil {
			r.at(e.place(), "%s needs the key %q", what, key)
		}
	}
	return keys
}

func (r suiteReader) text(e *element) string {
	if e == nil {
		return ""
	}
	text := e.text()
	if text == "" {
		r.at(e.place(), "%q must be text, and not empty", e.key)
	}
	return text
}

func (r suiteReader) texts(e *element) (texts []string) {
	if e == nil {
		return nil
	}
	if e.raw[0] != '[' {
		r.at(e.place(), "%q must be a list", e.key)
		return nil
	}
	for item := range e.inside() {
		if texts = append(texts, item.text()); item.text() == "" {
			r.at(item.place(), "each item of %q must be text, and not empty", e.key)
		}
	}
	return texts
}

func (r suiteReader) attributes(e *element) usher.Attributes {
	if e == nil {
		return nil
	}
	values, ok := r.value(e, 0).(map[string]any)
	if !ok {
		r.at(e.place(), "%q must be a mapping", e.key)
	}
	return values
}

func (r suiteReader) value(e *element, depth int) (value any) {
	switch {
	case depth > maxDepth:
		r.at(e.place(), "the value is nested more than %d deep", maxDepth)
	case e.raw[0] == '[':
		items := []any{}
		for item := range e.inside() {
			items = append(items, r.value(item, depth+1))
		}
		return items
	case e.raw[0] == '{':
		members := map[string]any{}
		for member := range e.inside() {
			if _, repeated := members[member.key]; repeated {
				r.at(member.place(), "the key %.80q is repeated", member.key)
			}
			members[member.key] = r.value(member, depth+1)
		}
		return members
	case jsonNumber.MatchString(e.raw):
		return json.Number(e.raw)
	default:
		_ = json.Unmarshal([]byte(e.raw), &value) // a valid string, boolean or null
	}
	return value
}
