package usher

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"
	"time"
)

// Adapter is the store behind an engine. It is called from many goroutines at once. Package adaptertest tests
// an implementation against this contract:
//
//   - Each write is atomic, and a read that begins after it has returned sees it.
//   - IDs and scopes match byte for byte. If "Alice" found "alice", a revoke would miss her cache entry.
//   - It keeps no slice or map that it is given, and returns none that it will change or use again.
//
// [Admin] validates what it passes on, and reduces values to the types that [Attributes] lists. Adapter never
// gains a method; further abilities are optional interfaces such as [Transactor].
type Adapter interface {
	// ListPolicies returns every policy, in any order.
	ListPolicies(ctx context.Context) ([]Policy, error)
	// ListRoles returns every role, in any order.
	ListRoles(ctx context.Context) ([]Role, error)
	// GetSubject returns a subject's assignments, attributes and groups as they were at one moment. It reads groups
	// too. An unknown subject is an empty one, not an error. The ID comes from a request and may be any bytes.
	GetSubject(ctx context.Context, id string) (Subject, error)

	// SavePolicy adds the policy, or replaces the one of the same ID.
	SavePolicy(ctx context.Context, policy Policy) error
	// DeletePolicy removes a policy, or returns ErrNotFound.
	DeletePolicy(ctx context.Context, id string) error
	// SaveRole adds the role, or replaces the one of the same ID and keeps its assignments.
	SaveRole(ctx context.Context, role Role) error
	// DeleteRole removes a role, its assignments and its place in other roles' Inherits, or returns
	// ErrNotFound.
	DeleteRole(ctx context.Context, id string) error

	// AssignRole adds the assignment, or replaces the one of the same role and scope. It returns ErrNotFound
	// if the role does not exist. A subject exists from its first write until DeleteSubject.
	AssignRole(ctx context.Context, subjectID string, assignment Assignment) error
	// RevokeRole removes the assignment of that role and scope, whatever its Until, or returns ErrNotFound.
	RevokeRole(ctx context.Context, subjectID string, assignment Assignment) error
	// SetAttributes changes the subject's attributes as [Attributes.Merge] does.
	SetAttributes(ctx context.Context, subjectID string, attributes Attributes) error
	// SaveSubject adds or replaces the whole subject. It returns ErrNotFound if a role does not exist.
	SaveSubject(ctx context.Context, subject Subject) error
	// DeleteSubject removes a subject, or returns ErrNotFound.
	DeleteSubject(ctx context.Context, id string) error
}

// Transactor is an [Adapter] with transactions. [Admin.Batch] needs it.
type Transactor interface {
	// Transact calls fn and then commits all its writes, or none if fn fails or panics. tx sees its own
	// writes; nobody else sees them before the commit. It needs the adapter's other optional interfaces too, for a
	// batch to use them. Transact may roll back and call fn again, as after a deadlock.
	Transact(ctx context.Context, fn func(tx Adapter) error) error
}

// Joinable is an [Adapter] that can tell whether it writes through a transaction that is still open. With it,
// [Admin.Join] notices a function that returns before its commit.
type Joinable interface {
	// InTransaction is false if the transaction was committed or rolled back, and if there is none.
	InTransaction(ctx context.Context) bool
}

// SubjectLister is an [Adapter] that can list its subjects. [Admin.Export] and [Engine.WhoCan] need it.
type SubjectLister interface {
	// ListSubjects yields each subject once, in any order, and stops after an error. The loop's body may call
	// the adapter.
	ListSubjects(ctx context.Context) iter.Seq2[Subject, error]
}

// Snapshotter is an [Adapter] whose reads can share one moment. With it, [Admin.Export] is that moment, and keeps no write
// waiting.
type Snapshotter interface {
	// Snapshot calls fn once, and returns its error. While fn runs, each read of this adapter's roles, policies and
	// subjects that is given fn's context sees them as they were at one moment, no earlier than the call. Writes go on
	// meanwhile. The snapshot changes nothing for other contexts or other stores, for writes, or for [Versioned].
	Snapshot(ctx context.Context, fn func(ctx context.Context) error) error
}

// RoleGetter is an [Adapter] that can read some roles without the others. [WithRolesOnDemand] needs it, and nothing
// else calls it.
type RoleGetter interface {
	// GetRoles returns those of the roles that exist, each once, in any order. The IDs may be many, and any bytes. If
	// one of the roles cannot be read, the error matches ErrInvalid.
	GetRoles(ctx context.Context, ids []string) ([]Role, error)
}

// GroupStore is an [Adapter] that keeps [Subject.Groups]. Writing groups needs it; checks need only GetSubject. It also
// promises this of the Adapter's methods:
//
//   - SaveSubject replaces the subject's groups, GetSubject and ListSubjects return them, and DeleteSubject removes them.
//   - DeleteSubject of an ID that begins with "group:" also takes each member out of that group, and tells of them with
//     [AboutToChange]. It returns ErrNotFound only if the group is not stored and has no members either.
type GroupStore interface {
	// AddMember adds the group to the member's, unless it is there. That is a write of the member, not of the group.
	AddMember(ctx context.Context, groupID, memberID string) error
	// RemoveMember removes the group from the member's, or returns ErrNotFound.
	RemoveMember(ctx context.Context, groupID, memberID string) error
	// Members yields, in byte order, the direct members whose IDs come after the given one, and stops after an error.
	// The loop's body may call the adapter.
	Members(ctx context.Context, groupID, after string) iter.Seq2[string, error]
}

// AssignmentStore is an [Adapter] that finds assignments by scope. [Admin.Assignments], [Admin.RevokeScope] and
// [Admin.PurgeEnded] need it. Each of its writes is atomic, tells of the subjects that it changes with [AboutToChange],
// leaves them stored, and returns just the assignments that it removed, in any order.
type AssignmentStore interface {
	// Assignments yields those in the range that have the role, or any if that is empty. They come by scope, subject and
	// role in byte order, from after the given one. It stops after an error. The loop's body may call the adapter.
	Assignments(ctx context.Context, within ScopeRange, role string, after Holding) iter.Seq2[Holding, error]
	// RevokeScopes removes the assignments in the ranges, which do not overlap.
	RevokeScopes(ctx context.Context, within []ScopeRange) ([]Holding, error)
	// PurgeEnded removes the assignments that have an Until that is not after now.
	PurgeEnded(ctx context.Context, now time.Time) ([]Holding, error)
}

// ScopeRange is one scope or, with Prefix, all that begin with it. The empty prefix also has the assignments that have
// no scope.
type ScopeRange struct {
	Scope  string
	Prefix bool
}

// Contains reports whether a scope is in the range.
func (r ScopeRange) Contains(scope string) bool {
	return scope == r.Scope || r.Prefix && strings.HasPrefix(scope, r.Scope)
}

// Revision is a point in a store's history. Later ones are greater, by any amount.
type Revision uint64

// Versioned is an [Adapter] that can tell what has changed, whoever changed it.
type Versioned interface {
	// Revision returns the current revision. It rises with every commit that changes something, in the order of
	// the commits, and no later than a read can see the change.
	Revision(ctx context.Context) (Revision, error)
	// Changes returns the current revision, and events that cover every change after since up to that. If it
	// cannot tell, because that history is gone or since is not part of it, there is an EventAll among them.
	// Otherwise each subject that changed has an event of its own, also one that lost a role to DeleteRole
	// or a group to DeleteSubject. An EventRoles that has a RoleID covers only that role, so a role that lost a parent
	// to DeleteRole has one too.
	Changes(ctx context.Context, since Revision) (events []Event, now Revision, err error)
}

func unsupported(call, ability string, adapter Adapter) error {
	return fmt.Errorf("usher: %s needs an adapter that implements %s, and %T does not: %w",
		call, ability, adapter, errors.ErrUnsupported)
}

// ReadOnly has the writes of an [Adapter], each returning [ErrReadOnly]. Embed it, and write the three reads.
type ReadOnly struct{}

// SavePolicy returns [ErrReadOnly].
func (ReadOnly) SavePolicy(context.Context, Policy) error { return ErrReadOnly }

// DeletePolicy returns [ErrReadOnly].
func (ReadOnly) DeletePolicy(context.Context, string) error { return ErrReadOnly }

// SaveRole returns [ErrReadOnly].
func (ReadOnly) SaveRole(context.Context, Role) error { return ErrReadOnly }

// DeleteRole returns [ErrReadOnly].
func (ReadOnly) DeleteRole(context.Context, string) error { return ErrReadOnly }

// AssignRole returns [ErrReadOnly].
func (ReadOnly) AssignRole(context.Context, string, Assignment) error { return ErrReadOnly }

// RevokeRole returns [ErrReadOnly].
func (ReadOnly) RevokeRole(context.Context, string, Assignment) error { return ErrReadOnly }

// SetAttributes returns [ErrReadOnly].
func (ReadOnly) SetAttributes(context.Context, string, Attributes) error { return ErrReadOnly }

// SaveSubject returns [ErrReadOnly].
func (ReadOnly) SaveSubject(context.Context, Subject) error { return ErrReadOnly }

// DeleteSubject returns [ErrReadOnly].
func (ReadOnly) DeleteSubject(context.Context, string) error { return ErrReadOnly }
