package main

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const rules = `roles:
  - id: viewer
    permissions:
      - {action: read, resource: post}
      - {action: get, resource: storage/buckets, conditions: {field: resource.id, operator: eq, value: a/b}}
  - id: author
    inherits: [viewer]
    permissions:
      - {action: update, resource: post, conditions: {field: resource.attributes.by.id, operator: eq, value: $subject.id}}
policies:
  - id: hours
    rules:
      - id: night
        effect: deny
        actions: [update]
        resources: [post]
        conditions: {field: environment.hour, operator: gte, value: 22}
`

const people = `{"subjects": [
  {"id": "ben", "assignments": [{"role": "viewer"}], "attributes": {"big": 9007199254740993, "half": 0.5}},
  {"id": "ana", "assignments": [{"role": "viewer", "until": "2200-01-01T01:00:00+01:00"}, {"role": "author", "scope": "acme"}]}]}`

// workspace makes the test's own folder the current one, with the rules and the people in p.
func workspace(t *testing.T) {
	t.Setenv(dbVariable, "")
	t.Chdir(t.TempDir())
	write(t, "p/rules.yaml", rules)
	write(t, "p/people.json", people)
}

func write(t *testing.T, name, text string) {
	require.NoError(t, os.MkdirAll(filepath.Dir(name), 0o700))
	require.NoError(t, os.WriteFile(name, []byte(text), 0o600))
}

// exits runs a command line, which is split at spaces.
func exits(t *testing.T, status int, line string) (stdout, stderr string) {
	t.Helper()
	var out, errs strings.Builder
	assert.Equal(t, status, run(t.Context(), strings.Fields(line), &out, &errs), "%s\n%s%s", line, &out, &errs)
	assert.NotContains(t, out.String()+errs.String(), "\x1b", "colour without a terminal")
	return out.String(), errs.String()
}

func prints(t *testing.T, status int, line, want string) {
	t.Helper()
	out, errs := exits(t, status, line)
	assert.Equal(t, want, out, line)
	assert.Empty(t, errs, line)
}

func fails(t *testing.T, line, want string) {
	t.Helper()
	out, errs := exits(t, 2, line)
	assert.Empty(t, out, line)
	assert.Contains(t, errs, want, line)
}

func TestQuestions(t *testing.T) {
	workspace(t)
	const update = "-f p ana update post/1 --attr by.id=ana --scope "
	prints(t, 0, "check "+update+"acme --env hour=9", "allowed by role \"author\"\n")
	prints(t, 0, "check "+update+"acme/eu --scope-separator / --env hour=9", "allowed by role \"author\"\n")
	prints(t, 1, "check "+update+"acme/eu --env hour=9", "denied: nothing allowed it\n")
	prints(t, 1, "check "+update+"acme --env hour=23", "denied by policy \"hours\", rule \"night\"\n")
	out, _ := exits(t, 1, "check "+update+`acme --env hour="9" --json`)
	assert.JSONEq(t, `{"allowed":false,"reason":"denied-by-rule","policy":"hours","rule":"night","unknown":"environment.hour",
		"cause":"wrong-kind","found":"string"}`, out)
	exits(t, 0, "check -f p/rules.yaml -f p/people.json ben get --type storage/buckets --id a/b")

	out, _ = exits(t, 1, "explain "+update+"acme --env hour=23")
	assert.Contains(t, out, "\n  rule \"night\" (deny): fired\n    true: environment.hour (23) gte 22\n")
	out, _ = exits(t, 1, "explain -f p ana update post --env hour=True")
	assert.Contains(t, out, "environment.hour (true)")
	assert.True(t, strings.HasSuffix(out, `assigned, but not active: {"role":"author","scope":"acme"}`+"\n"), out)
	prints(t, 0, "who-can -f p read post", "ana\nben\n")
	prints(t, 0, "who-can -f p burn post --json", "[]\n")
	prints(t, 0, "actions -f p ana post --scope acme --attr by.id=ana --env hour=9", "read\nupdate\n")
}

func TestEachCommandHasJSONAndAnExample(t *testing.T) {
	workspace(t)
	write(t, "t.yaml", "cases: [{subject: ben, action: read, resource: {type: post}, expect: allow}]")
	for _, line := range []string{
		"check ben read post", "explain ben read post", "who-can read post", "actions ben post",
		"validate", "test t.yaml", "apply --db x.db", "apply --db x.db --dry-run", "export",
	} {
		out, _ := exits(t, 0, line+" -f p --json")
		assert.True(t, json.Valid([]byte(out)), "%s: %s", line, out)
		out, _ = exits(t, 0, line+" --help")
		assert.Contains(t, out, "Examples:")
	}
	for line, want := range map[string]string{"help": "Available Commands:", "help check": "usher check SUBJECT"} {
		out, _ := exits(t, 0, line)
		assert.Contains(t, out, want)
	}
	out, _ := exits(t, 0, "--version")
	assert.Regexp(t, `^usher version \S+\n$`, out)
}

func TestMistakesAreErrorsAndNeverAnswers(t *testing.T) {
	workspace(t)
	for line, want := range map[string]string{
		"chek":                                                    "Did you mean this?",
		"help chek":                                               "Did you mean this?",
		"check ben read post":                                     "-f",
		"check -f p ben read":                                     "usage: usher check SUBJECT",
		"check -f p ben read post --type post":                    "usage:",
		"check -f p ben read post/1 --id 2":                       "given twice",
		"check -f p ben read /1":                                  "type is missing",
		"check -f p ben read post --scope=":                       "it is empty",
		"check -f p ben read post --scope a --scope b":            "given twice",
		"check -f p ben read post --attr a=1,b=2":                 "repeat the flag",
		"check -f p ben read post --attr resource.attributes.a=1": "leave out",
		"export -f p -o p/new.yaml":                               "write it elsewhere",
		"export -f p/*.yaml -o p/rules.yaml":                      "write it elsewhere",
		"apply -f p/people.json --db x.db":                        "unknown role",
		"check -f p ben read post --scop a":                       "unknown flag",
		"check -f p ben read post --attr a":                       "KEY=VALUE",
		"check -f p ben read post --attr a=[b]":                   "like JSON",
		"check -f p ben read post --env a=1 --env a=1":            "given twice",
		"check -f p ben read post --env a..b=1":                   "a key is empty",
		"check -f p --db x.db ben read post":                      "not both",
		"check -f missing.yaml ben read post":                     "missing.yaml",
		"check --db x.db ben read post":                           "there is no file x.db",
		"check --db= ben read post":                               "--db is empty",
		"validate p":                                              "put -f before",
		"apply -f p":                                              "--db",
		"test -f p":                                               "usage:",
		"export -f p -o x.db":                                     "must end in",
	} {
		fails(t, line, want)
	}
	assert.NoFileExists(t, "x.db")
}

type brokenPipe struct{}

func (brokenPipe) Write([]byte) (int, error) { return 0, errors.New("disk full") }

func TestOutputThatIsLostIsAnError(t *testing.T) {
	workspace(t)
	var errs strings.Builder
	assert.Equal(t, 2, run(t.Context(), []string{"export", "-f", "p"}, brokenPipe{}, &errs))
	assert.Contains(t, errs.String(), "disk full")
}

// stuck is work that looks at no context.
type stuck chan struct{}

func (s stuck) Write(data []byte) (int, error) { <-s; return len(data), nil }

func TestInterruptEndsACommandThatIsBusy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, interrupt := context.WithCancel(t.Context())
		out, errs := make(stuck), new(strings.Builder)
		defer close(out)
		interrupt()
		assert.Equal(t, 2, run(ctx, []string{"--version"}, out, errs))
		assert.Equal(t, "usher: interrupted\n", errs.String())
	})
}

func TestAttributeKeysArePaths(t *testing.T) {
	attributes, err := parseAttributes("--attr", []string{`a.b=1`, `a["c.d=e"]=x=y`, `["f.g"]=true`, `h[0]=`})
	require.NoError(t, err)
	text, err := json.Marshal(attributes)
	require.NoError(t, err)
	assert.JSONEq(t, `{"a": {"b": 1, "c.d=e": "x=y"}, "f.g": true, "h[0]": ""}`, string(text))
}

func TestValidatePointsAtEachErrorAndSlip(t *testing.T) {
	workspace(t)
	out, _ := exits(t, 0, "validate -f p")
	assert.Regexp(t, `^warning: p/rules.yaml:17:21: .*rule "night": it also denies when environment.hour is missing.*
valid, with 1 warning: 2 roles, 1 policy and 2 subjects\n$`, out)
	exits(t, 1, "validate -f p --strict")

	write(t, "p/more.yaml", "roles:\n  - id: x\n    inherits: [veiwer]\nsubjects: [{id: s, assignments: [{role: nobody}]}]")
	fails(t, "validate -f p", "usher: p/more.yaml:3:16: roles[0].inherits[0]: ")
	for _, line := range []string{"check -f p ben read post", "validate -f p"} {
		fails(t, line, "usher: p/more.yaml:4:41: subjects[0].assignments[0].role: ")
	}

	write(t, "p/more.yaml", "role: []")
	write(t, "p/other.json", "{\n\"policies\": [{}]}")
	out, _ = exits(t, 2, "validate -f p --json")
	var result struct{ Errors []struct{ File, Line any } }
	require.NoError(t, json.Unmarshal([]byte(out), &result))
	assert.Equal(t, []struct{ File, Line any }{{"p/more.yaml", 1.0}, {"p/other.json", 2.0}}, result.Errors)
}

func TestCasesAreRunExplainedAndCovered(t *testing.T) {
	workspace(t)
	write(t, "t/a.yaml", `subjects: [{id: ben}]
cases:
  - {subject: ben, action: read, resource: {type: post}, expect: deny}`)
	write(t, "t/b.yaml", `cases:
  - {subject: ben, action: read, resource: {type: post}, expect: allow, policy: rbac, rule: viewer}
  - {subject: ben, action: update, resource: {type: post}, environment: {hour: 1}, expect: deny}`)
	prints(t, 0, "test -f p t", `not reached: p/rules.yaml:13: policy "hours", rule "night" (tried, but it never fired)
not reached: p/rules.yaml:6: role "author"
3 passed, 0 failed
`)
	exits(t, 1, "test -f p t --strict")

	write(t, "t/a.yaml", `cases:
  - {subject: ben, action: update, resource: {type: post, id: 1}, environment: {hour: 23}, expect: allow}
  - {name: by whom, subject: ben, action: read, resource: {type: post}, expect: allow, rule: author}`)
	out, _ := exits(t, 1, "test -f p t")
	assert.Contains(t, out, "FAIL t/a.yaml:2: ben update post/1\n  expected allow, but it was denied by policy")
	assert.Contains(t, out, "true: environment.hour (23) gte 22")
	assert.Contains(t, out, "FAIL t/a.yaml:3: by whom\n  expected allow, rule \"author\", but it was allowed by role \"viewer\"")
	assert.Contains(t, out, "\n\nnot reached: p/rules.yaml:6: role \"author\"\n2 passed, 2 failed\n")

	write(t, "t/a.yaml", "subjects: [{id: s, assignments: [{role: writer}]}]\ncases: [{subject: s, action: a, resource: {type: t}, expect: deny}]")
	fails(t, "test -f p t", `there is no role "writer"`)
}

func TestTheExampleServicesRulesPassStrictly(t *testing.T) {
	const service = "../../examples/service/"
	exits(t, 0, "validate --strict -f "+service+"policy")
	prints(t, 0, "test --strict -f "+service+"policy "+service+"tests", "8 passed, 0 failed\n")
}
