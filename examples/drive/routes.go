package main

import (
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"slices"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/usherhttp"
)

func (d *drive) routes() http.Handler {
	mux := http.NewServeMux()
	route := func(pattern string, h handler, fields ...string) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			body, err := d.call(r, h, fields)
			respond(w, r, body, err)
		})
	}
	route("GET /shared", d.sharedWithMe, "after", "limit")
	route("GET /items/{id}", d.read)
	route("PUT /items/{id}", d.edit, "text")
	route("DELETE /items/{id}", d.remove)
	route("GET /items/{id}/items", d.listFolder, "after", "limit")
	route("POST /items/{id}/items", d.create, "kind", "name", "text")
	route("POST /items/{id}/move", d.move, "to")

	route("GET /items/{id}/shares", d.listShares)
	route("POST /items/{id}/shares", d.share, "with", "role", "until")
	route("DELETE /items/{id}/shares", d.unshare, "with", "role")
	route("POST /items/{id}/links", d.makeLink, "until")
	route("GET /links/{link}/items/{id}", d.read)
	route("GET /links/{link}/items/{id}/items", d.listFolder, "after", "limit")

	route("GET /tenants/{tenant}/teams/{team}/members", d.listMembers)
	route("POST /tenants/{tenant}/teams/{team}/members", d.addMember, "member")
	route("DELETE /tenants/{tenant}/teams/{team}/members", d.removeMember, "member")
	route("DELETE /tenants/{tenant}/teams/{team}", d.removeTeam)
	return http.MaxBytesHandler(mux, 1<<20)
}

// handler returns the body of the response, or nil for none.
type handler func(*http.Request, caller) (any, error)

func (d *drive) call(r *http.Request, h handler, fields []string) (any, error) {
	c, err := authenticate(r)
	if err != nil {
		return nil, err
	}
	// A body of another type would be ignored, and so would a misspelt field. Without its "until", a share is for ever.
	if r.ParseForm() != nil || r.ContentLength != 0 && len(r.PostForm) == 0 {
		return nil, usher.ErrInvalid
	}
	for field := range r.Form {
		if !slices.Contains(fields, field) {
			return nil, usher.ErrInvalid
		}
	}
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		d.changing.Lock()
		defer d.changing.Unlock()
	}
	return h(r, c)
}

// status is an error that is just that response.
type status int

func (s status) Error() string { return http.StatusText(int(s)) }

func respond(w http.ResponseWriter, r *http.Request, body any, err error) {
	w.Header().Set("Cache-Control", "no-store") // a cached copy would outlive its share
	code := status(http.StatusServiceUnavailable)
	switch {
	case err == nil && body == nil:
		w.WriteHeader(http.StatusNoContent)
		return
	case err == nil:
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(body) // it fails only if the client is gone
		return
	case errors.As(err, &code):
	case errors.Is(err, usher.ErrNotFound):
		code = http.StatusNotFound
	case errors.Is(err, usher.ErrInvalid):
		code = http.StatusBadRequest
	}
	switch code {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", "Bearer")
	case http.StatusServiceUnavailable:
		slog.ErrorContext(r.Context(), "a request failed", "pattern", r.Pattern, "error", err)
	}
	usherhttp.WriteProblem(w, r, usherhttp.Refusal{Status: int(code)})
}
