package eval

import (
	"cmp"
	"encoding/json"
	"strings"

	"github.com/usher-authz/usher/internal/problems"
	"github.com/usher-authz/usher/internal/value"
)

// Step is one key of a path such as .labels["app.io/name"].
type Step struct {
	Key string
	// Loose means that the key has brackets, quotes or backslashes which name no key, as in tags[0], and so are part of it.
	Loose   bool
	written string // the path from this key on
	bare    string // for a loose key, what is left without those: the key in ["key"], or else the path from here on
}

// ParsePath splits a path, which begins with a dot or with ["key"]. It is not ok if a key between dots is empty.
func ParsePath(path string) (steps []Step, ok bool) {
	for path != "" {
		path = strings.TrimPrefix(path, ".")
		quoted, rest := cutQuoted(path)
		end := 0
		for end < len(rest) && rest[end] != '.' && !beginsQuoted(rest[end:]) {
			end++
		}
		if end == 0 && rest == path {
			return nil, false
		}
		step := Step{Key: quoted + rest[:end], Loose: strings.ContainsAny(rest[:end], `[]"'\`), written: path}
		if step.Loose {
			step.bare = cmp.Or(quoted, unquoter.Replace(path[:min(len(path), problems.MaxName)]))
		}
		steps, path = append(steps, step), rest[end:]
	}
	return steps, steps != nil
}

var unquoter = strings.NewReplacer(`[`, ``, `]`, ``, `"`, ``, `'`, ``, `\`, ``)

// cutQuoted returns the key of the ["key"] that path begins with, and what follows. If there is none, rest is path.
func cutQuoted(path string) (key, rest string) {
	if !strings.HasPrefix(path, `["`) {
		return "", path
	}
	end := len(`["`)
	for ; end < len(path) && path[end] != '"'; end++ {
		if path[end] == '\\' {
			end++
		}
	}
	rest, closed := strings.CutPrefix(path[min(end, len(path)):], `"]`)
	var unquoted string
	if !closed || rest != "" && rest[0] != '.' && rest[0] != '[' || json.Unmarshal([]byte(path[1:end+1]), &unquoted) != nil {
		return "", path
	}
	return unquoted, rest
}

func beginsQuoted(path string) bool {
	_, rest := cutQuoted(path)
	return len(rest) < len(path)
}

// Spell returns a key as a step of a path: after a dot, or else as ["key"].
func Spell(key string) string {
	if key != "" && !strings.ContainsAny(key, ".[]") {
		return "." + key
	}
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(key) // a string cannot fail
	return "[" + strings.TrimSpace(text.String()) + "]"
}

// place is where a walk along a path has got to: at level 0 a map of the input, and else the value.
type place struct {
	source source
	level  int
	value.Value
}

func (p *place) get(in *Input, key string) value.Value {
	if p.level == 0 {
		return value.Of(p.source.get(in, key))
	}
	found, _ := p.Get(key)
	return found
}

func (p *place) typeOf(in *Input, key string) string {
	if p.level == 0 {
		return value.TypeName(p.source.get(in, key))
	}
	return p.TypeAt(key)
}

// walk follows the path, unless it runs into something that it cannot look into.
func (f *Field) walk(in *Input) (found value.Value, readable bool) {
	found, readable = value.Of(f.root(in)), true
	for i := 1; i < len(f.steps) && found.Kind != value.Missing; i++ {
		found, readable = found.Get(f.steps[i].Key)
	}
	return found, readable
}

// meantKey returns a key that the path was probably meant to name, or "". It is for a path that found nothing.
func (f *Field) meantKey(in *Input) string {
	for at := (place{source: f.source}); at.level == 0 || at.Kind == value.Map; at.level++ {
		step := &f.steps[at.level]
		for _, path := range [...]string{step.written, step.bare} {
			// Only a reference can be longer than MaxName, and one that finds nothing is unknown in any case.
			for end := min(len(path), problems.MaxName); end > 0; end-- {
				ends := end == len(path) || path[end] == '.' || path[end] == '['
				if key := path[:end]; ends && key != step.Key && at.get(in, key).Kind != value.Missing {
					return key
				}
			}
		}
		if at.level == len(f.steps)-1 {
			break
		}
		at.Value = at.get(in, step.Key)
	}
	return ""
}

// Cause is why a field made a leaf unknown.
type Cause uint8

// The causes.
const (
	Missing Cause = iota + 1
	WrongKind
	Unreadable
	UnreadableKey
)

// Blame says what is the matter with a field that Eval blamed. found is the Go type of its value, or of what its path
// ran into, or for UnreadableKey the key that was probably meant.
func (f *Field) Blame(in *Input) (cause Cause, found string) {
	var o operand
	switch f.read(in, &o); {
	case o.Kind == value.Missing:
		return Missing, ""
	case o.roles, o.groups:
		return WrongKind, "[]string"
	case f.source < subjectAttributes:
		return WrongKind, "string"
	case f.isNow() && value.Of(f.root(in)).Kind == value.Missing:
		return WrongKind, "time.Time"
	}
	at := place{source: f.source}
	for ; at.level < len(f.steps)-1; at.level++ {
		key := f.steps[at.level].Key
		inner := at.get(in, key)
		if _, readable := inner.Get(f.steps[at.level+1].Key); !readable {
			return Unreadable, at.typeOf(in, key)
		}
		at.Value = inner
	}
	if o.unreadable {
		return UnreadableKey, f.meantKey(in)
	}
	return WrongKind, at.typeOf(in, f.steps[at.level].Key)
}
