package coherence_test

import (
	"fmt"
	"slices"

	"github.com/usher-authz/usher/internal/coherence"
)

// A reader asks for the rules and one user, and then for the groups and roles that the values name.
const (
	rulesKind coherence.Kind = iota // Single, with one key
	userKind                        // Single
	groupKind                       // shares the users' cache
	roleKind
	kindCount
)

var (
	kindNames = [kindCount]string{"rules", "users", "groups", "roles"}
	keysOf    = [kindCount][]coherence.Key{
		{{Kind: rulesKind, ID: "rules"}},
		{{Kind: userKind, ID: "ana"}, {Kind: userKind, ID: "ben"}},
		{{Kind: groupKind, ID: "eng"}, {Kind: groupKind, ID: "ops"}, {Kind: groupKind, ID: "staff"}},
		{{Kind: roleKind, ID: "editor"}, {Kind: roleKind, ID: "viewer"}},
	}
	allKeys      = slices.Concat(keysOf[:]...)
	mayNameRoles = keyList{{Kind: userKind}, {Kind: groupKind}, {Kind: roleKind}}
	// mayName is what a value of each kind can lead to.
	mayName = [kindCount][]coherence.Key{
		userKind:  slices.Concat(keysOf[groupKind], keysOf[roleKind]),
		groupKind: slices.Concat(keysOf[groupKind], keysOf[roleKind]),
		roleKind:  keysOf[roleKind],
	}
)

func isSingle(kind coherence.Kind) bool { return kind == rulesKind || kind == userKind }

// keyList is some keys, of which one may stand for a whole kind.
type keyList []coherence.Key

func (l keyList) has(key coherence.Key) bool {
	return slices.Contains(l, key) || slices.Contains(l, coherence.Key{Kind: key.Kind})
}

// among returns those of the keys that the list has.
func (l keyList) among(keys keyList) (found keyList) {
	for _, key := range keys {
		if l.has(key) {
			found = append(found, key)
		}
	}
	return found
}

func (l keyList) meets(keys keyList) bool { return slices.ContainsFunc(keys, l.has) }

func (l keyList) String() string {
	names := make([]string, len(l))
	for i, key := range l {
		if names[i] = key.ID; key.ID == "" {
			names[i] = "all-" + kindNames[key.Kind]
		}
	}
	return fmt.Sprint(names)
}

// version is what the store held for one key, from one revision until the one that replaced it.
type version struct {
	key      coherence.Key
	from     uint64
	replaced *version // nil while it is current
	names    keyList
}

// store has every state of its history: that of a revision is the versions that span it.
type store struct {
	current map[coherence.Key]*version
	log     []keyList // what each revision after 0 has changed
}

func (s *store) revision() uint64 { return uint64(len(s.log)) }

// commit makes a new revision, in which the keys name what name returns.
func (s *store) commit(changed keyList, name func(coherence.Key) keyList) {
	s.log = append(s.log, changed)
	for _, key := range changed.among(allKeys) {
		next := &version{key: key, from: s.revision(), names: name(key)}
		if old := s.current[key]; old != nil {
			old.replaced = next
		}
		s.current[key] = next
	}
}

// naming returns the keys whose values name one of the given ones.
func (s *store) naming(named keyList) (keys keyList) {
	for _, key := range allKeys {
		if named.meets(s.current[key].names) {
			keys = append(keys, key)
		}
	}
	return keys
}

func (s *store) changesSince(revision uint64) keyList { return slices.Concat(s.log[revision:]...) }

// heldTogether reports whether one state of the history has all the values.
func heldTogether(values []value) bool {
	var newest uint64
	for _, v := range values {
		newest = max(newest, v.from)
	}
	return !slices.ContainsFunc(values, func(v value) bool { return v.replaced != nil && v.replaced.from <= newest })
}
