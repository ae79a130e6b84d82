package policyfile

import (
	"bytes"
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/usher-authz/usher"
)

// Marshal writes a document as YAML that [Load] reads back equal. It refuses one that Load would refuse.
func Marshal(document usher.Document) ([]byte, error) {
	data, err := json.Marshal(document)
	if err != nil {
		return nil, fmt.Errorf("usher: %w document: %w", usher.ErrInvalid, err)
	}
	// encoding/json writes this escape only in place of bytes that are not UTF-8.
	if bytes.Contains(bytes.ReplaceAll(data, []byte(`\\`), nil), []byte(`\ufffd`)) {
		return nil, fmt.Errorf("usher: %w document: it has a string that is not UTF-8", usher.ErrInvalid)
	}
	if _, err := usher.ParseDocument(data); err != nil {
		found := problemsOf(err)
		for i := range found { // they point into JSON that the caller never sees
			found[i].Line, found[i].Column = 0, 0
		}
		return nil, &usher.ValidationError{Problems: found}
	}
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	var out bytes.Buffer
	writeBlock(&out, readJSON(decoder), "", "")
	if out.Len() > maxYAML {
		return nil, fmt.Errorf("usher: %w document: as YAML it is over the limit of 16 MiB; write it as JSON", usher.ErrInvalid)
	}
	return out.Bytes(), nil
}

// readJSON makes a tree of valid JSON, with its keys in their order.
func readJSON(d *json.Decoder) *node {
	t, _ := d.Token()
	n := new(node)
	switch t := t.(type) {
	case nil:
		n.text = "null"
	case string:
		n.kind, n.text = quoted, t
	case json.Delim:
		if n.kind = list; t == '{' {
			n.kind = mapping
		}
		for d.More() {
			if first := readJSON(d); n.kind == list {
				n.items = append(n.items, first)
			} else {
				n.members = append(n.members, member{first, readJSON(d)})
			}
		}
		_, _ = d.Token()
	default:
		n.text = fmt.Sprint(t)
	}
	return n
}

// writeBlock writes a line for each item or member. The first begins with lead, and the others with indent.
func writeBlock(out *bytes.Buffer, n *node, lead, indent string) {
	for _, item := range n.items {
		if fitsLine(item) {
			fmt.Fprintf(out, "%s- %s\n", lead, inline(item))
		} else {
			writeBlock(out, item, lead+"- ", indent+"  ")
		}
		lead = indent
	}
	for _, m := range n.members {
		if fitsLine(m.value) {
			fmt.Fprintf(out, "%s%s: %s\n", lead, inline(m.key), inline(m.value))
		} else {
			fmt.Fprintf(out, "%s%s:\n", lead, inline(m.key))
			writeBlock(out, m.value, indent+"  ", indent+"  ")
		}
		lead = indent
	}
}

func fitsLine(n *node) bool {
	return n.members == nil && !slices.ContainsFunc(n.items, func(item *node) bool { return item.kind > quoted })
}

// A string goes without quotes only if every version of YAML takes it for one, so that other tools agree.
var (
	safeText = regexp.MustCompile(`^[\pL$_][\pL\pN$_./-]*( [\pL\pN$_./]+)*$`)
	keywords = []string{"null", "true", "false", "yes", "no", "y", "n", "on", "off"}
)

func inline(n *node) string {
	switch {
	case n.kind == mapping:
		return "{}"
	case n.kind == list:
		items := make([]string, len(n.items))
		for i, item := range n.items {
			items[i] = inline(item)
		}
		return "[" + strings.Join(items, ", ") + "]"
	case n.kind == plain, safeText.MatchString(n.text) && !slices.Contains(keywords, strings.ToLower(n.text)):
		return n.text
	}
	return strconv.Quote(n.text) // YAML has all of Go's escapes
}
