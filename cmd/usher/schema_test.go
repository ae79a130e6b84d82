package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

const schemaOfRules = `resources:
  post: {actions: [read, update], attributes: {by: map}}
  storage/buckets: {actions: [get]}
subject: {big: number?, half: number?}
environment: {hour: number}
`

func workspaceWithSchema(t *testing.T) {
	workspace(t)
	write(t, "s.yaml", schemaOfRules)
}

func TestValidateReportsEveryMisfitAtItsPosition(t *testing.T) {
	workspaceWithSchema(t)
	exits(t, 1, "validate --strict -f p") // the deny has no guard, and only the schema can tell that it needs none
	prints(t, 0, "validate --strict -f p --schema s.yaml", "valid, with 0 warnings: 2 roles, 1 policy and 2 subjects\n")

	write(t, "p/rules.yaml", strings.NewReplacer("action: read", "action: raed", "[viewer]", "[viewers]", "value: 22", "value: 22}\n      - {id: b, effect: deny, actions: [get], resources: [buckets]").Replace(rules))
	write(t, "p/people.json", strings.Replace(people, "0.5", "true", 1))
	_, errs := exits(t, 2, "validate -f p --schema s.yaml")
	assert.Equal(t, `usher: p/rules.yaml:7:16: roles[1].inherits[0]: role "author": unknown role "viewers" (did you mean "viewer"?)
usher: p/rules.yaml:4:18: roles[0].permissions[0].action: role "viewer": unknown action "raed" for type "post" (did you mean "read"?)
usher: p/rules.yaml:18:59: policies[0].rules[1].resources[0]: policy "hours", rule "b": unknown resource type "buckets" (did you mean "storage/buckets"?)
usher: p/people.json:2:102: subjects[0].attributes.half: subject "ben": the attribute "half" of the subject must be a number, not a bool
`, errs)
	out, _ := exits(t, 2, "validate -f p --schema s.yaml --json")
	assert.Equal(t, 4, strings.Count(out, `"column"`))
}

func TestEachQuestionIsHeldToTheSchema(t *testing.T) {
	workspaceWithSchema(t)
	exits(t, 0, "apply -f p --db u.db --schema s.yaml")
	for _, source := range []string{" -f p --schema s.yaml", " --db u.db --schema s.yaml"} {
		prints(t, 0, "check ben read post --env hour=9"+source, "allowed by role \"viewer\"\n")
		for _, question := range []string{"check ben read", "explain ben read", "who-can read", "actions ben"} {
			fails(t, question+" post --env hours=9"+source, `unknown attribute "hours" of the environment (did you mean "hour"?)`)
		}
	}
}

func TestRulesThatDoNotFitAreNotAppliedButStoredOnesAreStillRead(t *testing.T) {
	workspaceWithSchema(t)
	write(t, "s.yaml", strings.Replace(schemaOfRules, "hour:", "hours:", 1))
	const misfit = `policy "hours", rule "night": unknown attribute "hour"`
	fails(t, "apply -f p --db u.db --schema s.yaml", misfit)
	assert.NoFileExists(t, "u.db")
	exits(t, 0, "apply -f p --db u.db")
	for _, command := range []string{"apply -f p", "apply -f p --dry-run", "validate"} {
		fails(t, command+" --db u.db --schema s.yaml", misfit)
	}
	exits(t, 0, "check ben read post --db u.db --schema s.yaml")
	out, errs := exits(t, 0, "export --db u.db --schema s.yaml")
	assert.Contains(t, out, "environment.hour")
	assert.Contains(t, errs, misfit)
}

func TestCasesThatDoNotFitAreRefused(t *testing.T) {
	workspaceWithSchema(t)
	write(t, "t.yaml", `subjects: [{id: cy, attributes: {bigg: 1}}]
cases:
  - {subject: ben, action: updat, resource: {type: post}, expect: deny}
  - {subject: ben, action: read, resource: {type: post}, environment: {hour: 9}, expect: allow}
  - {subject: cy, action: read, resource: {type: post}, environment: {hour: nine}, expect: deny}
`)
	exits(t, 0, "test -f p t.yaml")
	fails(t, "test -f p t.yaml --schema s.yaml", `usher: t.yaml: subjects[0].attributes.bigg: subject "cy": unknown attribute "bigg" of the subject (did you mean "big"?)
usher: t.yaml:3: invalid request: unknown action "updat" for type "post" (did you mean "update"?)
usher: t.yaml:5: invalid request: the attribute "hour" of the environment must be a number, not a string
`)
}

func TestASchemaThatCannotBeUsedStopsTheCommand(t *testing.T) {
	workspaceWithSchema(t)
	write(t, "bad.yaml", "resources: {post: {}}")
	for _, command := range []string{"validate -f p", "check ben read post -f p", "apply -f p --db u.db", "export --db u.db"} {
		fails(t, command+" --schema bad.yaml", "bad.yaml:1:19: resources.post: a type needs at least one action")
		fails(t, command+" --schema public", "use --postgres-schema")
		fails(t, command+" --schema=", "it is empty")
	}
	fails(t, "migrate --db u.db --schema s.yaml", "use --postgres-schema")
	assert.NoFileExists(t, "u.db")
}

func TestTheExamplesFitTheirSchemas(t *testing.T) {
	t.Chdir("../../examples")
	exits(t, 0, "validate --strict --schema drive/schema.yaml -f drive/rules.yaml")
	prints(t, 0, "test --strict --schema service/schema.yaml -f service/policy service/tests", "8 passed, 0 failed\n")
}
