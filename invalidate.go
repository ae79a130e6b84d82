package usher

import "context"

// Event says that something has changed. As JSON it is {"kind":"subject","subjectId":"user-1"} and the like.
type Event struct {
	Kind      EventKind `json:"kind"`
	SubjectID string    `json:"subjectId,omitempty"` // for EventSubject
	Origin    string    `json:"origin,omitempty"`    // lets an engine skip its own events; leave it empty
}

// Bus carries events between the engines that share a store. It may lose, repeat and reorder them. The engine
// does the queuing and the retrying.
type Bus interface {
	// Publish sends an event to every subscriber. It returns nil only once the broker has it.
	Publish(ctx context.Context, event Event) error
	// Subscribe calls deliver with each event until ctx ends or the subscription fails. It delivers an EventAll
	// once it is live, and whenever it may have missed an event or cannot understand one. When it returns, the
	// engine calls it again with back-off.
	Subscribe(ctx context.Context, deliver func(Event)) error
}

// EventKind says what has changed.
type EventKind string

// The kinds of event, and the call that each stands for.
const (
	EventAll      EventKind = "all"      // Invalidate
	EventPolicies EventKind = "policies" // InvalidatePolicies
	EventRoles    EventKind = "roles"    // InvalidateRoles
	EventSubject  EventKind = "subject"  // InvalidateSubject
)

func subjectEvent(id string) Event { return Event{Kind: EventSubject, SubjectID: id} }

// part returns what has changed. For an event that makes no sense, that is everything.
func (e Event) part() part {
	switch {
	case e.Kind == EventPolicies:
		return policiesPart
	case e.Kind == EventRoles:
		return rolesPart
	case e.Kind == EventSubject && e.SubjectID != "":
		return subjectsPart
	}
	return allParts
}

func (e Event) valid() bool { return e.Kind == EventAll || e.part() != allParts }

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

// InvalidateSubject drops one subject from the cache.
func (e *Engine) InvalidateSubject(id string) {
	if id != "" {
		e.caches.invalidate(subjectEvent(id))
	}
}

// invalidate clears what the events name, as one step.
func (c *caches) invalidate(events ...Event) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.clearFor(events)
}

// follow is invalidate for the changes that the store itself has told of.
func (c *caches) follow(events []Event) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for h := range c.holds {
		for _, event := range events {
			h.note(event)
		}
	}
	c.clearFor(events)
}

func (c *caches) clearFor(events []Event) {
	for _, event := range events {
		switch event.part() {
		case subjectsPart:
			c.subjects.Remove(event.SubjectID)
		case rolesPart:
			c.clear(rolesPart | subjectsPart)
		default:
			c.clear(event.part())
		}
	}
}
