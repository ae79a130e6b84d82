package main

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"strings"

	"github.com/usher-authz/usher"
)

// caller is who makes an HTTP request: a person, or a visitor who has only a link.
type caller struct {
	person string
	home   string // the tenant that the person works for, if any
	link   string
}

// authenticate takes the bearer token for the person's name. A real service verifies a session or a signed token here.
func authenticate(r *http.Request) (caller, error) {
	if token := r.PathValue("link"); token != "" {
		return caller{link: token}, nil
	}
	person, ok := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	if !ok || !isName(person) {
		return caller{}, status(http.StatusUnauthorized)
	}
	return caller{person: person, home: sampleStaff[person]}, nil
}

// request asks about something that the tenant has. The scope is that tenant and never the caller's own: an admin
// would otherwise be one in every tenant, and a guest would escape the rule for guests.
func (c caller) request(action, tenant string, resource usher.Resource) usher.Request {
	request := usher.Request{
		Subject: c.person, Action: action, Scope: tenant, Resource: resource,
		Environment: usher.Attributes{"home": c.home},
	}
	switch {
	case c.link != "":
		request.As = &usher.Subject{ID: "visitor"} // nothing that is stored under this name counts
		request.Groups = []string{linkGroup(tenant, c.link)}
	case c.home != "":
		request.Groups = []string{everyone(c.home)}
	}
	return request
}

func (d *drive) check(ctx context.Context, request usher.Request) error {
	decision, err := d.engine.Check(ctx, request)
	if err != nil {
		return errors.Join(status(http.StatusServiceUnavailable), err) // even ErrInvalid is not the client's fault
	} else if !decision.Allowed {
		return status(http.StatusForbidden)
	}
	return nil
}

// itemFor loads an item on which the caller may do the action. To those who may not read it, it does not exist.
func (d *drive) itemFor(ctx context.Context, c caller, action, id string) (item, error) {
	number, err := strconv.ParseInt(id, 10, 64)
	if err != nil {
		return item{}, usher.ErrNotFound
	}
	it, err := d.load(ctx, number)
	if err != nil {
		return item{}, err
	}
	err = d.check(ctx, c.request("read", it.Tenant, it.resource()))
	if errors.Is(err, status(http.StatusForbidden)) {
		return item{}, usher.ErrNotFound
	} else if err == nil && action != "read" {
		err = d.check(ctx, c.request(action, it.Tenant, it.resource()))
	}
	return it, err
}
