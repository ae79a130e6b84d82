package usher

import (
	"fmt"
	"slices"

	"github.com/usher-authz/usher/internal/eval"
)

// Request asks whether a subject may do an action on a resource. Subject, Action and Resource.Type are
// required. None of its strings is a pattern.
type Request struct {
	Subject  string   `json:"subject"`
	Action   string   `json:"action"`
	Resource Resource `json:"resource"`
	// Scope is where the request happens, such as a tenant. Without one, only what has no scope counts.
	Scope string `json:"scope,omitempty"`
	// Environment is whatever else conditions ask about. Its key "now" is the current time unless it is given.
	Environment Attributes `json:"environment,omitempty"`
}

// Resource is what is acted on.
type Resource struct {
	Type       string     `json:"type"`
	ID         string     `json:"id,omitempty"`
	Attributes Attributes `json:"attributes,omitempty"`
}

func (r *Request) valid() bool {
	return validSubjectID(r.Subject) && r.Action != "" && r.Resource.Type != ""
}

func validSubjectID(id string) bool { return id != "" && len(id) <= eval.MaxName }

// fault says why the request is not valid.
func (r *Request) fault() error {
	switch {
	case !validSubjectID(r.Subject):
		return invalid("request", "the subject %s", nameFault(r.Subject))
	case r.Action == "":
		return invalid("request", "the action is missing")
	}
	return invalid("request", "the resource type is missing")
}

// Decision is the answer to a request. The zero Decision denies.
type Decision struct {
	Allowed bool   `json:"allowed"`
	Reason  Reason `json:"reason"`
	// Policy and Rule decided. For a role's permission they are "rbac" and the role that holds it.
	Policy string `json:"policy,omitempty"`
	Rule   string `json:"rule,omitempty"`
	// Unknown is the field that was missing or of the wrong kind, if that is why a deny rule fired.
	Unknown string `json:"unknown,omitempty"`
}

var nothingAllowed Decision

func (d Decision) blaming(field *eval.Field) Decision {
	d.Unknown = field.String()
	return d
}

// String returns the decision as one line.
func (d Decision) String() string {
	switch {
	case d.Allowed && d.Policy == rbacID:
		return fmt.Sprintf("allowed by role %q", d.Rule)
	case d.Allowed:
		return fmt.Sprintf("allowed by policy %q, rule %q", d.Policy, d.Rule)
	case d.Reason != DeniedByRule:
		return "denied: nothing allowed it"
	case d.Unknown == "":
		return fmt.Sprintf("denied by policy %q, rule %q", d.Policy, d.Rule)
	}
	return fmt.Sprintf(`denied by policy %q, rule %q: %s is missing or of the wrong kind (if it is optional, guard it with "exists")`,
		d.Policy, d.Rule, d.Unknown)
}

// Reason is why a decision is what it is.
type Reason uint8

// The reasons.
const (
	NothingAllowed Reason = iota // no role and no rule allowed it
	AllowedByRule                // a rule or a role's permission allowed it, and no policy denied it
	DeniedByRule                 // a policy picked a deny rule
)

var reasons = []string{"nothing-allowed", "allowed", "denied-by-rule"}

// String returns "nothing-allowed", "allowed" or "denied-by-rule".
func (r Reason) String() string {
	if int(r) >= len(reasons) {
		return fmt.Sprintf("Reason(%d)", r)
	}
	return reasons[r]
}

// MarshalText returns the same text as String.
func (r Reason) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (r *Reason) UnmarshalText(text []byte) error {
	i := slices.Index(reasons, string(text))
	if i < 0 {
		return invalid("reason", "%.80q", text)
	}
	*r = Reason(i)
	return nil
}
