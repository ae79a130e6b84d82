// Package naive is for tests: a slow evaluator that follows the manual sentence by sentence and shares no code
// with the engine, and a generator of random stores, requests and writes to compare the two on.
package naive

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/usher-authz/usher"
)

// Store is the model of what an adapter holds.
type Store struct {
	Separator string // of scopes: empty, or one byte
	Roles     map[string]usher.Role
	Policies  map[string]usher.Policy
	Subjects  map[string]usher.Subject
}

// NewStore returns an empty store.
func NewStore(separator string) *Store {
	return &Store{separator, map[string]usher.Role{}, map[string]usher.Policy{}, map[string]usher.Subject{}}
}

func (s *Store) covers(outer, inner string) bool {
	return outer == "" || outer == "*" || outer == inner || s.Separator != "" && strings.HasPrefix(inner, outer+s.Separator)
}

// coversRequest tests the request's scope and each of its resource's by itself.
func (s *Store) coversRequest(scope string, r usher.Request) bool {
	return s.covers(scope, r.Scope) || slices.ContainsFunc(r.Resource.Scopes, func(inner string) bool { return s.covers(scope, inner) })
}

func (s *Store) subject(r usher.Request) usher.Subject {
	if r.As != nil {
		return *r.As
	}
	return s.Subjects[r.Subject]
}

// Groups returns the groups that the subject reaches, sorted.
func (s *Store) Groups(r usher.Request) []string {
	reached := []string{}
	var reach func(groups []string)
	reach = func(groups []string) {
		for _, id := range groups {
			if !slices.Contains(reached, id) {
				reached = append(reached, id)
				reach(s.Subjects[id].Groups)
			}
		}
	}
	reach(slices.Concat(s.subject(r).Groups, r.Groups))
	slices.Sort(reached)
	return reached
}

// Holdings returns every assignment by scope, subject and role.
func (s *Store) Holdings() (all []usher.Holding) {
	for id, subject := range s.Subjects {
		for _, a := range subject.Assignments {
			all = append(all, usher.Holding{Subject: id, Role: a.Role, Scope: a.Scope, Until: a.Until.UTC()})
		}
	}
	key := func(h usher.Holding) string { return h.Scope + "\x00" + h.Subject + "\x00" + h.Role }
	slices.SortFunc(all, func(a, b usher.Holding) int { return strings.Compare(key(a), key(b)) })
	return all
}

// Members returns a group's direct members, sorted.
func (s *Store) Members(group string) (members []string) {
	for _, id := range slices.Sorted(maps.Keys(s.Subjects)) {
		if slices.Contains(s.Subjects[id].Groups, group) {
			members = append(members, id)
		}
	}
	return members
}

// ActiveRoles returns the subject's active roles, sorted.
func (s *Store) ActiveRoles(r usher.Request, now time.Time) []string {
	active := []string{}
	var activate func(id string)
	activate = func(id string) {
		if role, exists := s.Roles[id]; exists && s.coversRequest(role.Scope, r) && !slices.Contains(active, id) {
			active = append(active, id)
			for _, parent := range role.Inherits {
				activate(parent)
			}
		}
	}
	assignments := s.subject(r).Assignments
	for _, group := range s.Groups(r) {
		assignments = slices.Concat(assignments, s.Subjects[group].Assignments)
	}
	for _, a := range assignments {
		if (a.Until.IsZero() || now.Before(a.Until)) && s.coversRequest(a.Scope, r) {
			activate(a.Role)
		}
	}
	slices.Sort(active)
	return active
}

// Matches reports whether one of the patterns matches s.
func Matches(patterns []string, s string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		prefix, wild := strings.CutSuffix(pattern, "*")
		return wild && strings.HasPrefix(s, prefix) || pattern == s
	})
}

// Check decides a request. It does not say which field was unknown, but reports whether a deny fired on one.
func (s *Store) Check(r usher.Request, now time.Time) (decision usher.Decision, onUnknown bool) {
	w := world{r, s.subject(r).Attributes, s.ActiveRoles(r, now), s.Groups(r), now}
	policies := maps.Clone(s.Policies)
	rbac := usher.Policy{ID: "rbac"}
	for _, id := range w.roles {
		for _, p := range s.Roles[id].Permissions {
			if s.coversRequest(p.Scope, r) {
				rbac.Rules = append(rbac.Rules, usher.Rule{
					ID: id, Effect: usher.Allow, Actions: []string{p.Action}, Resources: []string{p.Resource}, Conditions: p.Conditions,
				})
			}
		}
	}
	policies["rbac"] = rbac

	for _, effect := range []usher.Effect{usher.Deny, usher.Allow} {
		for _, id := range slices.Sorted(maps.Keys(policies)) {
			switch rule := w.pick(policies[id]); {
			case rule == nil || rule.Effect != effect:
			case effect == usher.Deny:
				return usher.Decision{Reason: usher.DeniedByRule, Policy: id, Rule: rule.ID}, w.truth(rule.Conditions) == unknown
			default:
				return usher.Decision{Allowed: true, Reason: usher.AllowedByRule, Policy: id, Rule: rule.ID}, false
			}
		}
	}
	return usher.Decision{}, false
}

func (w world) pick(p usher.Policy) *usher.Rule {
	t := p.Targets
	if len(t.Actions) > 0 && !Matches(t.Actions, w.Action) ||
		len(t.Resources) > 0 && !Matches(t.Resources, w.Resource.Type) ||
		len(t.Roles) > 0 && !slices.ContainsFunc(t.Roles, func(id string) bool { return slices.Contains(w.roles, id) }) {
		return nil
	}
	var picked *usher.Rule
	for _, rule := range p.Rules {
		if !Matches(rule.Actions, w.Action) || !Matches(rule.Resources, w.Resource.Type) {
			continue
		}
		if t := w.truth(rule.Conditions); rule.Effect == usher.Allow && t != yes || t == no {
			continue
		}
		if picked == nil || beats(p.Algorithm, rule, *picked) {
			picked = &rule
		}
	}
	return picked
}

func beats(algorithm usher.Algorithm, later, earlier usher.Rule) bool {
	switch algorithm {
	case usher.FirstMatch:
		return false
	case usher.HighestPriority:
		return later.Priority > earlier.Priority
	case usher.AllowOverrides:
		return later.Effect == usher.Allow && earlier.Effect == usher.Deny
	default:
		return later.Effect == usher.Deny && earlier.Effect == usher.Allow
	}
}
