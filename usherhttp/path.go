package usherhttp

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
)

// WithPathValues returns a copy of r that has a router's path values, each decoded exactly once: a%40b and a@b are
// both the ID a@b, and a%2540b is the ID a%40b. Call it after routing, with all of the route's names and the values
// as the router gave them, escaped or not. A second call decodes nothing twice.
//
// It decodes values in place, so that the router's own accessor agrees with [http.Request.PathValue]. A guard then
// checks that one text, so the handler must not decode it again. If r.URL does not show whether the values are
// escaped, they stay as they are, and a guard checks both readings, as [PathValue] describes.
//
// It panics if there are fewer values than names.
func WithPathValues(r *http.Request, names, values []string) *http.Request {
	if len(values) < len(names) {
		panic("usherhttp: WithPathValues needs a value for each name")
	}
	earlier, given := givenValues(r), make([]givenValue, len(names))
	for i, name := range names {
		given[i] = givenValue{name: name, routed: values[i]}
		if i < len(earlier) && earlier[i].name == name && earlier[i].value == values[i] {
			given[i].routed = earlier[i].routed
		}
	}
	escaped, certain := routedOn(r.URL, given)
	out := r.Clone(context.WithValue(r.Context(), givenKey{}, given))
	for i := range given {
		v := &given[i]
		v.value, v.certain = v.routed, certain
		if escaped {
			v.value = decoded(v.routed)
		}
		// Of two values with one name, gin and echo give the first. chi gives the last, and has set it.
		if slices.Index(names, v.name) == i || r.PathValue(v.name) == values[i] {
			out.SetPathValue(v.name, v.value)
		}
		values[i] = v.value
	}
	return out
}

type givenKey struct{}

// givenValue is a path value that went through WithPathValues.
type givenValue struct {
	name    string
	routed  string // as the router gave it
	value   string
	certain bool // that value is decoded exactly once
}

func givenValues(r *http.Request) []givenValue {
	given, _ := r.Context().Value(givenKey{}).([]givenValue)
	return given
}

// routedOn tells whether the values were cut from the escaped path or from the decoded one. That RawPath is set does
// not settle it: gin may ignore it, and so do chi's StripSlashes and URLFormat.
func routedOn(u *url.URL, given []givenValue) (escaped, certain bool) {
	allIn := func(path string) bool {
		return !slices.ContainsFunc(given, func(v givenValue) bool { return !strings.Contains(path, v.routed) })
	}
	inDecoded := allIn(u.Path)
	if inDecoded && u.RawPath == "" {
		return false, true
	}
	inEscaped := allIn(cmp.Or(u.RawPath, u.EscapedPath())) || allIn(u.EscapedPath())
	return inEscaped && !inDecoded, inEscaped != inDecoded
}

// decoded leaves alone what cannot be escaped text, such as "100%".
func decoded(text string) string {
	if plain, err := url.PathUnescape(text); err == nil {
		return plain
	}
	return text
}

// hasEscapes looks at RequestURI too, since middleware may have rewritten the URL after routing.
func hasEscapes(r *http.Request) bool {
	sent, _, _ := strings.Cut(r.RequestURI, "?")
	return strings.Contains(sent, "%") || r.URL != nil && (strings.Contains(r.URL.Path, "%") || strings.Contains(r.URL.RawPath, "%"))
}

// hasTwoReadings reports whether a handler might decode a path value, and get another text. Behind chi that holds
// even for a value that is decoded already, as that of /a%2540b is: a handler that decodes cannot tell.
func hasTwoReadings(r *http.Request, name string) bool {
	value := r.PathValue(name)
	if decoded(value) == value {
		return false
	}
	for _, v := range givenValues(r) {
		if v.name == name && v.value == value {
			return !v.certain
		}
	}
	return !isFromServeMux(r, name)
}

// blankMux has a pattern without wildcards. Routing a request through it drops the values that a ServeMux matched,
// and leaves those that another router added with SetPathValue.
var blankMux = sync.OnceValue(func() *http.ServeMux {
	mux := http.NewServeMux()
	mux.HandleFunc("/", func(http.ResponseWriter, *http.Request) {})
	return mux
})

// isFromServeMux cannot go by r.Pattern alone, which chi sets too.
func isFromServeMux(r *http.Request, name string) bool {
	probe := *r
	probe.Method, probe.RequestURI, probe.URL = http.MethodGet, "/", &url.URL{Path: "/"}
	blankMux().ServeHTTP(nil, &probe)
	added := func(name string) bool {
		return probe.PathValue(name) != "" && probe.PathValue(name) == r.PathValue(name)
	}
	if added(name) {
		return false
	}
	// A router below a ServeMux overwrites the values whose names its own pattern repeats.
	names, value := wildcards(r.Pattern), r.PathValue(name)
	if !slices.Contains(names, name) {
		return true
	}
	if slices.ContainsFunc(names, added) {
		return false
	}
	return !strings.Contains(r.URL.RawPath, value) || decoded(textAt(r.URL.RawPath, r.Pattern, name)) == value
}

// wildcards lists the names in a pattern of ServeMux or chi. Braces in a regular expression add names without values.
func wildcards(pattern string) (names []string) {
	for _, rest := range strings.Split(pattern, "{")[1:] {
		if end := strings.IndexAny(rest, ":}"); end >= 0 {
			names = append(names, strings.TrimSuffix(rest[:end], "..."))
		}
	}
	if strings.HasSuffix(pattern, "*") {
		names = append(names, "*")
	}
	return names
}

// textAt returns the part of path that stands where a ServeMux pattern has the wildcard.
func textAt(path, pattern, name string) string {
	for part := range strings.SplitSeq(pattern, "/") {
		segment, rest, _ := strings.Cut(path, "/")
		switch part {
		case "{" + name + "}":
			return segment
		case "{" + name + "...}":
			return path
		}
		path = rest
	}
	return ""
}
