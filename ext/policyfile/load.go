// Package policyfile reads a [usher.Document] from JSON and YAML files, and writes one as YAML. It also reads
// the test cases and the [usher.Schema] that go with one.
//
// YAML is only another spelling: each document is turned into JSON and read by [usher.ParseDocument], so the two
// mean the same and are refused for the same slips. The file schema.json describes the form for editors.
package policyfile

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"io/fs"
	"strconv"
	"strings"

	"github.com/usher-authz/usher"
)

const (
	maxFile = 64 << 20
	maxYAML = 16 << 20 // it takes several times the memory of JSON
)

// Load reads the .json, .yaml and .yml files that the patterns match, each once and in order of name, and merges
// them. Patterns are those of [fs.Glob]; a folder stands for the files below it. Folders and wildcards pass over
// names that begin with a dot. A file whose ending is nearly one of the three, such as .yam, is an error.
//
// The error is a [*usher.ValidationError] that has every problem with its file, line and column. An ID that is
// defined twice is a problem, and so is an inheritance cycle across files. If a pattern matches no file, the
// error matches [fs.ErrNotExist]. With an error, the document is empty.
func Load(fsys fs.FS, patterns ...string) (usher.Document, error) {
	source, err := LoadSource(fsys, patterns...)
	return source.Document, err
}

// Source is a document that knows where each of its parts was typed. It is not safe for concurrent use.
type Source struct {
	Document usher.Document
	defined  map[string]definitions // of "roles", "policies" and "subjects"
}

// LoadSource is [Load] for a caller that wants to point at the files later.
func LoadSource(fsys fs.FS, patterns ...string) (Source, error) {
	var found problems
	var parts []*part
	err := eachPart(fsys, patterns, &found, func(p *part) {
		if p.parse(&found) {
			parts = append(parts, p)
		}
	})
	source := merge(parts, &found)
	if err = cmp.Or(err, found.err()); err != nil {
		return Source{}, err
	}
	return source, nil
}

// Locate takes a problem whose path leads into the merged document, such as one from [usher.Admin.Apply], and
// gives it its file, line and column, and its path in that file. It returns any other as it is.
func (s Source) Locate(problem usher.Problem) usher.Problem {
	list, rest, _ := strings.Cut(problem.Path, "[")
	number, rest, _ := strings.Cut(rest, "]")
	i, err := strconv.Atoi(number)
	d, defined := s.defined[list].at(i)
	if err != nil || !defined {
		return problem
	}
	return d.place(rest).problem(d.path()+rest, problem.Message)
}

// eachPart visits each document in the files that the patterns match.
func eachPart(fsys fs.FS, patterns []string, found *problems, visit func(*part)) error {
	names, err := find(fsys, patterns)
	if err != nil {
		return err
	}
	for _, name := range names {
		data, err := readFile(fsys, name)
		if err != nil {
			found.unreadable = append(found.unreadable, fmt.Errorf("usher: %w", err))
			continue
		}
		for _, p := range split(name, data, found) {
			visit(p)
		}
	}
	return nil
}

// readFile stops one byte past the limit, which is enough to tell that a file is over it.
func readFile(fsys fs.FS, name string) ([]byte, error) {
	opened, err := fsys.Open(name)
	if err != nil {
		return nil, err
	}
	defer opened.Close()
	var data bytes.Buffer
	if info, err := opened.Stat(); err == nil { // the size is only a hint: a pipe has none
		data.Grow(int(min(max(info.Size(), 0), maxFile+1)) + bytes.MinRead)
	}
	_, err = data.ReadFrom(io.LimitReader(opened, maxFile+1))
	return data.Bytes(), err
}

// split returns the documents in a file, as JSON.
func split(name string, data []byte, found *problems) []*part {
	if len(data) > maxFile {
		found.at(place{file: name}, "the file is over the limit of 64 MiB")
		return nil
	}
	text, ok := decodeText(data)
	f := &file{name: name, text: text}
	switch {
	case !ok:
		found.at(f.place(len(text)), "the bytes here are not Unicode: save the file as UTF-8")
		return nil
	case extension(name) == ".json":
		return []*part{{json: f}}
	case len(text) > maxYAML:
		found.at(place{file: name}, "the file is over the limit of 16 MiB for YAML: split it, or use JSON")
		return nil
	}
	return splitYAML(f, found)
}
