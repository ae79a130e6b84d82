package schema

import (
	"errors"
	"fmt"
	"maps"
	"slices"
)

// ErrMisfit matches the error of a request that does not fit.
var ErrMisfit = errors.New("the request does not fit the schema")

type misfit string

func (m misfit) Error() string        { return string(m) }
func (m misfit) Is(target error) bool { return target == ErrMisfit }

// CheckRequest returns the first misfit in a request. subject is the attributes of one that the request brings. For a
// request that fits, it allocates nothing.
func (s *Schema) CheckRequest(resourceType, action string, resource, environment, subject map[string]any) error {
	switch t := s.byName.Get(resourceType); {
	case t == nil:
		return misfit(s.unknownType(resourceType))
	case t.byAction.Get(action) == nil:
		return misfit(unknownAction(action, t))
	case !t.attributes.fit(resource):
		return t.attributes.firstMisfit(nameTypes(t), resource)
	case !s.environment.fit(environment):
		return s.environment.firstMisfit(theEnvironment, environment)
	case !s.subject.fit(subject):
		return s.subject.firstMisfit(theSubject, subject)
	}
	return nil
}

func (a *attributes) firstMisfit(owner string, given map[string]any) misfit {
	for _, name := range slices.Sorted(maps.Keys(given)) {
		if found := a.misfit(owner, name, given[name]); found != "" {
			return misfit(found)
		}
	}
	return misfit(fmt.Sprintf("the attributes of %s changed while they were being checked", owner))
}
