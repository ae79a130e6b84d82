package coherence

// Kind numbers the sources of one keeper, from 0 to 7.
type Kind uint8

// Key names one value or, if its ID is empty, all values of its kind. A reader asks for keys that have an ID.
type Key struct {
	Kind Kind
	ID   string
}

// kinds is a set with one bit for each kind.
type kinds uint8

const maxKinds = 8

func (k Kind) bit() kinds { return 1 << k }

// keySet is a set of keys. The zero keySet is empty.
type keySet struct {
	whole kinds // of which it has every key
	kinds kinds // of which it has any
	named map[Key]struct{}
}

func (s *keySet) add(keys ...Key) {
	for _, key := range keys {
		s.kinds |= key.Kind.bit()
		switch {
		case key.ID == "":
			s.whole |= key.Kind.bit()
		case s.named == nil:
			s.named = map[Key]struct{}{key: {}}
		default:
			s.named[key] = struct{}{}
		}
	}
}

// meets reports whether the set has a value that key names.
func (s *keySet) meets(key Key) bool {
	if key.ID == "" {
		return s.kinds&key.Kind.bit() != 0
	}
	_, named := s.named[key]
	return named || s.whole&key.Kind.bit() != 0
}

// hasOnlyOne reports whether the set names a single value.
func (s *keySet) hasOnlyOne() bool { return s.whole == 0 && len(s.named) == 1 }
