package routers

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	chimiddleware "github.com/go-chi/chi/v5/middleware"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/usherhttp"
)

var ids = []string{"ab", "a@b", "a%40b", "a%2540b", "a/b", "a%2Fb", "a b", "a+b", "100%", "%", "%25", "é", "a(b", `a"b`}

// spell escapes what must be escaped, and some of the rest.
func spell(random *rand.Rand, id string) string {
	var spelling strings.Builder
	for _, c := range []byte(id) {
		if strings.IndexByte("%/ ", c) >= 0 || random.IntN(4) == 0 {
			fmt.Fprintf(&spelling, []string{"%%%02x", "%%%02X"}[random.IntN(2)], c)
		} else {
			spelling.WriteByte(c)
		}
	}
	return spelling.String()
}

func draw(random *rand.Rand) (tenant, id, path string) {
	tenant, id = ids[random.IntN(len(ids))], ids[random.IntN(len(ids))]
	return tenant, id, "/" + spell(random, tenant) + "/posts/" + spell(random, id)
}

func TestEverySpellingIsOneID(t *testing.T) {
	var served []string
	routers := decodingRouters(mayRead(newGuard(t, nil, usher.Eq("resource.id", "a@b"))), func(r *http.Request, param func(string) string) {
		request, _ := usherhttp.RequestFrom(r.Context())
		served = []string{request.Scope, request.Resource.ID, r.PathValue("tenant"), r.PathValue("id"), param("tenant"), param("id")}
	})
	for name, router := range routers {
		random := rand.New(rand.NewPCG(1, 2))
		for range 1000 {
			tenant, id, path := draw(random)
			// For a raw quote or é, net/url spells the path anew, and so loses the difference between %2F and a slash.
			respelt := strings.ContainsFunc(path, func(r rune) bool { return r == '"' || r > '~' })
			if respelt && strings.Contains(tenant+id, "/") && (strings.Contains(name, "ServeMux") || name == "gin, nested") {
				continue
			}
			served = nil
			if w := get(router, path); id == "a@b" {
				require.Equal(t, http.StatusForbidden, w.Code, "%s %s", name, path)
				require.Nil(t, served, "%s %s", name, path)
			} else {
				require.Equal(t, []string{tenant, id, tenant, id, tenant, id}, served, "%s %s", name, path)
			}
		}
	}
}

// chiRouters each serve /TENANT/posts/ID, some with an ending.
func chiRouters(guard middleware, s serve) map[string]http.Handler {
	flat := func(pattern string, before ...middleware) http.Handler {
		router := chi.NewRouter()
		router.Use(before...)
		router.With(guard).Get(pattern, s.chi)
		return router
	}
	const pattern = "/{tenant}/posts/{id}"
	mounted, below, prefixed := chi.NewRouter(), http.NewServeMux(), chi.NewRouter()
	mounted.Mount("/{tenant}", flat("/posts/{id}"))
	below.Handle("/{tenant}/", flat(pattern))
	prefixed.Mount("/v1", http.StripPrefix("/v1", flat(pattern)))
	return map[string]http.Handler{
		"plain": flat(pattern), "regexp": flat("/{tenant:.{1,99}}/posts/{id:.+}"), "Mount": mounted, "below ServeMux": below,
		"/v1 StripPrefix": http.StripPrefix("/v1", flat(pattern)), "/v1 Mount and StripPrefix": prefixed,
		"CleanPath": flat(pattern, chimiddleware.CleanPath), "StripSlashes": flat(pattern, chimiddleware.StripSlashes),
		"URLFormat": flat(pattern, chimiddleware.URLFormat),
		"all three": flat(pattern, chimiddleware.CleanPath, chimiddleware.StripSlashes, chimiddleware.URLFormat),
	}
}

func TestNoHandlerServesADeniedID(t *testing.T) {
	for _, denied := range [][2]string{{"a@b", "a%40b"}, {"a%40b", "a@b"}, {"%", "a/b"}, {"a b", "%25"}} {
		guard := mayRead(newGuard(t, nil, usher.Eq("scope", denied[0]), usher.Eq("resource.id", denied[1])))
		var name, path string
		var served int
		handler := func(mayDecode bool) serve {
			return func(r *http.Request, param func(string) string) {
				served++
				for i, key := range []string{"tenant", "id"} {
					for _, text := range []string{r.PathValue(key), param(key)} {
						require.NotEqual(t, denied[i], text, "%s %s", name, path)
						if plain, err := url.PathUnescape(text); mayDecode && err == nil {
							require.NotEqual(t, denied[i], plain, "%s %s, decoded by the handler", name, path)
						}
					}
				}
			}
		}
		routers := chiRouters(guard, handler(true))
		for name, router := range chiRouters(func(next http.Handler) http.Handler { return decodePath(guard(next)) }, handler(false)) {
			routers[name+", decoding"] = router
		}
		for options := range 8 {
			router := gin.New()
			router.UseRawPath, router.UseEscapedPath, router.UnescapePathValues = options&1 != 0, options&2 != 0, options&4 != 0
			router.GET("/:tenant/posts/:id", forGin(guard), handler(false).gin)
			routers[fmt.Sprint("gin ", options)] = router
		}
		for name = range routers {
			random := rand.New(rand.NewPCG(3, 4))
			served = 0
			for range 300 {
				_, id, drawn := draw(random)
				path = drawn + []string{"", "", "", "/", ".json", "/" + spell(random, spell(random, id)) + "/.."}[random.IntN(6)]
				if strings.HasPrefix(name, "/v1") {
					path = "/v1" + path
				}
				get(routers[name], path)
			}
			require.Greater(t, served, 50, name)
		}
	}
}

func TestCleanPathKeepsAnEscapedSlashInItsSegment(t *testing.T) {
	var served string
	guard := mayRead(newGuard(t, nil))
	router := chiRouters(func(next http.Handler) http.Handler { return decodePath(guard(next)) },
		func(_ *http.Request, param func(string) string) { served += param("id") + " " })["all three"]
	get(router, "/acme/posts/a%2Fb/")
	get(router, "/acme/posts/a%2Fb.json")
	require.Equal(t, "a/b a/b ", served)
}
