package value

import "reflect"

// Get returns what v holds under key. A scalar holds nothing. It is not readable if v may hold something under that
// name which Get cannot reach: v is a list, a struct or raw JSON, or a map with a key that is not text.
func (v *Value) Get(key string) (found Value, readable bool) {
	if v.Kind != Map {
		return Value{}, v.Kind == Missing || v.Kind.Scalar() && !v.hasParts()
	}
	// Reflection would copy the element to the heap.
	switch m := v.ref.(type) {
	case map[string]any:
		return Of(m[key]), true
	case map[string]string:
		return lookup(m, key, Text), true
	case map[string]bool:
		return lookup(m, key, boolean), true
	case map[string]int:
		return lookup(m, key, signed), true
	case map[string]int64:
		return lookup(m, key, signed), true
	case map[string]float64:
		return lookup(m, key, float), true
	case map[any]any:
		if element, ok := m[key]; ok {
			return Of(element), true
		}
		for other := range m {
			if _, isText := other.(string); !isText {
				return Value{}, false
			}
		}
		return Value{}, true
	}
	if element := v.element(key); element.IsValid() {
		return reflected(element), true
	}
	return Value{}, keysAreText(reflect.ValueOf(v.ref))
}

func keysAreText(m reflect.Value) bool {
	for keys := m.MapRange(); m.Type().Key().Kind() == reflect.Interface && keys.Next(); {
		if _, isText := keyText(keys.Key()); !isText {
			return false
		}
	}
	return true
}

func lookup[T any](m map[string]T, key string, convert func(T) Value) Value {
	if element, ok := m[key]; ok {
		return convert(element)
	}
	return Value{}
}

func (v *Value) element(key string) reflect.Value {
	m := reflect.ValueOf(v.ref)
	return m.MapIndex(reflect.ValueOf(key).Convert(m.Type().Key()))
}

// keyText takes only a plain string for text in a map[any]T, where one of a named type would be another key.
func keyText(key reflect.Value) (text string, ok bool) {
	if key.Kind() == reflect.Interface {
		text, ok = key.Interface().(string)
		return text, ok
	}
	return key.String(), true
}

// hasParts reports whether v counts as text only because it is a TextMarshaler, and has keys or fields that a path
// could be meant to name. A struct becomes one just by embedding a time or a UUID.
func (v *Value) hasParts() bool {
	if v.form != plain || v.ref == nil {
		return false
	}
	t := reflect.TypeOf(v.ref)
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	for i := 0; t.Kind() == reflect.Struct && i < t.NumField(); i++ {
		if field := t.Field(i); field.IsExported() || field.Anonymous {
			return true
		}
	}
	return t.Kind() == reflect.Map
}

// TypeName returns the name of x's Go type.
func TypeName(x any) string {
	if x == nil {
		return "nil"
	}
	return reflect.TypeOf(x).String()
}

// TypeAt returns the name of the Go type of what a Map holds under key.
func (v *Value) TypeAt(key string) string {
	switch m := v.ref.(type) {
	case map[string]any:
		return TypeName(m[key])
	case map[any]any:
		return TypeName(m[key])
	}
	t := reflect.TypeOf(v.ref).Elem()
	if t.Kind() == reflect.Interface {
		if element := v.element(key); element.IsValid() {
			return TypeName(element.Interface())
		}
	}
	return t.String()
}
