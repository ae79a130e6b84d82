package usherhttp

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/decide"
	"github.com/usher-authz/usher/internal/problems"
)

// This file finds what the engine would refuse in a request, and tells whose fault that is. The engine's own error
// cannot tell: it is the same as for invalid stored data, which is a 503.

const (
	groupPrefix = "group:"
	maxScopes   = 256
)

// authenticate returns the subject's ID, and with As the subject itself.
func (g *Guard) authenticate(r *http.Request) (id string, brought *usher.Subject, err error) {
	if g.As == nil {
		id, err = g.Subject(r)
	} else {
		brought = new(usher.Subject)
		*brought, err = g.As(r)
		id = brought.ID
	}
	switch {
	case errors.Is(err, usher.ErrInvalid), errors.Is(err, usher.ErrNotFound):
		return "", nil, withStatus(http.StatusUnauthorized, err)
	case err != nil:
		return "", nil, err
	case id == "" || len(id) > problems.MaxName:
		return "", nil, withStatus(http.StatusUnauthorized, errors.New("usherhttp: the request has no valid subject"))
	case brought != nil:
		err = checkBrought(brought)
	}
	return id, brought, err
}

func checkBrought(subject *usher.Subject) error {
	for _, a := range subject.Assignments {
		if a.Scope == "*" || a.Scope != "" && problems.NameFault(a.Scope) != "" {
			return invalid(http.StatusUnauthorized, "no assignment can have the scope %.80q", a.Scope)
		}
	}
	return checkGroups(subject.Groups, http.StatusUnauthorized)
}

// checkGroups takes the prefix to be the service's to add, and the rest of an ID to be from the client, for which it
// gives the status.
func checkGroups(groups []string, status int) error {
	if len(groups) > decide.MaxGroups {
		return invalid(status, "it has %d groups; the limit is %d", len(groups), decide.MaxGroups)
	}
	for _, id := range groups {
		switch fault := problems.NameFault(id); {
		case fault != "":
			return invalid(status, "a group %s", fault)
		case id == groupPrefix:
			return invalid(status, "the group %q has no name", id)
		case !strings.HasPrefix(id, groupPrefix):
			return invalid(http.StatusInternalServerError, "%.80q is no group: put %q before each name", id, groupPrefix)
		}
	}
	return nil
}

func checkScopes(scopes []string) error {
	switch {
	case len(scopes) > maxScopes:
		return invalid(http.StatusBadRequest, "the resource has %d scopes; the limit is %d", len(scopes), maxScopes)
	case slices.Contains(scopes, ""):
		return invalid(http.StatusBadRequest, "one of the resource's scopes is empty")
	}
	return nil
}

func invalid(status int, format string, args ...any) error {
	return withStatus(status, fmt.Errorf("usherhttp: %w request: %s", usher.ErrInvalid, fmt.Sprintf(format, args...)))
}
