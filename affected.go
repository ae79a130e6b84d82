package usher

import (
	"context"
	"errors"
	"sync"
)

// AboutToChange is for adapters. Some writes change subjects that only the store can name, such as the members of a
// deleted group. Such a write calls AboutToChange with their IDs, or with none, before it commits, passing the context
// that it was given. The engine then clears just those from its caches, and not all subjects. It never waits, may be
// called several times, and does nothing if no engine is listening.
func AboutToChange(ctx context.Context, subjectIDs ...string) {
	a, ok := ctx.Value(affectedKey{}).(*affected)
	if !ok {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.over {
		return
	}
	first := len(a.events)
	a.told = true
	for _, id := range subjectIDs {
		a.add(id)
	}
	if a.widen != nil {
		a.widen(a.events[first:])
	}
}

type affectedKey struct{}

// affected is the subjects that a write changes and that only the store can name. A nil *affected is none.
type affected struct {
	most    int           // beyond which all subjects are cleared in their place; 0 for no limit
	widen   func([]Event) // adds to the write's footprint; nil in a batch, which announces its own commit
	revoked []Change      // for the hooks

	mu         sync.Mutex
	told, over bool
	certain    bool // the store has answered, and has told of them all
	named      set[string]
	events     []Event
}

func (a *affected) add(subjectID string) {
	if subjectID != "" && !a.named.add(subjectID) {
		a.events = append(a.events, subjectEvent(subjectID))
	}
}

// find runs the write, under a context through which the adapter can tell of the subjects.
func (a *affected) find(ctx context.Context, write func(context.Context) error) error {
	if a == nil {
		return write(ctx)
	}
	if err := ctx.Err(); err != nil {
		a.certain = true // a caller that has left must not empty every cache
		return err
	}
	a.named = set[string]{}
	err := write(context.WithValue(ctx, affectedKey{}, a))
	a.mu.Lock()
	defer a.mu.Unlock()
	a.over, a.certain = true, err == nil && a.told || errors.Is(err, ErrNotFound)
	for _, change := range a.revoked {
		a.add(change.Subject)
	}
	return err
}

// all reports whether every subject has to count as affected, once the write has been sent.
func (a *affected) all() bool {
	return a != nil && (!a.certain || a.most > 0 && len(a.events) > a.most)
}

// appendEvents appends events that cover the subjects, whatever came of the write.
func (a *affected) appendEvents(events []Event) []Event {
	switch {
	case a == nil:
		return events
	case a.all():
		return append(events, Event{Kind: EventRoles}) // the narrowest that clears every subject
	}
	return append(events, a.events...)
}
