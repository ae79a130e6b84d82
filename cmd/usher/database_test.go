package main

import (
	"crypto/rand"
	"fmt"
	"net"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/go-sql-driver/mysql"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher/ext/sqlstore/sqlite"
)

// newDatabase returns what --db takes for an empty database of the test's own.
func newDatabase(t *testing.T, kind string) string {
	variable := "USHER_TEST_" + strings.ToUpper(kind)
	address, name := os.Getenv(variable), "usher_test_"+strings.ToLower(rand.Text())
	if kind == "sqlite" {
		return "test.db"
	} else if address == "" {
		t.Skip(variable + " is not set")
	}
	if kind == "mysql" {
		c, err := mysql.ParseDSN(address)
		require.NoError(t, err)
		address = (&url.URL{Scheme: kind, User: url.UserPassword(c.User, c.Passwd), Host: c.Addr, Path: c.DBName}).String()
	}
	db, _, err := connect(address)
	require.NoError(t, err)
	_, err = db.Exec("CREATE SCHEMA " + name)
	require.NoError(t, err)
	t.Cleanup(func() {
		defer db.Close()
		_, err := db.Exec("DROP SCHEMA " + name + map[string]string{"postgres": " CASCADE"}[kind])
		assert.NoError(t, err)
	})
	u, err := url.Parse(address)
	require.NoError(t, err)
	if kind == "mysql" {
		u.Path = name
	} else {
		u.RawQuery = strings.TrimPrefix(u.RawQuery+"&search_path="+name, "&")
	}
	return u.String()
}

func TestADocumentMovesToADatabaseAndBack(t *testing.T) {
	for _, kind := range []string{"sqlite", "postgres", "mysql"} {
		t.Run(kind, func(t *testing.T) {
			workspace(t)
			t.Setenv(dbVariable, newDatabase(t, kind))
			out, _ := exits(t, 0, "apply -f p --dry-run")
			assert.Contains(t, out, "add role \"author\"\n  + inherits: \"viewer\"\n")
			fails(t, "export", "no usher tables")

			prints(t, 0, "apply -f p", "saved 2 roles, 1 policy and 2 subjects\n")
			prints(t, 0, "apply -f p --dry-run", "0 to add, 0 to change, 5 unchanged; nothing was saved\n")
			prints(t, 0, "who-can read post", "ana\nben\n")
			fails(t, "export --table-prefix other_", "no usher tables")
			out, _ = exits(t, 1, "validate --strict")
			assert.Contains(t, out, `warning: policy "hours", rule "night"`)

			want, _ := exits(t, 0, "export -f p")
			assert.Contains(t, want, "9007199254740993")
			for _, file := range []string{"out.yaml", "out.json"} {
				prints(t, 0, "export -o "+file, "")
				prints(t, 0, "export -f "+file, want)
			}

			write(t, "next.yaml", "roles: [{id: author, inherits: [viewer], name: Author}]\nsubjects: [{id: ana, assignments: [{role: author, scope: acme}]}]")
			prints(t, 0, "apply -f next.yaml --dry-run", `change role "author"
  - permissions: {"action":"update","resource":"post","conditions":{"field":"resource.attributes.by.id","operator":"eq","value":"$subject.id"}}
  + name: "Author"
change subject "ana"
  - assignments: {"role":"viewer","until":"2200-01-01T00:00:00Z"}
keep role "viewer", which is not in the files
keep policy "hours", which is not in the files
0 to add, 2 to change, 0 unchanged; nothing was saved
`)
			write(t, "bad.yaml", "roles: [{id: fine}, {id: viewer, inherits: [author]}]")
			fails(t, "apply -f bad.yaml --dry-run", "bad.yaml:1:")
			fails(t, "apply -f bad.yaml", "cycle")
			prints(t, 0, "export", want)
		})
	}
}

func TestDryRunShowsRulesThatOnlyMoved(t *testing.T) {
	workspace(t)
	const a, b = "{id: a, effect: allow, actions: [x], resources: [y]}", "{id: b, effect: deny, actions: [x], resources: [y]}"
	write(t, "p.yaml", "policies: [{id: p, algorithm: first-match, rules: ["+b+", "+a+"]}]")
	exits(t, 0, "apply -f p.yaml --db x.db")
	write(t, "p.yaml", "policies: [{id: p, algorithm: first-match, rules: ["+a+", "+b+"]}]")
	out, _ := exits(t, 0, "apply -f p.yaml --db x.db --dry-run")
	assert.Contains(t, out, `+ order of the rules: "a", "b"`)
}

func TestWhatPlainSQLBrokeIsNamedAndCanBeRepaired(t *testing.T) {
	workspace(t)
	exits(t, 0, "apply -f p --db x.db")
	store, err := sqlite.Open(t.Context(), "x.db")
	require.NoError(t, err)
	defer store.Close()
	_, err = store.DB().Exec(`UPDATE usher_roles SET definition = '{"grants": []}' WHERE id = 'author';
		INSERT INTO usher_assignments (subject_id, role_id) VALUES ('zed', 'gone')`)
	require.NoError(t, err)

	fails(t, "apply -f p/people.json --db x.db", `"author"`)
	fails(t, "validate --db x.db", `"author"`)
	exits(t, 0, "apply -f p --db x.db")
	exits(t, 0, "check --db x.db ben read post")
	_, errs := exits(t, 0, "export --db x.db")
	assert.Regexp(t, `(?s)^warning: .*unknown role "gone"`, errs)
}

func TestLargeInputShowsProgress(t *testing.T) {
	workspace(t)
	subjects := make([]string, largeInput)
	for i := range subjects {
		subjects[i] = fmt.Sprintf(`{"id": "%d"}`, i)
	}
	write(t, "many.json", `{"subjects": [`+strings.Join(subjects, ",")+"]}")
	_, errs := exits(t, 0, "apply -f many.json --db x.db")
	assert.Equal(t, 10, strings.Count(errs, "\n"))
	assert.Contains(t, errs, "saving 2000 of 2000\n")
}

func TestNoMessageHasThePassword(t *testing.T) {
	workspace(t)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_ = conn.Close()
		}
	}()
	for _, address := range []string{
		"postgres://u:hunter2@HOST/d", "postgres://u:a@hunter2@HOST/d", "postgres://HOST/hunter2@HOST/d", "postgres://HOST#hunter2@HOST/d",
		"postgres://HOST?hunter2@HOST/d", "postgres://u:hunter2%@HOST/d", `postgres://u:"hunter2@HOST/d`, "postgres://u:a//hunter2@HOST/d",
		"postgres://HOST/d?password=hunter2", "postgres://u:hunter2@HOST/d?sslmode=x", "postgres:/u:hunter2@HOST/d", "oracle://u:hunter2@HOST/d",
		"mysql://u:hunter2@HOST/d", "mysql://u:hunter2@HOST/d?tls=x", "mysql://u@HOST/d?password=hunter2", "u:hunter2@tcp(HOST)/d", "password=hunter2",
	} {
		address = strings.ReplaceAll(address, "HOST", listener.Addr().String())
		for _, line := range []string{"export --db ", "apply -f p --db ", "export -db=", "export -f ", "export ", "", "test -f p "} {
			out, errs := exits(t, 2, line+address)
			assert.NotContains(t, out+errs, "hunter2", line+address)
		}
	}
	files, err := os.ReadDir(".")
	require.NoError(t, err)
	assert.Len(t, files, 1, "no address was taken for a SQLite file")
}
