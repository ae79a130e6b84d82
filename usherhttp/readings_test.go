package usherhttp_test

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/usherhttp"
)

// escapingAt is a router that, like chi, cuts its values from RawPath if there is one. Each segment is a wildcard.
func escapingAt(pattern string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		segments := strings.Split(cmp.Or(r.URL.RawPath, r.URL.Path), "/")
		for i, part := range strings.Split(pattern, "/")[1:] {
			name, _, _ := strings.Cut(strings.Trim(part, "{}"), ":")
			r.SetPathValue(name, segments[i+1])
		}
		r.Pattern = pattern
		next.ServeHTTP(w, r)
	})
}

func escaping(next http.Handler) http.Handler { return escapingAt("/{tenant}/{id:.{1,99}}", next) }

var echoID = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.PathValue("id")) })

// watchedGuard allows what no deny matches, and lists its checks as "subject action scope ID".
func watchedGuard(t testing.TB, denies ...*usher.Condition) (usherhttp.Guard, *[]string) {
	checks := new([]string)
	engine, err := usher.New(usher.NewMemoryAdapter(), usher.WithHooks(usher.Hooks{
		OnDecision: func(_ context.Context, r usher.Request, _ usher.Decision, _ error) {
			*checks = append(*checks, fmt.Sprint(r.Subject, " ", r.Action, " ", r.Scope, " ", r.Resource.ID))
		},
	}))
	require.NoError(t, err)
	t.Cleanup(func() { _ = engine.Close() })
	all := []string{"*"}
	rules := []usher.Rule{{ID: "all", Effect: usher.Allow, Actions: all, Resources: all}}
	for i, deny := range denies {
		rules = append(rules, usher.Rule{ID: fmt.Sprint("deny-", i), Effect: usher.Deny, Actions: all, Resources: all, Conditions: deny})
	}
	require.NoError(t, engine.Admin().Apply(t.Context(), usher.Document{Policies: []usher.Policy{{ID: "p", Rules: rules}}}))
	return usherhttp.Guard{Engine: engine, Subject: usherhttp.Fixed("ana"), Scope: usherhttp.PathValue("tenant")}, checks
}

func direct(name string) usherhttp.Value {
	return func(r *http.Request) (string, error) { return r.PathValue(name), nil }
}

func TestADenyOnEitherReadingRefuses(t *testing.T) {
	for how, value := range map[string]func(string) usherhttp.Value{"PathValue": usherhttp.PathValue, "direct": direct} {
		for _, field := range []string{"subject.id", "action", "scope", "resource.id"} {
			for _, denied := range []string{"a@b", "a%40b"} {
				guard, _ := watchedGuard(t, usher.Eq(field, denied))
				guard.Subject, guard.Scope = value("user"), value("tenant")
				handler := escapingAt("/{user}/{verb}/{tenant}/{id}", guard.Require(value("verb"), usherhttp.Resource("post", value("id")))(reached))
				for _, path := range []string{"/a%40b/a%40b/a%40b/a%40b", "/a%2540b/a%2540b/a%2540b/a%2540b"} {
					refused(t, http.StatusForbidden, send(handler, "GET "+path), "%s: %s %s at %s", how, field, denied, path)
				}
				assert.Equal(t, "reached", send(handler, "GET /x%40y/x%40y/x%40y/x%40y").Body.String())
			}
		}
	}
}

func TestEveryMixOfReadingsIsCheckedOnce(t *testing.T) {
	guard, checks := watchedGuard(t)
	var request usher.Request
	w := send(escapingAt("/{tenant}/{id}/{unread}", guard.Require(byMethod, post)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		request, _ = usherhttp.RequestFrom(r.Context())
		echoID(w, r)
	}))), "GET /t%40/a%40/u%40")
	assert.Equal(t, []string{"ana read t%40 a%40", "ana read t@ a%40", "ana read t%40 a@", "ana read t@ a@"}, *checks)
	assert.Equal(t, "a%40", w.Body.String())
	assert.Equal(t, "a%40", request.Resource.ID)
}

func TestServeMuxValuesHaveOneReading(t *testing.T) {
	for path, want := range map[string]string{
		"/t/a%2540b": "t a%40b", "/t/a%40b": "t a@b", "/a%40b/a%2540b": "a@b a%40b", "/%74/%2525": "t %25", "/%2525/%74/%2525": "%25 t/%25",
	} {
		guard, checks := watchedGuard(t)
		assert.Equal(t, http.StatusOK, send(route(guard.Require(byMethod, post)(reached)), "GET "+path).Code)
		assert.Equal(t, []string{"ana read " + want}, *checks)
	}
}

func TestRoutersWithinRoutersHideNoReading(t *testing.T) {
	guard, _ := watchedGuard(t, usher.Eq("scope", "a@b"))
	handler := guard.Require(byMethod, post)(reached)
	inner := http.NewServeMux()
	inner.Handle("/{other}/{id}", handler)
	refused(t, http.StatusForbidden, send(escapingAt("/{tenant}", inner), "GET /a%40b/1"), "the pattern lacks the name")
	refused(t, http.StatusForbidden, send(route(escaping(handler)), "GET /a%40b/a%2540b"), "ServeMux has the same names")
	refused(t, http.StatusForbidden, send(route(escapingAt("/{tenant}/{id}/{more}", handler)), "GET /a%2540b/1/2"), "and not all")
	refused(t, http.StatusForbidden, send(escaping(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.URL.Path, r.URL.RawPath = "/", ""
		handler.ServeHTTP(w, r)
	})), "GET /a%40b/1"), "the URL is rewritten")
}

func TestTheRefusalHoldsTheReadingThatWasRefused(t *testing.T) {
	guard, _ := watchedGuard(t, usher.Eq("resource.id", "a@b"))
	guard.Refuse = func(w http.ResponseWriter, r *http.Request, refusal usherhttp.Refusal) {
		fmt.Fprint(w, refusal.Status, " ", refusal.Request.Resource.ID, " ", refusal.Decision.Rule, " ", r.PathValue("id"))
	}
	handler := escaping(guard.Require(byMethod, func(r *http.Request) (usher.Resource, error) {
		resource, err := post(r)
		if resource.ID == "gone@" {
			err = usher.ErrNotFound
		}
		return resource, err
	})(reached))
	assert.Equal(t, "403 a@b deny-0 a%40b", send(handler, "GET /t/a%40b").Body.String())
	assert.Equal(t, "404 gone@  gone%40", send(handler, "GET /t/gone%40").Body.String())
}

func TestAuthenticationRunsAgainOnlyForAValueThatItReads(t *testing.T) {
	for reads, want := range map[bool]int{false: 1, true: 2} {
		guard, checks := watchedGuard(t)
		runs := 0
		guard.Subject = func(r *http.Request) (_ string, err error) {
			if runs++; reads {
				_, err = usherhttp.PathValue("tenant")(r)
			}
			return "ana", err
		}
		send(escaping(guard.Require(byMethod, post)(reached)), "GET /t%40/a%40")
		assert.Equal(t, want, runs)
		assert.Len(t, *checks, 4)
	}
}

func TestAttributesAreCheckedForEachReading(t *testing.T) {
	guard, _ := watchedGuard(t, usher.Eq("environment.id", "a@b"))
	reused := usher.Attributes{}
	guard.Environment = func(r *http.Request) (usher.Attributes, error) {
		reused["id"] = r.PathValue("id")
		return reused, nil
	}
	refused(t, http.StatusForbidden, send(escaping(guard.Require(byMethod, usherhttp.Resource("post", nil))(reached)), "GET /t/a%40b"))
}

func TestABodyThatWasPutBackReachesTheHandler(t *testing.T) {
	guard, _ := watchedGuard(t)
	w := httptest.NewRecorder()
	escaping(guard.Require(byMethod, func(r *http.Request) (usher.Resource, error) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(strings.NewReader(string(body)))
		return post(r)
	})(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(w, r.Body)
	}))).ServeHTTP(w, httptest.NewRequest(http.MethodPut, "/t%40/a%40", strings.NewReader("text")))
	assert.Equal(t, "text", w.Body.String())
}

func TestTooManyEscapedValuesAre400(t *testing.T) {
	guard, _ := watchedGuard(t)
	handler := escapingAt("/{tenant}/{id}/{c}/{d}/{e}/{f}/{g}", guard.Require(byMethod, post)(reached))
	assert.Equal(t, "reached", send(handler, "GET "+strings.Repeat("/%40", 6)+"/x").Body.String())
	refused(t, http.StatusBadRequest, send(handler, "GET "+strings.Repeat("/%40", 7)))
}

func BenchmarkRequire(b *testing.B) {
	guard := newGuard(b, newStore(b))
	guard.Subject = usherhttp.Fixed("ana")
	handler := guard.Require(byMethod, post)(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	for _, c := range []struct {
		name, path string
		handler    http.Handler
	}{{"plain", "/acme/1", route(handler)}, {"one reading", "/acme/a%2540b", route(handler)}, {"two readings", "/acme/a%40b", escaping(handler)}} {
		b.Run(c.name, func(b *testing.B) {
			w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, c.path, nil)
			b.ReportAllocs()
			for b.Loop() {
				c.handler.ServeHTTP(w, r)
			}
			assert.Equal(b, http.StatusOK, w.Code)
		})
	}
}
