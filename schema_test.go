package usher_test

import (
	"context"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

const postSchema = `{
	"resources": {
		"post": {"actions": ["update", "read", "delete"],
			"attributes": {"owner": "string", "hold": "bool?", "due": "time?", "tags": "list?", "labels": "map?"}},
		"team": {"actions": ["manage"]}
	},
	"subject": {"level": "number"},
	"environment": {"ip": "string?"}
}`

func withSchema(t testing.TB, text string) usher.Option {
	schema, err := usher.ParseSchema([]byte(text))
	require.NoError(t, err)
	return usher.WithSchema(schema)
}

func TestABadSchemaIsRefused(t *testing.T) {
	schema, err := usher.ParseSchema([]byte("{\"resources\": {\n  \"post\": {\"actions\": [\"read\"], \"attributes\": {\"hold\": \"boolean\"}}}}"))
	assert.Nil(t, schema)
	assert.ErrorIs(t, err, usher.ErrInvalid)
	assert.EqualError(t, err, `usher: line 2, column 56, resources.post.attributes.hold: unknown kind "boolean" (did you mean "bool"?)`)

	for _, schema := range []*usher.Schema{nil, {}} { // as after an error that was not looked at
		_, err = usher.New(usher.NewMemoryAdapter(), usher.WithSchema(schema))
		assert.ErrorIs(t, err, usher.ErrInvalid)
	}
}

// questions are all the ways to ask about a request.
func questions(r *rig) map[string]func(usher.Request) error {
	return map[string]func(usher.Request) error{
		"Check": func(q usher.Request) error {
			decision, err := r.Check(r.ctx, q)
			assert.Equal(r.t, err == nil, decision.Allowed)
			return err
		},
		"CheckAll":           func(q usher.Request) error { return errorOf(r.CheckAll(r.ctx, []usher.Request{update("u"), q})) },
		"Explain":            func(q usher.Request) error { return errorOf(r.Explain(r.ctx, q)) },
		"Filter":             func(q usher.Request) error { return errorOf(r.Filter(r.ctx, q)) },
		"FilterAcrossScopes": func(q usher.Request) error { return errorOf(r.FilterAcrossScopes(r.ctx, q)) },
		"AllowedActions":     func(q usher.Request) error { return errorOf(r.AllowedActions(r.ctx, q)) },
		"WhoCan": func(q usher.Request) error {
			for _, err := range r.WhoCan(r.ctx, q) {
				return err
			}
			return nil
		},
	}
}

func errorOf[T any](_ T, err error) error { return err }

func TestEveryQuestionRefusesARequestThatDoesNotFit(t *testing.T) {
	type attributes = usher.Attributes
	misfits := []struct {
		slip            func(*usher.Request)
		want, ignoredBy string
	}{
		{func(q *usher.Request) { q.Resource.Type = "posts" }, `unknown resource type "posts" (did you mean "post"?)`, ""},
		{func(q *usher.Request) { q.Action = "remove" }, `unknown action "remove" for type "post" (did you mean "delete"?)`, "AllowedActions"},
		{func(q *usher.Request) { q.Action = "" }, `the action is missing`, "AllowedActions"},
		{func(q *usher.Request) { q.Resource.Attributes = attributes{"on_hold": true} }, `unknown attribute "on_hold" of type "post" (did you mean "hold"?)`, "Filter"},
		{func(q *usher.Request) { q.Resource.Attributes = attributes{"hold": "yes"} }, `the attribute "hold" of type "post" must be a bool, not a string`, "Filter"},
		{func(q *usher.Request) { q.Environment = attributes{"IP": "::1"} }, `unknown attribute "IP" of the environment (did you mean "ip"?)`, ""},
		{func(q *usher.Request) {
			q.As = &usher.Subject{ID: "u", Assignments: []usher.Assignment{asEditor}, Attributes: attributes{"levl": 1}}
		}, `unknown attribute "levl" of the subject (did you mean "level"?)`, "WhoCan"},
	}
	for name, mode := range map[string]usher.Option{"all roles": allRolesAtOnce, "on demand": usher.WithRolesOnDemand(3), "strong": usher.WithStrongConsistency()} {
		r := newRig(t, mode, withSchema(t, postSchema))
		for question, ask := range questions(r) {
			for _, groups := range [][]string{nil, {"group:eng"}} { // which take different ways through the caches
				fitting := update("u")
				fitting.Groups, fitting.Environment = groups, attributes{"now": time.Now()}
				require.NoError(t, ask(fitting), "%s, %s", name, question)
				for _, m := range misfits {
					request := fitting
					m.slip(&request)
					if err := ask(request); m.ignoredBy != "" && strings.HasPrefix(question, m.ignoredBy) {
						assert.NoError(t, err, "%s, %s", name, question)
					} else if assert.ErrorIs(t, err, usher.ErrInvalid, "%s, %s: %s", name, question, m.want) {
						assert.ErrorContains(t, err, "invalid request: "+m.want)
					}
				}
			}
		}
	}
}

func TestHooksHearOfARequestThatDoesNotFit(t *testing.T) {
	var heard []string
	r := newRig(t, withSchema(t, postSchema), usher.WithHooks(usher.Hooks{OnDecision: func(_ context.Context, q usher.Request, _ usher.Decision, err error) {
		assert.ErrorIs(t, err, usher.ErrInvalid)
		heard = append(heard, q.Subject)
	}}))
	misfit := usher.Request{Action: "updat", Resource: usher.Resource{Type: "post"}}
	require.Error(t, errorOf(r.CheckAs(r.ctx, usher.Subject{ID: "brought"}, misfit)))
	misfit.Subject = "second"
	require.ErrorContains(t, errorOf(r.CheckAll(r.ctx, []usher.Request{update("u"), misfit})), "request 1")
	assert.Equal(t, []string{"brought", "second"}, heard)
}

func TestAllowedActionsAsksAboutTheDeclaredOnes(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode usher.Option) {
		r := newRig(t, mode, withSchema(t, postSchema))
		r.must(r.MemoryAdapter.SaveRole(r.ctx, usher.Role{ID: "editor", Permissions: []usher.Permission{{Action: "*", Resource: "*"}, {Action: "retired", Resource: "post"}}}))
		keep := policyOf("keep", usher.Deny, nil)
		keep.Targets.Actions = []string{"delete"}
		r.must(r.admin.SavePolicy(r.ctx, keep))
		actions, err := r.AllowedActions(r.ctx, update("u"))
		require.NoError(t, err)
		assert.Equal(t, []string{"read", "update"}, actions)
	})
}

// throughEachAdmin makes a write alone, in a batch and in a transaction of the service's own.
func throughEachAdmin(r *rig, write func(context.Context, *usher.Admin) error) []error {
	return []error{write(r.ctx, r.admin), r.admin.Batch(r.ctx, write), r.admin.Join(r.ctx, func(ctx context.Context, in func(usher.Adapter) *usher.Admin) error {
		return write(ctx, in(r.MemoryAdapter))
	})}
}

func roleTesting(id, role string) usher.Role {
	return usher.Role{ID: id, Permissions: []usher.Permission{{Action: "read", Resource: "post", Conditions: usher.NotContains("subject.roles", role)}}}
}

func TestAdminRefusesWhatDoesNotFit(t *testing.T) {
	misspelt := usher.Role{ID: "r", Permissions: []usher.Permission{{Action: "updte", Resource: "post"}}}
	targeted := policyOf("p", usher.Deny, nil)
	targeted.Targets.Resources = []string{"Post"}
	inBothModes(t, func(t *testing.T, mode usher.Option) {
		r := newRig(t, mode, withSchema(t, postSchema))
		before, err := r.admin.Export(r.ctx)
		require.NoError(t, err)
		for want, item := range map[string]any{
			`permissions[0].action: role "r": unknown action "updte" for type "post" (did you mean "update"?)`:   misspelt,
			`permissions[0].conditions.value: role "r": unknown role "editors"`:                                  roleTesting("r", "editors"),
			`targets.resources[0]: policy "p": unknown resource type "Post" (did you mean "post"?)`:              targeted,
			`rules[0].conditions: policy "p", rule "rule": environment.ip is optional`:                           policyOf("p", usher.Deny, usher.Eq("environment.ip", "::1")),
			`rules[0].conditions.value: policy "p", rule "rule": unknown role "Editor"`:                          policyOf("p", usher.Allow, usher.Contains("subject.roles", "Editor")),
			`attributes.levels: subject "s": unknown attribute "levels" of the subject (did you mean "level"?)`:  usher.Subject{ID: "s", Attributes: usher.Attributes{"levels": 1}},
			`attributes.level: subject "s": the attribute "level" of the subject must be a number, not a string`: usher.Subject{ID: "s", Attributes: usher.Attributes{"level": "1"}},
		} {
			var document usher.Document
			refusals := throughEachAdmin(r, func(ctx context.Context, a *usher.Admin) error {
				switch item := item.(type) {
				case usher.Role:
					document.Roles = []usher.Role{item}
					return a.SaveRole(ctx, item)
				case usher.Policy:
					document.Policies = []usher.Policy{item}
					return a.SavePolicy(ctx, item)
				}
				document.Subjects = []usher.Subject{item.(usher.Subject)}
				return a.SaveSubject(ctx, document.Subjects[0])
			})
			refusals = append(refusals, throughEachAdmin(r, func(ctx context.Context, a *usher.Admin) error { return a.Apply(ctx, document) })...)
			for _, s := range document.Subjects {
				refusals = append(refusals, throughEachAdmin(r, func(ctx context.Context, a *usher.Admin) error { return a.SetAttributes(ctx, s.ID, s.Attributes) })...)
			}
			for _, err := range refusals {
				assert.ErrorIs(t, err, usher.ErrInvalid)
				assert.ErrorContains(t, err, want)
			}
		}
		after, err := r.admin.Export(r.ctx)
		require.NoError(t, err)
		assert.Equal(t, before, after)
	})
}

func TestWhatIsInvalidAnywayIsReportedOnce(t *testing.T) {
	r := newRig(t, withSchema(t, postSchema))
	endless := usher.All()
	endless.All = []*usher.Condition{endless}
	for _, p := range []usher.Permission{
		{Action: "up*", Resource: "post"}, {Action: "read"}, {Action: "read", Resource: "post", Conditions: usher.Eq("resource.owner", "a")},
		{Action: "read", Resource: "post", Conditions: endless},
	} {
		var invalid *usher.ValidationError
		require.ErrorAs(t, r.admin.SaveRole(r.ctx, usher.Role{ID: "r", Permissions: []usher.Permission{p}}), &invalid)
		assert.Len(t, invalid.Problems, 1)
	}
}

func TestAConditionMayNameARoleThatIsStoredOrSavedWithIt(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode usher.Option) {
		r := newRig(t, mode, withSchema(t, postSchema))
		for _, write := range []func(context.Context, *usher.Admin) error{
			func(ctx context.Context, a *usher.Admin) error { return a.SaveRole(ctx, roleTesting("a", "editor")) },
			func(ctx context.Context, a *usher.Admin) error { return a.SaveRole(ctx, roleTesting("self", "self")) },
			func(ctx context.Context, a *usher.Admin) error {
				return a.SavePolicy(ctx, policyOf("p", usher.Deny, usher.Contains("subject.roles", "editor")))
			},
			func(ctx context.Context, a *usher.Admin) error {
				return a.Apply(ctx, usher.Document{Roles: []usher.Role{roleTesting("b", "c"), roleTesting("c", "editor")}})
			},
		} {
			assert.Equal(t, make([]error, 3), throughEachAdmin(r, write))
		}
	})
}

func TestARoleThatAConditionNamesCannotBeDeleted(t *testing.T) {
	inBothModes(t, func(t *testing.T, mode usher.Option) {
		r := newRig(t, mode, withSchema(t, postSchema))
		naming := policyOf("p", usher.Deny, usher.In("subject.roles", []string{"guest"}))
		r.must(r.admin.Apply(r.ctx, usher.Document{Roles: []usher.Role{roleTesting("guest", "guest"), roleTesting("reader", "guest")}, Policies: []usher.Policy{naming}}))
		for _, err := range throughEachAdmin(r, func(ctx context.Context, a *usher.Admin) error { return a.DeleteRole(ctx, "guest") }) {
			assert.ErrorIs(t, err, usher.ErrInvalid)
			assert.ErrorContains(t, err, `role "guest": policy "p", rule "rule" names it in a condition`)
			assert.ErrorContains(t, err, `role "guest": role "reader" names it in a condition`)
		}
		deleteAll := func(ctx context.Context, tx *usher.Admin) error {
			r.must(tx.DeletePolicy(ctx, "p"))
			r.must(tx.DeleteRole(ctx, "reader"))
			return tx.DeleteRole(ctx, "guest")
		}
		assert.ErrorContains(t, r.admin.Batch(r.ctx, func(ctx context.Context, tx *usher.Admin) error {
			r.must(deleteAll(ctx, tx))
			return tx.SavePolicy(ctx, naming)
		}), `unknown role "guest"`)
		assert.NoError(t, r.admin.Batch(r.ctx, deleteAll))
	})
}

func TestNilRemovesAnAttributeThatIsNotDeclared(t *testing.T) {
	r := newRig(t, withSchema(t, postSchema))
	r.must(r.SetAttributes(r.ctx, "u", usher.Attributes{"old": 1}))
	assert.True(t, r.allowed("u"), "what is stored need not fit")
	r.must(r.admin.SetAttributes(r.ctx, "u", usher.Attributes{"old": nil, "level": 2}))
	subject, err := r.admin.Subject(r.ctx, "u")
	require.NoError(t, err)
	assert.Equal(t, usher.Attributes{"level": int64(2)}, subject.Attributes)
}

func TestStoredRulesThatDoNotFitApplyAndPreloadLogsThem(t *testing.T) {
	for _, onDemand := range []bool{false, true} {
		var log strings.Builder
		options := []usher.Option{withSchema(t, postSchema), usher.WithLogger(slog.New(slog.NewTextHandler(&log, nil)))}
		if onDemand {
			options = append(options, usher.WithRolesOnDemand(3))
		}
		r := newRig(t, options...)
		r.must(newEngine(t, r.MemoryAdapter).Admin().Apply(r.ctx, usher.Document{
			Roles: []usher.Role{{ID: "editor", Inherits: []string{"old"}, Permissions: editor.Permissions}, roleTesting("old", "gone"), {ID: "idle"}},
			Policies: []usher.Policy{
				policyOf("new", usher.Deny, usher.NotExists("resource.attributes.state")), policyOf("sound", usher.Deny, usher.Contains("subject.roles", "idle")),
			},
		}))
		r.must(r.Preload(r.ctx, "u"))
		assert.Equal(t, 2, strings.Count(log.String(), `level=WARN msg="usher: a stored rule does not fit the schema"`), log.String())
		assert.Contains(t, log.String(), `policy \"new\", rule \"rule\": unknown attribute \"state\"`)
		assert.Contains(t, log.String(), `role \"old\": unknown role \"gone\"`)
		assert.Equal(t, "new", r.decide(update("u")).Policy)
		assert.Equal(t, onDemand, r.count("GetRoles editor old") == 1, "on demand, only the roles that are held are read")
	}
}

func TestACachedCheckWithASchemaAllocatesNothing(t *testing.T) {
	type name string
	now, hold, tags := time.Now(), true, []int{1}
	inBothModes(t, func(t *testing.T, mode usher.Option) {
		r := newRig(t, mode, withSchema(t, postSchema))
		for _, attributes := range []usher.Attributes{
			nil, {"owner": "ana"}, {"owner": "ana", "hold": true, "due": "2030-01-01"},
			{"owner": name("ana"), "hold": &hold, "due": &now, "tags": &tags, "labels": usher.Attributes{"a": 1}},
		} {
			request := update("u")
			request.Resource.Attributes, request.Environment = attributes, usher.Attributes{"ip": netip.IPv6Loopback(), "now": now}
			require.True(t, r.decide(request).Allowed)
			if !raceDetector { // which makes pools drop what they hold
				assert.Zero(t, testing.AllocsPerRun(100, func() { _, _ = r.Check(r.ctx, request) }), "%v", attributes)
			}
		}
	})
}
