// Package usherhttp is net/http middleware that lets a request through only if an engine allows it.
//
//	guard := usherhttp.Guard{Engine: engine, Subject: userOf, Scope: usherhttp.PathValue("tenant")}
//	mayEdit := guard.Require(usherhttp.Fixed("update"), usherhttp.Resource("post", usherhttp.PathValue("id")))
//	mux.Handle("PUT /{tenant}/posts/{id}", mayEdit(handler))
//
// No subject is 401, a denial 403 and a failing store 503, each as RFC 9457 problem details that reveal no policy.
package usherhttp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/blame"
)

// Guard is what a group of routes has in common. It needs Engine, and either Subject or As. To vary it for some
// routes, copy it.
type Guard struct {
	Engine *usher.Engine
	// Subject authenticates. For missing or bad credentials it returns "", or an error that matches
	// [usher.ErrInvalid] or [usher.ErrNotFound]. Any other error means that it could not tell, and is a 503.
	Subject Value
	// As authenticates in place of Subject, and gives the whole subject, such as from a verified token: see
	// [usher.Request.As]. Its errors, and an empty ID, mean what they do for Subject.
	As func(*http.Request) (usher.Subject, error)
	// Groups gives further groups that the subject is in for this request, such as those from single sign-on. Each
	// begins with "group:". Whoever can name a group here holds its roles, so give only what you have verified.
	Groups func(*http.Request) ([]string, error)
	// Scope gives the request's scope. If it is nil, there is none.
	Scope Value
	// Environment gives whatever else conditions ask about.
	Environment func(*http.Request) (usher.Attributes, error)

	// RevisionHeader names a header in which a client may send what [usher.Engine.Revision] returned after its last
	// write, in decimal. The check then sees that write. A revision that the store has not reached is a 400.
	RevisionHeader string

	// Challenge is the WWW-Authenticate header of a 401. The default is "Bearer".
	Challenge string
	// Refuse answers a request that is not let through. The default is [WriteProblem].
	Refuse func(http.ResponseWriter, *http.Request, Refusal)
	// Logger gets the cause of each 500 and 503. The default is [slog.Default].
	Logger *slog.Logger
}

// Require returns middleware that calls its handler only if the subject may do the action on the resource. It
// panics if something that it needs is nil, as [http.Handle] does, and if the guard has both Subject and As.
//
// The resource may have [usher.Resource.Scopes]. Read them from your own rows: a client that could name a folder would
// bring its roles there to any document.
//
// To read path values it must wrap a route's handler, not the whole mux. Behind a router other than
// [http.ServeMux], one request may take several checks: see [PathValue].
func (g Guard) Require(action Value, resource func(*http.Request) (usher.Resource, error)) func(http.Handler) http.Handler {
	if g.Engine == nil || (g.Subject == nil) == (g.As == nil) || action == nil || resource == nil {
		panic("usherhttp: Require needs an Engine, either Subject or As, an action and a resource")
	}
	return func(next http.Handler) http.Handler {
		if next == nil {
			panic("usherhttp: the handler is nil")
		}
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			var c check
			var err error
			if hasEscapes(r) {
				r, c, err = g.checkReadings(r, action, resource)
			} else {
				c, err = g.check(r, action, resource)
			}
			if err != nil || !c.decision.Allowed {
				g.refuse(w, r, Refusal{Status: statusOf(err), Request: c.request, Decision: c.decision, Err: err})
				return
			}
			next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), checkKey{}, &check{c.request, c.decision})))
		})
	}
}

func (g *Guard) check(r *http.Request, action Value, resource func(*http.Request) (usher.Resource, error)) (check, error) {
	request, err := g.read(r, action, resource)
	if err != nil {
		return check{request: request}, err
	}
	return g.decide(r.Context(), request)
}

func (g *Guard) decide(ctx context.Context, request usher.Request) (check, error) {
	decision, err := g.Engine.Check(ctx, request)
	return check{request, decision}, withStatus(blame.OfCheck(err), err)
}

// read finds the subject first, so that an anonymous client learns nothing of a resource and costs no query.
func (g *Guard) read(r *http.Request, action Value, resource func(*http.Request) (usher.Resource, error)) (request usher.Request, err error) {
	if request.Subject, request.As, err = g.authenticate(r); err != nil {
		return request, err
	}
	if g.Groups != nil {
		if request.Groups, err = g.Groups(r); err == nil {
			err = withStatus(vet.Groups(request.Groups))
		}
		if err != nil {
			return request, err
		}
	}
	if request.Action, err = action(r); err != nil {
		return request, err
	}
	if g.Scope != nil {
		if request.Scope, err = g.Scope(r); err != nil {
			return request, err
		}
	}
	if g.Environment != nil {
		if request.Environment, err = g.Environment(r); err != nil {
			return request, err
		}
	}
	if request.Resource, err = resource(r); err != nil {
		return request, err
	}
	if err := withStatus(vet.Target(request.Action, request.Resource)); err != nil {
		return request, err
	}
	return request, g.sync(r)
}

const vet = blame.Guard("usherhttp")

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
	}
	if err := withStatus(vet.SubjectID(id)); err != nil {
		return "", nil, err
	}
	return id, brought, withStatus(vet.Brought(brought))
}

func (g *Guard) sync(r *http.Request) error {
	if g.RevisionHeader == "" {
		return nil
	}
	for _, text := range r.Header.Values(g.RevisionHeader) {
		revision, err := strconv.ParseUint(text, 10, 64)
		if err != nil {
			err = fmt.Errorf("usherhttp: %w revision %.40q", usher.ErrInvalid, text)
		} else {
			err = g.Engine.Sync(r.Context(), usher.Revision(revision))
		}
		switch {
		case errors.Is(err, usher.ErrInvalid):
			return &failure{error: err, status: http.StatusBadRequest, detail: "The " + g.RevisionHeader + " header holds no known revision."}
		case errors.Is(err, errors.ErrUnsupported):
			return withStatus(http.StatusInternalServerError, err)
		case err != nil:
			return withStatus(http.StatusServiceUnavailable, err)
		}
	}
	return nil
}

func (g *Guard) refuse(w http.ResponseWriter, r *http.Request, refusal Refusal) {
	var f *failure
	switch {
	case refusal.Status == http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", cmp.Or(g.Challenge, "Bearer"))
	case errors.As(refusal.Err, &f) && f.status == http.StatusMethodNotAllowed:
		w.Header().Set("Allow", f.allow)
	case refusal.Status >= 500 && !errors.Is(r.Context().Err(), context.Canceled): // a client may hang up
		cmp.Or(g.Logger, slog.Default()).ErrorContext(r.Context(), "usherhttp: a request could not be checked",
			"method", r.Method, "pattern", r.Pattern, "error", refusal.Err)
	}
	if g.Refuse != nil {
		g.Refuse(w, r, refusal)
	} else {
		WriteProblem(w, r, refusal)
	}
}

type checkKey struct{}

type check struct {
	request  usher.Request
	decision usher.Decision
}

// DecisionFrom returns the decision that let a request through: that of the innermost middleware, if there are
// several.
func DecisionFrom(ctx context.Context) (decision usher.Decision, ok bool) {
	c, ok := ctx.Value(checkKey{}).(*check)
	if ok {
		decision = c.decision
	}
	return decision, ok
}

// RequestFrom returns what that decision was about, as the base of a further check or of [usher.Engine.Filter].
// A filter refuses a resource that has scopes, so clear those first.
// If path values had two readings, it has them as the router gave them.
func RequestFrom(ctx context.Context) (request usher.Request, ok bool) {
	c, ok := ctx.Value(checkKey{}).(*check)
	if ok {
		request = c.request
	}
	return request, ok
}
