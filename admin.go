package usher

import (
	"cmp"
	"context"
	"slices"

	"github.com/usher-authz/usher/internal/errs"
)

// Admin changes and reads the store. Each write is validated, passed to the adapter, and followed by the
// matching invalidation, so a check that begins after it has returned sees it. The invalidation also follows a
// write that failed, since it may have happened all the same.
//
// Admin checks no permissions of its own: guard it as you would any other resource.
type Admin struct {
	engine *Engine
	store  Adapter
	batch  *batch // set if this is the tx of a batch, or an attempt of Join
}

// write is one call's change to the store.
type write struct {
	change   Change           // zero for RevokeScope and PurgeEnded
	affected *affected        // further subjects that it changes, which only the store can name; nil for most writes
	mentions func() []mention // the roles that a deny names, to warn if it leaves one missing; nil for most writes
	validate func() error
	store    func() error
}

// do runs a write: alone, or as a step of the batch that the Admin belongs to.
func (a *Admin) do(ctx context.Context, w write) error {
	if a.batch != nil {
		return a.step(func() error { return a.batch.add(w) })
	}
	e := a.engine
	if err := e.mayWrite(ctx); err != nil {
		return err
	}
	err := e.yieldToChecks(ctx, w)
	if err != nil {
		return err
	}
	if w.change.Policy != "" || w.change.Role != "" && w.change.Subject == "" { // it defines a policy or a role
		err = e.exclusively(ctx, func() error { return e.commit(w) })
	} else {
		err = e.commit(w)
	}
	if err == nil {
		e.report(ctx, w)
	}
	return err
}

// yieldToChecks waits for any check that has lost twice to writes like this one, so that it can finish.
func (e *Engine) yieldToChecks(ctx context.Context, w write) error {
	return e.caches.keeper.Admit(ctx, e.caches.footprint(&w, w.named(), w.affected != nil)...)
}

// commit sends one write to the store. The caches are told of it twice. Before, so that no check mixes what it changes
// with newer data; and after, so that they forget what it has changed.
func (e *Engine) commit(w write) error {
	if err := w.validate(); err != nil {
		return err
	}
	underWay, err := e.caches.begin(&w)
	if err != nil {
		return err
	}
	defer underWay.End()
	if w.affected != nil {
		w.affected.widen = func(events []Event) { underWay.Widen(e.caches.appendChanged(nil, events)...) }
	}
	defer func() { e.announce(w.events()...) }() // also after an error or a panic
	return w.send()
}

func (w *write) send() error {
	if w.change.Kind == "" {
		return w.store()
	}
	return errs.Wrap(w.store(), "%v", w.change)
}

// exclusively runs fn while no other batch, and no other write of a role or policy, is running.
func (e *Engine) exclusively(ctx context.Context, fn func() error) error {
	if err := e.exclusive.Acquire(ctx); err != nil {
		return errs.Wrap(err, "waiting for a turn to write")
	}
	defer e.exclusive.Release()
	return fn()
}

// report tells the log and the hooks of writes that have succeeded together, in their order.
func (e *Engine) report(ctx context.Context, writes ...write) {
	e.warnOfMissingRoles(ctx, writes) // first, since a hook may write
	for _, w := range writes {
		if w.change.Kind != "" {
			e.options.hooks.changed(ctx, w.change)
			continue
		}
		for _, change := range w.affected.revoked {
			e.options.hooks.changed(ctx, change)
		}
	}
}

// SavePolicy adds a policy, or replaces the one of the same ID. It refuses a target role that does not exist,
// because a misspelt one would switch a deny off, and logs a warning of one in a deny's condition. With
// [WithSchema] it refuses a missing role in any condition, and all else that does not fit.
func (a *Admin) SavePolicy(ctx context.Context, policy Policy) error {
	policy = policy.clone()
	return a.do(ctx, a.savePolicy(ctx, policy, func() error {
		schema := a.engine.options.schema
		roles, err := a.inheritance(ctx, slices.Concat(policy.Targets.Roles, schema.rolesTestedBy(&Document{Policies: []Policy{policy}})))
		if err != nil {
			return err
		}
		return validate(func(c *checker) {
			c.policy(&policy, false)
			c.targetsKnown(roles, &policy)
			c.policyFits(schema, roles, &policy)
		})
	}))
}

func (a *Admin) savePolicy(ctx context.Context, policy Policy, validate func() error) write {
	return write{
		change:   Change{Kind: PolicySaved, Policy: policy.ID},
		mentions: policy.mentions,
		validate: validate,
		store:    func() error { return a.store.SavePolicy(ctx, policy) },
	}
}

// DeletePolicy removes a policy, or returns [ErrNotFound].
func (a *Admin) DeletePolicy(ctx context.Context, id string) error {
	return a.do(ctx, write{
		change:   Change{Kind: PolicyDeleted, Policy: id},
		validate: func() error { return validateID("policy", id) },
		store:    func() error { return a.store.DeletePolicy(ctx, id) },
	})
}

// SaveRole adds a role, or replaces the one of the same ID. It refuses an inheritance cycle and a parent that
// does not exist, and with [WithSchema] a permission that does not fit.
func (a *Admin) SaveRole(ctx context.Context, role Role) error {
	role = role.clone()
	return a.do(ctx, a.saveRole(ctx, role, func() error {
		schema := a.engine.options.schema
		roles, err := a.inheritance(ctx, slices.Concat(role.Inherits, schema.rolesTestedBy(&Document{Roles: []Role{role}})))
		if err != nil {
			return err
		}
		_, cycles := roles.Sort(addRoles(roles, role))
		return validate(func(c *checker) {
			c.role(&role, false)
			c.parentsKnown(roles, &role)
			c.acyclic(cycles[0])
			c.roleFits(schema, roles, &role)
		})
	}))
}

func (a *Admin) saveRole(ctx context.Context, role Role, validate func() error) write {
	return write{
		change:   Change{Kind: RoleSaved, Role: role.ID},
		validate: validate,
		store:    func() error { return a.store.SaveRole(ctx, role) },
	}
}

// DeleteRole removes a role with its assignments and its place in other roles' Inherits, or returns
// [ErrNotFound]. It refuses a role that a policy targets, and logs a warning if a deny's condition names it.
// With [WithSchema] it refuses one that a condition of any policy or other role names, and reads every role to find out.
func (a *Admin) DeleteRole(ctx context.Context, id string) error {
	var mentions []mention
	return a.do(ctx, write{
		change:   Change{Kind: RoleDeleted, Role: id},
		mentions: func() []mention { return mentions },
		validate: func() (err error) { mentions, err = a.validateDeleteRole(ctx, id); return err },
		store:    func() error { return a.store.DeleteRole(ctx, id) },
	})
}

func (a *Admin) validateDeleteRole(ctx context.Context, id string) (mentions []mention, err error) {
	if err := validateID("role", id); err != nil {
		return nil, err
	}
	policies, err := a.listPolicies(ctx)
	if err != nil {
		return nil, err
	}
	if a.batch != nil {
		a.batch.roles = nil
	}
	var c checker
	c.About("role", id)
	for _, policy := range policies {
		if slices.Contains(policy.Targets.Roles, id) {
			c.Fail("", "policy %q targets it: change or delete the policy first", policy.ID)
		}
		mentions = append(mentions, without(policy.mentions(), func(m mention) bool { return m.role != id })...)
	}
	if a.engine.options.schema != nil {
		roles, err := a.listRoles(ctx)
		if err != nil {
			return nil, err
		}
		c.untested(id, &Document{Roles: roles, Policies: policies})
	}
	return mentions, c.err()
}

// AssignRole gives a subject a role, everywhere and for ever unless [InScope] or [Until] say otherwise. It
// replaces an assignment of the same role and scope, and returns [ErrNotFound] if the role does not exist.
func (a *Admin) AssignRole(ctx context.Context, subjectID, roleID string, options ...AssignOption) error {
	assignment, fault := newAssignment(subjectID, roleID, options)
	return a.do(ctx, write{
		change:   Change{Kind: RoleAssigned, Subject: subjectID, Role: roleID, Scope: assignment.Scope, Until: assignment.Until},
		validate: func() error { return fault },
		store:    func() error { return a.store.AssignRole(ctx, subjectID, assignment) },
	})
}

// RevokeRole removes the assignment of exactly that role and scope: without [InScope], the one that has no
// scope. It returns [ErrNotFound] if there is none, so that a revoke with the wrong scope does not pass for done.
func (a *Admin) RevokeRole(ctx context.Context, subjectID, roleID string, options ...RevokeOption) error {
	assignment, fault := newAssignment(subjectID, roleID, options)
	return a.do(ctx, write{
		change:   Change{Kind: RoleRevoked, Subject: subjectID, Role: roleID, Scope: assignment.Scope},
		validate: func() error { return fault },
		store:    func() error { return a.store.RevokeRole(ctx, subjectID, assignment) },
	})
}

// SetAttributes sets the given top-level keys of a subject's attributes and keeps the others. A nil value
// removes its key, even one that the schema does not declare.
func (a *Admin) SetAttributes(ctx context.Context, subjectID string, attributes Attributes) error {
	fault := validate(func(c *checker) {
		c.identify("subject", subjectID, false)
		attributes = c.attributes("attributes", attributes, keepNil)
		c.attributesFit(a.engine.options.schema, attributes)
	})
	return a.do(ctx, write{
		change:   Change{Kind: AttributesSet, Subject: subjectID},
		validate: func() error { return fault },
		store:    func() error { return a.store.SetAttributes(ctx, subjectID, attributes) },
	})
}

// SaveSubject replaces a subject's assignments, attributes and groups. The assignments may have ended. It returns
// [ErrNotFound] if one of their roles does not exist. A subject with groups needs a [GroupStore].
func (a *Admin) SaveSubject(ctx context.Context, subject Subject) error {
	subject = subject.clone()
	return a.do(ctx, a.saveSubject(ctx, subject, func() error {
		return cmp.Or(validate(func(c *checker) {
			c.subject(&subject, false)
			c.attributesFit(a.engine.options.schema, subject.Attributes)
		}), a.keepsGroups(subject))
	}))
}

func (a *Admin) saveSubject(ctx context.Context, subject Subject, validate func() error) write {
	return write{
		change:   Change{Kind: SubjectSaved, Subject: subject.ID},
		validate: validate,
		store:    func() error { return a.store.SaveSubject(ctx, subject) },
	}
}

// DeleteSubject removes a subject's assignments, attributes and memberships, or returns [ErrNotFound]. In a
// [GroupStore] a group also loses its members, whether it is stored or not, so that a later group of that name starts
// empty. With any other adapter, removing them is up to you.
func (a *Admin) DeleteSubject(ctx context.Context, id string) error {
	var members *affected
	if isGroup(id) {
		members = &affected{most: 1000} // anyone may be able to delete a team, so that should not empty the cache
	}
	return a.do(ctx, write{
		change:   Change{Kind: SubjectDeleted, Subject: id},
		affected: members,
		validate: func() error { return validateID("subject", id) },
		store: func() error {
			return members.find(ctx, func(ctx context.Context) error { return a.store.DeleteSubject(ctx, id) })
		},
	})
}
