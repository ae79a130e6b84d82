package decode

import (
	"errors"
	"time"

	"github.com/usher-authz/usher/internal/jsontext"
	"github.com/usher-authz/usher/internal/problems"
	"github.com/usher-authz/usher/internal/value"
)

// is reports a node of another kind.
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

func (d *decoder) items(list jsontext.Node, read func(i int, item jsontext.Node)) {
	for i, item := range list.Items() {
		if d.Full() {
			return
		}
		d.Enter("", i)
		read(i, item)
		d.Leave()
	}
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

// someText is text that is not empty.
func (d *decoder) someText(n jsontext.Node, key, absent string) string {
	if raw := n.Raw(); raw == `""` || raw == "null" {
		d.fail(n, "", "the %s is %s%s", key, raw, leaveOut(absent))
		return ""
	}
	return d.text(n)
}

func leaveOut(absent string) string {
	if absent == "" {
		return ""
	}
	return ": leave the key out to mean " + absent
}

func (d *decoder) time(n jsontext.Node, absent string) time.Time {
	var text string
	if n.Kind() == jsontext.String {
		text, _ = n.Text()
	}
	t, err := value.ParsePrintedTime(text)
	if err != nil && !errors.Is(err, value.ErrNotATime) {
		d.fail(n, "", "%.80q %v", text, err)
	} else if t.IsZero() {
		d.fail(n, "", `expected a time such as "2030-01-01T09:00:00Z" or "2030-01-01", found %.40s%s`, n.Raw(), leaveOut(absent))
	}
	return t
}

func (d *decoder) integer(n jsontext.Node) int {
	if !d.is(n, jsontext.Number) {
		return 0
	}
	number := value.ParseNumber(n.Raw())
	whole, ok := number.Plain().(int64)
	if !ok || int64(int(whole)) != whole {
		d.fail(n, "", "expected a whole number that fits an int, found %.40s", n.Raw())
	}
	return int(whole)
}

// value reads any value, which is depth lists and objects down.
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
		list := make([]any, n.Len())
		d.items(n, func(i int, item jsontext.Node) { list[i] = d.value(item, depth+1) })
		return list
	default:
		return d.values(n, depth+1)
	}
	return nil
}

func (d *decoder) values(n jsontext.Node, depth int) map[string]any {
	values := make(map[string]any, n.Len())
	for keyNode, member := range n.Members() {
		key := d.text(keyNode)
		d.Enter(key[:min(len(key), 80)], problems.NoIndex)
		if _, repeated := values[key]; repeated {
			d.fail(keyNode, "", "the key %.80q is repeated", key)
		}
		values[key] = d.value(member, depth)
		d.Leave()
	}
	return values
}
