package usher

import (
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/index"
	"github.com/usher-authz/usher/internal/suggest"
)

var (
	effects    = []string{string(Allow), string(Deny)}
	algorithms = []string{string(DenyOverrides), string(AllowOverrides), string(FirstMatch), string(HighestPriority)}
)

// nameFault says why s cannot be an ID, a scope or a pattern, or returns "".
func nameFault(s string) string {
	plain := true
	for i := 0; i < len(s) && plain; i++ {
		plain = s[i]-'!' <= '~'-'!'
	}
	switch {
	case s == "":
		return "is missing"
	case len(s) > eval.MaxName:
		return fmt.Sprintf("has %d bytes; the limit is %d", len(s), eval.MaxName)
	case plain:
		return ""
	case !utf8.ValidString(s):
		return fmt.Sprintf("%q is not UTF-8", s)
	case strings.ContainsFunc(s, unicode.IsControl):
		return fmt.Sprintf("%q has a control character", s)
	case strings.TrimSpace(s) != s:
		return fmt.Sprintf("%q begins or ends with a space", s)
	}
	return ""
}

func (c *checker) name(key string, i int, what, s string) bool {
	fault := nameFault(s)
	if fault != "" {
		c.failAt(key, i, "the %s %s", what, fault)
	}
	return fault == ""
}

// identify checks the ID of a role, policy or subject, and names it in the problems that follow.
func (c *checker) identify(kind, id string, repeated bool) {
	c.about(kind, "")
	ok := c.name("id", noIndex, kind+" ID", id)
	if c.about(kind, id); ok && repeated {
		c.fail("id", "the ID is repeated")
	}
}

func (c *checker) pattern(key string, i int, what, s string) {
	if c.name(key, i, what, s) && !index.ValidPattern(s) {
		c.failAt(key, i, `the %s %q has a misplaced star: it stands alone, or last after ":", "." or "/"`, what, s)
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
		c.name("scope", noIndex, "scope", scope)
	}
}

func (c *checker) description(name, description string, metadata Attributes) {
	if c.stored {
		return
	}
	if !utf8.ValidString(name) {
		c.fail("name", "the name is not UTF-8")
	}
	if !utf8.ValidString(description) {
		c.fail("description", "the description is not UTF-8")
	}
	c.attributes("metadata", metadata, keepNil)
}

func (c *checker) attributes(key string, attributes Attributes, keep nils) Attributes {
	reduced, err := attributes.reduce(keep)
	if err != nil {
		c.fail(key, "%s: %v", key, err)
	}
	return reduced
}

func (c *checker) role(r *Role, repeated bool) {
	c.identify("role", r.ID, repeated)
	c.description(r.Name, r.Description, r.Metadata)
	c.scope(r.Scope)
	for i, parent := range r.Inherits {
		c.name("inherits", i, "inherited role", parent)
	}
	for i := range r.Permissions {
		p := &r.Permissions[i]
		c.enter("permissions", i)
		c.pattern("action", noIndex, "action", p.Action)
		c.pattern("resource", noIndex, "resource", p.Resource)
		c.scope(p.Scope)
		c.conditions(p.Conditions)
		c.leave()
	}
}

func (c *checker) policy(p *Policy, repeated bool) {
	c.identify("policy", p.ID, repeated)
	if p.ID == rbacID {
		c.fail("id", "the ID is reserved for the policy that the roles become")
	}
	c.description(p.Name, p.Description, nil)
	if p.Algorithm != "" && !slices.Contains(algorithms, string(p.Algorithm)) {
		c.fail("algorithm", "%s", suggest.Unknown("algorithm", string(p.Algorithm), algorithms))
	}
	c.enter("targets", noIndex)
	c.patterns(p.Targets.Actions, p.Targets.Resources)
	for i, role := range p.Targets.Roles {
		c.name("roles", i, "role", role)
	}
	c.leave()

	seen := set[string]{}
	for i := range p.Rules {
		c.enter("rules", i)
		c.policyRule(&p.Rules[i], seen.add(p.Rules[i].ID))
		c.leave()
	}
}

func (c *checker) policyRule(r *Rule, repeated bool) {
	c.rule = ""
	ok := c.name("id", noIndex, "rule ID", r.ID)
	if c.rule = r.ID; ok && repeated {
		c.fail("id", "the ID is repeated")
	}
	c.description("", r.Description, r.Metadata)
	if r.Effect == "" {
		c.fail("effect", `the effect is missing (use "allow" or "deny")`)
	} else if r.Effect != Allow && r.Effect != Deny {
		c.fail("effect", "%s", suggest.Unknown("effect", string(r.Effect), effects))
	}
	if len(r.Actions) == 0 {
		c.fail("actions", `a rule needs at least one action ("*" is all)`)
	}
	if len(r.Resources) == 0 {
		c.fail("resources", `a rule needs at least one resource ("*" is all)`)
	}
	c.patterns(r.Actions, r.Resources)
	c.conditions(r.Conditions)
}

func (c *checker) subject(s *Subject, repeated bool) {
	c.identify("subject", s.ID, repeated)
	seen := set[Assignment]{}
	for i, a := range s.Assignments {
		c.enter("assignments", i)
		if c.assignment(a); seen.add(Assignment{Role: a.Role, Scope: a.Scope}) {
			c.fail("", "role %q is assigned twice in the same scope", a.Role)
		}
		c.leave()
	}
	c.attributes("attributes", s.Attributes, dropNil)
}

func (c *checker) assignment(a Assignment) {
	c.name("role", noIndex, "role", a.Role)
	c.assignedScope(a.Scope)
	if year := a.Until.UTC().Year(); year < 1 || year > 9999 {
		c.fail("until", "the year %d is not between 1 and 9999", year)
	}
}

func (c *checker) assignedScope(scope string) {
	if c.scope(scope); scope == "*" {
		c.fail("scope", `an assignment's scope cannot be "*": leave it out to assign everywhere`)
	}
}

// assignedScopes checks a subject that is only to be used, not saved. Its roles need no check: one that does
// not exist is not active.
func (c *checker) assignedScopes(s Subject) {
	c.about("subject", s.ID)
	for i, a := range s.Assignments {
		if a.Scope != "" {
			c.enter("assignments", i)
			c.assignedScope(a.Scope)
			c.leave()
		}
	}
}

type set[T comparable] map[T]struct{}

// add reports whether item was there already.
func (s set[T]) add(item T) (repeated bool) {
	_, repeated = s[item]
	s[item] = struct{}{}
	return repeated
}
