// Package blame finds what the engine would refuse in a request, and tells whose fault that is, as an HTTP status. The
// engine's own error cannot tell: it is the same as for invalid stored data. The guards for HTTP and gRPC both ask here,
// so that they answer alike.
package blame

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/decide"
	"github.com/usher-authz/usher/internal/problems"
	"github.com/usher-authz/usher/internal/schema"
)

const (
	groupPrefix = "group:"
	maxScopes   = 256
)

// OfCheck returns the status for the error of a check.
func OfCheck(err error) (status int) {
	if errors.Is(err, schema.ErrMisfit) { // the service has built it so, and trying again will not help
		return http.StatusInternalServerError
	}
	return http.StatusServiceUnavailable // even for ErrInvalid: that is stored data
}

// OfInput returns the status for the error of a function that gives a part of the request, other than its subject.
func OfInput(err error) (status int) {
	switch {
	case errors.Is(err, usher.ErrNotFound):
		return http.StatusNotFound
	case errors.Is(err, usher.ErrInvalid):
		return http.StatusBadRequest
	}
	return http.StatusServiceUnavailable
}

// Guard is the name of a guard's package, with which its errors begin. Its methods return no error for a valid input.
type Guard string

// SubjectID vets the ID that authentication gave.
func (g Guard) SubjectID(id string) (status int, err error) {
	if id == "" || len(id) > problems.MaxName {
		return http.StatusUnauthorized, fmt.Errorf("%s: the request has no valid subject", g)
	}
	return 0, nil
}

// Brought vets the subject that authentication gave, if any.
func (g Guard) Brought(subject *usher.Subject) (status int, err error) {
	if subject == nil {
		return 0, nil
	}
	for _, a := range subject.Assignments {
		if a.Scope == "*" || a.Scope != "" && problems.NameFault(a.Scope) != "" {
			return http.StatusUnauthorized, g.invalid("no assignment can have the scope %.80q", a.Scope)
		}
	}
	return g.groups(subject.Groups, http.StatusUnauthorized)
}

// Groups vets a request's further groups.
func (g Guard) Groups(groups []string) (status int, err error) {
	return g.groups(groups, http.StatusBadRequest)
}

// groups takes the prefix to be the service's to add, and the rest of an ID to be from the client.
func (g Guard) groups(groups []string, ofClient int) (status int, err error) {
	if len(groups) > decide.MaxGroups {
		return ofClient, g.invalid("it has %d groups; the limit is %d", len(groups), decide.MaxGroups)
	}
	for _, id := range groups {
		switch fault := problems.NameFault(id); {
		case fault != "":
			return ofClient, g.invalid("a group %s", fault)
		case id == groupPrefix:
			return ofClient, g.invalid("the group %q has no name", id)
		case !strings.HasPrefix(id, groupPrefix):
			return http.StatusInternalServerError, g.invalid("%.80q is no group: put %q before each name", id, groupPrefix)
		}
	}
	return 0, nil
}

// Target vets what is to be done, and to what.
func (g Guard) Target(action string, resource usher.Resource) (status int, err error) {
	switch {
	case action == "" || resource.Type == "":
		return http.StatusInternalServerError, fmt.Errorf("%s: the action or the resource type is empty", g)
	case len(resource.Scopes) > maxScopes:
		return http.StatusBadRequest, g.invalid("the resource has %d scopes; the limit is %d", len(resource.Scopes), maxScopes)
	case slices.Contains(resource.Scopes, ""):
		return http.StatusBadRequest, g.invalid("one of the resource's scopes is empty")
	}
	return 0, nil
}

func (g Guard) invalid(format string, args ...any) error {
	return fmt.Errorf("%s: %w request: %s", g, usher.ErrInvalid, fmt.Sprintf(format, args...))
}
