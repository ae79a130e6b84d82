package usher

import (
	"cmp"
	"context"
	"iter"

	"github.com/usher-authz/usher/internal/decide"
	"github.com/usher-authz/usher/internal/errs"
	"github.com/usher-authz/usher/internal/eval"
)

// This file asks a request the other way round: which resources, which actions, which subjects.

// Filter returns what is left of the rules for a request whose resource is known only by its type. The resource's ID and
// attributes are ignored. It is for resources that have no scopes of their own; see [Engine.FilterAcrossScopes].
func (e *Engine) Filter(ctx context.Context, request Request) (Filter, error) {
	return e.filter(ctx, &request, false)
}

// FilterAcrossScopes is [Engine.Filter] with each resource's own scopes left open too: "every document that this subject
// may read, wherever it is". It matches just the resources that [Engine.Check] allows in the same request.Scope.
//
// The subject's roles may then differ from one resource to the next. If a rule tests subject.roles other than for roles
// that it names, the error matches [errors.ErrUnsupported].
func (e *Engine) FilterAcrossScopes(ctx context.Context, request Request) (Filter, error) {
	return e.filter(ctx, &request, true)
}

func (e *Engine) filter(ctx context.Context, request *Request, acrossScopes bool) (Filter, error) {
	if len(request.Resource.Scopes) > 0 {
		return Filter{}, invalid("request", "a filter's resource cannot have scopes, since they would count for every row: "+
			"set them to nil, and use FilterAcrossScopes")
	}
	request.Resource.Attributes = nil // they are ignored, so they need not fit
	if err := e.options.schema.admit(request); err != nil {
		return Filter{}, err
	}
	var in eval.Input
	why := toDecide
	if acrossScopes {
		why = toFilterAcrossScopes
	}
	reach, err := e.prepareOnce(ctx, request, &in, why)
	if err != nil {
		return Filter{}, err
	}
	defer reach.release()
	filter := Filter{resourceType: request.Resource.Type, acrossScopes: acrossScopes}
	if !acrossScopes {
		filter.left = reach.rules.Partial(&in)
	} else if filter.left, err = reach.rules.PartialAcrossScopes(&in, &reach.Reach); err != nil {
		return Filter{}, errs.Wrap(err, "filtering across scopes")
	}
	if !filter.Always() && !filter.Never() {
		filter.clause = clauseOf(filter.left, map[*decide.Clause]*Clause{})
	}
	return filter, nil
}

// AllowedActions returns, sorted, those of the actions that roles and policies name for the resource's type that
// [Engine.Check] allows. request.Action is ignored.
//
// A wildcard names no action, though it allows those that are named elsewhere. To ask about a list of your own,
// use [Engine.CheckAll]. With [WithRolesOnDemand], the only roles that name any are the subject's active ones.
//
// With [WithSchema] it asks about the actions that are declared for the type instead, so wildcards count in full.
func (e *Engine) AllowedActions(ctx context.Context, request Request) ([]string, error) {
	var in eval.Input
	request.Action = "*" // any will do
	actions := e.options.schema.actionsOf(request.Resource.Type)
	if actions != nil {
		request.Action = actions[0]
	}
	if err := e.options.schema.admit(&request); err != nil {
		return nil, err
	}
	reach, err := e.prepareOnce(ctx, &request, &in, toDecide)
	if err != nil {
		return nil, err
	}
	defer reach.release()
	rules, allowed := reach.rules, []string{}
	if actions == nil {
		actions = rules.Actions(in.Type)
	}
	for _, in.Action = range actions {
		if rules.readyDecision(rules.Decide(&in)).Allowed {
			allowed = append(allowed, in.Action)
		}
	}
	return allowed, nil
}

// WhoCan yields the ID of each stored subject that [Engine.Check] allows, and stops after an error. request.Subject
// and request.As are ignored. Groups are among the subjects, and so are their members. It needs a [SubjectLister],
// whose order it keeps, and leaves the subject cache alone.
//
// It is for reviews, not for enforcement: it decides by the roles and policies of when the loop began, and by each
// subject as it is listed, and each group and role on demand as it is first read. A rule can also allow subjects that are
// not stored at all.
func (e *Engine) WhoCan(ctx context.Context, request Request) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		if err := e.whoCan(ctx, request, func(id string) bool { return yield(id, nil) }); err != nil {
			yield("", err)
		}
	}
}

func (e *Engine) whoCan(ctx context.Context, request Request, yield func(id string) bool) error {
	lister, ok := e.adapter.(SubjectLister)
	if !ok {
		return unsupported("WhoCan", "SubjectLister", e.adapter)
	}
	request.Subject, request.As = "anyone", nil
	if err := cmp.Or(request.validate(), e.options.schema.admit(&request)); err != nil {
		return err
	}
	rules, err := e.rulesAlone(ctx, new(wait))
	if err != nil {
		return err
	}
	each := uncachedReach{caches: e.caches, groups: map[string]*subjectEntry{}, roles: map[string]*decide.Role{}}
	for stored, err := range lister.ListSubjects(ctx) {
		var subject decide.Subject
		if err == nil {
			subject, err = compileStored(stored.ID, stored)
		}
		switch request.Subject = stored.ID; {
		case e.caches.closed():
			return errClosed
		case err != nil:
			return errs.Wrap(err, "reading the subjects")
		case !validSubjectID(stored.ID): // no check could name it
			continue
		}
		if allowed, err := each.decide(ctx, rules, subject, &request); err != nil || allowed && !yield(stored.ID) {
			return err
		}
	}
	return nil
}
