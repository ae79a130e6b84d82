package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/casbin/casbin/v2"
	"github.com/casbin/casbin/v2/model"
	"github.com/cedar-policy/cedar-go"
	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/metrics"
	"github.com/open-policy-agent/opa/v1/rego"
	"github.com/open-policy-agent/opa/v1/storage/inmem"

	"github.com/usher-authz/usher"
)

// Each contender gets its requests ready-made in its own form, so only the decision is timed.

var ctx = context.Background()

func storeOf(document usher.Document) *usher.MemoryAdapter {
	store := usher.NewMemoryAdapter()
	check(must(usher.New(store)).Admin().Apply(ctx, document))
	return store
}

func engineOver(store usher.Adapter, size int, options ...usher.Option) *usher.Engine {
	return must(usher.New(store, append(options, usher.WithMaxCacheSize(max(1, size)), usher.WithCacheTTL(time.Hour))...))
}

func preload(engine *usher.Engine, subjects []usher.Subject) {
	check(engine.Preload(ctx))
	for _, subject := range subjects {
		check(engine.Preload(ctx, subject.ID))
	}
}

// usher has every subject cached, not only those that the requests name.
func (w *workload) usher() contender {
	engine := engineOver(storeOf(w.Document), len(w.Subjects))
	preload(engine, w.Subjects)
	return w.askEngine(engine)
}

func (w *workload) askEngine(engine *usher.Engine) contender {
	return func(i int) bool {
		decision, err := engine.Check(ctx, w.requests[i])
		check(err)
		return decision.Allowed
	}
}

type permission struct{ action, resource string }

func grantMap(roles []usher.Role) map[permission][]int32 {
	grants := map[permission][]int32{}
	for number, role := range roles {
		for _, p := range role.Permissions {
			key := permission{p.Action, p.Resource}
			grants[key] = append(grants[key], int32(number))
		}
	}
	return grants
}

// floor is what a team would write by hand: two read-only maps, and one look at the clock for the TTL.
func (w *workload) floor() contender {
	if w.requests[0].Scope != "" {
		type inTenant struct{ subject, tenant string }
		held, allows := floorMaps(w, func(subject, scope string) inTenant { return inTenant{subject, scope} })
		return func(i int) bool { r := &w.requests[i]; return allows.any(held[inTenant{r.Subject, r.Scope}], r) }
	}
	held, allows := floorMaps(w, func(subject, _ string) string { return subject })
	return func(i int) bool { r := &w.requests[i]; return allows.any(held[r.Subject], r) }
}

type floorGrants struct {
	roles  map[permission][]int32
	loaded time.Time
}

func floorMaps[K comparable](w *workload, key func(subject, scope string) K) (map[K][]int32, *floorGrants) {
	numbers, held := map[string]int32{}, map[K][]int32{}
	for number, role := range w.Roles {
		numbers[role.ID] = int32(number)
	}
	for _, s := range w.Subjects {
		for _, a := range s.Assignments {
			held[key(s.ID, a.Scope)] = append(held[key(s.ID, a.Scope)], numbers[a.Role])
		}
	}
	return held, &floorGrants{grantMap(w.Roles), time.Now()}
}

func (f *floorGrants) any(held []int32, r *usher.Request) bool {
	if time.Since(f.loaded) >= time.Hour {
		fail("the floor has expired")
	}
	granted := f.roles[permission{r.Action, r.Resource.Type}]
	for _, role := range held {
		if _, found := slices.BinarySearch(granted, role); found {
			return true
		}
	}
	return false
}

const casbinModel = `
[request_definition]
r = sub, obj, act
[policy_definition]
p = sub, obj, act
[role_definition]
g = _, _
[policy_effect]
e = some(where (p.eft == allow))
[matchers]
m = r.obj == p.obj && r.act == p.act && g(r.sub, p.sub)`

// casbinRoles answers from Casbin's cache of decisions, which never expire. Enforce takes its arguments as
// interfaces, so the ordinary call allocates; the second contender has them boxed in advance.
func (w *workload) casbinRoles() (ordinary, boxed contender) {
	enforcer := must(casbin.NewSyncedCachedEnforcer(must(model.NewModelFromString(casbinModel))))
	var policies, groupings [][]string
	for _, role := range w.Roles {
		policies = append(policies, []string{role.ID, role.Permissions[0].Resource, role.Permissions[0].Action})
	}
	for _, subject := range w.Subjects {
		groupings = append(groupings, []string{subject.ID, subject.Assignments[0].Role})
	}
	must(enforcer.AddPolicies(policies))
	must(enforcer.AddGroupingPolicies(groupings))
	var requests [][]any
	for _, r := range w.requests {
		requests = append(requests, []any{r.Subject, r.Resource.Type, r.Action})
	}
	ordinary = func(i int) bool {
		r := &w.requests[i]
		return must(enforcer.Enforce(r.Subject, r.Resource.Type, r.Action))
	}
	return ordinary, func(i int) bool { return must(enforcer.Enforce(requests[i]...)) }
}

func uid(kind, id string) cedar.EntityUID {
	return cedar.NewEntityUID(cedar.EntityType(kind), cedar.String(id))
}

func askCedar(text string, entities cedar.EntityMap, requests []cedar.Request) contender {
	policies := must(cedar.NewPolicySetFromBytes("bench.cedar", []byte(text)))
	return func(i int) bool {
		decision, diagnostic := cedar.Authorize(policies, entities, requests[i])
		if len(diagnostic.Errors) > 0 {
			fail("cedar-go: %v", diagnostic.Errors)
		}
		return decision == cedar.Allow
	}
}

// cedarRoles needs one policy however many roles there are: a user is in its role, and the role is in the
// readers of its resource.
func (w *workload) cedarRoles() contender {
	entities := cedar.EntityMap{}
	add := func(e cedar.Entity) { entities[e.UID] = e }
	for _, role := range w.Roles {
		data := role.Permissions[0].Resource
		add(cedar.Entity{UID: uid("Role", role.ID), Parents: cedar.NewEntityUIDSet(uid("Readers", data))})
		add(cedar.Entity{UID: uid("Data", data), Attributes: cedar.NewRecord(cedar.RecordMap{"readers": uid("Readers", data)})})
	}
	for _, s := range w.Subjects {
		add(cedar.Entity{UID: uid("User", s.ID), Parents: cedar.NewEntityUIDSet(uid("Role", s.Assignments[0].Role))})
	}
	var requests []cedar.Request
	for _, r := range w.requests {
		requests = append(requests, cedar.Request{Principal: uid("User", r.Subject), Action: uid("Action", r.Action), Resource: uid("Data", r.Resource.Type)})
	}
	return askCedar(`permit (principal, action == Action::"read", resource) when { principal in resource.readers };`, entities, requests)
}

// eachRule writes the rules of teamPolicies in another language, from their action, resource type and level.
func (w *workload) eachRule(format string) string {
	var text strings.Builder
	for _, policy := range w.Policies {
		for level, rule := range policy.Rules {
			fmt.Fprintf(&text, format+"\n", rule.Actions[0], rule.Resources[0], level)
		}
	}
	return text.String()
}

func (w *workload) cedarPolicies() contender {
	entities := cedar.EntityMap{}
	for _, s := range w.Subjects {
		entities[uid("User", s.ID)] = cedar.Entity{UID: uid("User", s.ID), Attributes: cedar.NewRecord(cedar.RecordMap{
			"team": cedar.String(s.Attributes["team"].(string)), "level": cedar.Long(s.Attributes["level"].(int)),
		})}
	}
	var requests []cedar.Request
	for i, r := range w.requests {
		resource := uid(r.Resource.Type, name("", i))
		team := cedar.String(r.Resource.Attributes["team"].(string))
		entities[resource] = cedar.Entity{UID: resource, Attributes: cedar.NewRecord(cedar.RecordMap{"team": team})}
		requests = append(requests, cedar.Request{Principal: uid("User", r.Subject), Action: uid("Action", r.Action), Resource: resource})
	}
	return askCedar(w.eachRule(`permit (principal, action == Action::%q, resource is %s)
		when { resource.team == principal.team && principal.level >= %d };`), entities, requests)
}

// opaPolicies is a prepared query, on rules that OPA's index can tell apart, with parsed input and data.
func (w *workload) opaPolicies() contender {
	users := map[string]any{}
	for _, s := range w.Subjects {
		users[s.ID] = map[string]any(s.Attributes)
	}
	module := "package bench\ndefault allow := false\n" + w.eachRule(
		`allow if { input.action == %q; input.type == %q; user := data.users[input.subject]; input.team == user.team; user.level >= %d }`)
	store := inmem.NewFromObjectWithOpts(map[string]any{"users": users}, inmem.OptReturnASTValuesOnRead(true))
	query := must(rego.New(rego.Query("data.bench.allow"), rego.Module("bench.rego", module), rego.Store(store)).PrepareForEval(ctx))
	var inputs []rego.EvalOption
	for _, r := range w.requests {
		inputs = append(inputs, rego.EvalParsedInput(must(ast.InterfaceToValue(map[string]any{
			"subject": r.Subject, "action": r.Action, "type": r.Resource.Type, "team": r.Resource.Attributes["team"],
		}))))
	}
	noMetrics := rego.EvalMetrics(metrics.NoOp())
	return func(i int) bool { return must(query.Eval(ctx, inputs[i], noMetrics)).Allowed() }
}
