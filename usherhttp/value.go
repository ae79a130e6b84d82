package usherhttp

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/usher-authz/usher"
)

// Value reads a subject, an action, a scope or an ID from a request.
//
// An error from it, or from a function that gives groups, a resource or an environment, refuses the request: with
// 404 if it matches [usher.ErrNotFound], with 400 if it matches [usher.ErrInvalid], and else with 503.
type Value func(*http.Request) (string, error)

// Fixed is the same for every request.
func Fixed(value string) Value {
	return func(*http.Request) (string, error) { return value, nil }
}

// PathValue is a wildcard of the route's pattern. It is never empty, since a scope that went missing could switch
// a deny off: a wildcard that the route does not have is a 500, and an empty {name...} or * is a 404.
//
// A router other than [http.ServeMux] may hand on a value such as a%40b, which a handler can use as it is or decode
// to a@b. A guard then runs its functions for each reading, and lets the request through only if all are allowed.
// [WithPathValues] leaves one reading.
func PathValue(name string) Value {
	return func(r *http.Request) (string, error) {
		if value := r.PathValue(name); value != "" {
			if escaped, ok := r.Context().Value(escapedKey{}).(*escapedValues); ok {
				escaped.ask(r, name)
			}
			return value, nil
		}
		if strings.HasSuffix(r.Pattern, "{"+name+"...}") || name == "*" && strings.HasSuffix(r.Pattern, "*") ||
			slices.ContainsFunc(givenValues(r), func(v givenValue) bool { return v.name == name }) {
			return "", fmt.Errorf("usherhttp: path value %q: %w", name, usher.ErrNotFound)
		}
		return "", withStatus(http.StatusInternalServerError, fmt.Errorf(
			"usherhttp: the route has no path value %q: check its spelling, wrap the handler, not the mux, and under gin or echo call WithPathValues", name))
	}
}

// Header is a request header that must be there once, and not empty. A client can send any header, so use it for
// the subject only behind a proxy that authenticates and overwrites it.
func Header(name string) Value {
	return func(r *http.Request) (string, error) {
		values := r.Header.Values(name)
		if len(values) != 1 || values[0] == "" {
			return "", fmt.Errorf("usherhttp: %w request: it needs one %s header", usher.ErrInvalid, name)
		}
		return values[0], nil
	}
}

// ByMethod gives the action for each HTTP method, as in {"GET": "read"}. HEAD counts as GET unless it is listed,
// and any other method is a 405.
func ByMethod(actions map[string]string) Value {
	actions = maps.Clone(actions)
	if action, ok := actions[http.MethodGet]; ok && actions[http.MethodHead] == "" {
		actions[http.MethodHead] = action
	}
	allow := strings.Join(slices.Sorted(maps.Keys(actions)), ", ")
	return func(r *http.Request) (string, error) {
		if action, ok := actions[r.Method]; ok {
			return action, nil
		}
		err := fmt.Errorf("usherhttp: the method %.20q has no action", r.Method)
		return "", &failure{error: err, status: http.StatusMethodNotAllowed, allow: allow}
	}
}

// Resource gives a resource without attributes or scopes; with a nil id, also without an ID. If it needs either,
// write a function that loads them.
func Resource(resourceType string, id Value) func(*http.Request) (usher.Resource, error) {
	return func(r *http.Request) (resource usher.Resource, err error) {
		if resource.Type = resourceType; id != nil {
			resource.ID, err = id(r)
		}
		return resource, err
	}
}
