package usher

import (
	"cmp"
	"maps"
	"strings"
	"time"

	"github.com/usher-authz/usher/internal/decide"
	"github.com/usher-authz/usher/internal/value"
)

// Subject is who acts: a user, a service account, an API key. One whose ID begins with "group:" is a group, whose
// assignments all its members hold.
type Subject struct {
	ID          string       `json:"id"`
	Assignments []Assignment `json:"assignments,omitempty" decode:"nullable"`
	Attributes  Attributes   `json:"attributes,omitempty"`
	Groups      []string     `json:"groups,omitempty"` // those that it is in directly
}

// Assignment gives a subject a role. A subject has at most one for each role and scope.
type Assignment struct {
	Role  string    `json:"role"`
	Scope string    `json:"scope,omitempty" decode:"absent=everywhere"` // empty is everywhere
	Until time.Time `json:"until,omitzero" decode:"absent=for ever"`    // zero is for ever
}

func compareAssignments(a, b Assignment) int {
	return cmp.Or(strings.Compare(a.Role, b.Role), strings.Compare(a.Scope, b.Scope))
}

// compile returns the subject as checks use it, with no role resolved yet. It shares the values of the attributes.
func (s Subject) compile() decide.Subject {
	assignments := make([]decide.Assignment, len(s.Assignments))
	for i, a := range s.Assignments {
		assignments[i] = decide.NewAssignment(a.Role, a.Scope, a.Until)
	}
	if isGroup(s.ID) {
		return decide.NewGroup(assignments, s.Groups, s.Attributes)
	}
	return decide.NewSubject(assignments, s.Groups, s.Attributes)
}

// compileStored checks and compiles what an adapter returned for id. The result shares nothing with it.
func compileStored(id string, stored Subject) (decide.Subject, error) {
	var c checker
	c.usable(stored)
	if stored.ID != "" && stored.ID != id {
		c.Fail("id", "the adapter returned it for %q: IDs must match byte for byte", id)
	}
	stored.ID, stored.Attributes = id, c.attributes("attributes", stored.Attributes, dropNil)
	return stored.compile(), c.err()
}

// Attributes describe a subject, a resource or the environment of a request.
//
// A value is a string, number or boolean, or a list or string-keyed map of values. Named types and pointers
// count as what they hold, and an [encoding.TextMarshaler] such as [time.Time] as its text. A condition
// cannot look into a struct or raw JSON. What is stored comes back as nil, string, bool, int64 (for any whole number
// that fits), uint64, float64, []any and map[string]any.
type Attributes map[string]any

// Merge returns a copy of a in which each top-level key of changes is set, or removed if its value is nil.
// It returns [ErrInvalid] if the result breaks a limit. Adapters use it for SetAttributes.
func (a Attributes) Merge(changes Attributes) (Attributes, error) {
	merged := make(Attributes, len(a)+len(changes))
	maps.Copy(merged, a)
	maps.Copy(merged, changes)
	merged, err := merged.reduce(dropNil)
	if err != nil {
		return nil, invalid("attributes", "%v", err)
	}
	return merged, nil
}

// maxAttributes is the most bytes that a subject's attributes, or a piece of metadata, may take as JSON.
const maxAttributes = 1 << 20

// What becomes of a top-level key whose value is nil.
const keepNil, dropNil = value.KeepNil, value.DropNil

// reduce returns a deep copy of a in the types that are stored. It is nil if it is empty.
func (a Attributes) reduce(nils value.Nils) (Attributes, error) {
	return value.ReduceMap(a, maxAttributes, nils)
}
