package usherhttp_test

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/usher-authz/usher/usherhttp"
)

func TestPathValuesAreDecodedExactlyOnce(t *testing.T) {
	for _, c := range []struct{ path, routed, want string }{
		{"/t/a@b", "a@b", "a@b"},
		{"/t/a%40b", "a%40b", "a@b"},
		{"/t/a%40b", "a@b", "a@b"},
		{"/t/a%2540b", "a%40b", "a%40b"},
		{"/t/a%2540b", "a%2540b", "a%40b"},
		{"/t/%61%2540b", "a%40b", "a%40b"},
		{"/t/%61%2540b", "%61%2540b", "a%40b"},
		{"/t/a%2Fb", "a%2Fb", "a/b"},
		{"/t/a+b%40", "a+b%40", "a+b@"},
		{"/t/100%25", "100%", "100%"},
		{"/t/%2525", "%25", "%25"},
	} {
		original, values := httptest.NewRequest(http.MethodGet, c.path, nil), []string{c.routed}
		r := original
		for range 3 {
			r = usherhttp.WithPathValues(r, []string{"id"}, values)
			assert.Equal(t, c.want, r.PathValue("id"), c)
			assert.Equal(t, []string{c.want}, values, c)
		}
		assert.Empty(t, original.PathValue("id"))
	}
	assert.Panics(t, func() { usherhttp.WithPathValues(httptest.NewRequest(http.MethodGet, "/", nil), []string{"id"}, nil) })
}

func decoding(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		next.ServeHTTP(w, usherhttp.WithPathValues(r, []string{"tenant", "id"}, []string{r.PathValue("tenant"), r.PathValue("id")}))
	})
}

func TestADecodedValueHasOneReadingForEveryGuard(t *testing.T) {
	for name, router := range map[string]func(http.Handler) http.Handler{"escaping": escaping, "ServeMux": route} {
		for path, id := range map[string]string{"/t/a%40b": "a@b", "/t/a%2540b": "a%40b", "/%74/a%2540b": "a%40b", "/t/a%2Fb": "a/b"} {
			guard, checks := watchedGuard(t)
			require := guard.Require(byMethod, post)
			w := send(router(decoding(require(decoding(require(echoID))))), "GET "+path)
			assert.Equal(t, id, w.Body.String(), "%s %s", name, path)
			assert.Equal(t, []string{"ana read t " + id, "ana read t " + id}, *checks, "%s %s", name, path)
		}
	}
}

func TestAValueThatTheURLDoesNotExplainKeepsBothReadings(t *testing.T) {
	for _, path := range []string{"/t/a%40b/a%2540b", "/t/x%40y"} { // the ID is in both forms of the path, or in neither
		guard, checks := watchedGuard(t)
		r := usherhttp.WithPathValues(httptest.NewRequest(http.MethodGet, path, nil), []string{"tenant", "id"}, []string{"t", "a%40b"})
		guard.Require(byMethod, post)(echoID).ServeHTTP(httptest.NewRecorder(), r)
		assert.Equal(t, []string{"ana read t a%40b", "ana read t a@b"}, *checks)
	}
}

func TestAValueThatIsSetAgainAfterDecodingHasBothReadings(t *testing.T) {
	guard, checks := watchedGuard(t)
	send(escaping(decoding(escaping(guard.Require(byMethod, post)(echoID)))), "GET /t/a%40b")
	assert.Equal(t, []string{"ana read t a%40b", "ana read t a@b"}, *checks)
}

func TestAnEmptyValueOfAnotherRouterIs404(t *testing.T) {
	guard, _ := watchedGuard(t)
	refused(t, http.StatusNotFound, send(escaping(decoding(guard.Require(byMethod, post)(echoID))), "GET /t/"))
}
