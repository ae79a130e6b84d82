package recipes

import (
	"context"
	"crypto/ed25519"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"
	"testing/fstest"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gorm.io/driver/mysql"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/policyfile"
	"github.com/usher-authz/usher/ext/sqlstore"
	"github.com/usher-authz/usher/usherhttp"
)

func read(t *testing.T, file string) string {
	text, err := os.ReadFile(file)
	require.NoError(t, err)
	return string(text)
}

func blocks(t *testing.T, language string) (found []string) {
	for _, match := range regexp.MustCompile("(?ms)^```"+language+"\n(.*?)^```").FindAllStringSubmatch(read(t, "../../../docs/recipes.md"), -1) {
		found = append(found, match[1])
	}
	require.NotEmpty(t, found)
	return found
}

// kitchen has all the rules on the page, and for each role a subject of that name. "banned" is a suspended superuser.
func kitchen(t *testing.T) *usher.Engine {
	engine, err := usher.New(usher.NewMemoryAdapter())
	require.NoError(t, err)
	admin, ctx := engine.Admin(), t.Context()
	for _, block := range blocks(t, "yaml") {
		document, err := policyfile.Load(fstest.MapFS{"a.yaml": {Data: []byte(block)}}, "a.yaml")
		require.NoError(t, err)
		require.NoError(t, admin.Apply(ctx, document))
		for _, role := range document.Roles {
			require.NoError(t, admin.AssignRole(ctx, role.ID, role.ID))
		}
	}
	require.NoError(t, admin.SaveSubject(ctx, usher.Subject{ID: "banned", Assignments: []usher.Assignment{{Role: "superuser"}, {Role: "suspended"}}}))
	return engine
}

func TestThePageShowsThisCodeAndNoOther(t *testing.T) {
	_, source, _ := strings.Cut(read(t, "recipes.go"), "\n)\n\n")
	var shown []string
	for _, block := range blocks(t, "go recipe") {
		if !strings.HasPrefix(block, "router.") {
			shown = append(shown, block)
			continue
		}
		for line := range strings.Lines(block) {
			assert.Contains(t, read(t, "../../../examples/internal/routers/routers.go"), line)
		}
	}
	assert.Equal(t, source, strings.Join(shown, "\n"))
}

func TestTheRulesDecideAsThePageSays(t *testing.T) {
	type with = usher.Attributes
	engine := kitchen(t)
	for _, c := range []struct {
		asks, rule string // the rule that decides, if any
		attributes with   // of the resource and the environment alike
	}{
		{"member update post", "member", with{"owner": "member"}}, {"member update post", "", with{"owner": "admin"}},
		{"member update post", "", nil}, {"admin update post", "admin", with{"owner": "member"}},
		{"superuser update invoice", "superuser", nil}, {"admin update invoice", "no-edits", nil}, {"superuser delete invoice", "no-deletes", nil},
		{"banned read post", "everything", nil},
		{"superuser export post", "superuser", with{"plan": "pro"}}, {"member export post", "", with{"plan": "pro"}},
		{"superuser export post", "export-needs-pro", with{"plan": "free"}}, {"superuser export post", "export-needs-pro", nil},
		{"superuser invite user", "superuser", with{"seats": 5, "seatsUsed": 4}}, {"superuser invite user", "no-seat-left", with{"seats": 5, "seatsUsed": 5}},
		{"superuser invite user", "no-seat-left", with{"seatsUsed": 0}},
	} {
		words := strings.Fields(c.asks)
		decision, err := engine.Check(t.Context(), usher.Request{
			Subject: words[0], Action: words[1], Resource: usher.Resource{Type: words[2], Attributes: c.attributes}, Environment: c.attributes, Scope: "acme",
		})
		require.NoError(t, err)
		assert.Equal(t, c.rule, decision.Rule, c)
		assert.Equal(t, c.rule == words[0], decision.Allowed, c)
	}
}

func TestOnlyAValidTokenNamesASubject(t *testing.T) {
	public, private, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	_, other, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	guard := usherhttp.Guard{Engine: kitchen(t), Subject: fromJWT(public, "login", "blog")}
	handler := guard.Require(usherhttp.Fixed("update"), usherhttp.Resource("post", usherhttp.Fixed("1")))(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	status := func(method jwt.SigningMethod, key any, claim string, value any) int {
		claims := jwt.MapClaims{"sub": "admin", "iss": "login", "aud": "blog", "exp": time.Now().Add(time.Hour).Unix()}
		if claims[claim] = value; value == nil {
			delete(claims, claim)
		}
		token, err := jwt.NewWithClaims(method, claims).SignedString(key)
		require.NoError(t, err)
		w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodPut, "/", nil)
		r.Header.Set("Authorization", "Bearer "+token)
		handler.ServeHTTP(w, r)
		return w.Code
	}
	assert.Equal(t, 200, status(jwt.SigningMethodEdDSA, private, "", nil))
	assert.Equal(t, 403, status(jwt.SigningMethodEdDSA, private, "sub", "member"))
	assert.Equal(t, 401, status(jwt.SigningMethodEdDSA, other, "", nil))
	assert.Equal(t, 401, status(jwt.SigningMethodHS256, []byte(public), "", nil))
	for claim, values := range map[string][]any{"sub": {nil, "group:admins"}, "iss": {nil, "x"}, "aud": {nil, "x"}, "exp": {nil, 1}} {
		for _, value := range values {
			assert.Equal(t, 401, status(jwt.SigningMethodEdDSA, private, claim, value), "%s: %v", claim, value)
		}
	}
}

func TestEachReadsTheirOwnFields(t *testing.T) {
	engine := kitchen(t)
	for subject, want := range map[string][]string{"colleague": {"name"}, "payroll": {"name", "salary"}, "member": nil} {
		got, err := readableFields(t.Context(), engine, usher.Request{Subject: subject, Resource: usher.Resource{Type: "employee"}}, "name", "salary")
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
}

func TestAnActorNeedsBothRightsAndLeavesSomeToTheUser(t *testing.T) {
	engine := kitchen(t)
	for asks, want := range map[string]bool{
		"support admin update": true, "member admin update": false, "support colleague update": false,
		"support superuser read": true, "support superuser change-password": false, "support superuser impersonate": false,
	} {
		words := strings.Fields(asks)
		decision, err := checkOnBehalf(t.Context(), engine, words[0], usher.Request{Subject: words[1], Action: words[2], Resource: usher.Resource{Type: "post"}})
		require.NoError(t, err)
		assert.Equal(t, want, decision.Allowed, asks)
	}
}

func TestGORMListsTheAllowedRows(t *testing.T) {
	engine := kitchen(t)
	for _, dialect := range []sqlstore.Dialect{sqlstore.Postgres, sqlstore.MySQL} {
		t.Run(string(dialect), func(t *testing.T) {
			pool := testdb.New(t, dialect).Open(t)
			testdb.Exec(t, pool, `CREATE TABLE posts (id int, owner varchar(20), state varchar(20))`,
				`INSERT INTO posts VALUES (1, 'member', 'draft'), (2, 'member', 'done'), (3, 'other', 'draft'), (4, NULL, 'draft')`)
			dialector := postgres.New(postgres.Config{Conn: pool})
			if dialect == sqlstore.MySQL {
				dialector = mysql.New(mysql.Config{Conn: pool})
			}
			db, err := gorm.Open(dialector, &gorm.Config{Logger: logger.Discard})
			require.NoError(t, err)
			for user, want := range map[string][]int{"member": {1}, "admin": {1, 3, 4}, "banned": {}} {
				ids, err := postsToUpdate(t.Context(), engine, db, user)
				require.NoError(t, err)
				assert.ElementsMatch(t, want, ids, user)
			}

			filter, err := engine.Filter(t.Context(), usher.Request{Subject: "member", Action: "update", Resource: usher.Resource{Type: "post"}})
			require.NoError(t, err)
			assert.ErrorContains(t, db.Table("posts").Where(allowedRows{filter: filter}).Pluck("id", new([]int)).Error, "owner")
		})
	}
}

func TestEndedGrantsGoWithinADay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		engine := kitchen(t)
		require.NoError(t, engine.Admin().AssignRole(t.Context(), "guest", "member", usher.Until(time.Now().Add(30*time.Hour))))
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		go purgeDaily(ctx, engine)
		for _, want := range []int{1, 0} {
			time.Sleep(25 * time.Hour)
			guest, err := engine.Admin().Subject(ctx, "guest")
			require.NoError(t, err)
			assert.Len(t, guest.Assignments, want)
		}
	})
}
