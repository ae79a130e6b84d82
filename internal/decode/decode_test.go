package decode

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher/internal/problems"
)

type (
	colour string
	labels map[string]any

	garden struct {
		Name   string    `json:"name"`
		Note   string    `json:"note,omitempty" decode:"nullable"`
		Owner  string    `json:"owner" decode:"absent=nobody"`
		Colour colour    `json:"colour"`
		Size   int       `json:"size"`
		Closes time.Time `json:"closes" decode:"absent=never"`
		Tools  []string  `json:"tools,omitempty"`
		Labels labels    `json:"labels,omitempty"`
		Extra  any       `json:"extra"`
		Tree   *branch   `json:"tree"`
		Secret string    `json:"-"`
	}

	branch struct {
		Leaf     string    `json:"leaf"`
		Branches []*branch `json:"branches"`
	}
)

var types = &Types{Trees: []Tree{TreeOf("branch", 2, "pick one", func(b *branch) bool { return b.Leaf == "" && b.Branches == nil })}}

func lines(found []Problem) (all []string) {
	for _, p := range found {
		all = append(all, fmt.Sprintf("%d:%d %s: %s", p.Line, p.Column, p.Path, p.Message))
	}
	return all
}

func TestEachKindOfFieldIsReadByItsTypeAndTags(t *testing.T) {
	got, found := Value[garden](types, []byte(`{"Name": "Kew", "note": null, "owner": "ana", "colour": "GREEN", "size": 1e2,
		"closes": "2030-01-02", "tools": [], "labels": {"n": 9007199254740993}, "extra": [0.5, null, {"a": true}],
		"tree": {"branches": [{"leaf": "oak"}]}}`))
	require.Empty(t, found)
	assert.Equal(t, garden{
		Name: "Kew", Owner: "ana", Colour: "green", Size: 100, Closes: time.Date(2030, 1, 2, 0, 0, 0, 0, time.UTC), Tools: []string{},
		Labels: labels{"n": int64(9007199254740993)}, Extra: []any{0.5, nil, map[string]any{"a": true}},
		Tree: &branch{Branches: []*branch{{Leaf: "oak"}}},
	}, got)
}

func TestSlipIsOneProblemWithItsPlace(t *testing.T) {
	for text, want := range map[string]string{
		`{"name": null}`:             `1:10 name: expected a string, found null`,
		`{"name": 1}`:                `1:10 name: expected a string, found a number: put it in quotes`,
		`{"nane": ""}`:               `1:2 nane: unknown key "nane" (did you mean "name"?)`,
		`{"secret": ""}`:             `1:2 secret: unknown key "secret"`,
		`{"name": "", "NAME": ""}`:   `1:14 name: the key "NAME" is repeated`,
		`{"owner": ""}`:              `1:11 owner: the owner is "": leave the key out to mean nobody`,
		`{"closes": null}`:           `found null: leave the key out to mean never`,
		`{"size": 1.5}`:              `1:10 size: expected a whole number`,
		`{"tools": null}`:            `1:11 tools: expected a list, found null`,
		`{"tools": ["a", {}]}`:       `1:17 tools[1]: expected a string, found an object`,
		`{"labels": {"a":1, "a":1}}`: `1:20 labels.a: the key "a" is repeated`,
		`{"tree": null}`:             `1:10 tree: expected an object, found null`,
		`{"tree": []}`:               `1:10 tree: expected one branch, found a list: pick one`,
		`{"tree": {"branches": [{"branches": [{"branches": [{}]}]}]}}`: `tree.branches[0].branches[0].branches[0]: the branch is nested more than 2 deep`,
		"{\n\"name\": \"\",}": `2:`,
	} {
		_, found := Value[garden](types, []byte(text))
		if assert.Len(t, found, 1, text) {
			assert.Contains(t, lines(found)[0], want)
		}
	}
}

var gardens = Document[garden]{
	Types: types, Format: 1, Foreign: map[string]string{"acres": "this is a farm"},
	Validate: func(g *garden) []problems.Problem {
		var l problems.List
		if g.Size < 0 {
			l.Fail("size", "it is negative")
		}
		if g.Name == "" {
			l.Fail("name", "it is missing")
		}
		if g.Tree != nil && g.Tree.Leaf == "" {
			l.Fail("tree", "it is bare")
		}
		return l.Found
	},
}

func TestDocumentIsValidatedWhereItCouldBeRead(t *testing.T) {
	for text, want := range map[string][]string{
		`{"format": 1, "$schema": "x", "name": "Kew"}`: nil,
		`{"size": -1, "tools": 1}`:                     {`1:1 name: it is missing`, `1:10 size: it is negative`, `1:23 tools: expected a list, found a number: put it in [ ]`},
		`{"nane": "Kew"}`:                              {`1:2 nane: unknown key "nane" (did you mean "name"?)`},
		`{"name": "Kew", "tree": {"leef": "oak"}}`:     {`1:26 tree.leef: unknown key "leef" (did you mean "leaf"?)`},
		`{"name": "Kew", "tree": {}}`:                  {`1:25 tree: it is bare`},
		`{"size": -1, "Acres": 1}`:                     {`1:14 Acres: this is a farm`},
		`{"size": -1, "format": 2}`:                    {`1:24 format: format 2 is newer than this version of usher, which reads format 1`},
		`{"name": "Kew", "format": "1"}`:               {`1:27 format: the format must be the number 1`},
	} {
		_, found := gardens.Read([]byte(text))
		assert.Equal(t, want, lines(found), text)
	}
}

func TestDocumentHasNilForWhatWouldBeOmitted(t *testing.T) {
	got, found := gardens.Read([]byte(`{"name": "Kew", "tools": [], "labels": {}, "tree": {"leaf": "oak", "branches": []}}`))
	require.Empty(t, found)
	assert.Equal(t, garden{Name: "Kew", Tree: &branch{"oak", []*branch{}}}, got)
}

func TestProblemsAreBounded(t *testing.T) {
	_, found := gardens.Read([]byte(`{"tools": [` + strings.Repeat("1,", 5000) + `1]}`))
	assert.Len(t, found, 1000)
}

func TestFieldThatCannotBeReadIsNoticedWhateverTheText(t *testing.T) {
	assert.Panics(t, func() { Value[struct{ Untagged string }](types, []byte(`{}`)) })
	assert.Panics(t, func() {
		Value[struct {
			C chan int `json:"c"`
		}](types, []byte(`{}`))
	})
	assert.Panics(t, func() {
		Value[struct {
			S string `json:"s" decode:"nulable"`
		}](types, []byte(`{}`))
	})
}
