package policyfile

import (
	"errors"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"
)

const (
	// maxDepth is well above what a valid document reaches, so that the parser's more exact limits speak first.
	maxDepth = 200
	// Aliases may grow a file to growthFactor times its size, plus growthAllowance.
	growthFactor    = 100
	growthAllowance = 1 << 20
)

// yamlFile takes a file through three steps: to tokens (tokens.go), to a tree (tree.go), and to JSON (convert.go).
type yamlFile struct {
	name    string
	found   *problems
	faults  int
	anchors map[string]*node // of the current document
	room    int              // for the JSON of all its documents
}

func splitYAML(name, text string, found *problems) (parts []*part) {
	f := &yamlFile{name: name, found: found, room: min(maxFile, growthAllowance+growthFactor*len(text))}
	for _, tokens := range f.documents(text) {
		if p := f.document(tokens); p != nil {
			parts = append(parts, p)
		}
	}
	if parts == nil && f.faults == 0 { // as a failed write leaves it, without its denies
		f.fail(place{name, 1, 1}, "the file has no document: write {} if that is meant")
	}
	return parts
}

// document returns nil if there is a fault in the YAML itself, since what it means would then be a guess.
func (f *yamlFile) document(tokens token.Tokens) *part {
	faults := f.faults
	if tokens = f.screen(tokens); f.faults > faults {
		return nil
	}
	body := f.syntax(tokens)
	if body == nil {
		return nil
	}
	f.anchors = map[string]*node{}
	root := f.tree(body)
	if f.faults > faults {
		return nil
	}
	c := converter{yamlFile: f}
	if c.write(root, asText, 0); f.faults > faults {
		return nil
	}
	return &part{file: f.name, json: string(c.json), origins: c.origins}
}

func (f *yamlFile) syntax(tokens token.Tokens) ast.Node {
	defer func() {
		if recover() != nil { // the library does not check for the end of its tokens everywhere
			f.fail(f.place(tokens[0]), "the document that begins here is not valid YAML")
		}
	}()
	// Repeated keys are left to usher.ParseDocument, which reports them all and knows which ignore letter case.
	file, err := parser.Parse(tokens, 0, parser.AllowDuplicateMapKey())
	if syntax, ok := errors.AsType[yaml.Error](err); ok {
		f.fail(f.place(syntax.GetToken()), "not valid YAML: %s", syntax.GetMessage())
		return nil
	}
	if err != nil || len(file.Docs) != 1 || file.Docs[0].Body == nil {
		f.fail(f.place(tokens[0]), "the document that begins here is not valid YAML")
		return nil
	}
	return file.Docs[0].Body
}

func (f *yamlFile) place(t *token.Token) place {
	if t == nil || t.Position == nil {
		return place{file: f.name}
	}
	return place{f.name, t.Position.Line, max(1, t.Position.Column)}
}

func (f *yamlFile) fail(where place, format string, args ...any) {
	f.faults++
	f.found.at(where, format, args...)
}
