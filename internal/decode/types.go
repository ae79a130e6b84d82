package decode

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/usher-authz/usher/internal/jsontext"
	"github.com/usher-authz/usher/internal/problems"
	"github.com/usher-authz/usher/internal/suggest"
)

const formatKey, schemaKey = "format", "$schema"

// Types works out how each Go type is read, once. The zero Types is ready. A type that cannot be read is a mistake in
// the program, and panics at the first use of any type that holds it.
type Types struct {
	Trees []Tree // the structs that hold themselves

	readers sync.Map // by reflect.Type; only those that are whole
}

// Tree is a struct that holds itself. Make one with [TreeOf].
type Tree struct {
	of       reflect.Type
	noun     string
	maxDepth int
	listHint string
	isHollow func(reflect.Value) bool
}

// TreeOf describes the tree T. Problems call it noun, and give listHint to one who wrote a list in its place. If
// reading a node fails and leaves it hollow, validation says no more about it.
func TreeOf[T any](noun string, maxDepth int, listHint string, isHollow func(*T) bool) Tree {
	return Tree{reflect.TypeFor[T](), noun, maxDepth, listHint, func(v reflect.Value) bool { return isHollow(v.Addr().Interface().(*T)) }}
}

// reader reads a node into a zero value of one type.
type reader func(d *decoder, n jsontext.Node, into reflect.Value)

func (types *Types) readerOf(t reflect.Type) reader {
	if read, known := types.readers.Load(t); known {
		return read.(reader)
	}
	read := (&builder{types, map[reflect.Type]*object{}}).reader(t, "", "")
	types.readers.Store(t, read)
	return read
}

// fileOf returns the object of a struct that is a whole file.
func (types *Types) fileOf(t reflect.Type) *object {
	own := (&builder{types, map[reflect.Type]*object{}}).object(t)
	checkedBefore := field{read: func(*decoder, jsontext.Node, reflect.Value) {}}
	ignored := field{read: func(d *decoder, n jsontext.Node, _ reflect.Value) { d.text(n) }}
	return &object{
		keys:   slices.Concat([]string{formatKey}, own.keys, []string{schemaKey}),
		fields: slices.Concat([]field{checkedBefore}, own.fields, []field{ignored}),
	}
}

type builder struct {
	*Types
	objects map[reflect.Type]*object // also those that are not finished
}

// Checked is a type that not every value suits. A fault is reported at the value itself, which a path cannot do below a
// key that has a dot in it.
type Checked interface {
	Fault() string // "" if there is none
}

var checkedType = reflect.TypeFor[Checked]()

// reader returns the reader of a type. key and absent are those of the field that has it, if any.
func (b *builder) reader(t reflect.Type, key, absent string) reader {
	read := b.uncheckedReader(t, key, absent)
	if !t.Implements(checkedType) {
		return read
	}
	return func(d *decoder, n jsontext.Node, into reflect.Value) {
		before := len(d.Found)
		if read(d, n, into); len(d.Found) > before {
			return
		}
		if fault := into.Interface().(Checked).Fault(); fault != "" {
			d.fail(n, "", "%s", fault)
		}
	}
}

func (b *builder) uncheckedReader(t reflect.Type, key, absent string) reader {
	switch kind := t.Kind(); {
	case t == reflect.TypeFor[time.Time]():
		return func(d *decoder, n jsontext.Node, into reflect.Value) {
			*into.Addr().Interface().(*time.Time) = d.time(n, absent)
		}
	case kind == reflect.String && absent != "":
		return func(d *decoder, n jsontext.Node, into reflect.Value) { into.SetString(d.someText(n, key, absent)) }
	case t == reflect.TypeFor[string](), kind == reflect.String && t.Implements(checkedType):
		return func(d *decoder, n jsontext.Node, into reflect.Value) { into.SetString(d.text(n)) }
	case kind == reflect.String:
		return func(d *decoder, n jsontext.Node, into reflect.Value) { into.SetString(jsontext.Fold(d.text(n))) }
	case kind == reflect.Int:
		return func(d *decoder, n jsontext.Node, into reflect.Value) { into.SetInt(int64(d.integer(n))) }
	case t == reflect.TypeFor[any]():
		return func(d *decoder, n jsontext.Node, into reflect.Value) { *into.Addr().Interface().(*any) = d.value(n, 0) }
	case kind == reflect.Map && reflect.TypeFor[map[string]any]().AssignableTo(t):
		return func(d *decoder, n jsontext.Node, into reflect.Value) {
			if n.Kind() != jsontext.Null && d.is(n, jsontext.Object) {
				into.Set(reflect.ValueOf(d.values(n, 0)))
			}
		}
	case kind == reflect.Map && t.Key().Kind() == reflect.String && t.Key().Implements(checkedType):
		return mapOf(t, b.reader(t.Key(), "", ""), b.reader(t.Elem(), "", ""))
	case kind == reflect.Pointer:
		read := b.reader(t.Elem(), key, absent)
		return func(d *decoder, n jsontext.Node, into reflect.Value) {
			into.Set(reflect.New(t.Elem()))
			read(d, n, into.Elem())
		}
	case kind == reflect.Slice:
		return listOf(t, b.reader(t.Elem(), "", ""))
	case kind == reflect.Struct:
		o := b.object(t)
		if i := slices.IndexFunc(b.Trees, func(tree Tree) bool { return tree.of == t }); i >= 0 {
			return b.Trees[i].reader(o)
		}
		return o.read
	}
	panic(fmt.Sprintf("decode: cannot read a %v", t))
}

func listOf(t reflect.Type, read reader) reader {
	empty := reflect.MakeSlice(t, 0, 0)
	return func(d *decoder, n jsontext.Node, into reflect.Value) {
		if !d.is(n, jsontext.Array) {
			return
		}
		length := n.Len()
		into.Set(empty)
		into.Grow(length)
		into.SetLen(length)
		d.items(n, func(i int, item jsontext.Node) { read(d, item, into.Index(i)) })
	}
}

func mapOf(t reflect.Type, readKey, read reader) reader {
	return func(d *decoder, n jsontext.Node, into reflect.Value) {
		if !d.is(n, jsontext.Object) {
			return
		}
		into.Set(reflect.MakeMap(t))
		for keyNode, member := range n.Members() {
			if d.Full() {
				return
			}
			key, element := reflect.New(t.Key()).Elem(), reflect.New(t.Elem()).Elem()
			d.Enter(fmt.Sprintf("%.80s", keyNode.Name()), problems.NoIndex)
			if readKey(d, keyNode, key); into.MapIndex(key).IsValid() {
				d.fail(keyNode, "", "the key %.80q is repeated", key.String())
			}
			read(d, member, element)
			into.SetMapIndex(key, element)
			d.Leave()
		}
	}
}

// object is how a struct is read.
type object struct {
	keys   []string // at most 64
	fields []field
}

type field struct {
	index               int
	read                reader
	nullable, omitEmpty bool
}

func (b *builder) object(t reflect.Type) *object {
	if b.objects[t] != nil {
		return b.objects[t]
	}
	o := new(object)
	b.objects[t] = o
	for i := range t.NumField() {
		f := t.Field(i)
		key, options, _ := strings.Cut(f.Tag.Get("json"), ",")
		if key == "-" || !f.IsExported() {
			continue
		}
		tag := f.Tag.Get("decode")
		absent, hasAbsent := strings.CutPrefix(tag, "absent=")
		if key == "" || key != jsontext.Fold(key) || len(o.keys) == 62 || tag != "" && tag != "nullable" && !hasAbsent {
			panic(fmt.Sprintf("decode: cannot read %v.%s with the tag %s", t, f.Name, f.Tag))
		} else if !hasAbsent {
			absent = ""
		}
		hasLength := f.Type.Kind() == reflect.Slice || f.Type.Kind() == reflect.Map
		o.keys = append(o.keys, key)
		o.fields = append(o.fields, field{i, b.reader(f.Type, key, absent), tag == "nullable", hasLength && options == "omitempty"})
	}
	return o
}

func (o *object) read(d *decoder, n jsontext.Node, into reflect.Value) {
	if !d.is(n, jsontext.Object) {
		return
	}
	seen := uint64(0)
	for key, member := range n.Members() {
		written := key.Name()
		switch i := slices.Index(o.keys, jsontext.Fold(written)); {
		case d.Full():
			return
		case i < 0:
			d.fail(key, fmt.Sprintf("%.80s", written), "%s", suggest.Unknown("key", written, o.keys))
			if meant := suggest.Nearest(written, o.keys); meant != "" {
				d.giveUp(meant)
			}
		case seen&(1<<i) != 0:
			d.fail(key, o.keys[i], "the key %q is repeated", written)
		default:
			seen |= 1 << i
			d.Enter(o.keys[i], problems.NoIndex)
			o.fields[i].readInto(d, member, into)
			d.Leave()
		}
	}
}

func (f *field) readInto(d *decoder, n jsontext.Node, parent reflect.Value) {
	if f.nullable && n.Kind() == jsontext.Null {
		return
	}
	into := parent.Field(f.index)
	if f.read(d, n, into); f.omitEmpty && d.emptyIsNil && into.Len() == 0 {
		into.SetZero()
	}
}

func (tree Tree) reader(o *object) reader {
	return func(d *decoder, n jsontext.Node, into reflect.Value) {
		switch {
		case n.Kind() == jsontext.Array:
			d.fail(n, "", "expected one %s, found a list: %s", tree.noun, tree.listHint)
			return
		case d.nesting > tree.maxDepth:
			d.fail(n, "", "the %s is nested more than %d deep", tree.noun, tree.maxDepth)
			return
		}
		before := len(d.Found)
		d.nesting++
		o.read(d, n, into)
		d.nesting--
		if len(d.Found) > before && tree.isHollow(into) {
			d.giveUp("")
		}
	}
}
