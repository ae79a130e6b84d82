package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

const justViewer = "roles: [{id: viewer, permissions: [{action: read, resource: post}]}]"

func TestPruneAndDeleteOnEachDatabase(t *testing.T) {
	for _, kind := range []string{"sqlite", "postgres", "mysql"} {
		t.Run(kind, func(t *testing.T) {
			workspace(t)
			t.Setenv(dbVariable, newDatabase(t, kind))
			prints(t, 0, "apply -f p --prune --json", "{\n  \"roles\": 2,\n  \"policies\": 1,\n  \"subjects\": 2,\n  \"deleted\": []\n}\n")
			before, _ := exits(t, 0, "export")

			write(t, "next.yaml", justViewer)
			for _, line := range []string{"apply -f next.yaml --prune", "apply -f next.yaml --prune --dry-run", "delete role author"} {
				fails(t, line, `role "author", which is to be deleted, is assigned to "ana"`)
			}
			out, _ := exits(t, 0, "apply -f next.yaml --prune --dry-run --only hou")
			assert.Regexp(t, `(?s)\ndelete policy "hours"\n  - rules: {"id":"night".*\nkeep role "author".*\n0 to add, 1 to change, 1 to delete, 0 unchanged;`, out)
			const gone = `"deleted":[{"kind":"role","id":"author"},{"kind":"policy","id":"hours"}],"warnings":[{"message":`
			out, _ = exits(t, 0, "apply -f next.yaml --prune --dry-run --force --json")
			assert.Contains(t, compactJSON(t, out), `"kept":[],`+gone)
			prints(t, 0, "export", before)

			out, _ = exits(t, 0, "apply -f next.yaml --prune --force --json")
			assert.Contains(t, compactJSON(t, out), gone)
			prints(t, 0, "who-can read post", "ana\nben\n")
			prints(t, 0, "delete subject ben", "deleted subject \"ben\"\n")
			prints(t, 0, "delete role viewer --force", "deleted role \"viewer\"\nwarning: role \"viewer\", which is to be deleted, is assigned to \"ana\": it is revoked\n")
			for _, what := range []string{"role", "policy", "subject"} {
				fails(t, "delete "+what+" hours", "there is no "+what+` "hours"`)
			}
			prints(t, 0, "export", "format: 1\nsubjects:\n  - id: ana\n")
		})
	}
}

func compactJSON(t *testing.T, text string) string {
	var compact bytes.Buffer
	require.NoError(t, json.Compact(&compact, []byte(text)))
	return compact.String()
}

func TestSlipsInPruningAndDeletingChangeNothing(t *testing.T) {
	workspace(t)
	exits(t, 0, "apply -f p --db x.db")
	before, _ := exits(t, 0, "export --db x.db")
	write(t, "empty.yaml", "{}")
	write(t, "heir.yaml", "roles:\n  - id: x\n    inherits: [viewer]")
	for line, want := range map[string]string{
		"apply -f p --only a":                        "--only needs --prune",
		"apply -f p --force":                         "--force needs --prune",
		"apply -f p --prune --only=":                 "it is empty",
		"apply -f empty.yaml --prune --force":        "no role and no policy",
		"apply -f empty.yaml --prune --dry-run":      "no role and no policy",
		"apply -f p/people.json --prune":             "no role and no policy",
		"apply -f heir.yaml --prune --force":         "heir.yaml:3:16: ",
		"delete hours":                               "usage:",
		"delete rule night":                          "usage:",
		"delete policy hours night":                  "usage:",
		"delete policy hours -f p":                   "takes no files",
		"delete policy hours --force":                "only for a role",
		"delete role viewer":                         `role "author" inherits`,
		"delete policy hours --table-prefix others_": "no usher tables",
	} {
		fails(t, line+" --db x.db", want)
	}
	prints(t, 0, "export --db x.db", before)
	fails(t, "apply -f empty.yaml --prune --db new.db", "no role and no policy")
	fails(t, "delete policy hours --db new.db", "there is no file")
	assert.NoFileExists(t, "new.db")

	_, errs := exits(t, 0, "apply -f p --db x.db --prune --only view --only h*")
	assert.Equal(t, "warning: no role or policy begins with \"h*\": --only takes one plain prefix, and may be repeated\n", errs)
}

func TestUnreadableRowsArePrunedOrElseStopTheDeletionOfRoles(t *testing.T) {
	broken(t, `INSERT INTO usher_roles VALUES ('app/bad', '{"x": 1}'), ('app/idle', '{}'), ('app/held', '{}');
		INSERT INTO usher_policies VALUES ('app/bad', '{"x": 1}'), ('theirs', '{"x": 1}');
		UPDATE usher_roles SET definition = '{"x": 1}' WHERE id = 'author';
		INSERT INTO usher_subjects VALUES ('zed', '{"a": 1, "a": 2}');
		INSERT INTO usher_assignments (subject_id, role_id) VALUES ('zed', 'app/held')`)
	t.Setenv(dbVariable, "x.db")
	for _, flags := range []string{" --dry-run", ""} {
		fails(t, "apply -f p --prune --only app/"+flags, `is assigned to "zed"`)
		fails(t, "apply -f p --prune --only app/idle --only app/bad"+flags, `policy "theirs" cannot be read, and may name a role`)
	}
	fails(t, "delete role app/idle", "cannot be read, and may name a role")
	prints(t, 0, "delete policy theirs", "deleted policy \"theirs\"\n")
	prints(t, 0, "delete subject zed", "deleted subject \"zed\"\n")

	out, errs := exits(t, 0, "apply -f p --prune --dry-run")
	assert.Contains(t, out, "delete role \"app/bad\"\n  - a row that cannot be read\n")
	assert.Empty(t, errs)
	out, _ = exits(t, 0, "delete role app/bad --force")
	assert.Equal(t, "deleted role \"app/bad\"\n", out)
	prints(t, 0, "apply -f p --prune", `saved 2 roles, 1 policy and 2 subjects
deleted role "app/held"
deleted role "app/idle"
deleted policy "app/bad"
`)
	exits(t, 0, "check ben read post")
}

func TestDeletionsReachAnEngineOnTheBus(t *testing.T) {
	address, channel := newChannel(t, "redis")
	workspace(t)
	t.Setenv(dbVariable, "x.db")
	write(t, "viewer.yaml", justViewer)
	write(t, "more.yaml", `{roles: [{id: extra, permissions: [{action: read, resource: post}]}],
policies: [{id: open, rules: [{id: r, effect: allow, actions: [read], resources: [post], conditions: {field: subject.id, operator: eq, value: a}}]},
  {id: ajar, rules: [{id: r, effect: allow, actions: [read], resources: [post], conditions: {field: subject.id, operator: eq, value: e}}]}],
subjects: [{id: b, assignments: [{role: viewer}]}, {id: c, groups: [group:g]}, {id: group:g, assignments: [{role: viewer}]}, {id: d, assignments: [{role: extra}]}]}`)
	exits(t, 0, "apply -f viewer.yaml -f more.yaml")
	engine := listening(t, "x.db", address, channel)

	for _, c := range []struct {
		subject, line string
		status        int
	}{
		{"a", "delete policy open", 0},
		{"b", "delete subject b", 2}, // it is gone already, as after a run that could not publish
		{"c", "delete subject group:g", 0},
		{"d", "delete role extra --force", 0},
		{"e", "apply -f viewer.yaml --prune", 0},
	} {
		denied := func() bool {
			decision, err := engine.Check(t.Context(), usher.Request{Subject: c.subject, Action: "read", Resource: usher.Resource{Type: "post"}})
			return err == nil && !decision.Allowed
		}
		require.False(t, denied(), c.line)
		if c.status != 0 {
			exits(t, 0, c.line)
		}
		exits(t, c.status, c.line+" --bus "+address+" --bus-channel "+channel)
		require.Eventually(t, denied, 30*time.Second, 5*time.Millisecond, c.line)
	}
}

// interrupted is a store in which a subject gets a new role just after the roles were listed.
type interrupted struct{ *usher.MemoryAdapter }

func (s interrupted) ListPolicies(ctx context.Context) ([]usher.Policy, error) {
	return nil, errors.Join(s.SaveRole(ctx, usher.Role{ID: "new"}), s.AssignRole(ctx, "ana", usher.Assignment{Role: "new"}))
}

func TestTheCommandsExportIsOneMoment(t *testing.T) {
	a := &app{printer: newPrinter(io.Discard, io.Discard)}
	defer a.close()
	document, err := a.readAll(t.Context(), interrupted{usher.NewMemoryAdapter()})
	require.NoError(t, err)
	assert.Zero(t, document)
}
