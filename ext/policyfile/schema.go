package policyfile

import (
	"fmt"
	"io/fs"

	"github.com/usher-authz/usher"
)

// LoadSchema reads a [usher.Schema] from one file: as JSON if its name ends in .json, and otherwise as YAML. Keep the
// file outside the folders that [Load] reads.
//
// Unless the file cannot be read, the error is a [*usher.ValidationError] that has every problem with its line and
// column. The file schema.schema.json describes the form for editors.
func LoadSchema(fsys fs.FS, name string) (*usher.Schema, error) {
	data, err := readFile(fsys, name)
	if err != nil {
		return nil, fmt.Errorf("usher: reading the schema: %w", err)
	}
	var found problems
	var schema *usher.Schema
	for i, p := range split(name, data, &found) {
		if i > 0 {
			found.at(p.origin(1, 1), "a schema is one document, and this is a further one")
			break
		}
		schema, err = usher.ParseSchema([]byte(p.json.text))
		p.report(err, &found)
	}
	if err := found.err(); err != nil {
		return nil, err
	}
	return schema, nil
}
