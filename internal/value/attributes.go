package value

import (
	"errors"
	"fmt"
	"slices"
)

// Nils says what becomes of a top-level key whose value is nil.
type Nils bool

// The two choices.
const (
	KeepNil Nils = true
	DropNil Nils = false
)

// ReduceMap returns a reduced copy of m, or nil if that is empty. As JSON it may take limit bytes, in whole MiB.
func ReduceMap(m map[string]any, limit int, nils Nils) (map[string]any, error) {
	if len(m) == 0 {
		return nil, nil
	}
	reducer := Reducer{Room: limit - 1}
	reduced := make(map[string]any, len(m))
	var failures []string
	for key, v := range m {
		if nils == DropNil && Of(v).Kind == Missing {
			continue
		}
		err := reducer.Key(key)
		if err == nil {
			reduced[key], err = reducer.Reduce(v)
		}
		if errors.Is(err, ErrTooLarge) {
			return nil, fmt.Errorf("more than the limit of %d MiB", limit>>20)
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
