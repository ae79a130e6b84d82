package policyfile

import "github.com/usher-authz/usher/ext/policyfile/internal/yamltext"

const (
	// maxDepth is well above what a valid document reaches, so that the parser's more exact limits speak first.
	maxDepth = yamltext.MaxDepth
	// Aliases may grow a file to growthFactor times its size, plus growthAllowance.
	growthFactor    = 100
	growthAllowance = 1 << 20
)

// splitYAML takes each document of a file to a tree (yamltext), and from there to JSON (convert.go).
func splitYAML(file *file, found *problems) (parts []*part) {
	c := converter{file: file, found: found, room: min(maxFile, growthAllowance+growthFactor*len(file.text))}
	for root := range yamltext.Documents(file.text, func(offset int, message string) { c.fail(int32(offset), "%s", message) }) {
		if p := c.convert(root); p != nil {
			parts = append(parts, p)
		}
	}
	if parts == nil && c.faults == 0 { // as a failed write leaves it, without its denies
		c.fail(0, "the file has no document: write {} if that is meant")
	}
	return parts
}
