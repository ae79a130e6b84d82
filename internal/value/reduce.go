package value

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"reflect"
	"strconv"
	"unicode/utf8"
)

// MaxDepth is how many lists and maps a stored value may nest.
const MaxDepth = 32

// ErrTooLarge means that a Reducer's room is used up.
var ErrTooLarge = errors.New("is too large")

var (
	errTooDeep  = fmt.Errorf("is nested more than %d deep", MaxDepth)
	errEncoding = errors.New("holds text that is not UTF-8")
	errInfinite = errors.New("holds an infinite number")
	errRawJSON  = errors.New("holds raw JSON that is not valid")
	errOther    = errors.New("holds something that is not a string, number, boolean, list or string-keyed map")
)

// A Reducer copies values into the types that every store can keep: nil, bool, int64, uint64, float64,
// string, []any and map[string]any.
type Reducer struct {
	// Room is how many more bytes the values may take as compact JSON, before escaping. It also bounds the
	// work on a value that holds the same part many times over.
	Room int
}

// Reduce returns a copy of x that shares nothing with it.
func (r *Reducer) Reduce(x any) (any, error) {
	v := Of(x)
	copied, err := r.reduce(&v, x, 0)
	if errors.Is(err, errOther) && v.Kind == Other {
		err = fmt.Errorf("%w: %s", err, describe(x))
	}
	return copied, err
}

func describe(x any) string {
	if v := reflect.ValueOf(x); v.CanFloat() || v.Kind() == reflect.String {
		return fmt.Sprintf("%.40v", x) // NaN, or a json.Number that is none
	}
	return fmt.Sprintf("%T", x)
}

// Key counts and checks the key of a map.
func (r *Reducer) Key(key string) error { return r.text(key, len(`"":,`)) }

func (r *Reducer) text(s string, punctuation int) error {
	if err := r.take(len(s) + punctuation); err != nil {
		return err
	}
	if !utf8.ValidString(s) {
		return errEncoding
	}
	return nil
}

func (r *Reducer) take(size int) error {
	if r.Room -= size; r.Room < 0 {
		return ErrTooLarge
	}
	return nil
}

// reduce copies v. If v was made from an interface value, that is original, and is reused where it is
// immutable and already of the right type.
func (r *Reducer) reduce(v *Value, original any, depth int) (any, error) {
	switch v.Kind {
	case Missing:
		return nil, r.take(len("null"))
	case Bool:
		return v.bits == 1, r.take(len("false") - int(v.bits))
	case Number:
		return r.number(v)
	case String:
		s := v.Text()
		if _, ok := original.(string); !ok {
			original = s
		}
		return original, r.text(s, len(`""`))
	case Other:
		if v.form == rawJSON {
			return r.decode(v.ref.(json.Marshaler), depth)
		}
		return nil, errOther
	}
	if depth == MaxDepth {
		return nil, errTooDeep
	}
	if v.Kind == List {
		return r.list(v, depth+1)
	}
	return r.mapping(v, depth+1)
}

// decode keeps the value that raw JSON spells, as a store that writes JSON would.
func (r *Reducer) decode(raw json.Marshaler, depth int) (decoded any, err error) {
	text, err := raw.MarshalJSON()
	if err != nil || !json.Valid(text) {
		return nil, errRawJSON
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	if err := decoder.Decode(&decoded); err != nil {
		return nil, errRawJSON
	}
	v := Of(decoded)
	return r.reduce(&v, decoded, depth)
}

func (r *Reducer) number(v *Value) (any, error) {
	var text [32]byte
	switch {
	case v.form == floating && math.IsInf(v.nearest(), 0):
		return nil, errInfinite
	case v.form == floating:
		return v.nearest(), r.take(len(strconv.AppendFloat(text[:0], v.nearest(), 'g', -1, 64)))
	case v.form == natural && v.bits > math.MaxInt64:
		return v.bits, r.take(len(strconv.AppendUint(text[:0], v.bits, 10)))
	}
	return int64(v.bits), r.take(len(strconv.AppendInt(text[:0], int64(v.bits), 10)))
}

func (r *Reducer) list(v *Value, depth int) (any, error) {
	if err := r.take(v.Len() + 1); err != nil {
		return nil, err
	}
	list := make([]any, v.Len())
	for i := range list {
		item := v.Index(i)
		var err error
		if list[i], err = r.reduce(&item, nil, depth); err != nil {
			return nil, err
		}
	}
	return list, nil
}

func (r *Reducer) mapping(v *Value, depth int) (any, error) {
	copied := map[string]any{}
	for key, element := range reflect.ValueOf(v.ref).Seq2() {
		item := reflected(element)
		name, isText := keyText(key)
		if !isText {
			return nil, errOther
		}
		err := r.Key(name)
		if err == nil {
			copied[name], err = r.reduce(&item, nil, depth)
		}
		if err != nil {
			return nil, err
		}
	}
	return copied, r.take(1)
}

// Plain returns a reduced copy of v to show to a person, or in its place the reason that there is none.
func (v *Value) Plain() any {
	r := Reducer{Room: 1 << 16}
	plain, err := r.reduce(v, nil, 0)
	if err != nil {
		return "(a value that " + err.Error() + ")"
	}
	return plain
}

// Scalar returns a Bool, Number or String in the type that Reduce gives it, and nil for any other kind.
func (v *Value) Scalar() any {
	switch {
	case v.Kind == Bool:
		return v.bits == 1
	case v.Kind == String:
		return v.Text()
	case v.Kind != Number:
		return nil
	case v.form == floating:
		return v.nearest()
	case v.form == natural && v.bits > math.MaxInt64:
		return v.bits
	}
	return int64(v.bits)
}
