package schema

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/usher-authz/usher/internal/problems"
	"github.com/usher-authz/usher/internal/strmap"
	"github.com/usher-authz/usher/internal/value"
)

// kind is what an attribute is declared to hold.
type kind uint8

const (
	stringKind kind = iota + 1
	numberKind
	boolKind
	timeKind
	listKind
	mapKind
)

var (
	kindNames = []string{"", "string", "number", "bool", "time", "list", "map"}
	// countsAs is what a condition sees in each kind.
	countsAs = [...]value.Kind{value.Other, value.String, value.Number, value.Bool, value.String, value.List, value.Map}
)

func (k kind) String() string { return kindNames[k] }

// plainlyHolds is a short way to a yes from holds, which the compiler inlines.
func (k kind) plainlyHolds(x any) bool {
	switch x.(type) {
	case string:
		return k == stringKind
	case bool:
		return k == boolKind
	case int, int64:
		return k == numberKind
	}
	return false
}

// holds reports whether x is of the kind, or is missing.
func (k kind) holds(x any) bool {
	found := value.KindOf(x)
	return found == value.Missing || found == countsAs[k] && (k != timeKind || isTime(x))
}

func isTime(x any) bool {
	if t, ok := x.(*time.Time); ok { // Of would make its text
		return t.Year() >= 0 && t.Year() <= 9999
	}
	v := value.Of(x)
	_, ok := v.Time()
	return ok
}

type attribute struct {
	name     string
	kind     kind
	optional bool
}

// attributes is those of one type, of the subject or of the environment.
type attributes struct {
	list     []attribute // those that are required, and then the optional ones
	required int
	byName   strmap.Fixed[attribute]
}

func (a *attributes) names() (names []string) {
	for _, declared := range a.list {
		names = append(names, declared.name)
	}
	slices.Sort(names)
	return names
}

// fit reports whether each of the given attributes is declared, and is of its kind.
func (a *attributes) fit(given map[string]any) bool { return len(given) == 0 || a.fitSome(given) }

func (a *attributes) fitSome(given map[string]any) bool {
	// Starting a loop over a map costs as much as two lookups. So where a few are likely to find all, those come first.
	if left, few := len(given), max(len(given)+1, 3); left <= a.required || len(a.list) <= few {
		for i := range min(few, len(a.list)) {
			declared := &a.list[i]
			x, found := given[declared.name]
			if !found {
				continue
			}
			if !declared.kind.plainlyHolds(x) && !declared.kind.holds(x) {
				return false
			}
			if left--; left == 0 {
				return true
			}
		}
	}
	for name, x := range given {
		if declared := a.byName.Get(name); declared == nil || !declared.kind.plainlyHolds(x) && !declared.kind.holds(x) {
			return false
		}
	}
	return true
}

// misfit says what is wrong with one attribute of the owner, or returns "". It never shows the value, which may be
// personal.
func (a *attributes) misfit(owner, name string, x any) string {
	switch declared := a.byName.Get(name); {
	case declared == nil:
		return fmt.Sprintf("unknown attribute %.80q of %s%s", name, owner, hint(name, a.names()))
	case declared.kind.holds(x):
		return ""
	case declared.kind == timeKind && value.KindOf(x) == value.String:
		return fmt.Sprintf(`the attribute %q of %s must be a time, such as "2030-01-01T09:00:00Z" or "2030-01-01", and not other text`, name, owner)
	default:
		return fmt.Sprintf("the attribute %q of %s must be a %s, not %s", name, owner, declared.kind, describe(x))
	}
}

func describe(x any) string {
	if k := slices.Index(countsAs[:], value.KindOf(x)); k > 0 {
		return "a " + kind(k).String()
	}
	return "this " + value.TypeName(x)
}

const theSubject, theEnvironment = "the subject", "the environment"

// CheckSubject reports the misfits among the attributes that are to be stored for a subject. A nil removes its key,
// so that need not be declared.
func (s *Schema) CheckSubject(report *problems.List, given map[string]any) {
	if s.subject.fit(given) {
		return
	}
	for _, name := range slices.Sorted(maps.Keys(given)) {
		if report.Full() || value.KindOf(given[name]) == value.Missing {
			continue
		}
		if misfit := s.subject.misfit(theSubject, name, given[name]); misfit != "" {
			report.Fail(fmt.Sprintf("attributes.%.80s", name), "%s", misfit)
		}
	}
}
