// Package value sorts any Go value into the few kinds that conditions know.
package value

import (
	"encoding"
	"encoding/json"
	"hash/maphash"
	"reflect"
	"time"
)

// Kind is what a value counts as.
type Kind uint8

// The kinds. Other is present, but nothing that an operator can compare.
const (
	Missing Kind = iota
	Other
	Bool
	Number
	String
	List
	Map
)

// Scalar reports whether values of the kind can be tested for equality.
func (k Kind) Scalar() bool { return k >= Bool && k <= String }

// form tells how a Value holds what it counts as.
type form uint8

const (
	plain    form = iota
	negative      // bits is an int64 below zero
	natural       // bits is a uint64
	floating      // bits is a float64 that neither of the above can hold
	boxed         // ref is a time.Time, whose text is made on demand
	clock         // bits is Unix nanoseconds, likewise
	rawJSON       // ref is a json.Marshaler made of bytes, such as json.RawMessage
)

// Value is a view of a Go value. Making one from a built-in type allocates nothing.
type Value struct {
	Kind Kind
	form form
	bits uint64
	str  string
	ref  any
}

// Text returns s as a Value.
func Text(s string) Value { return Value{Kind: String, str: s} }

// Instant returns the time of so many Unix nanoseconds as a Value.
func Instant(nanos int64) Value { return Value{Kind: String, form: clock, bits: uint64(nanos)} }

func boolean(b bool) Value {
	if b {
		return Value{Kind: Bool, bits: 1}
	}
	return Value{Kind: Bool}
}

// Of returns what x counts as.
func Of(x any) Value {
	switch v := x.(type) {
	case nil:
		return Value{}
	case string:
		return Text(v)
	case bool:
		return boolean(v)
	case int:
		return signed(int64(v))
	case int64:
		return signed(v)
	case float64:
		return float(v)
	case []any, []string:
		return Value{Kind: List, ref: x}
	case map[string]any, map[any]any:
		return Value{Kind: Map, ref: x}
	case time.Time:
		if textIsExact(v) {
			return Value{Kind: String, form: boxed, ref: x}
		}
	}
	return reflected(reflect.ValueOf(x))
}

var (
	marshalerType = reflect.TypeFor[encoding.TextMarshaler]()
	jsonType      = reflect.TypeFor[json.Marshaler]()
	numberType    = reflect.TypeFor[json.Number]()
	mapType       = reflect.TypeFor[map[string]any]()
)

// KindOf is the kind that Of gives, without the copies. It takes on trust that a TextMarshaler has a text.
func KindOf(x any) Kind {
	switch x.(type) {
	case nil:
		return Missing
	case string, time.Time:
		return String
	case bool:
		return Bool
	case int, int64:
		return Number
	case []any, []string:
		return List
	case float64, map[string]any:
		return Of(x).Kind
	}
	switch v, end := follow(reflect.ValueOf(x)); {
	case end == atNil:
		return Missing
	case end == atMarshaler:
		return String
	case end == endless:
		return Other
	case v.Kind() == reflect.Slice && v.Type().Elem().Kind() != reflect.Uint8:
		return List
	default:
		return held(v).Kind
	}
}

// ending is where following a value's pointers has led.
type ending uint8

const (
	atValue ending = iota
	atNil
	atMarshaler
	endless // a pointer can point to itself
)

func follow(v reflect.Value) (reflect.Value, ending) {
	for range MaxDepth {
		kind := v.Kind()
		indirect := kind == reflect.Pointer || kind == reflect.Interface
		switch {
		case indirect && v.IsNil():
			return v, atNil
		case kind != reflect.Interface && v.Type().Implements(marshalerType):
			return v, atMarshaler
		case !indirect:
			return v, atValue
		}
		v = v.Elem()
	}
	return v, endless
}

func reflected(v reflect.Value) Value {
	switch v, end := follow(v); end {
	case atValue:
		return held(v)
	case atNil:
		return Value{}
	case atMarshaler:
		return marshaled(v.Interface().(encoding.TextMarshaler))
	}
	return Value{Kind: Other}
}

func marshaled(m encoding.TextMarshaler) Value {
	text, err := m.MarshalText()
	if err != nil {
		return Value{Kind: Other}
	}
	return Value{Kind: String, str: string(text), ref: m}
}

// held returns what a value that is neither a pointer nor a TextMarshaler holds.
func held(v reflect.Value) Value {
	switch kind := v.Kind(); {
	case v.Type() == numberType:
		return ParseNumber(v.String())
	case kind == reflect.String:
		return Text(v.String())
	case kind == reflect.Bool:
		return boolean(v.Bool())
	case v.CanInt():
		return signed(v.Int())
	case v.CanUint():
		return unsigned(v.Uint())
	case v.CanFloat():
		return float(v.Float())
	case kind == reflect.Slice && v.Type().Elem().Kind() == reflect.Uint8 && v.Type().Implements(jsonType):
		return Value{Kind: Other, form: rawJSON, ref: v.Interface()} // not the list of its bytes
	case kind == reflect.Slice, kind == reflect.Array:
		return Value{Kind: List, ref: v.Interface()}
	case kind == reflect.Map && v.Type().Key().Kind() == reflect.String:
		if v.CanConvert(mapType) {
			v = v.Convert(mapType)
		}
		return Value{Kind: Map, ref: v.Interface()}
	case kind == reflect.Map && v.Type().Key().Kind() == reflect.Interface && v.Type().Key().NumMethod() == 0:
		return Value{Kind: Map, ref: v.Interface()}
	}
	return Value{Kind: Other}
}

// Text returns the text of a String.
func (v *Value) Text() string {
	if v.form == plain {
		return v.str
	}
	return v.timeText()
}

// Len returns the number of items in a List.
func (v *Value) Len() int {
	switch list := v.ref.(type) {
	case []any:
		return len(list)
	case []string:
		return len(list)
	}
	return reflect.ValueOf(v.ref).Len()
}

// Index returns an item of a List.
func (v *Value) Index(i int) Value {
	switch list := v.ref.(type) {
	case []any:
		return Of(list[i])
	case []string:
		return Text(list[i])
	}
	return reflected(reflect.ValueOf(v.ref).Index(i))
}

// Equal reports whether two scalars of the same kind are equal.
func Equal(a, b *Value) bool {
	if a.Kind == String {
		return a.Text() == b.Text()
	}
	return a.form == b.form && a.bits == b.bits
}

var seed = maphash.MakeSeed()

// Hash returns the same number for scalars that are equal.
func (v *Value) Hash() uint64 {
	if v.Kind == String {
		return maphash.String(seed, v.Text())
	}
	return maphash.Comparable(seed, v.bits)
}
