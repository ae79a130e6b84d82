// Package policyfile reads a [usher.Document] from JSON and YAML files, and writes one as YAML.
//
// YAML is only another spelling: each document is turned into JSON and read by [usher.ParseDocument], so the two
// mean the same and are refused for the same slips. The file schema.json describes the form for editors.
package policyfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/usher-authz/usher"
)

const (
	maxFile = 64 << 20
	maxYAML = 16 << 20 // its parser takes over a hundred times that in memory
)

// Load reads the .json, .yaml and .yml files that the patterns match, each once and in order of name, and merges
// them. Patterns are those of [fs.Glob]; a folder stands for the files below it. Folders and wildcards pass over
// names that begin with a dot.
//
// The error lists every problem with its file, line and column, and matches [usher.ErrInvalid]. An ID that is
// defined twice is a problem, and so is an inheritance cycle across files. If a pattern matches no file, the
// error matches [fs.ErrNotExist]. With an error, the document is empty.
func Load(fsys fs.FS, patterns ...string) (usher.Document, error) {
	names, err := find(fsys, patterns)
	if err != nil {
		return usher.Document{}, err
	}
	var found problems
	var parts []*part
	for _, name := range names {
		data, err := readFile(fsys, name)
		if err != nil {
			found.add(fmt.Errorf("usher: %w", err))
			continue
		}
		for _, p := range split(name, data, &found) {
			if p.parse(&found) {
				parts = append(parts, p)
			}
		}
	}
	document := merge(parts, &found)
	if found != nil {
		return usher.Document{}, errors.Join(found...)
	}
	return document, nil
}

// readFile stops one byte past the limit, which is enough to tell that a file is over it.
func readFile(fsys fs.FS, name string) ([]byte, error) {
	file, err := fsys.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, maxFile+1))
}

// split returns the documents in a file, as JSON.
func split(name string, data []byte, found *problems) []*part {
	if len(data) > maxFile {
		found.at(place{file: name}, "the file is over the limit of 64 MiB")
		return nil
	}
	text, ok := decodeText(data)
	switch {
	case !ok:
		found.at(placeAfter(name, text), "the bytes here are not Unicode: save the file as UTF-8")
		return nil
	case extension(name) == ".json":
		return []*part{{file: name, json: text}}
	case len(text) > maxYAML:
		found.at(place{file: name}, "the file is over the limit of 16 MiB for YAML: split it, or use JSON")
		return nil
	}
	return splitYAML(name, text, found)
}
