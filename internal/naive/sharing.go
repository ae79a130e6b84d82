package naive

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/usher-authz/usher"
)

func (r *Random) sharingWrite(subjectID string) write {
	type c = context.Context
	group := r.groupID()
	switch n := r.IntN(12); {
	case n < 8:
		return write{func(ctx c, a *usher.Admin) error { return a.AddMember(ctx, group, subjectID) }, func(s *Store) error {
			if group == subjectID {
				return usher.ErrInvalid
			}
			_ = s.leave(subjectID, group)
			s.change(subjectID, func(subject *usher.Subject) { subject.Groups = append(subject.Groups, group) })
			return nil
		}}
	case n < 10:
		return write{
			func(ctx c, a *usher.Admin) error { return a.RemoveMember(ctx, group, subjectID) },
			func(s *Store) error { return s.leave(subjectID, group) },
		}
	case n < 11:
		scope := One(r, "acme", r.resourceScope())
		return revokeAll(func(ctx c, a *usher.Admin) (int, error) { return a.RevokeScope(ctx, scope) },
			func(s *Store, a usher.Assignment) bool { return s.covers(scope, a.Scope) })
	}
	return revokeAll(func(ctx c, a *usher.Admin) (int, error) { return a.PurgeEnded(ctx) },
		func(_ *Store, a usher.Assignment) bool { return !a.Until.IsZero() && !a.Until.After(time.Now()) })
}

// revokeAll is a write that removes the assignments that match, and counts them.
func revokeAll(call func(context.Context, *usher.Admin) (int, error), matches func(*Store, usher.Assignment) bool) write {
	want := 0
	return write{func(ctx context.Context, a *usher.Admin) error {
		got, err := call(ctx, a)
		if err == nil && got != want {
			return fmt.Errorf("%d assignments were removed, and %d in the model", got, want)
		}
		return err
	}, func(s *Store) error {
		for id := range s.Subjects {
			s.change(id, func(subject *usher.Subject) {
				want += len(subject.Assignments)
				subject.Assignments = slices.DeleteFunc(subject.Assignments, func(a usher.Assignment) bool { return matches(s, a) })
				want -= len(subject.Assignments)
			})
		}
		return nil
	}}
}

func (s *Store) leave(id, group string) error {
	i := slices.Index(s.Subjects[id].Groups, group)
	if i < 0 {
		return usher.ErrNotFound
	}
	s.change(id, func(subject *usher.Subject) { subject.Groups = slices.Delete(subject.Groups, i, i+1) })
	return nil
}

func (s *Store) deleteSubject(id string) error {
	members := s.Members(id)
	for _, member := range members {
		_ = s.leave(member, id)
	}
	if err := remove(s.Subjects, id); members == nil {
		return err
	}
	return nil
}
