package usher

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/usher-authz/usher/internal/decide"
	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/graph"
	"github.com/usher-authz/usher/internal/index"
	"github.com/usher-authz/usher/internal/problems"
	"github.com/usher-authz/usher/internal/suggest"
	"github.com/usher-authz/usher/internal/value"
)

// checker finds what is wrong with roles, policies and subjects. The zero checker is for those that are to be saved.
type checker struct {
	problems.List
	unknownRole bool

	// A checker of what an adapter listed skips what no decision depends on, and keeps the conditions.
	stored   bool
	compiled map[*Condition]*eval.Node
	shared   eval.Shared
}

const noIndex = problems.NoIndex

func newStoreChecker() *checker {
	return &checker{stored: true, compiled: map[*Condition]*eval.Node{}, shared: eval.Shared{}}
}

// validate runs check and returns what it found.
func validate(check func(*checker)) error {
	var c checker
	check(&c)
	return c.err()
}

func validateID(kind, id string) error {
	return validate(func(c *checker) { c.identify(kind, id, false) })
}

func (c *checker) err() error {
	if c.Found == nil {
		return nil
	}
	err := &ValidationError{unknownRole: c.unknownRole}
	for _, p := range c.Found {
		err.Problems = append(err.Problems, Problem{Path: p.Path, Message: p.Message})
	}
	return err
}

var (
	effects    = []string{string(Allow), string(Deny)}
	algorithms = []string{string(DenyOverrides), string(AllowOverrides), string(FirstMatch), string(HighestPriority)}
)

// identify checks the ID of a role, policy or subject, and names it in the problems that follow.
func (c *checker) identify(kind, id string, repeated bool) {
	c.About(kind, "")
	ok := c.Name("id", noIndex, kind+" ID", id)
	if c.About(kind, id); ok && repeated {
		c.Fail("id", "the ID is repeated")
	}
}

func (c *checker) pattern(key string, i int, what, s string) {
	if c.Name(key, i, what, s) && !index.ValidPattern(s) {
		c.FailAt(key, i, `the %s %q has a misplaced star: it stands alone, or last after ":", "." or "/"`, what, s)
	}
}

func (c *checker) patterns(actions, resources []string) {
	for i, action := range actions {
		c.pattern("actions", i, "action", action)
	}
	for i, resource := range resources {
		c.pattern("resources", i, "resource", resource)
	}
}

func (c *checker) scope(scope string) {
	if scope != "" {
		c.Name("scope", noIndex, "scope", scope)
	}
}

func (c *checker) description(name, description string, metadata Attributes) {
	if c.stored {
		return
	}
	if !utf8.ValidString(name) {
		c.Fail("name", "the name is not UTF-8")
	}
	if !utf8.ValidString(description) {
		c.Fail("description", "the description is not UTF-8")
	}
	c.attributes("metadata", metadata, keepNil)
}

func (c *checker) attributes(key string, attributes Attributes, nils value.Nils) Attributes {
	reduced, err := attributes.reduce(nils)
	if err != nil {
		c.Fail(key, "%s: %v", key, err)
	}
	return reduced
}

func (c *checker) role(r *Role, repeated bool) {
	c.identify("role", r.ID, repeated)
	c.description(r.Name, r.Description, r.Metadata)
	c.scope(r.Scope)
	for i, parent := range r.Inherits {
		c.Name("inherits", i, "inherited role", parent)
	}
	for i := range r.Permissions {
		p := &r.Permissions[i]
		c.Enter("permissions", i)
		c.pattern("action", noIndex, "action", p.Action)
		c.pattern("resource", noIndex, "resource", p.Resource)
		c.scope(p.Scope)
		c.conditions(p.Conditions)
		c.Leave()
	}
}

func (c *checker) policy(p *Policy, repeated bool) {
	c.identify("policy", p.ID, repeated)
	if p.ID == decide.RBACID {
		c.Fail("id", "the ID is reserved for the policy that the roles become")
	}
	c.description(p.Name, p.Description, nil)
	if p.Algorithm != "" && !slices.Contains(algorithms, string(p.Algorithm)) {
		c.Fail("algorithm", "%s", suggest.Unknown("algorithm", string(p.Algorithm), algorithms))
	}
	c.Enter("targets", noIndex)
	c.patterns(p.Targets.Actions, p.Targets.Resources)
	for i, role := range p.Targets.Roles {
		c.Name("roles", i, "role", role)
	}
	c.Leave()

	seen := set[string]{}
	for i := range p.Rules {
		c.Enter("rules", i)
		c.policyRule(&p.Rules[i], seen.add(p.Rules[i].ID))
		c.Leave()
	}
}

func (c *checker) policyRule(r *Rule, repeated bool) {
	c.InRule("")
	ok := c.Name("id", noIndex, "rule ID", r.ID)
	if c.InRule(r.ID); ok && repeated {
		c.Fail("id", "the ID is repeated")
	}
	c.description("", r.Description, r.Metadata)
	if r.Effect == "" {
		c.Fail("effect", `the effect is missing (use "allow" or "deny")`)
	} else if r.Effect != Allow && r.Effect != Deny {
		c.Fail("effect", "%s", suggest.Unknown("effect", string(r.Effect), effects))
	}
	if len(r.Actions) == 0 {
		c.Fail("actions", `a rule needs at least one action ("*" is all)`)
	}
	if len(r.Resources) == 0 {
		c.Fail("resources", `a rule needs at least one resource ("*" is all)`)
	}
	c.patterns(r.Actions, r.Resources)
	c.conditions(r.Conditions)
}

// conditions checks a whole condition by compiling it.
func (c *checker) conditions(condition *Condition) {
	if condition == nil {
		return
	}
	c.Enter("conditions", noIndex)
	if node := eval.Compile(condition, (*Condition).written, c.shared, &c.List); c.stored {
		c.compiled[condition] = node
	}
	c.Leave()
}

func (c *Condition) written() eval.Written[Condition] {
	return eval.Written[Condition]{All: c.All, Any: c.Any, None: c.None, Field: c.Field, Operator: string(c.Operator), Value: c.Value}
}

func (c *checker) subject(s *Subject, repeated bool) {
	c.identify("subject", s.ID, repeated)
	seen := set[Assignment]{}
	for i, a := range s.Assignments {
		c.Enter("assignments", i)
		if c.assignment(a); seen.add(Assignment{Role: a.Role, Scope: a.Scope}) {
			c.Fail("", "role %q is assigned twice in the same scope", a.Role)
		}
		c.Leave()
	}
	c.attributes("attributes", s.Attributes, dropNil)
	groups := set[string]{}
	for i, group := range s.Groups {
		if c.group("groups", i, group); group == s.ID {
			c.FailAt("groups", i, "a group cannot be in itself")
		} else if groups.add(group) {
			c.FailAt("groups", i, "the group %q is repeated", group)
		}
	}
}

func (c *checker) group(key string, i int, id string) {
	switch {
	case !c.Name(key, i, "group", id):
	case !isGroup(id):
		c.FailAt(key, i, "%q is no group: a group's ID begins with %q", id, groupPrefix)
	case id == groupPrefix:
		c.FailAt(key, i, "the group %q has no name", id)
	}
}

// givenScope checks a scope that picks assignments. An empty one must not pick those that have none.
func (c *checker) givenScope(key string, i int, scope string) {
	if c.Name(key, i, "scope", scope) && scope == "*" {
		c.FailAt(key, i, `the scope "*" is no pattern here, and no assignment has it`)
	}
}

// cursor checks the place after which a page begins. It may come from a client, and not every store takes any bytes.
func (c *checker) cursor(parts ...string) {
	for _, part := range parts {
		if part != "" {
			c.Name("after", noIndex, "place to begin after", part)
		}
	}
}

func (c *checker) assignmentQuery(q *AssignmentQuery) {
	if q.AnyScope == (len(q.Scopes) > 0) {
		c.Fail("scopes", "a query for assignments needs either Scopes or AnyScope")
	}
	for i, scope := range q.Scopes {
		c.givenScope("scopes", i, scope)
	}
	if q.Role != "" {
		c.Name("role", noIndex, "role", q.Role)
	}
	c.cursor(q.After.Scope, q.After.Subject, q.After.Role)
}

func (c *checker) assignment(a Assignment) {
	c.Name("role", noIndex, "role", a.Role)
	c.assignedScope(a.Scope)
	if year := a.Until.UTC().Year(); year < 1 || year > 9999 {
		c.Fail("until", "the year %d is not between 1 and 9999", year)
	}
}

func (c *checker) assignedScope(scope string) {
	if c.scope(scope); scope == "*" {
		c.Fail("scope", `an assignment's scope cannot be "*": leave it out to assign everywhere`)
	}
}

// usable checks a subject that is only to be used, not saved. Its roles need no check: one that does
// not exist is not active.
func (c *checker) usable(s Subject) {
	c.About("subject", s.ID)
	for i, group := range s.Groups {
		c.group("groups", i, group)
	}
	for i, a := range s.Assignments {
		if a.Scope != "" {
			c.Enter("assignments", i)
			c.assignedScope(a.Scope)
			c.Leave()
		}
	}
}

// document checks a document against the stored roles, which it adds its own to, or against none if that is nil.
// It returns the places of its roles with parents before their heirs.
func (c *checker) document(d *Document, stored graph.Parents) (parentsFirst []int) {
	roles := stored
	if roles == nil {
		roles = make(graph.Parents, len(d.Roles))
	}
	parentsFirst, cycles := roles.Sort(addRoles(roles, d.Roles...))

	seen := make(set[string], max(len(d.Roles), len(d.Policies), len(d.Subjects)))
	for i := range d.Roles {
		c.Enter("roles", i)
		r := d.Roles[i]
		r.Metadata = r.Metadata.inDoubt()
		c.role(&r, seen.add(r.ID))
		c.parentsKnown(stored, &d.Roles[i])
		c.acyclic(cycles[i])
		c.Leave()
	}
	clear(seen)
	for i := range d.Policies {
		c.Enter("policies", i)
		c.policy(&d.Policies[i], seen.add(d.Policies[i].ID))
		c.targetsKnown(stored, &d.Policies[i])
		c.Leave()
	}
	clear(seen)
	for i := range d.Subjects {
		c.Enter("subjects", i)
		s := d.Subjects[i]
		s.Attributes = s.Attributes.inDoubt()
		c.subject(&s, seen.add(s.ID))
		for j, a := range s.Assignments {
			c.Enter("assignments", j)
			c.known(stored, "role", noIndex, a.Role)
			c.Leave()
		}
		c.Leave()
	}
	return parentsFirst
}

// inDoubt returns nil if the attributes are plainly valid. The full check copies them, and that garbage would double
// the memory that a large document takes.
func (a Attributes) inDoubt() Attributes {
	if value.SurelyFits(map[string]any(a), maxAttributes) {
		return nil
	}
	return a
}

// addRoles adds roles to a graph of inheritance, and returns their IDs.
func addRoles(g graph.Parents, roles ...Role) (ids []string) {
	ids = make([]string, len(roles))
	for i, role := range roles {
		ids[i], g[role.ID] = role.ID, role.Inherits
	}
	return ids
}

func (c *checker) acyclic(cycle []string) {
	if cycle != nil {
		c.Fail("inherits", "inheritance cycle: %s", strings.Join(cycle, " -> "))
	}
}

// known checks that a role exists. A nil graph stands for a store that cannot be asked, and knows them all.
func (c *checker) known(g graph.Parents, key string, i int, id string) {
	if _, exists := g[id]; exists || g == nil || problems.NameFault(id) != "" {
		return
	}
	hint := ""
	if len(c.Found) < 20 { // each hint looks at every role
		if meant := suggest.Nearest(id, slices.Sorted(maps.Keys(g))); meant != "" {
			hint = fmt.Sprintf(" (did you mean %q?)", meant)
		}
	}
	c.unknownRole = true
	c.FailAt(key, i, "unknown role %q%s", id, hint)
}

func (c *checker) parentsKnown(g graph.Parents, r *Role) {
	c.About("role", r.ID)
	for i, parent := range r.Inherits {
		c.known(g, "inherits", i, parent)
	}
}

func (c *checker) targetsKnown(g graph.Parents, p *Policy) {
	c.About("policy", p.ID)
	for i, role := range p.Targets.Roles {
		c.known(g, "targets.roles", i, role)
	}
}

type set[T comparable] map[T]struct{}

// add reports whether item was there already.
func (s set[T]) add(item T) (repeated bool) {
	_, repeated = s[item]
	s[item] = struct{}{}
	return repeated
}

func setOf(ids []string) set[string] {
	all := make(set[string], len(ids))
	for _, id := range ids {
		all.add(id)
	}
	return all
}

func (s set[T]) has(item T) bool {
	_, found := s[item]
	return found
}
