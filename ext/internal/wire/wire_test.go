package wire_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/wire"
)

func TestDecodeUnderstands(t *testing.T) {
	for message, want := range map[string]usher.Event{
		` {"kind":"roles"} `:                                {Kind: "roles"},
		`{"kind":"roles","roleId":"Acme/\u00e9 "}`:          {Kind: "roles", RoleID: "Acme/é "},
		`{"kind":"policies","roleId":"r"}`:                  {Kind: "policies"},
		`{"kind":"subject","subjectId":"u","roleId":"r"}`:   {Kind: "subject", SubjectID: "u"},
		`{"kind":"all","origin":"a"}`:                       {Kind: "all", Origin: "a"},
		`{"kind":"policies","origin":null,"subjectId":"x"}`: {Kind: "policies"},
		`{"kind":"roles","KIND":"all","n":[1e999,{}]}`:      {Kind: "roles"},
		`{"kind":"subject","subjectId":"\ud83d\ude00"}`:     {Kind: "subject", SubjectID: "😀"},
		`{"kind":"subject","subjectId":"\\ud83d\ufffd"}`:    {Kind: "subject", SubjectID: "\\ud83d\ufffd"},
	} {
		assert.Equal(t, want, wire.Decode([]byte(message)), message)
	}
}

func TestDoubtIsAnEventAllWithNoOrigin(t *testing.T) {
	for _, message := range []string{
		``, `null`, `["kind","roles"]`, `{"kind":"roles"`, `{"kind":"roles"}x`, `{"kind":"roles"}{}`,
		`{"Kind":"roles"}`, `{"kind":"role","origin":"a"}`, `{"kind":"roles","k\u0069nd":"roles"}`,
		`{"kind":"subject","origin":"a"}`, `{"kind":"subject","subjectId":1}`, `{"kind":"subject","subjectId":null}`,
		`{"kind":"subject","subjectId":"\ud83d"}`, `{"kind":"subject","subjectId":"\ude00\ud83d"}`,
		`{"kind":"subject","subjectId":"\ud83d\u0041"}`, "{\"kind\":\"subject\",\"subjectId\":\"\xff\"}",
		`{"kind":"roles","roleId":"a","roleId":"b"}`, `{"kind":"roles","roleId":"\ud83d"}`,
	} {
		assert.Equal(t, usher.Event{Kind: usher.EventAll}, wire.Decode([]byte(message)), message)
	}
}

func TestAnIDThatJSONCannotHoldClearsEverything(t *testing.T) {
	message := wire.Encode(usher.Event{Kind: usher.EventSubject, SubjectID: "\xff", Origin: "a"})
	assert.JSONEq(t, `{"kind":"all","origin":"a"}`, string(message))
}

func TestAnEventWithNoUsableRoleIDIsForAllRoles(t *testing.T) {
	for _, rest := range []string{`"roleId":""`, `"roleId":null`, `"roleId":7`, `"roleId":["r"]`, `"roleid":"r"`, `"subjectId":"r"`} {
		assert.Equal(t, usher.Event{Kind: usher.EventRoles}, wire.Decode([]byte(`{"kind":"roles",`+rest+`}`)), rest)
	}
}

func TestARoleIsNamedUnlessAMessageCannotHoldItsID(t *testing.T) {
	longest := strings.Repeat("x", 512)
	for id, key := range map[string]string{"r": `,"roleId":"r"`, longest: `,"roleId":"` + longest + `"`, longest + "x": "", "\xff": "", "": ""} {
		message := wire.Encode(usher.Event{Kind: usher.EventRoles, RoleID: id, Origin: "a"})
		assert.JSONEq(t, `{"kind":"roles","origin":"a"`+key+`}`, string(message))
	}
}

func TestOnlyAProbeIsTakenForOne(t *testing.T) {
	for message, want := range map[string]bool{
		`{"kind":"subject","subjectId":"usher:probe","origin":"probe:a"}`: true,
		`{"kind":"subject","subjectId":"usher:probe","origin":"probe:"}`:  false,
		`{"kind":"subject","subjectId":"usher:probe","origin":"a"}`:       false,
		`{"kind":"subject","subjectId":"usher:probe"}`:                    false,
		`{"kind":"subject","subjectId":"u","origin":"probe:a"}`:           false,
		`{"kind":"all","subjectId":"usher:probe","origin":"probe:a"}`:     false,
	} {
		_, got := wire.ProbeToken(wire.Decode([]byte(message)))
		assert.Equal(t, want, got, message)
	}
}
