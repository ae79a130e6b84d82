package naive

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/usher-authz/usher"
)

// Write makes one random write or batch through admin and in the model. It returns an error if the two disagree
// on whether it is refused. An assignment that it makes ends within a few spans from now, or never.
func (s *Store) Write(ctx context.Context, r *Random, admin *usher.Admin, span time.Duration) error {
	writes := some(r, 1, One(r, 1, 1, 1, 4), func() write { return r.write(span) })
	next := &Store{s.Separator, maps.Clone(s.Roles), maps.Clone(s.Policies), maps.Clone(s.Subjects)}
	var want error
	for _, w := range writes {
		if want = w.model(next); want != nil {
			break
		}
	}
	if want == nil {
		*s = *next
	}

	var got error
	if len(writes) == 1 {
		got = writes[0].real(ctx, admin)
	} else {
		got = admin.Batch(ctx, func(ctx context.Context, tx *usher.Admin) error {
			for _, w := range writes {
				_ = w.real(ctx, tx) // a failure must abort the batch even so
			}
			return nil
		})
	}
	if !errors.Is(got, want) {
		return fmt.Errorf("a write returned %q, and the model %q", fmt.Sprint(got), fmt.Sprint(want))
	}
	return nil
}

type write struct {
	real  func(context.Context, *usher.Admin) error
	model func(*Store) error
}

func (r *Random) write(span time.Duration) write {
	subjectID, roleID, policyID := r.subjectID(), r.roleID(), r.policyID()
	assignment := usher.Assignment{Role: roleID, Scope: r.scope()}
	var assign []usher.AssignOption
	var revoke []usher.RevokeOption
	if assignment.Scope != "" {
		assign, revoke = append(assign, usher.InScope(assignment.Scope)), append(revoke, usher.InScope(assignment.Scope))
	}
	if r.IntN(3) == 0 {
		assignment.Until = time.Now().Add(span * time.Duration(1+r.IntN(5)))
		assign = append(assign, usher.Until(assignment.Until))
	}

	if r.Sharing && r.IntN(4) == 0 {
		return r.sharingWrite(subjectID)
	}
	type c = context.Context
	switch n := r.IntN(26); {
	case n < 7:
		role := r.role()
		return write{func(ctx c, a *usher.Admin) error { return a.SaveRole(ctx, role) }, func(s *Store) error { return s.saveRole(role) }}
	case n < 11:
		policy := r.policy()
		return write{func(ctx c, a *usher.Admin) error { return a.SavePolicy(ctx, policy) }, func(s *Store) error {
			s.Policies[policy.ID] = policy
			return s.known(policy.Targets.Roles...)
		}}
	case n < 18:
		return write{func(ctx c, a *usher.Admin) error { return a.AssignRole(ctx, subjectID, roleID, assign...) }, func(s *Store) error {
			_ = s.revoke(subjectID, assignment)
			s.change(subjectID, func(subject *usher.Subject) { subject.Assignments = append(subject.Assignments, assignment) })
			return s.known(roleID)
		}}
	case n < 20:
		attributes := r.Attributes()
		return write{func(ctx c, a *usher.Admin) error { return a.SetAttributes(ctx, subjectID, attributes) }, func(s *Store) error {
			s.change(subjectID, func(subject *usher.Subject) { maps.Copy(subject.Attributes, attributes) })
			return nil
		}}
	case n < 22:
		return write{
			func(ctx c, a *usher.Admin) error { return a.RevokeRole(ctx, subjectID, roleID, revoke...) },
			func(s *Store) error { return s.revoke(subjectID, assignment) },
		}
	case n < 23:
		subject := usher.Subject{ID: subjectID, Assignments: []usher.Assignment{assignment}, Attributes: r.Attributes(), Groups: r.groups(subjectID)}
		return write{func(ctx c, a *usher.Admin) error { return a.SaveSubject(ctx, subject) }, func(s *Store) error {
			s.Subjects[subjectID] = subject
			return s.known(roleID)
		}}
	case n < 24:
		return write{func(ctx c, a *usher.Admin) error { return a.DeleteSubject(ctx, subjectID) }, func(s *Store) error { return s.deleteSubject(subjectID) }}
	case n < 25:
		return write{func(ctx c, a *usher.Admin) error { return a.DeletePolicy(ctx, policyID) }, func(s *Store) error { return remove(s.Policies, policyID) }}
	}
	return write{func(ctx c, a *usher.Admin) error { return a.DeleteRole(ctx, roleID) }, func(s *Store) error { return s.deleteRole(roleID) }}
}

func remove[V any](table map[string]V, id string) error {
	if _, exists := table[id]; !exists {
		return usher.ErrNotFound
	}
	delete(table, id)
	return nil
}

func (s *Store) known(roles ...string) error {
	for _, id := range roles {
		if _, exists := s.Roles[id]; !exists {
			return usher.ErrNotFound
		}
	}
	return nil
}

func (s *Store) change(id string, edit func(*usher.Subject)) {
	subject := usher.Subject{ID: id, Assignments: slices.Clone(s.Subjects[id].Assignments), Attributes: usher.Attributes{}}
	subject.Groups = slices.Clone(s.Subjects[id].Groups)
	maps.Copy(subject.Attributes, s.Subjects[id].Attributes)
	edit(&subject)
	s.Subjects[id] = subject
}

func (s *Store) revoke(id string, gone usher.Assignment) error {
	i := slices.IndexFunc(s.Subjects[id].Assignments, func(a usher.Assignment) bool { return a.Role == gone.Role && a.Scope == gone.Scope })
	if i < 0 {
		return usher.ErrNotFound
	}
	s.change(id, func(subject *usher.Subject) { subject.Assignments = slices.Delete(subject.Assignments, i, i+1) })
	return nil
}

func (s *Store) saveRole(role usher.Role) error {
	var reaches func(id string) bool
	reaches = func(id string) bool { return id == role.ID || slices.ContainsFunc(s.Roles[id].Inherits, reaches) }
	if slices.ContainsFunc(role.Inherits, reaches) {
		return usher.ErrInvalid
	}
	s.Roles[role.ID] = role
	return s.known(role.Inherits...)
}

func (s *Store) deleteRole(id string) error {
	for _, policy := range s.Policies {
		if slices.Contains(policy.Targets.Roles, id) {
			return usher.ErrInvalid
		}
	}
	for _, role := range s.Roles {
		role.Inherits = slices.DeleteFunc(slices.Clone(role.Inherits), func(parent string) bool { return parent == id })
		s.Roles[role.ID] = role
	}
	for subjectID := range s.Subjects {
		s.change(subjectID, func(subject *usher.Subject) {
			subject.Assignments = slices.DeleteFunc(subject.Assignments, func(a usher.Assignment) bool { return a.Role == id })
		})
	}
	return remove(s.Roles, id)
}
