package policyfile

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/usher-authz/usher/ext/policyfile/internal/yamltext"
)

// reading says what to make of a scalar without quotes. This is all that the package knows of the form.
type reading int

const (
	asText  reading = iota // a string as typed, or null
	asValue                // a number or a boolean too
)

func (r reading) below(key string) reading {
	switch strings.ToLower(key) {
	case "format", "priority", "value", "attributes", "metadata", "environment":
		return asValue
	}
	return r
}

// identity is equal for two spellings of a key: the form's own keys ignore letter case, and those in values do not.
func (r reading) identity(key string) string {
	if r == asText {
		return strings.ToLower(key)
	}
	return key
}

var jsonNumber = regexp.MustCompile(`^-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]+)?$`)

// converter writes a tree as JSON with each key and value on a line of its own, so that the line of a problem is
// enough to find its place in the YAML.
type converter struct {
	file   *file
	found  *problems
	faults int
	room   int // for the JSON of all the file's documents

	json    []byte // of the current one
	origins []int32
	stopped bool
}

// convert returns nil if it finds a fault.
func (c *converter) convert(root yamltext.Node) *part {
	faults := c.faults
	c.json, c.origins, c.stopped = c.json[:0], nil, false
	if c.write(root, asText, 0); c.faults > faults {
		return nil
	}
	return &part{json: &file{name: c.file.name, text: string(c.json)}, yaml: c.file, origins: c.origins}
}

func (c *converter) fail(offset int32, format string, args ...any) {
	if c.faults++; !c.found.full() {
		c.found.at(c.file.place(int(offset)), format, args...)
	}
}

func (c *converter) write(n yamltext.Node, r reading, depth int) {
	if !c.spend(n, depth) {
		return
	}
	if c.origins != nil {
		c.json = append(c.json, '\n')
	}
	c.origins = append(c.origins, n.Offset)
	switch n.Kind {
	case yamltext.List:
		c.json = append(c.json, '[')
		for i := 0; i < len(n.Children) && !c.stopped; i++ {
			c.separate(i)
			c.write(n.Children[i], r, depth+1)
		}
		c.json = append(c.json, ']')
	case yamltext.Mapping:
		c.json = append(c.json, '{')
		members := c.members(n, r, depth)
		for i := 0; i < len(members) && !c.stopped; i += 2 {
			key := members[i]
			key.Kind = yamltext.Quoted
			c.separate(i)
			c.write(key, r, depth+1)
			c.json = append(c.json, ':')
			c.write(members[i+1], r.below(key.Text), depth+1)
		}
		c.json = append(c.json, '}')
	default:
		c.json = appendScalar(c.json, n, r)
	}
}

func (c *converter) separate(i int) {
	if i > 0 {
		c.json = append(c.json, ',')
	}
}

func appendScalar(json []byte, n yamltext.Node, r reading) []byte {
	if n.Kind == yamltext.Plain {
		switch n.Text {
		case "", "~", "null", "Null", "NULL":
			return append(json, "null"...)
		case "true", "True", "TRUE", "false", "False", "FALSE":
			if r == asValue {
				return append(json, strings.ToLower(n.Text)...)
			}
		}
		if r == asValue && jsonNumber.MatchString(n.Text) {
			return append(json, n.Text...)
		}
	}
	json = append(json, '"')
	for i := range len(n.Text) {
		switch c := n.Text[i]; {
		case c == '"' || c == '\\':
			json = append(json, '\\', c)
		case c == '\n':
			json = append(json, `\n`...)
		case c == '\t':
			json = append(json, `\t`...)
		case c < ' ':
			json = fmt.Appendf(json, `\u%04x`, c)
		default:
			json = append(json, c)
		}
	}
	return append(json, '"')
}

func isMerge(key yamltext.Node) bool { return key.Kind == yamltext.Plain && key.Text == "<<" }

// members returns a mapping's own keys and values, and then those under "<<" whose keys it does not have yet. A key
// that one mapping repeats stays repeated, for the parser to refuse.
func (c *converter) members(n yamltext.Node, r reading, depth int) (members []yamltext.Node) {
	if !slices.ContainsFunc(n.Children, isMerge) {
		return n.Children
	}
	var sources []yamltext.Node
	merged := false
	for member := range slices.Chunk(n.Children, 2) {
		switch key, value := member[0], member[1]; {
		case !isMerge(key):
			members = append(members, member...)
			continue
		case merged:
			c.fail(key.Offset, `the key "<<" is repeated: merge several with <<: [*a, *b]`)
			c.spend(key, depth)
		case value.Kind == yamltext.List:
			sources = value.Children
		default:
			sources = member[1:]
		}
		merged = true
	}
	taken, marked := map[string]bool{}, 0
	for _, source := range sources {
		if !c.spend(source, depth) {
			break
		}
		if source.Kind != yamltext.Mapping {
			c.fail(source.Offset, `"<<" takes a mapping or a list of mappings`)
			continue
		}
		for ; marked < len(members); marked += 2 {
			taken[r.identity(members[marked].Text)] = true
		}
		for member := range slices.Chunk(c.members(source, r, depth+1), 2) {
			if c.spend(member[0], depth) && !taken[r.identity(member[0].Text)] {
				members = append(members, member...)
			}
		}
	}
	return members
}

// spend bounds the work that aliases can cause. It reports whether to go on.
func (c *converter) spend(n yamltext.Node, depth int) bool {
	const punctuation = 4
	c.room -= len(n.Text) + punctuation
	switch {
	case c.stopped:
	case c.room < 0:
		c.fail(n.Offset, "with its aliases expanded, the file is over %d times its size or over 64 MiB", growthFactor)
	case depth > maxDepth:
		c.fail(n.Offset, "the document is nested more than %d deep", maxDepth)
	default:
		return true
	}
	c.stopped = true
	return false
}
