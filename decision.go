package usher

import (
	"fmt"
	"slices"
	"strings"

	"github.com/usher-authz/usher/internal/decide"
	"github.com/usher-authz/usher/internal/eval"
	"github.com/usher-authz/usher/internal/printable"
	"github.com/usher-authz/usher/internal/problems"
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

	// Groups are further groups that the subject is in for this request, such as those from single sign-on. Like As,
	// it is never read from JSON, so that a client cannot set it.
	Groups []string `json:"-"`
	// As is the subject itself, if the caller brings it, as in [Engine.CheckAs]. Subject may then be left empty.
	As *Subject `json:"-"`
}

// Resource is what is acted on.
type Resource struct {
	Type       string     `json:"type"`
	ID         string     `json:"id,omitempty"`
	Attributes Attributes `json:"attributes,omitempty"`
	// Scopes are the places that the resource is in, such as itself and its folders: at most 256. The scope of an
	// assignment, a role or a permission counts if it covers one of these, or Request.Scope. They are never read from
	// JSON, so that a client cannot set them.
	Scopes []string `json:"-"`
}

const maxScopes = 256

func (r *Resource) validScopes() bool {
	return len(r.Scopes) <= maxScopes && !slices.Contains(r.Scopes, "")
}

// plain reports whether the request is valid, and is for a stored subject with no further groups or scopes.
func (r *Request) plain() bool {
	return validSubjectID(r.Subject) && r.Action != "" && r.Resource.Type != "" && r.As == nil && len(r.Groups)|len(r.Resource.Scopes) == 0
}

func validSubjectID(id string) bool { return id != "" && len(id) <= problems.MaxName }

// validate says what is wrong with any request. It first takes a missing subject from As.
func (r *Request) validate() error {
	if r.As != nil && r.Subject == "" {
		r.Subject = r.As.ID
	}
	switch {
	case r.As != nil && r.Subject != r.As.ID:
		return invalid("request", "it is for %.80q, but the subject given is %.80q", r.Subject, r.As.ID)
	case !validSubjectID(r.Subject):
		return invalid("request", "the subject %s", problems.NameFault(r.Subject))
	case r.Action == "":
		return invalid("request", "the action is missing")
	case r.Resource.Type == "":
		return invalid("request", "the resource type is missing")
	case len(r.Resource.Scopes) > maxScopes:
		return invalid("request", "the resource has %d scopes; the limit is %d", len(r.Resource.Scopes), maxScopes)
	case !r.Resource.validScopes():
		return invalid("request", "one of the resource's scopes is empty")
	}
	var c checker
	for i, group := range r.Groups {
		c.group("groups", i, group)
	}
	if r.As != nil {
		c.usable(*r.As)
	}
	return c.err()
}

// fill gives the input all that the request brings. now is in Unix nanoseconds.
func (r *Request) fill(in *eval.Input, now int64) {
	in.Subject, in.Action, in.Scope = r.Subject, r.Action, r.Scope
	in.Type, in.ID, in.Resource = r.Resource.Type, r.Resource.ID, r.Resource.Attributes
	in.Environment, in.Now = r.Environment, now
}

// Decision is the answer to a request. The zero Decision denies.
type Decision struct {
	Allowed bool   `json:"allowed"`
	Reason  Reason `json:"reason"`
	// Policy and Rule decided. For a role's permission they are "rbac" and the role that holds it.
	Policy string `json:"policy,omitempty"`
	Rule   string `json:"rule,omitempty"`
	// Unknown is the field that left a deny rule's condition unknown, if that is why the rule fired. Cause tells what
	// was the matter with it, and Found what was there: a Go type, or for [UnreadableKey] a key.
	Unknown string `json:"unknown,omitempty"`
	Cause   Cause  `json:"cause,omitempty"`
	Found   string `json:"found,omitempty"`
}

// String returns the decision as one line.
func (d Decision) String() string {
	switch {
	case d.Allowed && d.Policy == decide.RBACID:
		return fmt.Sprintf("allowed by role %q", d.Rule)
	case d.Allowed:
		return fmt.Sprintf("allowed by policy %q, rule %q", d.Policy, d.Rule)
	case d.Reason != DeniedByRule:
		return "denied: nothing allowed it"
	case d.Unknown == "":
		return fmt.Sprintf("denied by policy %q, rule %q", d.Policy, d.Rule)
	}
	return fmt.Sprintf("denied by policy %q, rule %q: %s %s", d.Policy, d.Rule, printable.Name(d.Unknown), d.Cause.advice(d.Found))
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
func (r Reason) String() string { return wordFor(r, "Reason", reasons) }

// MarshalText returns the same text as String.
func (r Reason) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (r *Reason) UnmarshalText(text []byte) error { return parseWord(r, "reason", reasons, text) }

// Cause is why a field left a condition unknown. It is zero if none did.
type Cause uint8

// The causes.
const (
	Missing       = Cause(eval.Missing)       // it is absent or null
	WrongKind     = Cause(eval.WrongKind)     // the operator cannot compare its value
	Unreadable    = Cause(eval.Unreadable)    // its path runs into something that is no map with text keys
	UnreadableKey = Cause(eval.UnreadableKey) // its path finds nothing, but a key that was probably meant is there
)

var causes = []string{"", "missing", "wrong-kind", "unreadable", "unreadable-key"}

// String returns "missing", "wrong-kind", "unreadable" or "unreadable-key", and "" for zero.
func (c Cause) String() string { return wordFor(c, "Cause", causes) }

// MarshalText returns the same text as String.
func (c Cause) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (c *Cause) UnmarshalText(text []byte) error { return parseWord(c, "cause", causes, text) }

func (c Cause) advice(found string) string {
	shown := printable.Escape(found)
	switch {
	case c == Missing:
		return `is missing (if it is optional, guard it with "exists")`
	case c == WrongKind:
		return "is of the wrong kind: the operator cannot compare this " + shown + " (nothing is converted, so pass the kind that the rule tests)"
	case c == Unreadable:
		return "is unreadable: the path runs into the Go type " + shown + " (pass a map with text keys in its place)"
	case c == UnreadableKey && strings.ContainsAny(found, ".["):
		return fmt.Sprintf("is unreadable: the path finds nothing, but there is a key %q (to read that, write it as %s)",
			found, printable.Escape(eval.Spell(found)))
	case c == UnreadableKey:
		return fmt.Sprintf(`is unreadable: the path finds nothing, but there is a key %q `+
			`(brackets and quotes are part of a key, except in ["key"]; test a list with "contains")`, found)
	}
	return "is unknown"
}

func wordFor[T ~uint8](n T, typeName string, words []string) string {
	if int(n) >= len(words) {
		return fmt.Sprintf("%s(%d)", typeName, uint8(n))
	}
	return words[n]
}

func parseWord[T ~uint8](into *T, what string, words []string, text []byte) error {
	i := slices.Index(words, string(text))
	if i < 0 {
		return invalid(what, "%.80q", text)
	}
	*into = T(i)
	return nil
}
