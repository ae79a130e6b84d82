package naive

import (
	"bytes"
	"encoding/json"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// opaque is a value that no operator can compare.
type opaque string

const (
	solid      opaque = "a struct, raw JSON or a map whose keys are not text"
	unreadable opaque = "the end of a path that cannot tell"
)

// strangeKeys is set in a map[any]any that also had keys which are not text.
const strangeKeys = "\x00"

// plain lets encoding/json say what a Go value counts as, but for maps and what it alone could look into.
func plain(v any) (result any) {
	_, isRaw := v.(json.RawMessage)
	_, isTime := v.(time.Time)
	switch held := reflect.Indirect(reflect.ValueOf(v)); {
	case isRaw, held.Kind() == reflect.Struct && !isTime, held.Kind() == reflect.Map && held.Type().Key().Kind() == reflect.Int:
		return solid
	case held.Kind() == reflect.Map:
		m := map[string]any{}
		for key, element := range held.Seq2() {
			if text, ok := key.Interface().(string); ok {
				m[text] = plain(element.Interface())
			} else {
				m[strangeKeys] = true
			}
		}
		return m
	}
	text, err := json.Marshal(v)
	if err == nil {
		decoder := json.NewDecoder(bytes.NewReader(text))
		decoder.UseNumber()
		err = decoder.Decode(&result)
	}
	if err != nil {
		panic(err)
	}
	return result
}

func (w world) field(name string) any {
	if name == "environment.now" && w.Environment["now"] == nil {
		return plain(w.now.UTC())
	}
	for root, attributes := range map[string]any{
		"subject.attributes": w.attributes, "resource.attributes": w.Resource.Attributes, "environment": w.Environment,
	} {
		if path, ok := strings.CutPrefix(name, root); ok {
			return follow(plain(attributes), path)
		}
	}
	v := map[string]any{
		"subject.id": w.Subject, "subject.roles": w.roles, "resource.type": w.Resource.Type, "resource.id": w.Resource.ID,
		"action": w.Action, "scope": w.Scope, "subject.groups": w.groups,
	}[name]
	if v == "" {
		return nil
	}
	return plain(v)
}

// firstKey matches a key in quotes and brackets, or a word, or neither, and then any other brackets.
var firstKey = regexp.MustCompile(`^\.?(?:\[("[^"]*")\]|([^.\[]*))((?:\[[^"\]]*\])*)`)

func follow(at any, path string) any {
	m, isMap := at.(map[string]any)
	switch {
	case path == "":
		return at
	case at == nil, scalar(at):
		return nil
	case !isMap:
		return unreadable
	}
	parts := firstKey.FindStringSubmatch(path)
	word, brackets := parts[2], parts[3]
	if parts[1] != "" {
		word, _ = strconv.Unquote(parts[1])
	}
	inner, present := m[word+brackets]
	if found := follow(inner, path[len(parts[0]):]); found != nil {
		return found
	}
	if !present && m[strangeKeys] != nil || brackets != "" && m[word] != nil {
		return unreadable
	}
	written := strings.TrimPrefix(path, ".") + "."
	for key, v := range m {
		if key != word+brackets && v != nil && (strings.HasPrefix(written, key+".") || strings.HasPrefix(written, key+"[")) {
			return unreadable
		}
	}
	return nil
}
