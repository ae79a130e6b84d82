package usher

import (
	"context"

	"github.com/usher-authz/usher/internal/coherence"
)

// What clears what:
//
//	a change to   policies   roles   RBAC policy   subjects
//	a policy      cleared            cleared
//	a role                   cleared cleared       all cleared
//	a subject                                      that one
//	anything      cleared    cleared cleared       all cleared
//
// A group is a subject too. Its members stay cached: each check reads the group's entry beside theirs.
//
// Writes through Admin, the Invalidate methods, the bus and polling all come here as events. The RBAC policy is no key
// of its own: it goes with the policies and with the roles.
//
// With roles on demand, a change to one role clears that role, and the subjects and roles that name it directly.
func (c *caches) clears(changed coherence.Key, drop func(coherence.Key)) {
	// Kept, the holders of a deleted role would hold a later one of the same name.
	switch {
	case changed.Kind != roleKind:
		drop(changed)
	case c.onDemand == nil || changed.ID == "":
		drop(allRoles)
		drop(allSubjects)
		drop(allGroups)
	default:
		drop(changed)
		c.onDemand.table.DropNaming(changed.ID)
		c.subjectTable.DropNaming(changed.ID)
		c.groupTable.DropNaming(changed.ID)
	}
}

var (
	allPolicies = coherence.Key{Kind: policyKind}
	allRoles    = coherence.Key{Kind: roleKind}
	allSubjects = coherence.Key{Kind: subjectKind}
	allGroups   = coherence.Key{Kind: groupKind}
	everything  = []coherence.Key{allPolicies, allRoles, allSubjects, allGroups}
)

// Invalidate empties all four caches.
//
// Call it, or one of the narrower Invalidate methods, after a write that did not go through [Admin] has
// committed. A check that begins afterwards sees the write, even if a load of the old data is still under way.
// They all act on this engine only, do no I/O, and never wait for a load. [Engine.Broadcast] tells the others too.
func (e *Engine) Invalidate() { e.caches.invalidate(Event{Kind: EventAll}) }

// InvalidatePolicies empties the policy cache and the RBAC policy cache.
func (e *Engine) InvalidatePolicies() { e.caches.invalidate(Event{Kind: EventPolicies}) }

// InvalidateRoles empties the role cache, the RBAC policy cache and the subject cache.
func (e *Engine) InvalidateRoles() { e.caches.invalidate(Event{Kind: EventRoles}) }

// InvalidateRole is for a write of one role. With [WithRolesOnDemand] it drops that role, and the cached subjects and roles
// that name it. Without the option, or without an ID, it is [Engine.InvalidateRoles].
func (e *Engine) InvalidateRole(id string) { e.caches.invalidate(roleEvent(id)) }

// InvalidateSubject drops one subject from the cache. A group is then loaded again for all its members. After a change
// to who is in a group, invalidate the member.
func (e *Engine) InvalidateSubject(id string) {
	if id != "" {
		e.caches.invalidate(subjectEvent(id))
	}
}

// Broadcast invalidates here at once, and queues the event for the other engines if there is a bus. Call it after
// a write that did not go through [Admin] has committed. It never waits for the broker.
func (e *Engine) Broadcast(_ context.Context, event Event) error {
	if e.caches.closed() {
		return errClosed
	}
	if !event.valid() {
		return invalid("event", `%+v: the kind is "all", "policies", "roles", or "subject" with a subject ID`, event)
	}
	e.announce(event)
	return nil
}

// announce tells this engine's caches, and then the other engines, of changes that may have committed.
func (e *Engine) announce(events ...Event) {
	e.caches.invalidate(events...)
	e.bus.send(events...)
}

// invalidate clears for the events, as one step.
func (c *caches) invalidate(events ...Event) {
	c.keeper.Invalidate(c.appendChanged(make([]coherence.Key, 0, 4), events)...)
}

// Event says that something has changed. As JSON it is {"kind":"subject","subjectId":"user-1"} and the like.
type Event struct {
	Kind      EventKind `json:"kind"`
	SubjectID string    `json:"subjectId,omitempty"` // for EventSubject
	Origin    string    `json:"origin,omitempty"`    // lets an engine skip its own events; leave it empty
	RoleID    string    `json:"roleId,omitempty"`    // for EventRoles, if just this one has changed
}

// EventKind says what has changed.
type EventKind string

// The kinds of event, and the call that each stands for.
const (
	EventAll      EventKind = "all"      // Invalidate
	EventPolicies EventKind = "policies" // InvalidatePolicies
	EventRoles    EventKind = "roles"    // InvalidateRoles, or with a RoleID, InvalidateRole
	EventSubject  EventKind = "subject"  // InvalidateSubject
)

func subjectEvent(id string) Event { return Event{Kind: EventSubject, SubjectID: id} }

func roleEvent(id string) Event { return Event{Kind: EventRoles, RoleID: id} }

func (e Event) valid() bool {
	return e.Kind == EventAll || e.Kind == EventPolicies || e.Kind == EventRoles || e.Kind == EventSubject && e.SubjectID != ""
}

// appendChanged appends what the events say has changed. For one that makes no sense, that is everything.
func (c *caches) appendChanged(keys []coherence.Key, events []Event) []coherence.Key {
	for _, event := range events {
		switch {
		case event.Kind == EventPolicies:
			keys = append(keys, allPolicies)
		case event.Kind == EventRoles && c.onDemand != nil:
			keys = append(keys, coherence.Key{Kind: roleKind, ID: event.RoleID})
		case event.Kind == EventRoles:
			keys = append(keys, allRoles)
		case event.Kind == EventSubject && isGroup(event.SubjectID):
			keys = append(keys, coherence.Key{Kind: groupKind, ID: event.SubjectID})
		case event.Kind == EventSubject && event.SubjectID != "":
			keys = append(keys, coherence.Key{Kind: subjectKind, ID: event.SubjectID})
		default:
			keys = append(keys, everything...)
		}
	}
	return keys
}

// event is what a write through Admin announces.
func (c Change) event() Event {
	switch c.Kind {
	case PolicySaved, PolicyDeleted:
		return Event{Kind: EventPolicies}
	case RoleSaved, RoleDeleted:
		return roleEvent(c.Role)
	}
	return subjectEvent(c.Subject)
}

// events covers all that the write has changed or, if it failed, may have.
func (w *write) events() []Event { return w.affected.appendEvents(w.named()) }

// named is the event for what the call itself names. RevokeScope and PurgeEnded name no subject.
func (w *write) named() []Event {
	if w.change.Kind == "" {
		return nil
	}
	return []Event{w.change.event()}
}

// footprint is what a write may change in the store, with those events, and all subjects if anySubject.
func (c *caches) footprint(w *write, events []Event, anySubject bool) []coherence.Key {
	keys := c.appendChanged(nil, events)
	switch {
	case w.change.Kind == RoleDeleted: // its assignments go with it, and its place among other roles' parents
		keys = append(keys, allRoles, allSubjects, allGroups)
	case anySubject:
		keys = append(keys, allSubjects, allGroups)
	}
	return keys
}

// begin tells the caches of one write by itself that is about to reach the store.
func (c *caches) begin(w *write) (*coherence.Write, error) {
	footprint := c.footprint(w, w.named(), false)
	if w.change.Kind == RoleDeleted && c.onDemand != nil { // or one tenant's delete would put every other's entries in doubt
		return c.keeper.BeginRemoval(coherence.Key{Kind: roleKind, ID: w.change.Role}, footprint...)
	}
	return c.keeper.Begin(footprint...)
}
