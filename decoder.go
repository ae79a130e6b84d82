package usher

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/usher-authz/usher/internal/jsontext"
	"github.com/usher-authz/usher/internal/suggest"
	"github.com/usher-authz/usher/internal/value"
)

// decoder reads JSON strictly, and goes on after a problem so that all are reported at once. form.go has the
// keys of the document.
type decoder struct {
	check   checker
	offsets []int       // of each problem
	skipped set[string] // paths that could not be read, about which validation has nothing to add
	nesting int         // of the current condition
}

func decode[T any](data []byte, read func(*decoder, jsontext.Node) T) (none T, err error) {
	if len(data) > maxDocument {
		message := fmt.Sprintf("the document has %d bytes; the limit is 64 MiB", len(data))
		return none, &ValidationError{Problems: []Problem{{Message: message}}}
	}
	d := decoder{skipped: set[string]{}}
	source, root, fault := jsontext.Parse(data)
	if fault != nil {
		d.fail(jsontext.Node{Offset: fault.Offset}, fault.Path, "%s", fault.Message)
	} else if result := read(&d, root); d.offsets == nil {
		return result, nil
	}

	order := make([]int, len(d.offsets))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(d.offsets[a], d.offsets[b]) })
	cursor, found := jsontext.Cursor{Source: source}, new(ValidationError)
	for _, i := range order {
		problem := d.check.found.Problems[i]
		problem.Line, problem.Column = cursor.Seek(d.offsets[i])
		found.Problems = append(found.Problems, problem)
	}
	return none, found
}

// fail reports a problem at a node, under key or else at the current path.
func (d *decoder) fail(at jsontext.Node, key, format string, args ...any) {
	if !d.check.full() {
		d.check.fail(key, format, args...)
		d.offsets = append(d.offsets, at.Offset)
		d.skipped.add(d.check.pathTo(key, noIndex))
	}
}

// validate adds the problems of what was read, each at its place in the text.
func (d *decoder) validate(root jsontext.Node, check func(*checker)) {
	var c checker
	check(&c)
	finder := jsontext.Finder{Root: root}
	for _, problem := range c.found.Problems {
		if !d.wasSkipped(problem.Path) && !d.check.full() {
			d.check.found.Problems = append(d.check.found.Problems, problem)
			d.offsets = append(d.offsets, finder.Find(problem.Path).Offset)
		}
	}
}

func (d *decoder) wasSkipped(path string) bool {
	for ; path != ""; path = path[:max(0, strings.LastIndexAny(path, ".["))] {
		if _, skipped := d.skipped[path]; skipped {
			return true
		}
	}
	return false
}

func (d *decoder) is(n jsontext.Node, kind jsontext.Kind) bool {
	found, hint := n.Kind(), ""
	switch {
	case found == kind:
		return true
	case kind == jsontext.Array && found != jsontext.Null:
		hint = ": put it in [ ]"
	case kind == jsontext.String && (found == jsontext.Number || found == jsontext.Bool):
		hint = ": put it in quotes"
	}
	d.fail(n, "", "expected %s, found %s%s", kind, found, hint)
	return false
}

// object calls read for each member, with its key as it is in keys.
func (d *decoder) object(n jsontext.Node, keys []string, read func(key string, value jsontext.Node)) {
	if !d.is(n, jsontext.Object) {
		return
	}
	seen := 0
	for keyNode, member := range n.Members() {
		written := keyNode.Name()
		switch i := slices.Index(keys, jsontext.Fold(written)); {
		case d.check.full():
			return
		case i < 0:
			d.fail(keyNode, fmt.Sprintf("%.80s", written), "%s", suggest.Unknown("key", written, keys))
			if meant := suggest.Nearest(written, keys); meant != "" {
				d.skipped.add(d.check.pathTo(meant, noIndex))
			}
		case seen&(1<<i) != 0:
			d.fail(keyNode, keys[i], "the key %q is repeated", written)
		default:
			seen |= 1 << i
			d.check.enter(keys[i], noIndex)
			read(keys[i], member)
			d.check.leave()
		}
	}
}

func decodeList[T any](d *decoder, n jsontext.Node, read func(jsontext.Node) T) []T {
	if !d.is(n, jsontext.Array) {
		return nil
	}
	list := make([]T, 0, n.Len())
	for i, item := range n.Items() {
		if d.check.full() {
			break
		}
		d.check.enter("", i)
		list = append(list, read(item))
		d.check.leave()
	}
	return list
}

// optionalList is for lists whose absence widens no access, so that null may stand for empty.
func optionalList[T any](d *decoder, n jsontext.Node, read func(jsontext.Node) T) []T {
	if n.Kind() == jsontext.Null {
		return nil
	}
	return decodeList(d, n, read)
}

func (d *decoder) text(n jsontext.Node) string {
	if !d.is(n, jsontext.String) {
		return ""
	}
	text, ok := n.Text()
	if !ok {
		d.fail(n, "", "the string escapes half a surrogate pair, which is not Unicode")
	}
	return text
}

func (d *decoder) optionalText(n jsontext.Node) string {
	if n.Kind() == jsontext.Null {
		return ""
	}
	return d.text(n)
}

// word reads an effect, an algorithm or an operator.
func (d *decoder) word(n jsontext.Node) string { return jsontext.Fold(d.text(n)) }

// value reads an attribute's or a leaf's value, which is depth lists and objects down.
func (d *decoder) value(n jsontext.Node, depth int) any {
	switch kind := n.Kind(); {
	case kind == jsontext.Null:
		return nil
	case kind == jsontext.Bool:
		return n.Raw() == "true"
	case kind == jsontext.String:
		return d.text(n)
	case kind == jsontext.Number:
		if number := value.ParseNumber(n.Raw()); number.Kind == value.Number {
			return number.Plain()
		}
		d.fail(n, "", "the number is too large")
	case depth == value.MaxDepth:
		d.fail(n, "", "the value is nested more than %d deep", value.MaxDepth)
	case kind == jsontext.Array:
		return decodeList(d, n, func(item jsontext.Node) any { return d.value(item, depth+1) })
	default:
		return d.values(n, depth+1)
	}
	return nil
}

func (d *decoder) values(n jsontext.Node, depth int) map[string]any {
	values := make(map[string]any, n.Len())
	for keyNode, member := range n.Members() {
		key := d.text(keyNode)
		d.check.enter(key[:min(len(key), 80)], noIndex)
		if _, repeated := values[key]; repeated {
			d.fail(keyNode, "", "the key %.80q is repeated", key)
		}
		values[key] = d.value(member, depth)
		d.check.leave()
	}
	return values
}
