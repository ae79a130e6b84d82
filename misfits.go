package usher

import (
	"context"
	"maps"
	"slices"

	"github.com/usher-authz/usher/internal/errs"
	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/graph"
	"github.com/usher-authz/usher/internal/problems"
	"github.com/usher-authz/usher/internal/schema"
)

// This file holds roles, policies and subjects to a schema. A nil schema finds no fault with any.

// documentFits takes the roles that exist, the document's own among them.
func (c *checker) documentFits(s *Schema, roles graph.Parents, d *Document) {
	if s == nil {
		return
	}
	for i := range d.Roles {
		c.Enter("roles", i)
		c.roleFits(s, roles, &d.Roles[i])
		c.Leave()
	}
	for i := range d.Policies {
		c.Enter("policies", i)
		c.policyFits(s, roles, &d.Policies[i])
		c.Leave()
	}
	for i, subject := range d.Subjects {
		c.Enter("subjects", i)
		c.About("subject", subject.ID)
		c.attributesFit(s, subject.Attributes)
		c.Leave()
	}
}

func (c *checker) roleFits(s *Schema, roles graph.Parents, r *Role) {
	if s == nil {
		return
	}
	c.About("role", r.ID)
	for i, p := range r.Permissions {
		c.Enter("permissions", i)
		c.against(s, roles).Rule(&schema.Rule{
			Patterns:  schema.Patterns{Actions: []string{p.Action}, Resources: []string{p.Resource}},
			Condition: p.Conditions.compiledIfValid(), Permission: true,
		})
		c.Leave()
	}
}

func (c *checker) policyFits(s *Schema, roles graph.Parents, p *Policy) {
	if s == nil {
		return
	}
	c.About("policy", p.ID)
	targets := schema.Patterns{Actions: p.Targets.Actions, Resources: p.Targets.Resources}
	c.Enter("targets", noIndex)
	c.against(s, roles).Targets(targets)
	c.Leave()
	for i, r := range p.Rules {
		c.Enter("rules", i)
		c.InRule(r.ID)
		c.against(s, roles).Rule(&schema.Rule{
			Patterns: schema.Patterns{Actions: r.Actions, Resources: r.Resources}, Targets: targets,
			Condition: r.Conditions.compiledIfValid(), Deny: r.Effect == Deny,
		})
		c.Leave()
	}
}

func (c *checker) attributesFit(s *Schema, attributes Attributes) {
	if s != nil {
		s.declared.CheckSubject(&c.List, attributes)
	}
}

func (c *checker) against(s *Schema, roles graph.Parents) schema.Checker {
	return schema.Checker{Schema: s.declared, Report: &c.List, Role: func(key string, i int, id string) {
		if c.Name(key, i, "role", id) {
			c.known(roles, key, i, id)
		}
	}}
}

func (c *Condition) compiledIfValid() *eval.Node {
	if c == nil {
		return nil
	}
	var faults problems.List
	if node := eval.Compile(c, (*Condition).written, nil, &faults); faults.Found == nil {
		return node
	}
	return nil
}

// eachTestedRole visits the roles that the document's conditions name. For a permission, the mention has no policy, and
// its rule is the role that holds it.
func (d *Document) eachTestedRole(visit func(mention)) {
	in := func(condition *Condition, policy, rule string) {
		room := eval.MaxParts
		condition.eachRole(eval.MaxNesting, &room, func(role string) { visit(mention{policy, rule, role}) })
	}
	for _, role := range d.Roles {
		for _, p := range role.Permissions {
			in(p.Conditions, "", role.ID)
		}
	}
	for _, policy := range d.Policies {
		for _, r := range policy.Rules {
			in(r.Conditions, policy.ID, r.ID)
		}
	}
}

// rolesTestedBy returns the roles that must be in the store for the document's conditions to fit.
func (s *Schema) rolesTestedBy(d *Document) (ids []string) {
	if s == nil {
		return nil
	}
	seen := setOf(idsOf(d.Roles))
	d.eachTestedRole(func(m mention) {
		if problems.NameFault(m.role) == "" && !seen.add(m.role) {
			ids = append(ids, m.role)
		}
	})
	return ids
}

// untested checks that no stored condition names a role that is to be deleted, but for the role's own.
func (c *checker) untested(id string, stored *Document) {
	seen := set[mention]{}
	stored.eachTestedRole(func(m mention) {
		switch {
		case m.role != id || seen.add(m):
		case m.policy != "":
			c.Fail("", "policy %q, rule %q names it in a condition: change or delete the policy first", m.policy, m.rule)
		case m.rule != id:
			c.Fail("", "role %q names it in a condition: change or delete that role first", m.rule)
		}
	})
}

// logMisfits warns of the stored policies and roles that do not fit. With roles on demand it reads only those given.
func (e *Engine) logMisfits(ctx context.Context, onDemand set[string]) (err error) {
	var stored Document
	if stored.Policies, err = e.admin.listPolicies(ctx); err != nil {
		return err
	}
	for ids := range slices.Chunk(slices.Sorted(maps.Keys(onDemand)), maxRoleLoads) {
		some, err := e.rolesIncluding(ctx, e.adapter, ids)
		if err != nil {
			return errs.Wrap(err, "reading the roles")
		}
		stored.Roles = append(stored.Roles, cloneSorted(pointersTo(some), Role.clone)...)
	}
	roles := graph.Parents{}
	if e.options.rolesOnDemand {
		roles, err = e.admin.inheritance(ctx, e.options.schema.rolesTestedBy(&stored))
	} else {
		stored.Roles, err = e.admin.listRoles(ctx)
	}
	if err != nil {
		return err
	}
	addRoles(roles, stored.Roles...)

	var c checker
	for i := range stored.Policies { // first, since they have the denies and the list of problems has an end
		c.policyFits(e.options.schema, roles, &stored.Policies[i])
	}
	for i := range stored.Roles {
		c.roleFits(e.options.schema, roles, &stored.Roles[i])
	}
	for _, problem := range c.Found {
		e.options.hooks.logger.WarnContext(ctx, "usher: a stored rule does not fit the schema", "problem", problem.Message, "path", problem.Path)
	}
	return nil
}
