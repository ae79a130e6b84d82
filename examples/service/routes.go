package main

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/usherhttp"
)

const revisionHeader = "Usher-Revision"

type service struct {
	engine *usher.Engine
	db     *database
	logger *slog.Logger
	secret []byte
}

func (s *service) routes(registry *prometheus.Registry) http.Handler {
	guard := usherhttp.Guard{
		Engine: s.engine, Subject: authenticate, Scope: scopeOf,
		RevisionHeader: revisionHeader, Logger: s.logger,
	}
	mux := http.NewServeMux()
	protect := func(pattern, action string, resource func(*http.Request) (usher.Resource, error), h handler) {
		mux.Handle(pattern, guard.Require(usherhttp.Fixed(action), resource)(s.handle(h)))
	}
	documents, role := usherhttp.Resource("document", nil), usherhttp.Resource("role", usherhttp.PathValue("role"))

	protect("GET /tenants/{tenant}/documents", "list", documents, s.listDocuments)
	protect("POST /tenants/{tenant}/documents", "create", documents, s.createDocument)
	protect("GET /tenants/{tenant}/documents/{id}", "read", s.documentResource, s.readDocument)
	protect("POST /tenants/{tenant}/documents/{id}/publish", "publish", s.documentResource, s.publishDocument)
	protect("DELETE /tenants/{tenant}/documents/{id}", "delete", s.documentResource, s.deleteDocument)
	protect("PUT /tenants/{tenant}/members/{user}/roles/{role}", "assign", role, s.assignRole)
	protect("DELETE /tenants/{tenant}/members/{user}/roles/{role}", "revoke", role, s.revokeRole)

	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	if len(s.secret) > 0 { // anybody could sign with an empty one
		mux.Handle("POST /webhooks/permissions-changed", s.handle(s.permissionsChanged))
	}
	return mux
}

// scopeOf is the tenant, or on a document's routes that document's own scope, which lies below the tenant's.
func scopeOf(r *http.Request) (string, error) {
	switch tenant, id := r.PathValue("tenant"), r.PathValue("id"); {
	case !validName.MatchString(tenant):
		return "", usher.ErrInvalid
	case id != "":
		return documentScope(tenant, id), nil
	default:
		return tenant, nil
	}
}

func documentScope(tenant, id string) string { return tenant + "/doc:" + id }

// authenticate takes the token for the user's name. A real service verifies a session or a signed token here.
func authenticate(r *http.Request) (string, error) {
	if user, ok := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer "); ok {
		return user, nil
	}
	return "", nil
}

// handler returns an error in place of a response.
type handler func(http.ResponseWriter, *http.Request) error

// status is an error that is just that response.
type status int

func (s status) Error() string { return http.StatusText(int(s)) }

func (s *service) handle(h handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		code := status(http.StatusServiceUnavailable)
		switch err := h(w, r); {
		case err == nil:
			return
		case errors.As(err, &code):
		case errors.Is(err, usher.ErrNotFound):
			code = http.StatusNotFound
		case errors.Is(err, usher.ErrInvalid):
			code = http.StatusBadRequest
		default:
			s.logger.ErrorContext(r.Context(), "a request failed", "pattern", r.Pattern, "error", err)
		}
		usherhttp.WriteProblem(w, r, usherhttp.Refusal{Status: int(code)})
	})
}

// withCaller adds who made the request to what is logged within a handler, and so to the audit log's changes.
type withCaller struct{ slog.Handler }

func (h withCaller) Handle(ctx context.Context, record slog.Record) error {
	if request, ok := usherhttp.RequestFrom(ctx); ok {
		record = record.Clone()
		record.AddAttrs(slog.String("by", request.Subject))
	}
	return h.Handler.Handle(ctx, record)
}
