package usher

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/usher-authz/usher/internal/value"
)

// maxAttributes is the most bytes that a subject's attributes, or a piece of metadata, may take as JSON.
const maxAttributes = 1 << 20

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

// nils says what becomes of a top-level key whose value is nil.
type nils bool

const keepNil, dropNil nils = true, false

// reduce returns a deep copy of a in the types that are stored. It is nil if it is empty.
func (a Attributes) reduce(keep nils) (Attributes, error) {
	if len(a) == 0 {
		return nil, nil
	}
	reducer := value.Reducer{Room: maxAttributes - 1}
	reduced := make(Attributes, len(a))
	var failures []string
	for key, v := range a {
		if keep == dropNil && value.Of(v).Kind == value.Missing {
			continue
		}
		err := reducer.Key(key)
		if err == nil {
			reduced[key], err = reducer.Reduce(v)
		}
		if errors.Is(err, value.ErrTooLarge) {
			return nil, errors.New("more than the limit of 1 MiB")
		} else if err != nil {
			failures = append(failures, fmt.Sprintf("key %.80q %v", key, err))
		}
	}
	switch {
	case failures != nil:
		return nil, errors.New(slices.Min(failures)) // the same one on every run
	case len(reduced) == 0:
		return nil, nil
	}
	return reduced, nil
}
