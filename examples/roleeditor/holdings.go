package roleeditor

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/usher-authz/usher"
)

// holdings is what an actor has in the whole of a tenant and for good, as one batch reads it. Whatever they have only
// in a part of it, or until a date, is left out: a copy would not share that limit.
type holdings struct {
	tx          *usher.Admin
	tenant      string
	roles       map[string]bool    // the active ones
	permissions []usher.Permission // of those roles, if they have no condition
}

func readHoldings(ctx context.Context, tx *usher.Admin, actor, tenant string) (*holdings, error) {
	h := &holdings{tx: tx, tenant: tenant, roles: map[string]bool{}}
	var assigned []string
	err := walk([]string{actor}, func(id string) ([]string, error) {
		subject, err := tx.Subject(ctx, id)
		for _, a := range subject.Assignments {
			if a.Until.IsZero() && h.spansTenant(a.Scope) {
				assigned = append(assigned, a.Role)
			}
		}
		return subject.Groups, err
	})
	if err != nil {
		return nil, err
	}
	return h, walk(assigned, func(id string) ([]string, error) {
		role, err := tx.Role(ctx, id)
		if errors.Is(err, usher.ErrNotFound) {
			return nil, nil
		} else if err != nil || !h.spansTenant(role.Scope) {
			return nil, err
		}
		h.roles[id] = true
		for _, p := range role.Permissions {
			// The same condition is not the same right: "her own posts" would become "his own posts".
			if p.Conditions == nil && h.spansTenant(p.Scope) {
				h.permissions = append(h.permissions, p)
			}
		}
		return role.Inherits, nil
	})
}

func (h *holdings) spansTenant(scope string) bool {
	return scope == "" || scope == "*" || scope == h.tenant
}

// covers ignores the wanted permission's scope and condition, since they only narrow it.
func (h *holdings) covers(wanted usher.Permission) bool {
	return slices.ContainsFunc(h.permissions, func(held usher.Permission) bool {
		return patternCovers(held.Action, wanted.Action) && patternCovers(held.Resource, wanted.Resource)
	})
}

// patternCovers reports whether held matches all that wanted does, even the actions and types that are yet to come.
func patternCovers(held, wanted string) bool {
	prefix, wild := strings.CutSuffix(held, "*")
	return held == wanted || wild && strings.HasPrefix(wanted, prefix)
}

// walk visits each of the IDs once, and each that a visit returns.
func walk(ids []string, visit func(id string) (more []string, err error)) error {
	seen := map[string]bool{}
	for queue := slices.Clone(ids); len(queue) > 0; queue = queue[1:] {
		if id := queue[0]; !seen[id] {
			seen[id] = true
			more, err := visit(id)
			if err != nil {
				return err
			}
			queue = append(queue, more...)
		}
	}
	return nil
}
