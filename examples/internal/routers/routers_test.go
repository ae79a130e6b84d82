package routers

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	"github.com/labstack/echo/v4"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/usherhttp"
)

type middleware = func(http.Handler) http.Handler

func TestMain(m *testing.M) {
	gin.SetMode(gin.TestMode)
	m.Run()
}

// newGuard allows where the first condition holds, or always if it is nil, unless one of the others does.
func newGuard(t *testing.T, allow *usher.Condition, denies ...*usher.Condition) usherhttp.Guard {
	engine, err := usher.New(usher.NewMemoryAdapter())
	require.NoError(t, err)
	t.Cleanup(func() { _ = engine.Close() })
	all := []string{"*"}
	rules := []usher.Rule{{ID: "allow", Effect: usher.Allow, Actions: all, Resources: all, Conditions: allow}}
	for i, deny := range denies {
		rules = append(rules, usher.Rule{ID: fmt.Sprint("deny-", i), Effect: usher.Deny, Actions: all, Resources: all, Conditions: deny})
	}
	require.NoError(t, engine.Admin().Apply(t.Context(), usher.Document{Policies: []usher.Policy{{ID: "p", Rules: rules}}}))
	return usherhttp.Guard{Engine: engine, Subject: usherhttp.Fixed("ana"), Scope: usherhttp.PathValue("tenant")}
}

func mayRead(guard usherhttp.Guard) middleware {
	return guard.Require(usherhttp.Fixed("read"), usherhttp.Resource("post", usherhttp.PathValue("id")))
}

func get(handler http.Handler, path string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
	return w
}

// serve stands for a handler. It gets the router's own accessor.
type serve func(r *http.Request, param func(string) string)

func (s serve) chi(_ http.ResponseWriter, r *http.Request) {
	s(r, func(name string) string { return chi.URLParam(r, name) })
}
func (s serve) gin(c *gin.Context)        { s(c.Request, c.Param) }
func (s serve) echo(c echo.Context) error { s(c.Request(), c.Param); return nil }

// decodingRouters each serve /TENANT/posts/ID, with one ID for all of its spellings.
func decodingRouters(guard middleware, s serve) map[string]http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/{tenant}/posts/{id}", guard(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { s(r, r.PathValue) })))
	nested := chi.NewRouter()
	nested.Route("/{tenant}", func(r chi.Router) {
		r.Use(decodePath)
		r.With(decodePath, guard, decodePath, guard).Get("/posts/{id:.+}", s.chi)
	})
	below := http.NewServeMux()
	below.Handle("/{tenant}/posts/{id}", chiRoutes(guard, s.chi))
	escapedGin := gin.New()
	escapedGin.UseEscapedPath, escapedGin.UnescapePathValues = true, false
	escapedGin.Group("/:tenant", forGin(guard)).GET("/posts/:id", forGin(guard), s.gin)
	nestedEcho := echo.New()
	nestedEcho.Group("/:tenant", forEcho(guard)).GET("/posts/:id", s.echo, forEcho(guard))
	return map[string]http.Handler{
		"ServeMux": mux, "chi": chiRoutes(guard, s.chi), "chi, nested": nested, "chi below ServeMux": below,
		"gin": ginRoutes(guard, s.gin), "gin, nested": escapedGin, "echo": echoRoutes(guard, s.echo), "echo, nested": nestedEcho,
	}
}

func TestTheManualShowsThisCode(t *testing.T) {
	source, err := os.ReadFile("routers.go")
	require.NoError(t, err)
	manual, err := os.ReadFile("../../../docs/http.md")
	require.NoError(t, err)
	functions := strings.Split(string(source), "\nfunc ")[1:]
	require.NotEmpty(t, functions)
	for _, function := range functions {
		assert.True(t, strings.Contains(string(manual), function), "the manual lacks func %s", function)
	}
}

func TestTheHandlerRunsOnlyWhenAllowedAndSeesTheCheck(t *testing.T) {
	var served []string
	for name, router := range decodingRouters(mayRead(newGuard(t, usher.Eq("resource.id", "a@b"))), func(r *http.Request, _ func(string) string) {
		request, _ := usherhttp.RequestFrom(r.Context())
		decision, _ := usherhttp.DecisionFrom(r.Context())
		served = append(served, request.Resource.ID+" "+decision.Rule)
	}) {
		served = nil
		for path, status := range map[string]int{"a@b": 200, "a%40b": 200, "a%2540b": 403, "a%2Fb": 403} {
			assert.Equal(t, status, get(router, "/acme/posts/"+path).Code, "%s %s", name, path)
		}
		assert.Equal(t, []string{"a@b allow", "a@b allow"}, served, name)
	}
}

func TestWildcardsForTheRestOfThePathAreDecodedOnce(t *testing.T) {
	guard := newGuard(t, nil, usher.In("resource.id", []string{"a@b/c", "/a@b/c"}))
	rest := func(name string) middleware {
		return guard.Require(usherhttp.Fixed("read"), usherhttp.Resource("file", usherhttp.PathValue(name)))
	}
	s := serve(func(*http.Request, func(string) string) {})
	plainChi, decodingChi, inner, g, e := chi.NewRouter(), chi.NewRouter(), chi.NewRouter(), gin.New(), echo.New()
	plainChi.With(rest("*")).Get("/{tenant}/*", s.chi)
	inner.With(decodePath, rest("*")).Get("/*", s.chi)
	decodingChi.With(decodePath).Mount("/{tenant}", inner)
	g.GET("/:tenant/*rest", forGin(rest("rest")), s.gin)
	e.GET("/:tenant/*", s.echo, forEcho(rest("*")))
	for name, router := range map[string]http.Handler{"chi": plainChi, "chi, decoding": decodingChi, "gin": g, "echo": e} {
		assert.Equal(t, http.StatusForbidden, get(router, "/acme/a%40b/c").Code, name)
		assert.Equal(t, http.StatusOK, get(router, "/acme/a%40b/d").Code, name)
		if name != "chi" {
			assert.Equal(t, http.StatusOK, get(router, "/acme/a%2540b/c").Code, name)
		}
		if name != "gin" {
			assert.Equal(t, http.StatusNotFound, get(router, "/acme/").Code, name)
		}
	}
}

func TestOfTwoValuesWithOneNameTheGuardChecksTheHandlers(t *testing.T) {
	runs := 0
	s := serve(func(r *http.Request, param func(string) string) {
		request, _ := usherhttp.RequestFrom(r.Context())
		assert.Equal(t, param("id"), request.Resource.ID)
		runs++
	})
	guard, c, g, e := mayRead(newGuard(t, nil)), chi.NewRouter(), gin.New(), echo.New()
	c.Route("/{tenant}/{id}", func(r chi.Router) { r.With(decodePath, guard, decodePath, guard).Get("/{id}", s.chi) })
	g.GET("/:tenant/:id/:id", forGin(guard), forGin(guard), s.gin)
	e.GET("/:tenant/:id/:id", s.echo, forEcho(guard), forEcho(guard))
	for _, router := range []http.Handler{c, g, e} {
		get(router, "/acme/a%40b/c%40d")
	}
	assert.Equal(t, 3, runs)
}

func TestGinRunsNoHandlerAfterAPanicInTheGuard(t *testing.T) {
	guard := newGuard(t, nil)
	guard.Subject = func(*http.Request) (string, error) { panic("no session store") }
	router := gin.New()
	router.Use(gin.CustomRecoveryWithWriter(nil, func(c *gin.Context, _ any) { c.Status(http.StatusInternalServerError) }))
	router.GET("/:tenant/:id", forGin(mayRead(guard)), func(*gin.Context) { t.Error("the handler ran") })
	assert.Equal(t, http.StatusInternalServerError, get(router, "/acme/1").Code)
}

// The manual's warning rests on this.
func TestWrapHCannotStopGin(t *testing.T) {
	router, ran := gin.New(), false
	router.GET("/", gin.WrapH(http.NotFoundHandler()), func(*gin.Context) { ran = true })
	assert.Equal(t, http.StatusNotFound, get(router, "/").Code)
	assert.True(t, ran)
}

func TestEchoGetsTheHandlersError(t *testing.T) {
	router := echoRoutes(mayRead(newGuard(t, nil)), func(echo.Context) error { return echo.ErrTeapot })
	assert.Equal(t, http.StatusTeapot, get(router, "/acme/posts/1").Code)
}

func TestAPreflightIsAnsweredBeforeTheGuard(t *testing.T) {
	const origin = "https://app.example.com"
	guard := newGuard(t, nil)
	guard.Subject = usherhttp.Header("Authorization")
	handler := mayRead(guard)(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the handler ran") }))
	for pattern, without := range map[string]int{"PUT /{tenant}/posts/{id}": 405, "/{tenant}/posts/{id}": 401} {
		mux := http.NewServeMux()
		mux.Handle(pattern, handler)
		send := func(h http.Handler, method, asksFor string) *httptest.ResponseRecorder {
			w, r := httptest.NewRecorder(), httptest.NewRequest(method, "/acme/posts/1", nil)
			r.Header.Set("Origin", origin)
			r.Header.Set("Access-Control-Request-Method", asksFor)
			h.ServeHTTP(w, r)
			return w
		}
		assert.Equal(t, without, send(mux, "OPTIONS", "PUT").Code)
		assert.Equal(t, without, send(withCORS(origin, mux), "OPTIONS", "").Code, "no preflight")
		for method, status := range map[string]int{"OPTIONS": 204, "PUT": 401} {
			w := send(withCORS(origin, mux), method, "PUT")
			assert.Equal(t, status, w.Code)
			assert.Equal(t, origin, w.Header().Get("Access-Control-Allow-Origin"))
		}
	}
}
