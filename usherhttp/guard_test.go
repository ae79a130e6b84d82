package usherhttp_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/usherhttp"
)

func newStore(t testing.TB) *usher.MemoryAdapter {
	store := usher.NewMemoryAdapter()
	require.NoError(t, newGuard(t, store).Engine.Admin().Apply(t.Context(), usher.Document{
		Roles: []usher.Role{{ID: "secret-role", Permissions: []usher.Permission{{Action: "read", Resource: "post"}}}},
		Policies: []usher.Policy{{ID: "secret-policy", Rules: []usher.Rule{{
			ID: "secret-rule", Effect: usher.Deny, Actions: []string{"*"}, Resources: []string{"*"}, Conditions: usher.Eq("resource.id", "13"),
		}}}},
		Subjects: []usher.Subject{{ID: "ana", Assignments: []usher.Assignment{{Role: "secret-role", Scope: "acme"}}}},
	}))
	return store
}

func newGuard(t testing.TB, store usher.Adapter) usherhttp.Guard {
	engine, err := usher.New(store)
	require.NoError(t, err)
	t.Cleanup(func() { _ = engine.Close() })
	return usherhttp.Guard{
		Engine: engine, Subject: usherhttp.Header("User"), Scope: usherhttp.PathValue("tenant"),
		RevisionHeader: "Revision", Logger: slog.New(slog.DiscardHandler),
	}
}

var (
	byMethod = usherhttp.ByMethod(map[string]string{"GET": "read", "PUT": "update"})
	post     = usherhttp.Resource("post", usherhttp.PathValue("id"))
	reached  = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "reached") })
)

func route(handler http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/{tenant}/{id...}", handler)
	return mux
}

// send takes "METHOD /path", and headers as names and values.
func send(handler http.Handler, line string, headers ...string) *httptest.ResponseRecorder {
	method, path, _ := strings.Cut(line, " ")
	w, r := httptest.NewRecorder(), httptest.NewRequest(method, path, nil)
	for i := 0; i < len(headers); i += 2 {
		r.Header.Add(headers[i], headers[i+1])
	}
	handler.ServeHTTP(w, r)
	return w
}

func refused(t *testing.T, status int, w *httptest.ResponseRecorder, what ...any) {
	t.Helper()
	assert.Equal(t, status, w.Code, what...)
	assert.Equal(t, "application/problem+json", w.Header().Get("Content-Type"), what...)
	assert.JSONEq(t, fmt.Sprintf(`{"type":"about:blank","title":%q,"status":%d}`, http.StatusText(status), status), w.Body.String(), what...)
}

func TestOnlyAnAllowedRequestReachesTheHandler(t *testing.T) {
	handler := route(newGuard(t, newStore(t)).Require(byMethod, post)(reached))
	assert.Equal(t, "reached", send(handler, "GET /acme/1", "User", "ana").Body.String())
	assert.Equal(t, http.StatusOK, send(handler, "HEAD /acme/1", "User", "ana").Code)
	for line, status := range map[string]int{"GET /acme/13": 403, "GET /other/1": 403, "PUT /acme/1": 403, "GET /acme/": 404, "POST /acme/1": 405} {
		refused(t, status, send(handler, line, "User", "ana"), line)
	}
	assert.Equal(t, "GET, HEAD, PUT", send(handler, "POST /acme/1", "User", "ana").Header().Get("Allow"))

	for _, headers := range [][]string{nil, {"User", ""}, {"User", "ana", "User", "ana"}, {"User", strings.Repeat("a", 513)}} {
		w := send(handler, "GET /acme/1", headers...)
		refused(t, http.StatusUnauthorized, w, headers)
		assert.Equal(t, "Bearer", w.Header().Get("WWW-Authenticate"))
	}
}

func TestErrorsOfTheUsersFunctionsRefuse(t *testing.T) {
	for cause, want := range map[error][2]int{usher.ErrNotFound: {401, 404}, usher.ErrInvalid: {401, 400}, errors.New("secret"): {503, 503}} {
		err, good := fmt.Errorf("wrapped: %w", cause), newGuard(t, newStore(t))
		failing := func(value string) usherhttp.Value { return func(*http.Request) (string, error) { return value, err } }
		subject, scope, environment := good, good, good
		subject.Subject, scope.Scope = failing("ana"), failing("acme")
		environment.Environment = func(*http.Request) (usher.Attributes, error) { return nil, err }
		for i, middleware := range []func(http.Handler) http.Handler{
			subject.Require(byMethod, post), scope.Require(byMethod, post), environment.Require(byMethod, post),
			good.Require(failing("read"), post), good.Require(byMethod, usherhttp.Resource("post", failing("1"))),
		} {
			refused(t, want[min(i, 1)], send(route(middleware(reached)), "GET /acme/1", "User", "ana"), "%v in %d", cause, i)
		}
	}
}

func TestNoResourceIsLoadedWithoutASubject(t *testing.T) {
	guard := newGuard(t, newStore(t))
	guard.Subject = usherhttp.Fixed("")
	middleware := guard.Require(byMethod, func(*http.Request) (usher.Resource, error) { return usher.Resource{}, usher.ErrNotFound })
	refused(t, http.StatusUnauthorized, send(route(middleware(reached)), "GET /acme/1"))
}

type failingStore struct {
	usher.Adapter
	err error
}

func (s failingStore) GetSubject(context.Context, string) (usher.Subject, error) {
	return usher.Subject{}, s.err
}

func TestAFailingStoreIs503AndIsLogged(t *testing.T) {
	for _, err := range []error{errors.New("secret"), usher.ErrInvalid, usher.ErrNotFound} {
		var log strings.Builder
		guard := newGuard(t, failingStore{newStore(t), err})
		guard.Logger = slog.New(slog.NewTextHandler(&log, nil))
		refused(t, http.StatusServiceUnavailable, send(route(guard.Require(byMethod, post)(reached)), "GET /acme/1", "User", "ana"))
		assert.Contains(t, log.String(), err.Error())
	}
}

func TestASlipInTheSetUpNeverAllows(t *testing.T) {
	guard := newGuard(t, newStore(t))
	require.NoError(t, guard.Engine.Admin().AssignRole(t.Context(), "ana", "secret-role"))
	misspelt, unversioned := guard, newGuard(t, struct{ usher.Adapter }{newStore(t)})
	misspelt.Scope = usherhttp.PathValue("tenat")
	for name, handler := range map[string]http.Handler{
		"around the mux": guard.Require(byMethod, post)(route(reached)),
		"misspelt":       route(misspelt.Require(byMethod, post)(reached)),
		"no action":      route(guard.Require(usherhttp.Fixed(""), post)(reached)),
		"not Versioned":  route(unversioned.Require(byMethod, post)(reached)),
	} {
		refused(t, http.StatusInternalServerError, send(handler, "GET /acme/1", "User", "ana", "Revision", "1"), name)
	}
	assert.Panics(t, func() { usherhttp.Guard{Engine: guard.Engine}.Require(byMethod, post) })
	assert.Panics(t, func() { guard.Require(byMethod, post)(nil) })
}

func TestTheRevisionHeaderReadsYourWrites(t *testing.T) {
	store := newStore(t)
	handler, elsewhere := route(newGuard(t, store).Require(byMethod, post)(reached)), newGuard(t, store).Engine
	assert.Equal(t, http.StatusOK, send(handler, "GET /acme/1", "User", "ana").Code)
	require.NoError(t, elsewhere.Admin().RevokeRole(t.Context(), "ana", "secret-role", usher.InScope("acme")))
	revision, err := elsewhere.Revision(t.Context())
	require.NoError(t, err)

	for _, bad := range []string{"soon", "-1", fmt.Sprint(revision + 1)} {
		w := send(handler, "GET /acme/1", "User", "ana", "Revision", bad)
		assert.Equal(t, http.StatusBadRequest, w.Code)
		assert.Contains(t, w.Body.String(), "Revision header")
	}
	assert.Equal(t, http.StatusOK, send(handler, "GET /acme/1", "User", "ana").Code, "still cached")
	refused(t, http.StatusForbidden, send(handler, "GET /acme/1", "User", "ana", "Revision", fmt.Sprint(revision)))
}

func TestTheResponseCanBeReplaced(t *testing.T) {
	guard := newGuard(t, newStore(t))
	guard.Challenge = `Basic realm="posts"`
	guard.Refuse = func(w http.ResponseWriter, _ *http.Request, refusal usherhttp.Refusal) {
		http.Error(w, refusal.Request.Subject+" "+refusal.Decision.Rule, http.StatusTeapot)
	}
	handler := route(guard.Require(byMethod, post)(reached))
	w := send(handler, "GET /acme/13", "User", "ana")
	assert.Equal(t, http.StatusTeapot, w.Code)
	assert.Equal(t, "ana secret-rule\n", w.Body.String())
	assert.Equal(t, guard.Challenge, send(handler, "GET /acme/1").Header().Get("WWW-Authenticate"))
}

func TestTheHandlerReadsTheCheckFromItsContext(t *testing.T) {
	guard := newGuard(t, newStore(t))
	guard.Environment = func(r *http.Request) (usher.Attributes, error) { return usher.Attributes{"host": r.Host}, nil }
	var request usher.Request
	var decision usher.Decision
	send(route(guard.Require(byMethod, post)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		request, _ = usherhttp.RequestFrom(r.Context())
		decision, _ = usherhttp.DecisionFrom(r.Context())
	}))), "GET /acme/1", "User", "ana")
	assert.Equal(t, "secret-role", decision.Rule)
	assert.Equal(t, usher.Request{
		Subject: "ana", Action: "read", Resource: usher.Resource{Type: "post", ID: "1"}, Scope: "acme",
		Environment: usher.Attributes{"host": "example.com"},
	}, request)

	decision, ok := usherhttp.DecisionFrom(t.Context())
	assert.False(t, ok || decision.Allowed)
}
