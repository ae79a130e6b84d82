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
	var out bytes.Buffer
	written := part{json: &file{text: string(data)}}
	writeBlock(&out, written.top(), "", "")
	if out.Len() > maxYAML {
		return nil, fmt.Errorf("usher: %w document: as YAML it is over the limit of 16 MiB; write it as JSON", usher.ErrInvalid)
	}
	return out.Bytes(), nil
}

// writeBlock writes a line for each item or member. The first begins with lead, and the others with indent.
func writeBlock(out *bytes.Buffer, e *element, lead, indent string) {
	for child := range e.inside() {
		switch fits, item := fitsLine(child), e.raw[0] == '['; {
		case item && fits:
			fmt.Fprintf(out, "%s- %s\n", lead, inline(child))
		case item:
			writeBlock(out, child, lead+"- ", indent+"  ")
		case fits:
			fmt.Fprintf(out, "%s%s: %s\n", lead, quote(child.key), inline(child))
		default:
			fmt.Fprintf(out, "%s%s:\n", lead, quote(child.key))
			writeBlock(out, child, indent+"  ", indent+"  ")
		}
		lead = indent
	}
}

func fitsLine(e *element) bool {
	for child := range e.inside() {
		if e.raw[0] == '{' || child.raw[0] == '{' || child.raw[0] == '[' {
			return false
		}
	}
	return true
}

func inline(e *element) string {
	switch e.raw[0] {
	case '"':
		return quote(e.text())
	case '[':
		var items []string
		for item := range e.inside() {
			items = append(items, inline(item))
		}
		return "[" + strings.Join(items, ", ") + "]"
	}
	return e.raw
}

// A string goes without quotes only if every version of YAML takes it for one, so that other tools agree.
var (
	safeText = regexp.MustCompile(`^[\pL$_][\pL\pN$_./-]*( [\pL\pN$_./]+)*$`)
	keywords = []string{"null", "true", "false", "yes", "no", "y", "n", "on", "off"}
)

func quote(text string) string {
	if safeText.MatchString(text) && !slices.Contains(keywords, strings.ToLower(text)) {
		return text
	}
	return strconv.Quote(text) // YAML has all of Go's escapes
}
