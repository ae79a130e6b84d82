// Package routers holds the code that docs/http.md shows for chi, gin, echo and CORS, and tests it on those routers.
package routers

import (
	"net/http"

	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	"github.com/labstack/echo/v4"

	"github.com/usher-authz/usher/usherhttp"
)

func decodePath(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		params := chi.RouteContext(r.Context()).URLParams
		next.ServeHTTP(w, usherhttp.WithPathValues(r, params.Keys, params.Values))
	})
}

func chiRoutes(mayRead func(http.Handler) http.Handler, show http.HandlerFunc) http.Handler {
	router := chi.NewRouter()
	router.With(decodePath, mayRead).Get("/{tenant}/posts/{id}", show)
	return router
}

func forGin(require func(http.Handler) http.Handler) gin.HandlerFunc {
	return func(c *gin.Context) {
		var names, values []string
		for _, param := range c.Params {
			names, values = append(names, param.Key), append(values, param.Value)
		}
		r := usherhttp.WithPathValues(c.Request, names, values)
		for i, value := range values {
			c.Params[i].Value = value
		}
		allowed := false
		defer func() { // deferred, so that a recovered panic stops the chain too
			if !allowed {
				c.Abort()
			}
		}()
		require(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			allowed, c.Request = true, r
		})).ServeHTTP(c.Writer, r)
	}
}

func ginRoutes(mayRead func(http.Handler) http.Handler, show gin.HandlerFunc) http.Handler {
	router := gin.New()
	router.UseRawPath = true          // so that a%2Fb is one segment
	router.UnescapePathValues = false // gin would turn + into a space
	router.GET("/:tenant/posts/:id", forGin(mayRead), show)
	return router
}

func forEcho(require func(http.Handler) http.Handler) echo.MiddlewareFunc {
	return func(next echo.HandlerFunc) echo.HandlerFunc {
		return func(c echo.Context) (err error) {
			r := usherhttp.WithPathValues(c.Request(), c.ParamNames(), c.ParamValues())
			require(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				c.SetRequest(r)
				err = next(c)
			})).ServeHTTP(c.Response(), r)
			return err
		}
	}
}

func echoRoutes(mayRead func(http.Handler) http.Handler, show echo.HandlerFunc) http.Handler {
	router := echo.New()
	router.GET("/:tenant/posts/:id", show, forEcho(mayRead))
	return router
}

func withCORS(origin string, router http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", origin) // on refusals too, so that the page can read them
		if r.Method == http.MethodOptions && r.Header.Get("Access-Control-Request-Method") != "" {
			w.Header().Set("Access-Control-Allow-Methods", "GET, PUT")
			w.Header().Set("Access-Control-Allow-Headers", "Authorization, Content-Type")
			w.WriteHeader(http.StatusNoContent)
			return
		}
		router.ServeHTTP(w, r)
	})
}
