package usherhttp_test

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/usherhttp"
)

// sharingGuard has a store in which ana reads the posts of acme, and group:eng those in folder:7.
func sharingGuard(t *testing.T) usherhttp.Guard {
	guard := newGuard(t, newStore(t))
	require.NoError(t, guard.Engine.Admin().AssignRole(t.Context(), "group:eng", "secret-role", usher.InScope("folder:7")))
	return guard
}

func giving[T any](value T, err error) func(*http.Request) (T, error) {
	return func(*http.Request) (T, error) { return value, err }
}

func postIn(scopes ...string) func(*http.Request) (usher.Resource, error) {
	return giving(usher.Resource{Type: "post", ID: "1", Scopes: scopes}, nil)
}

func TestFurtherGroupsHoldWhatIsSharedWithThem(t *testing.T) {
	guard := sharingGuard(t)
	refused(t, http.StatusForbidden, send(route(guard.Require(byMethod, postIn("folder:7"))(reached)), "GET /acme/1", "User", "ben"))
	guard.Groups = giving([]string{"group:eng"}, nil)
	refused(t, http.StatusForbidden, send(route(guard.Require(byMethod, postIn("folder:8"))(reached)), "GET /acme/1", "User", "ben"))

	var request usher.Request
	send(route(guard.Require(byMethod, postIn("post:1", "folder:7"))(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		request, _ = usherhttp.RequestFrom(r.Context())
	}))), "GET /acme/1", "User", "ben")
	assert.Equal(t, []string{"group:eng"}, request.Groups)
	assert.Equal(t, []string{"post:1", "folder:7"}, request.Resource.Scopes)
}

func TestASubjectThatIsBroughtReplacesTheStoredOne(t *testing.T) {
	guard := sharingGuard(t)
	guard.As = giving(usher.Subject{ID: "ana", Groups: []string{"group:eng"}}, nil)
	assert.Panics(t, func() { guard.Require(byMethod, post) }, "it has Subject too")
	guard.Subject = nil
	assert.Equal(t, "reached", send(route(guard.Require(byMethod, postIn("folder:7"))(reached)), "GET /acme/1").Body.String())
	refused(t, http.StatusForbidden, send(route(guard.Require(byMethod, post)(reached)), "GET /acme/1"))
}

func TestErrorsOfAsAndGroupsRefuse(t *testing.T) {
	for err, want := range map[error][2]int{usher.ErrNotFound: {401, 404}, usher.ErrInvalid: {401, 400}, errors.New("secret"): {503, 503}} {
		as, groups := sharingGuard(t), sharingGuard(t)
		as.Subject, as.As = nil, giving(usher.Subject{ID: "ben", Groups: []string{"group:eng"}}, err)
		groups.Groups = giving([]string{"group:eng"}, err)
		for i, guard := range []usherhttp.Guard{as, groups} {
			refused(t, want[i], send(route(guard.Require(byMethod, postIn("folder:7"))(reached)), "GET /acme/1", "User", "ben"), "%v in %d", err, i)
		}
	}
}

func TestNoGroupsAreReadWithoutAUsableSubject(t *testing.T) {
	guard := sharingGuard(t)
	guard.Subject, guard.Groups = nil, giving([]string{}, usher.ErrNotFound)
	for _, subject := range []usher.Subject{
		{Groups: []string{"group:eng"}}, {ID: strings.Repeat("a", 513)},
		{ID: "ana", Assignments: []usher.Assignment{{Role: "r", Scope: "*"}}}, {ID: "ana", Assignments: []usher.Assignment{{Role: "r", Scope: "a\n"}}},
	} {
		guard.As = giving(subject, nil)
		w := send(route(guard.Require(byMethod, post)(reached)), "GET /acme/1")
		refused(t, http.StatusUnauthorized, w, subject)
		assert.Equal(t, "Bearer", w.Header().Get("WWW-Authenticate"))
	}
}

func TestABadGroupIsTheClientsFaultUnlessItLacksThePrefix(t *testing.T) {
	var log strings.Builder
	as := sharingGuard(t)
	as.Logger = slog.New(slog.NewTextHandler(&log, nil))
	further := as
	refuses := func(groups []string, ofAs, ofGroups int) {
		as.Subject, as.As, further.Groups = nil, giving(usher.Subject{ID: "ana", Groups: groups}, nil), giving(groups, nil)
		refused(t, ofAs, send(route(as.Require(byMethod, post)(reached)), "GET /acme/1"), groups[0])
		refused(t, ofGroups, send(route(further.Require(byMethod, post)(reached)), "GET /acme/1", "User", "ana"), groups[0])
	}
	for _, id := range []string{"", "group:", "group:a ", "group:\x00", "group:\xff", "group:" + strings.Repeat("a", 512)} {
		refuses([]string{id}, 401, 400)
	}
	refuses(slices.Repeat([]string{"group:eng"}, 10_001), 401, 400)
	assert.Empty(t, log.String())
	refuses([]string{"eng"}, 500, 500)
	assert.Contains(t, log.String(), "is no group")
}

func TestScopesThatTheEngineWouldRefuseAre400(t *testing.T) {
	guard := sharingGuard(t)
	for i, scopes := range [][]string{slices.Repeat([]string{"a"}, 256), slices.Repeat([]string{"a"}, 257), {"a", ""}, {"*", "\xff "}} {
		_, err := guard.Engine.Check(t.Context(), usher.Request{Subject: "ana", Action: "read", Resource: usher.Resource{Type: "post", Scopes: scopes}})
		w := send(route(guard.Require(byMethod, postIn(scopes...))(reached)), "GET /acme/1", "User", "ana")
		assert.Equal(t, map[bool]int{true: 200, false: 400}[err == nil], w.Code, i)
	}
}

func TestGroupsAndScopesAreCheckedForEachReading(t *testing.T) {
	for _, denied := range []string{"a@b", "a%40b"} {
		base, _ := watchedGuard(t, usher.Contains("subject.groups", "group:"+denied), usher.Contains("subject.roles", "banned"))
		require.NoError(t, base.Engine.Admin().SaveRole(t.Context(), usher.Role{ID: "banned"}))
		require.NoError(t, base.Engine.Admin().AssignRole(t.Context(), "ana", "banned", usher.InScope("group:"+denied)))
		reused := make([]string, 1)
		fromPath := func(r *http.Request) []string { reused[0] = "group:" + r.PathValue("id"); return reused }
		groups, as := base, base
		groups.Groups = func(r *http.Request) ([]string, error) { return fromPath(r), nil }
		as.Subject, as.As = nil, func(r *http.Request) (usher.Subject, error) {
			return usher.Subject{ID: "ana", Groups: fromPath(r)}, nil
		}
		for name, middleware := range map[string]func(http.Handler) http.Handler{
			"Groups": groups.Require(byMethod, postIn()), "As": as.Require(byMethod, postIn()),
			"Scopes": base.Require(byMethod, func(r *http.Request) (usher.Resource, error) { return postIn(fromPath(r)...)(r) }),
		} {
			refused(t, http.StatusForbidden, send(escaping(middleware(reached)), "GET /t/a%40b"), "%s %s", name, denied)
			assert.Equal(t, "reached", send(escaping(middleware(reached)), "GET /t/x%40y").Body.String(), name)
		}
	}
}

func TestATokenIsReadAgainOnlyForAValueThatItDependsOn(t *testing.T) {
	guard, _ := watchedGuard(t, usher.All(usher.Contains("subject.groups", "group:t%40"), usher.Eq("resource.id", "a@")))
	runs, reused := 0, make([]string, 1)
	guard.Subject, guard.As = nil, func(r *http.Request) (usher.Subject, error) {
		runs, reused[0] = runs+1, fmt.Sprint("group:", r.PathValue("tenant"))
		return usher.Subject{ID: "ana", Groups: reused}, nil
	}
	handler := escaping(guard.Require(byMethod, post)(reached))
	assert.Equal(t, "reached", send(handler, "GET /t%40/b%40").Body.String())
	assert.Equal(t, 2, runs, "of four readings")
	refused(t, http.StatusForbidden, send(handler, "GET /t%40/a%40"), "the mix that takes the first run's subject")
}
