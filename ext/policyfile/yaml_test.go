package policyfile_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

func TestAnIDIsTheTextThatWasTyped(t *testing.T) {
	for _, id := range strings.Fields(`007 1.10 no NO True 0x1F 1e3 1_000 .inf +1 -0 2030-01-01 10:30 a:b:c a#b %2F a'b a<<b`) {
		for _, form := range []string{"roles:\n- id: %s\n  inherits: [x]", "roles: [{id: %s}]", "roles: [{id: x, inherits: [%s]}]"} {
			document, err := loadYAML(fmt.Sprintf(form, id))
			if assert.NoError(t, err, form, id) {
				assert.Contains(t, append(document.Roles[0].Inherits, document.Roles[0].ID), id)
			}
		}
	}
}

func TestOnlyJSONsNumbersBooleansAndNullAreNotStringsInAValue(t *testing.T) {
	for typed, want := range map[string]any{
		"7": int64(7), "-1.5": -1.5, "true": true, "False": false, "null": nil, "~": nil, "": nil,
		"007": "007", "NO": "NO", "0x1F": "0x1F", ".5": ".5", ".nan": ".nan", "2030-01-01": "2030-01-01",
		"'7'": "7", "!!str 7": "7", `"\u00e9\ud83d\ude00"`: "é😀", `'C:\users'`: `C:\users`,
		"| # note\n      a\tb": "a\tb\n", "a\t# note": "a", "a\n      b": "a b",
		"{at: [10:30, a:b]}": map[string]any{"at": []any{"10:30", "a:b"}},
		"{007: a, Null: b}":  map[string]any{"007": "a", "Null": "b"},
	} {
		document, err := loadYAML("roles:\n- id: r\n  metadata:\n    k: " + typed + "\n    z: z")
		if assert.NoError(t, err, typed) {
			assert.Equal(t, usher.Attributes{"k": want, "z": "z"}, document.Roles[0].Metadata, typed)
		}
	}
}

func TestColonInBracketsIsTextUnlessItMayHideAKey(t *testing.T) {
	document, err := loadYAML("roles: [{id: a, name: Note: x, description: Read only: no writes: none, scope: s, metadata: {note: see: this}}]")
	require.NoError(t, err)
	assert.Equal(t, []usher.Role{{
		ID: "a", Name: "Note: x", Description: "Read only: no writes: none", Scope: "s", Metadata: usher.Attributes{"note": "see: this"},
	}}, document.Roles)
	for _, text := range []string{
		"roles: [{id: a, name: A\n  scope:s}]", `roles: [{id: a, name: A "scope": s}]`,
		"roles: [{id: a, name: A scope: s}]", "roles: [{id: a, name: Scope: s}]", "subjects: [{id: s, attributes: {team: a banned: true}}]",
	} {
		_, err := loadYAML(text)
		assert.ErrorContains(t, err, `expected ","`, text)
	}
}

func TestAnAliasIsReadAsIfTypedInItsPlace(t *testing.T) {
	document, err := loadYAML("subjects: [{id: &n 7, attributes: {n: *n}}]")
	require.NoError(t, err)
	assert.Equal(t, []usher.Subject{{ID: "7", Attributes: usher.Attributes{"n": int64(7)}}}, document.Subjects)
}

func TestOwnKeysWinOverMergedOnesAndEarlierOverLater(t *testing.T) {
	document, err := loadYAML(`roles:
- &a {id: a, scope: one, metadata: &m {k: 1}}
- &b {id: b, scope: two, name: B}
- ID: c
  <<: [*a, *b]
  metadata: {<<: *m, K: 2}`)
	require.NoError(t, err)
	want := usher.Role{ID: "c", Scope: "one", Name: "B", Metadata: usher.Attributes{"k": int64(1), "K": int64(2)}}
	assert.Equal(t, want, document.Roles[2])
}

func TestAnEmptyDocumentDoesNotHideThoseAfterIt(t *testing.T) {
	document, err := loadYAML("%YAML 1.2\n---\nroles: [{id: a}]\n---\n# none\n---\nroles: [{id: b}]\n...\n---\n")
	require.NoError(t, err)
	assert.Equal(t, []string{"a", "b"}, roleIDs(document))
}

func TestASlipIsRefused(t *testing.T) {
	const permission = "roles:\n- id: r\n  permissions:\n  - resource: post\n    "
	const attributes = "subjects:\n- id: s\n  attributes:\n    "
	for _, c := range [][2]string{
		{permission + "action: read\n    conditions:", "conditions: expected an object, found null"},
		{permission + "scope: ~\n    action: read", "5:12: roles[0].permissions[0].scope: the scope is null"},
		{permission + "scope: !!str\n    action: read", "p.yaml:"},
		{permission + "scope: &s\n    action: read", "the scope is null"},
		{"subjects: [{id: s, assignments: [{role: r, until: }]}]", "until: expected a time"},
		{permission + "action: *", "5:13: a star begins an alias"},
		{permission + "action: *\n    scope: a", "5:13: a star begins an alias"},
		{permission + "action: [*, read]", "5:14: a star begins an alias"},
		{permission + "action: *.read", "put it in quotes"},
		{permission + "action: !env ACTION", `5:13: unknown tag "!env"`},
		{permission + "action: !!binary YQ==", "unknown tag"},
		{permission + "action: a\n    Action: b", `6:5: roles[0].permissions[0].action: the key "Action" is repeated`},
		{permission + "action: a\tb", "has a tab"},
		{attributes + "<<: {a: 1, a: 2}", `the key "a" is repeated`},
		{attributes + "<<: {a: 1}\n    <<: {b: 1}", `5:5: the key "<<" is repeated`},
		{attributes + "<<: text", "takes a mapping"},
		{attributes + "a: &a [*a]", "no anchor &a"},
		{attributes + "a: {name: Smith, John}", `the key "John" has no value`},
		{attributes + "a:\n    -\n    banned: true", "6:5: the list item above this is empty"},
		{attributes + `a: "C:\users\x"`, "use single quotes"},
		{attributes + `a: "\udc00"`, "not a Unicode character"},
		{attributes + "\u00a0banned: true", "4:5: the text has a no-break space"},
		{attributes + "a:\n      &a\n    banned: true", "6:5: the key above this has no value"},
		{attributes + "a:\n    banned", "5:5: the key above this has no value"},
		{attributes + "a: \x01", "4:8: remove the invisible character U+0001"},
		{attributes + "a: caf\xe9", "4:11: the bytes here are not Unicode"},
		{"roles: &r []\n---\nroles: *r", "3:8: no anchor &r"},
		{"roles: [", "1:8: not valid YAML"},
		{"# nothing\n", "the file has no document"},
		{"format: 2", "newer than this version"},
	} {
		_, err := loadYAML(c[0])
		assert.ErrorIs(t, err, usher.ErrInvalid, c[0])
		assert.ErrorContains(t, err, c[1], c[0])
	}
}

func TestAliasesAndNestingAreBounded(t *testing.T) {
	chain := func(link string, length int) string {
		text := "a0: &a0 {}\n"
		for i := range length {
			text += fmt.Sprintf("a%d: &a%[1]d %s\n", i+1, strings.ReplaceAll(link, "*", fmt.Sprint("*a", i)))
		}
		return text
	}
	for _, c := range [][2]string{
		{chain("[*, *]", 60), "aliases expanded"},
		{chain("{<<: [*, *]}", 60), "aliases expanded"},
		{chain("[*]", 300), "nested more than 200"},
		{strings.Repeat("[", 10_000), "nested more than 200"},
		{strings.Repeat("- ", 10_000) + "a", "nested more than 200"},
	} {
		_, err := loadYAML(c[0])
		assert.ErrorContains(t, err, c[1])
	}
}

func TestTabsNeverCostALine(t *testing.T) {
	for count := range 40 {
		tabs := strings.Repeat("\t", count)
		document, err := loadYAML("roles:\n" + tabs + "\n- id: r\n  name: \"a" + tabs + "b\"\n " + tabs + "\n  scope: acme\n" + tabs)
		require.NoError(t, err, count)
		assert.Equal(t, []usher.Role{{ID: "r", Name: "a" + tabs + "b", Scope: "acme"}}, document.Roles)
	}
}

func TestAPlaceIsRightFarIntoAFile(t *testing.T) {
	long := strings.Repeat("é", 1001)
	_, err := loadYAML(strings.Repeat("# é\n", 700) + "roles: [{name: " + long + ", id: a, x: y}]")
	assert.ErrorContains(t, err, "p.yaml:701:1026: roles[0].x")
}
