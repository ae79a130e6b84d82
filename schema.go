package usher

import (
	"fmt"

	"github.com/usher-authz/usher/internal/schema"
)

// Schema names the resource types, actions and attributes that a service has. Without one, a misspelt name in a deny or
// in a request switches that deny off, and nothing can tell. Make one with [ParseSchema], and give it to [WithSchema].
//
// It ships with the service's code, and is not stored. It never changes, so engines may share one.
type Schema struct{ declared *schema.Schema }

// ParseSchema reads a schema from JSON. Package policyfile reads the same from YAML.
//
//	{
//	  "resources": {
//	    "document": {"actions": ["read", "delete"], "attributes": {"owner": "string", "hold": "bool?"}}
//	  },
//	  "subject": {"level": "number"},
//	  "environment": {"ip": "string?"}
//	}
//
// The kinds are string, number, bool, time, list and map. A "?" makes an attribute optional: a deny that tests it must
// then say what happens when it is missing. The error is a [*ValidationError] that has every problem with its line and
// column.
func ParseSchema(data []byte) (*Schema, error) {
	declared, found := schema.Parse(data)
	if found != nil {
		return nil, unreadable(found)
	}
	return &Schema{declared}, nil
}

// admit refuses a request that does not fit. A nil schema admits all, for the price of one comparison.
func (s *Schema) admit(r *Request) error {
	if s == nil {
		return nil
	}
	return s.check(r)
}

func (s *Schema) check(r *Request) error {
	var brought Attributes
	if r.As != nil {
		brought = r.As.Attributes
	}
	misfit := s.declared.CheckRequest(r.Resource.Type, r.Action, r.Resource.Attributes, r.Environment, brought)
	if misfit == nil {
		return nil
	}
	if err := r.validate(); err != nil { // "the action is missing" says more than that "" is unknown
		return err
	}
	return fmt.Errorf("usher: %w request: %w", ErrInvalid, misfit)
}

// actionsOf returns a type's sorted actions, or nil if there is no schema or no such type.
func (s *Schema) actionsOf(resourceType string) []string {
	if s == nil {
		return nil
	}
	return s.declared.Actions(resourceType)
}
