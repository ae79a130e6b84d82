package policyfile

import (
	"encoding/json"
	"regexp"
	"strings"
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
	*yamlFile
	json    []byte
	origins []place
	stopped bool
}

func (c *converter) write(n *node, r reading, depth int) {
	if !c.spend(n, depth) {
		return
	}
	if c.origins != nil {
		c.json = append(c.json, '\n')
	}
	c.origins = append(c.origins, n.place)
	switch n.kind {
	case list:
		c.json = append(c.json, '[')
		for i, item := range n.items {
			c.separate(i)
			c.write(item, r, depth+1)
		}
		c.json = append(c.json, ']')
	case mapping:
		c.json = append(c.json, '{')
		for i, m := range c.members(n, r, depth) {
			c.separate(i)
			c.write(&node{place: m.key.place, kind: quoted, text: m.key.text}, r, depth+1)
			c.json = append(c.json, ':')
			c.write(m.value, r.below(m.key.text), depth+1)
		}
		c.json = append(c.json, '}')
	default:
		c.json = append(c.json, scalar(n, r)...)
	}
}

func (c *converter) separate(i int) {
	if i > 0 {
		c.json = append(c.json, ',')
	}
}

func scalar(n *node, r reading) string {
	if n.kind == plain {
		switch n.text {
		case "", "~", "null", "Null", "NULL":
			return "null"
		case "true", "True", "TRUE", "false", "False", "FALSE":
			if r == asValue {
				return strings.ToLower(n.text)
			}
		}
		if r == asValue && jsonNumber.MatchString(n.text) {
			return n.text
		}
	}
	text, _ := json.Marshal(n.text) // a string cannot fail
	return string(text)
}

// members returns a mapping's own members, and then those under "<<" whose keys it does not have yet. A key that
// one mapping repeats stays repeated, for the parser to refuse.
func (c *converter) members(n *node, r reading, depth int) (members []member) {
	var sources []*node
	merged := false
	for _, m := range n.members {
		switch {
		case !m.isMerge():
			members = append(members, m)
			continue
		case merged:
			c.fail(m.key.place, `the key "<<" is repeated: merge several with <<: [*a, *b]`)
		case m.value.kind == list:
			sources = m.value.items
		default:
			sources = []*node{m.value}
		}
		merged = true
	}
	taken, marked := map[string]bool{}, 0
	for _, source := range sources {
		if !c.spend(source, depth) {
			break
		}
		if source.kind != mapping {
			c.fail(source.place, `"<<" takes a mapping or a list of mappings`)
		}
		for ; marked < len(members); marked++ {
			taken[r.identity(members[marked].key.text)] = true
		}
		for _, m := range c.members(source, r, depth+1) {
			if c.spend(m.key, depth) && !taken[r.identity(m.key.text)] {
				members = append(members, m)
			}
		}
	}
	return members
}

// spend bounds the work that aliases can cause. It reports whether to go on.
func (c *converter) spend(n *node, depth int) bool {
	const punctuation = 4
	c.room -= len(n.text) + punctuation
	switch {
	case c.stopped:
	case c.room < 0:
		c.fail(n.place, "with its aliases expanded, the file is over %d times its size or over 64 MiB", growthFactor)
	case depth > maxDepth:
		c.fail(n.place, "the document is nested more than %d deep", maxDepth)
	default:
		return true
	}
	c.stopped = true
	return false
}
