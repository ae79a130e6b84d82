package usher_test

import (
	"errors"
	"iter"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/naive"
)

func collect[T any](t testing.TB, list iter.Seq2[T, error]) (all []T) {
	t.Helper()
	for item, err := range list {
		require.NoError(t, err)
		all = append(all, item)
	}
	return all
}

// sharedStores calls try again and again, with an engine and a model that have had the same random writes.
func sharedStores(t *testing.T, seeds uint64, try func(t *testing.T, r *naive.Random, engine *usher.Engine, model *naive.Store)) {
	inBothModes(t, func(t *testing.T, mode usher.Option) { sharedStoresIn(t, mode, seeds, try) })
}

func sharedStoresIn(t *testing.T, mode usher.Option, seeds uint64, try func(*testing.T, *naive.Random, *usher.Engine, *naive.Store)) {
	for seed := range seeds {
		synctest.Test(t, func(t *testing.T) {
			defer func() {
				if t.Failed() {
					t.Logf("seed %d", seed)
				}
			}()
			r := naive.NewRandom(seed)
			r.Sharing = true
			model := naive.NewStore(naive.One(r, "", "/", "/"))
			engine := newEngine(t, usher.NewMemoryAdapter(), mode, usher.WithScopeSeparator(model.Separator),
				usher.WithCacheTTL(naive.One(r, 0, 7*time.Second, time.Hour, time.Hour)), usher.WithMaxCacheSize(naive.One(r, 2, 100, 100)))
			for range 50 {
				for range 3 {
					require.NoError(t, model.Write(t.Context(), r, engine.Admin(), 5*time.Second))
				}
				time.Sleep(time.Duration(r.IntN(3)) * time.Second)
				try(t, r, engine, model)
			}
		})
	}
}

func TestChecksThroughGroupsAndScopesAgreeWithTheNaiveEvaluator(t *testing.T) {
	reached := map[string]int{}
	sharedStores(t, 25, func(t *testing.T, r *naive.Random, engine *usher.Engine, model *naive.Store) {
		for range 4 {
			request := r.Request()
			want, _ := model.Check(request, time.Now())
			got, err := engine.Check(t.Context(), request)
			require.NoError(t, err)
			x, err := engine.Explain(t.Context(), request)
			require.NoError(t, err)
			want.Unknown, want.Cause, want.Found = got.Unknown, got.Cause, got.Found
			if policy, rule := fromTrace(x); got != want || x.Decision != want || policy != want.Policy || rule != want.Rule {
				t.Fatalf("%+v\nwant %v\ngot %v\n%v", request, want, got, x)
			}
			require.Equal(t, model.ActiveRoles(request, time.Now()), x.Roles)
			require.Equal(t, model.Groups(request), append([]string{}, x.Groups...))
			requireWaysAreStored(t, model, request, x)
			for _, way := range x.Ways {
				reached[[]string{"own", "group", "nested group"}[min(2, len(way.Groups))]]++
				if way.InheritedBy != "" {
					reached["inherited"]++
				}
				if slices.Contains(request.Resource.Scopes, way.Assignment.Scope) && way.Assignment.Scope != request.Scope {
					reached["shared"]++
				}
			}
		}
	})
	assert.Len(t, reached, 5)
	for way, n := range reached {
		assert.Greater(t, n, 100, "too few cases of %s to mean much", way)
	}
}

func requireWaysAreStored(t *testing.T, model *naive.Store, request usher.Request, x usher.Explanation) {
	require.Len(t, x.Ways, len(x.Roles))
	for i, way := range x.Ways {
		require.Equal(t, x.Roles[i], way.Role)
		holder := model.Subjects[request.Subject]
		if request.As != nil {
			holder = *request.As
		}
		holder.Groups = slices.Concat(holder.Groups, request.Groups)
		for _, group := range way.Groups {
			require.Contains(t, holder.Groups, group)
			holder = model.Subjects[group]
		}
		require.True(t, slices.ContainsFunc(holder.Assignments, func(a usher.Assignment) bool {
			return a.Role == way.Assignment.Role && a.Scope == way.Assignment.Scope && a.Until.Equal(way.Assignment.Until)
		}), way)
		if way.InheritedBy == "" {
			require.Equal(t, way.Role, way.Assignment.Role)
		} else {
			require.Contains(t, x.Roles, way.InheritedBy)
			require.Contains(t, model.Roles[way.InheritedBy].Inherits, way.Role)
		}
	}
}

func TestFilterAcrossScopesMatchesWhatTheNaiveEvaluatorAllows(t *testing.T) {
	reached := map[string]int{}
	sharedStores(t, 40, func(t *testing.T, r *naive.Random, engine *usher.Engine, model *naive.Store) {
		request := r.Request()
		request.Resource.Scopes = nil
		plain, err := engine.Filter(t.Context(), request)
		require.NoError(t, err)
		across, err := engine.FilterAcrossScopes(t.Context(), request)
		if errors.Is(err, errors.ErrUnsupported) {
			require.ErrorContains(t, err, "subject.roles")
			require.True(t, across.Never())
			reached["unsupported"]++
			return
		}
		require.NoError(t, err)
		for _, leaf := range []string{"resource.scopes within", "not (resource.scopes within"} {
			if strings.Contains(across.String(), leaf) {
				reached[leaf]++
			}
		}
		for range 5 {
			row := r.Request().Resource
			row.Type = request.Resource.Type
			request.Resource = row
			want, _ := model.Check(request, time.Now())
			if across.Match(row) != want.Allowed || plain.Match(row) != (want.Allowed && row.Scopes == nil) {
				t.Fatalf("%+v\nwant %v\nacross: %v\nplain: %v", request, want, across, plain)
			}
		}
	})
	assert.Len(t, reached, 3)
	assert.Greater(t, reached["not (resource.scopes within"], 20)
	assert.Less(t, reached["unsupported"], reached["resource.scopes within"])
}

func TestWhoHasAccessAgreesWithTheNaiveEvaluator(t *testing.T) {
	found := 0
	sharedStores(t, 10, func(t *testing.T, r *naive.Random, engine *usher.Engine, model *naive.Store) {
		request, admin := r.Request(), engine.Admin()
		got := collect(t, engine.WhoCan(t.Context(), request))
		var want []string
		for _, id := range slices.Sorted(maps.Keys(model.Subjects)) {
			request.Subject, request.As = id, nil
			if decision, _ := model.Check(request, time.Now()); decision.Allowed {
				want = append(want, id)
			}
			if strings.HasPrefix(id, "group:") {
				require.Equal(t, model.Members(id), collect(t, admin.Members(t.Context(), id, "")))
			}
		}
		require.Equal(t, want, got)

		query := usher.AssignmentQuery{Scopes: r.Scopes(), Below: r.IntN(2) == 0, Role: naive.One(r, "", "", "a")}
		if query.AnyScope = query.Scopes == nil; !query.AnyScope {
			query.Scopes = append(query.Scopes, naive.One(r, "acme", "doc:1"))
		}
		all := slices.DeleteFunc(model.Holdings(), func(h usher.Holding) bool {
			return query.Role != "" && h.Role != query.Role || !query.AnyScope && !slices.ContainsFunc(query.Scopes, func(scope string) bool {
				return h.Scope == scope || query.Below && model.Separator != "" && strings.HasPrefix(h.Scope, scope+"/")
			})
		})
		for found += len(all); ; query.After, all = all[0], all[1:] {
			page := collect(t, admin.Assignments(t.Context(), query))
			if len(all) == 0 {
				require.Empty(t, page)
				break
			}
			require.Equal(t, all, page, query)
		}
	})
	assert.Greater(t, found, 500)
}
