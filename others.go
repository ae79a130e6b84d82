package usher

import (
	"context"
	"errors"
	"sync"

	"github.com/usher-authz/usher/internal/coherence"
)

// AboutToChange is for adapters. Some writes change subjects that only the store can name, such as the members of a
// deleted group. Such a write calls AboutToChange with their IDs, or with none, before it commits, passing the context
// that it was given. The engine then clears just those from its caches, and not all subjects. It never waits, may be
// called again after a retry, and does nothing if no engine is listening.
func AboutToChange(ctx context.Context, subjectIDs ...string) {
	o, ok := ctx.Value(othersKey{}).(*others)
	if !ok {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.told = true; o.over {
		return
	}
	first := len(o.events)
	for _, id := range subjectIDs {
		if id != "" && !o.named.add(id) {
			o.events = append(o.events, subjectEvent(id))
		}
	}
	if o.keeper != nil && len(o.events) > first {
		if underWay, err := o.keeper.Begin(appendChanged(nil, o.events[first:])...); err == nil { // else there are no caches
			o.underWay = append(o.underWay, underWay)
		}
	}
}

type othersKey struct{}

// others is the subjects that a write changes beyond the one that it names. A nil *others is none.
type others struct {
	most    int               // beyond which all subjects are cleared in their place; 0 for no limit
	keeper  *coherence.Keeper // nil in a batch, which announces its own commit
	revoked []Change          // for the hooks

	mu         sync.Mutex
	told, over bool
	certain    bool // the store has answered, and has told of them all
	named      set[string]
	events     []Event
	underWay   []*coherence.Write
}

// find runs the write, under a context through which the adapter can tell of the subjects.
func (o *others) find(ctx context.Context, write func(context.Context) error) error {
	if o == nil {
		return write(ctx)
	}
	o.named = set[string]{}
	err := write(context.WithValue(ctx, othersKey{}, o))
	o.mu.Lock()
	defer o.mu.Unlock()
	o.over, o.certain = true, err == nil && o.told || errors.Is(err, ErrNotFound)
	for _, change := range o.revoked {
		if !o.named.add(change.Subject) {
			o.events = append(o.events, change.event())
		}
	}
	return err
}

// appendEvents appends events that cover the subjects, whatever came of the write.
func (o *others) appendEvents(events []Event) []Event {
	switch {
	case o == nil:
		return events
	case !o.certain || o.most > 0 && len(o.events) > o.most:
		return append(events, Event{Kind: EventRoles}) // the narrowest that clears every subject
	}
	return append(events, o.events...)
}

// end follows the write's invalidation.
func (o *others) end() {
	if o == nil {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.over = true
	for _, underWay := range o.underWay {
		underWay.End()
	}
}
