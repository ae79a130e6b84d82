package usher

import (
	"context"
	"slices"
	"strings"

	"github.com/usher-authz/usher/internal/eval"
)

// A deny whose condition names a role that does not exist is valid, since the role may come later. But it is off
// until then, so the write that leaves it so logs a warning.

// mention is a role that a deny rule's condition names.
type mention struct{ policy, rule, role string }

func (p *Policy) mentions() (found []mention) {
	seen := set[mention]{}
	for _, rule := range p.Rules {
		if room := eval.MaxParts; rule.Effect == Deny {
			rule.Conditions.eachRole(eval.MaxNesting, &room, func(role string) {
				if m := (mention{p.ID, rule.ID, role}); !seen.add(m) {
					found = append(found, m)
				}
			})
		}
	}
	return found
}

// eachRole visits the literals that are compared with subject.roles. The condition is a clone, but may be invalid.
func (c *Condition) eachRole(depth int, room *int, visit func(role string)) {
	if *room--; c == nil || depth < 0 || *room < 0 {
		return
	}
	for _, member := range slices.Concat(c.All, c.Any, c.None) {
		member.eachRole(depth-1, room, visit)
	}
	if c.Field != "subject.roles" {
		return
	}
	items, isList := c.Value.([]any)
	if !isList {
		items = []any{c.Value}
	}
	for _, item := range items {
		if text, ok := item.(string); ok && (!strings.HasPrefix(text, "$") || strings.HasPrefix(text, "$$")) {
			visit(strings.TrimPrefix(text, "$"))
		}
	}
}

// warnOfMissingRoles goes by the state that the writes leave. It reads the roles only if they do not settle it.
func (e *Engine) warnOfMissingRoles(ctx context.Context, writes []write) {
	if !slices.ContainsFunc(writes, func(w write) bool { return w.mentions != nil }) {
		return
	}
	var mentions []mention
	exists, replaced := map[string]bool{}, set[string]{}
	for _, w := range slices.Backward(writes) {
		var own []mention
		if w.mentions != nil {
			own = w.mentions()
		}
		for _, m := range slices.Backward(own) {
			if !replaced.has(m.policy) {
				mentions = append(mentions, m)
			}
		}
		switch c := w.change; c.Kind {
		case PolicySaved, PolicyDeleted:
			replaced.add(c.Policy)
		case RoleSaved, RoleDeleted:
			if _, settled := exists[c.Role]; !settled {
				exists[c.Role] = c.Kind == RoleSaved
			}
		}
	}
	var unsettled []string
	for _, m := range mentions {
		if _, settled := exists[m.role]; !settled {
			unsettled = append(unsettled, m.role)
		}
	}
	if len(unsettled) > 0 {
		roles, err := e.rolesIncluding(ctx, e.adapter, unsettled)
		if err != nil {
			e.options.hooks.logger.WarnContext(ctx, "usher: could not check that the roles which a deny names exist", "error", err)
			return
		}
		for _, role := range roles {
			exists[role.ID] = true
		}
	}
	warned := set[mention]{}
	for _, m := range slices.Backward(mentions) {
		if !exists[m.role] && !warned.add(m) {
			e.options.hooks.logger.WarnContext(ctx, "usher: a deny names a role that does not exist", "policy", m.policy, "rule", m.rule, "role", m.role)
		}
	}
}
