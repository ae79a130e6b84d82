// Package usher answers "may this subject do this action on this resource?" from roles and policies that live in
// your own store. It caches them, so that a check costs a few map lookups, and it never answers from data that a
// write has outdated.
//
// # The basics
//
// Make one [Engine] over an [Adapter], change the store through [Engine.Admin], and call [Engine.Check] on every
// request:
//
//	engine, err := usher.New(usher.NewMemoryAdapter())
//	...
//	err = engine.Admin().SaveRole(ctx, usher.Role{ID: "editor",
//		Permissions: []usher.Permission{{Action: "update", Resource: "post"}}})
//	err = engine.Admin().AssignRole(ctx, "user-1", "editor")
//	...
//	decision, err := engine.Check(ctx, usher.Request{
//		Subject: "user-1", Action: "update", Resource: usher.Resource{Type: "post", ID: "42"}})
//
// A [Role] grants permissions, and may inherit others. An [Assignment] gives it to a [Subject], everywhere or in
// one scope such as a tenant, for ever or until some time. A [Policy] has allow and deny rules, each with a
// [Condition] on the attributes of the subject, the resource and the environment. A request is denied if any
// policy denies it, else allowed if any role or policy allows it, else denied. The [Decision] says why, and
// [Engine.Explain] shows every step.
//
// A group is a subject whose ID begins with "group:". [Admin.AddMember] puts others in it, and they then hold its
// roles. To share a document or a folder, assign a role in a scope that stands for it, and name the places that a
// resource is in with [Resource.Scopes]. [Engine.FilterAcrossScopes] then lists all that a subject may see, and
// [Admin.Assignments] who has access.
//
// [Admin.Join] writes inside a transaction of the service's own. [WithRolesOnDemand] suits customers who define roles.
// Roles and policies can also be kept as JSON: see [ParseDocument] and [Admin.Apply]. [Engine.Filter],
// [Engine.AllowedActions] and [Engine.WhoCan] ask which resources, which actions and which subjects.
//
// A [Schema] names the types, actions and attributes that exist. With one, a misspelling in a rule or a request is an
// error, where it would otherwise switch a deny off.
//
// Package usherhttp is middleware, usheraudit an audit log, and sqlfilter turns a filter into SQL. The module
// github.com/usher-authz/usher/ext has SQL stores, YAML files, buses and metrics.
//
// # Caveats
//
// The engine knows of the writes that go through its own Admin. After any other, call [Engine.InvalidateSubject]
// or one of its siblings, or the write goes unseen for up to the TTL ([WithCacheTTL]). With several instances, see
// [WithPollInterval], [WithBus], [Engine.Sync] and [WithStrongConsistency].
//
// A condition on an attribute that is missing, of the wrong kind or unreadable is unknown. An allow rule then does not
// fire, and a deny rule does. Guard a deny on an optional attribute with [Exists].
//
// An allow rule only ever grants. To restrict, as in "only during office hours", write a deny.
//
// A request without a scope gets only the roles that have none, and a policy that targets a role does not apply
// where that role is not active.
//
// usher does not authenticate: it believes the subject and the attributes in a request.
package usher
