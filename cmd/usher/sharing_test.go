package main

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/sqlstore/sqlite"
)

const teams = `subjects:
  - {id: cy, groups: [group:eng]}
  - id: group:eng
    groups: [group:staff]
    assignments: [{role: author, scope: acme/doc:42, until: 2200-01-01}]
  - id: group:staff
    groups: [group:eng]
    assignments: [{role: viewer, scope: acme/folder:7}, {role: viewer, scope: acme, until: 2001-01-01}]
`

// sharing is a workspace that has the teams too.
func sharing(t *testing.T) {
	workspace(t)
	write(t, "p/teams.yaml", teams)
}

func TestQuestionsTakeGroupsAndTheResourcesScopes(t *testing.T) {
	sharing(t)
	const in = " post/1 -f p --resource-scope acme/folder:7 --resource-scope acme/doc:1"
	exits(t, 1, "check cy read post/1 -f p")
	exits(t, 1, "check dee read"+in)
	prints(t, 0, "check cy read"+in, "allowed by role \"viewer\"\n")
	prints(t, 0, "check dee read --group group:eng --group group:other"+in, "allowed by role \"viewer\"\n")
	prints(t, 0, "actions dee --group group:eng"+in, "read\n")
	prints(t, 0, "who-can read"+in, "ana\nben\ncy\ngroup:eng\ngroup:staff\n")
	out, _ := exits(t, 0, "explain dee read --group group:staff"+in)
	assert.Contains(t, out, `assigned in scope "acme/folder:7" to "group:staff"`)

	fails(t, "check dee read --group eng"+in, `"eng" is no group`)
	fails(t, "check dee read --group="+in, "it is empty")
	fails(t, "who-can read --resource-scope="+in, "it is empty")
	_, errs := exits(t, 1, "check dee read post -f p --group group:eng,group:a --resource-scope acme/folder:7,b")
	assert.Equal(t, 2, strings.Count(errs, "is one name, comma and all"), errs)
}

func TestExplainShowsWhatGroupsHoldElsewhere(t *testing.T) {
	sharing(t)
	const start = "assigned, but not active: "
	out, _ := exits(t, 0, "explain -f p cy read post --resource-scope acme/folder:7")
	assert.Equal(t, 1, strings.Count(out, start), out)
	assert.Contains(t, out, start+`{"subject":"group:eng","role":"author","scope":"acme/doc:42","until":"2200-01-01T00:00:00Z"}`)
	out, _ = exits(t, 1, "explain -f p group:eng read post")
	assert.Equal(t, 3, strings.Count(out, start), "a group that reaches itself is shown once")

	var shares []string
	for i := range maxInactive + 3 {
		shares = append(shares, fmt.Sprintf("{role: viewer, scope: s%d}", i))
	}
	write(t, "p/many.yaml", "subjects: [{id: group:many, assignments: ["+strings.Join(shares, ", ")+"]}]")
	out, _ = exits(t, 1, "explain -f p dee read post --group group:many")
	assert.Equal(t, maxInactive+1, strings.Count(out, start))
	assert.Contains(t, out, start+`3 more of "group:many"`)
}

func listsAccess(t *testing.T, from string) {
	prints(t, 0, "members group:eng"+from, "cy\ngroup:staff\n")
	prints(t, 0, "members group:none --json"+from, "[]\n")
	prints(t, 0, "assignments --scope acme/folder:7 --scope acme/doc:42"+from, `acme/doc:42    group:eng    author  until 2200-01-01T00:00:00Z
acme/folder:7  group:staff  viewer
`)
	prints(t, 0, "assignments --any-scope --role viewer"+from, `*              ana          viewer  until 2200-01-01T00:00:00Z
*              ben          viewer
acme           group:staff  viewer  ended 2001-01-01T00:00:00Z
acme/folder:7  group:staff  viewer
`)
	out, _ := exits(t, 0, "assignments --scope acme --below --scope-separator / --role author --json"+from)
	assert.JSONEq(t, `[{"subject": "ana", "role": "author", "scope": "acme"},
		{"subject": "group:eng", "role": "author", "scope": "acme/doc:42", "until": "2200-01-01T00:00:00Z"}]`, out)
	prints(t, 0, "assignments --scope other --json"+from, "[]\n")
}

func TestMembersAndAssignmentsOfFiles(t *testing.T) {
	sharing(t)
	listsAccess(t, " -f p")
	_, errs := exits(t, 0, "assignments -f p --any-scope --role veiwer")
	assert.Equal(t, "warning: there is no role \"veiwer\"\n", errs)
}

func TestASlipNeitherWidensNorNarrowsAList(t *testing.T) {
	sharing(t)
	for line, want := range map[string]string{
		"members": "usage:", "members group:eng group:staff": "usage:", "members eng": "is no group",
		"assignments": "usage:", "assignments --role viewer": "usage:", "assignments --any-scope acme": "usage:",
		"assignments --any-scope --scope acme": "usage:", "assignments --scope=": "it is empty",
		"assignments --any-scope --role=": "it is empty", "assignments --scope *": "no pattern",
		"assignments --scope acme --below": "--below needs", "assignments --any-scope --below --scope-separator /": "--below needs",
	} {
		fails(t, line+" -f p", want)
	}
	var out strings.Builder
	assert.Equal(t, 2, run(t.Context(), []string{"members", "", "-f", "p"}, &out, &out), &out)
}

func TestEachSuiteHasItsOwnGroups(t *testing.T) {
	sharing(t)
	const ask = "cases: [{subject: dee, groups: [group:eng], action: read, resource: {type: post, scopes: [acme/folder:7]}, expect: "
	write(t, "t/1.yaml", ask+"allow}]")
	write(t, "t/2.yaml", ask+"deny}]\nsubjects: [{id: group:staff}]")
	write(t, "t/3.yaml", ask+"allow}]")
	out, _ := exits(t, 0, "test -f p t")
	assert.Contains(t, out, "3 passed, 0 failed")

	write(t, "t/3.yaml", strings.Replace(ask, "group:eng", "eng", 1)+"deny}]")
	fails(t, "test -f p t", `t/3.yaml:1: `)
}

func TestValidateFindsAnUnknownRoleBesideGroups(t *testing.T) {
	sharing(t)
	exits(t, 0, "validate -f p")
	write(t, "p/z.yaml", "subjects: [{id: zed, groups: [group:eng], assignments: [{role: gone}]}]")
	fails(t, "validate -f p", `unknown role "gone"`)
}

func TestGroupsMoveToADatabaseAndBack(t *testing.T) {
	for _, kind := range []string{"sqlite", "postgres", "mysql"} {
		t.Run(kind, func(t *testing.T) {
			sharing(t)
			t.Setenv(dbVariable, newDatabase(t, kind))
			out, _ := exits(t, 0, "apply -f p --dry-run")
			assert.Contains(t, out, "add subject \"cy\"\n  + groups: \"group:eng\"\n")
			exits(t, 0, "apply -f p")
			listsAccess(t, "")
			exits(t, 0, "check cy read post --resource-scope acme/folder:7")
			want, _ := exits(t, 0, "export -f p")
			assert.Contains(t, want, `groups: ["group:eng"]`)
			prints(t, 0, "export", want)

			write(t, "next.yaml", "subjects: [{id: cy, groups: [group:ops]}]")
			prints(t, 0, "apply -f next.yaml --dry-run", `change subject "cy"
  - groups: "group:eng"
  + groups: "group:ops"
keep role "author", which is not in the files
keep role "viewer", which is not in the files
keep policy "hours", which is not in the files
0 to add, 1 to change, 0 unchanged; nothing was saved
`)
			prints(t, 0, "members group:ops", "")
			exits(t, 0, "apply -f next.yaml")
			prints(t, 0, "members group:ops", "cy\n")
			prints(t, 0, "members group:eng", "group:staff\n")
		})
	}
}

func TestAnExportKeepsGroupsBesideAndInABrokenRow(t *testing.T) {
	broken(t, `UPDATE usher_assignments SET until = 'soon' WHERE role_id = 'author'`)
	write(t, "teams.yaml", "subjects: [{id: cy, groups: [group:eng]}]")
	exits(t, 0, "apply -f teams.yaml --db x.db")
	store, err := sqlite.Open(t.Context(), "x.db")
	require.NoError(t, err)
	defer store.Close()
	require.NoError(t, store.AddMember(t.Context(), "group:banned", "ana"))
	for _, file := range []string{"out.yaml", "out.json"} {
		_, errs := exits(t, 0, "export --db x.db -o "+file)
		assert.NotContains(t, errs, "GroupStore")
		text, err := os.ReadFile(file)
		require.NoError(t, err)
		assert.Contains(t, string(text), "group:eng")
		assert.Regexp(t, `"unreadable": .*group:banned`, string(text))
	}
	fails(t, "assignments --db x.db --any-scope", "soon")
}

func TestTheEventForAGroupReachesItsCachedMembers(t *testing.T) {
	store := usher.NewMemoryAdapter()
	require.NoError(t, store.AddMember(t.Context(), "group:eng", "cy"))
	engine, err := usher.New(store)
	require.NoError(t, err)
	defer engine.Close()
	require.NoError(t, engine.Preload(t.Context(), "cy"))

	group := usher.Subject{ID: "group:eng", Groups: []string{"group:staff"}}
	require.NoError(t, store.SaveSubject(t.Context(), group))
	require.NoError(t, engine.Broadcast(t.Context(), changesOf(usher.Document{Subjects: []usher.Subject{group}})[0]))
	x, err := engine.Explain(t.Context(), usher.Request{Subject: "cy", Action: "read", Resource: usher.Resource{Type: "post"}})
	require.NoError(t, err)
	assert.Equal(t, []string{"group:eng", "group:staff"}, x.Groups)
}
