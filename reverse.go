package usher

import (
	"context"
	"iter"
	"slices"
	"time"

	"github.com/usher-authz/usher/internal/eval"
)

// AllowedActions returns, sorted, those of the actions that roles and policies name for the resource's type that
// [Engine.Check] allows. request.Action is ignored.
//
// A wildcard names no action, though it allows those that are named elsewhere. To ask about a list of your own,
// use [Engine.CheckAll].
func (e *Engine) AllowedActions(ctx context.Context, request Request) ([]string, error) {
	var in eval.Input
	request.Action = "*" // any will do
	v, err := e.gather(ctx, &request, &in)
	if err != nil {
		return nil, err
	}
	actions := slices.Concat(v.rbac.Actions(in.Type), v.policies.Actions(in.Type))
	slices.Sort(actions)
	allowed := []string{}
	for _, in.Action = range slices.Compact(actions) {
		if decision, _ := v.decide(&in); decision.Allowed {
			allowed = append(allowed, in.Action)
		}
	}
	return allowed, nil
}

// WhoCan yields the ID of each stored subject that [Engine.Check] allows, and stops after an error. request.Subject
// is ignored. It needs a [SubjectLister], whose order it keeps, and leaves the subject cache alone.
//
// It is for reviews, not for enforcement: it decides by the roles and policies of when the loop began, and by each
// subject as it is listed. A rule can also allow subjects that are not stored at all.
func (e *Engine) WhoCan(ctx context.Context, request Request) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		if err := e.whoCan(ctx, request, func(id string) bool { return yield(id, nil) }); err != nil {
			yield("", err)
		}
	}
}

func (e *Engine) whoCan(ctx context.Context, request Request, yield func(id string) bool) error {
	lister, ok := e.caches.adapter.(SubjectLister)
	if !ok {
		return unsupported("WhoCan", "SubjectLister", e.caches.adapter)
	}
	if request.Subject = "anyone"; !request.valid() {
		return request.fault()
	}
	v, err := e.caches.definitions(ctx)
	if err != nil {
		return err
	}
	for stored, err := range lister.ListSubjects(ctx) {
		var subject resolved
		if err == nil {
			subject, err = fromStore(stored.ID, stored)
		}
		switch request.Subject = stored.ID; {
		case e.caches.closed():
			return errClosed
		case err != nil:
			return wrap(err, "reading the subjects")
		case !validSubjectID(stored.ID): // no check could name it
			continue
		}
		var in eval.Input
		subject.resolve(v.roles)
		v.fill(&in, &request, &subject, time.Now().UnixNano())
		if decision, _ := v.decide(&in); decision.Allowed && !yield(stored.ID) {
			break
		}
	}
	return nil
}
