package main

import (
	"crypto/rand"
	"encoding/json"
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

// broken returns a workspace whose database has the files, and then what the statement does to them.
func broken(t *testing.T, statement string) {
	workspace(t)
	exits(t, 0, "apply -f p --db x.db")
	store, err := sqlite.Open(t.Context(), "x.db")
	require.NoError(t, err)
	defer store.Close()
	_, err = store.DB().Exec(statement)
	require.NoError(t, err)
}

func TestWhatPlainSQLBrokeIsNamedAndCanBeRepaired(t *testing.T) {
	broken(t, `UPDATE usher_roles SET definition = '{"grants": []}' WHERE id = 'author';
		INSERT INTO usher_assignments (subject_id, role_id) VALUES ('zed', 'gone')`)
	fails(t, "apply -f p/people.json --db x.db", `role "author" cannot be read`)
	fails(t, "validate --db x.db", `"author"`)
	fails(t, "check --db x.db ben read post", `"author"`)

	write(t, "author.yaml", "roles: [{id: author, inherits: [viewer]}]")
	out, errs := exits(t, 0, "apply -f author.yaml --db x.db --dry-run")
	assert.Contains(t, out, "change role \"author\"\n  - a row that cannot be read\n  + inherits")
	assert.Empty(t, errs)
	prints(t, 0, "apply -f author.yaml --db x.db", "saved 1 role, 0 policies and 0 subjects\n")
	exits(t, 0, "check --db x.db ben read post")
	_, errs = exits(t, 0, "export --db x.db")
	assert.Regexp(t, `(?s)^warning: .*unknown role "gone"`, errs)
}

func TestExportAndDryRunNameABrokenRowAndLoseNothing(t *testing.T) {
	for _, c := range []struct{ statement, name, kept string }{
		{`UPDATE usher_roles SET definition = 'not JSON' WHERE id = 'author'`, `role "author"`, "not JSON"},
		{`UPDATE usher_roles SET definition = '{"id": "other"}' WHERE id = 'author'`, `role "author"`, "other"},
		{`UPDATE usher_roles SET definition = '{"permissions": [{"action": "re*d", "resource": "x"}]}' WHERE id = 'author'`, `role "author"`, "re*d"},
		{`UPDATE usher_policies SET definition = replace(definition, 'conditions', 'when')`, `policy "hours"`, "environment.hour"},
		{`UPDATE usher_policies SET definition = replace(definition, 'gte', 'above')`, `policy "hours"`, "above"},
		{`UPDATE usher_assignments SET until = 'soon' WHERE role_id = 'author'`, `subject "ana"`, "soon"},
	} {
		broken(t, c.statement)
		for _, file := range []string{"out.yaml", "out.json"} {
			_, errs := exits(t, 0, "export --db x.db -o "+file)
			assert.Contains(t, errs, c.name)
			assert.Contains(t, errs, "apply will refuse this export")
			text, err := os.ReadFile(file)
			require.NoError(t, err)
			for _, want := range []string{c.kept, "storage/buckets", "9007199254740993"} {
				assert.Contains(t, string(text), want)
			}
			fails(t, "apply --db new.db -f "+file, file+":")
		}

		write(t, "more.yaml", "roles: [{id: more, inherits: [viewer]}]\nsubjects: [{id: zed}]")
		out, errs := exits(t, 0, "apply -f more.yaml --db x.db --dry-run")
		assert.Contains(t, out, "2 to add")
		assert.Contains(t, errs, c.name)
		out, errs = exits(t, 0, "apply -f p --db x.db --dry-run")
		assert.Contains(t, out, "change "+c.name)
		assert.Empty(t, errs)
	}
}

func TestIDThatIsNotTextBlocksNoExport(t *testing.T) {
	broken(t, `INSERT INTO usher_roles VALUES (CAST(x'ff' AS TEXT), '{}')`)
	for _, line := range []string{"export", "export --json", "apply -f p --dry-run"} {
		out, errs := exits(t, 0, line+" --db x.db")
		assert.Contains(t, out, `\xff`, line)
		assert.Contains(t, errs, "is not UTF-8", line)
	}
}

func TestApplyWarnsOfADenyThatNamesNoRole(t *testing.T) {
	workspace(t)
	write(t, "p/deny.yaml", `policies: [{id: p, rules: [{id: r, effect: deny, actions: [read], resources: [post],
  conditions: {field: subject.roles, operator: in, value: [viewer, authr]}}]}]`)
	for _, flag := range []string{"", " --dry-run"} {
		_, errs := exits(t, 0, "apply -f p --db x.db"+flag)
		assert.Equal(t, `level=WARN msg="usher: a deny names a role that does not exist" policy=p rule=r role=authr`+"\n", errs)
	}
}

func TestNoStoredTextReachesTheTerminalRaw(t *testing.T) {
	const forged = "eve\nadmin\x1b[2J\u009b\u202e"
	broken(t, `INSERT INTO usher_assignments (subject_id, role_id) VALUES ('`+forged+`', 'viewer'), ('"ana"', 'viewer'), ('ben', '`+forged+`')`)
	prints(t, 0, "who-can --db x.db read post", `"\"ana\""`+"\nana\nben\n"+`"eve\nadmin\x1b[2J\u009b\u202e"`+"\n")
	out, _ := exits(t, 0, "who-can --db x.db read post --json")
	var ids []string
	require.NoError(t, json.Unmarshal([]byte(out), &ids))
	assert.Contains(t, ids, forged)

	quoted := `"eve\nadmin\u001b[2J\u009b\u202e"`
	write(t, "q/"+forged+".json", `{"roles": [{"id": "r\u202e", "name": `+quoted+`, "permissions": [{"action": "a\u202e", "resource": "post"}]}],
		"subjects": [{"id": "s", "assignments": [{"role": "r\u202e"}]}], "policies": [{"id": "p", "rules": [{"id": "r", "effect": "deny",
		"actions": ["read"], "resources": ["post"], "conditions": {"field": "environment.\u202e", "operator": "eq", "value": "$environment.`+quoted[1:]+`}}]}]}`)
	write(t, "bad.json", `{`+quoted+`: 1}`)
	write(t, "t.json", `{"cases": [{"name": `+quoted+`, "subject": "s", "action": "read", "resource": {"type": "post"}, "expect": "allow"}]}`)
	for line, status := range map[string]int{
		"explain --db x.db ben read post": 0, "export --db x.db": 0, "export --db x.db --json": 0, "validate --db x.db": 2,
		"check -f q s read post": 1, "explain -f q s read post": 1, "explain -f q s read post --json": 1, "actions -f q s post": 0,
		"validate -f q": 0, "test -f q t.json": 1, "apply -f q --db x.db --dry-run": 0, "export -f q": 0, "validate -f bad.json": 2,
	} {
		out, errs := exits(t, status, line)
		assert.Contains(t, out+errs, `\u202e`, line)
		assert.NotRegexp(t, "[\u009b\u202e]|eve\n", out+errs, line)
	}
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
		"nats://hunter2@HOST",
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
