package usherhttp

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/usher-authz/usher"
)

// maxEscaped bounds the work for one request, which doubles with each value that has two readings.
const maxEscaped = 6

// reading is a set of escaped values, a bit for each: those that are decoded. The zero reading is the router's.
type reading uint

// escapedValues are the path values of one request that have two readings.
type escapedValues struct {
	mu     sync.Mutex // a user's function may call PathValue from several goroutines
	values []escapedValue
	asked  reading // those that PathValue has read
}

type escapedValue struct{ name, text string }

type escapedKey struct{}

// checkReadings checks every way in which a handler could read the path, until one is refused. It returns that one,
// or else the router's, and the request to go on with.
func (g Guard) checkReadings(r *http.Request, action Value, resource func(*http.Request) (usher.Resource, error)) (*http.Request, check, error) {
	escaped := new(escapedValues)
	for _, name := range wildcards(r.Pattern) {
		escaped.ask(r, name)
	}
	for _, v := range givenValues(r) {
		escaped.ask(r, v.name)
	}
	// PathValue adds the names that the pattern lacks, such as those of an outer router.
	r = r.WithContext(context.WithValue(r.Context(), escapedKey{}, escaped))

	var current reading
	if g.As == nil {
		g.Subject = remember(escaped, g.Subject, &current)
	} else {
		g.As = remember(escaped, copying(g.As), &current)
	}
	first, err := g.check(r, action, resource)
	if err != nil || !first.decision.Allowed || len(escaped.list()) == 0 {
		return r, first, err
	}

	// One copy serves the other readings and the handler, as a user's function may read the body and put it back.
	r = r.Clone(r.Context())
	defer escaped.set(r, 0)
	g.RevisionHeader = "" // the engine has caught up
	allowed := []usher.Request{first.request}
	for current = 1; len(escaped.list()) <= maxEscaped; current++ { // the list may grow with each reading
		if current == 1<<len(escaped.list()) {
			return r, first, nil
		}
		escaped.set(r, current)
		request, err := g.read(r, action, resource)
		if err != nil {
			return r, check{request: request}, err
		}
		if slices.ContainsFunc(allowed, func(other usher.Request) bool { return isSame(request, other) }) {
			continue
		}
		if other, err := g.decide(r.Context(), request); err != nil || !other.decision.Allowed {
			return r, other, err
		}
		allowed = append(allowed, request)
	}
	err = fmt.Errorf("usherhttp: %w request: over %d path values have two readings: use WithPathValues", usher.ErrInvalid, maxEscaped)
	return r, check{request: first.request}, err
}

func isSame(a, b usher.Request) bool {
	return a.Subject == b.Subject && a.Action == b.Action && a.Scope == b.Scope &&
		a.Resource.Type == b.Resource.Type && a.Resource.ID == b.Resource.ID && isOnlyText(a) && isOnlyText(b)
}

// isOnlyText is false for what cannot be compared: a user's function may fill one map or list anew for each reading.
func isOnlyText(r usher.Request) bool {
	return r.Resource.Attributes == nil && r.Environment == nil && r.As == nil && len(r.Groups)+len(r.Resource.Scopes) == 0
}

// copying keeps a subject that is remembered from changing with the next reading.
func copying(as func(*http.Request) (usher.Subject, error)) func(*http.Request) (usher.Subject, error) {
	return func(r *http.Request) (usher.Subject, error) {
		s, err := as(r)
		s.Assignments, s.Groups, s.Attributes = slices.Clone(s.Assignments), slices.Clone(s.Groups), maps.Clone(s.Attributes)
		return s, err
	}
}

// ask notes that a path value is read, if it has two readings.
func (e *escapedValues) ask(r *http.Request, name string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	i := slices.IndexFunc(e.values, func(v escapedValue) bool { return v.name == name })
	if i < 0 {
		if !hasTwoReadings(r, name) {
			return
		}
		i, e.values = len(e.values), append(e.values, escapedValue{name, r.PathValue(name)})
	}
	e.asked |= 1 << i
}

// takeAsked returns the values that were asked for since its last call.
func (e *escapedValues) takeAsked() (asked reading) {
	e.mu.Lock()
	defer e.mu.Unlock()
	asked, e.asked = e.asked, 0
	return asked
}

func (e *escapedValues) list() []escapedValue {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.values
}

func (e *escapedValues) set(r *http.Request, to reading) {
	for i, v := range e.list() {
		if to&(1<<i) != 0 {
			v.text = decoded(v.text)
		}
		r.SetPathValue(v.name, v.text)
	}
}

// remember authenticates again only if the reading differs in a value that the subject depends on: one that was read
// through PathValue, or that shows in the subject. Authentication may be slow, or use up a token.
func remember[S string | usher.Subject](e *escapedValues, authenticate func(*http.Request) (S, error), current *reading) func(*http.Request) (S, error) {
	type run struct {
		reading, asked reading
		subject        S
	}
	var runs []run
	return func(r *http.Request) (S, error) {
		for _, run := range runs {
			if (run.reading^*current)&(run.asked|e.shownIn(fmt.Sprint(runs[0].subject))) == 0 {
				return run.subject, nil
			}
		}
		e.takeAsked()
		subject, err := authenticate(r) // an error ends the request, so it is never remembered
		runs = append(runs, run{*current, e.takeAsked(), subject})
		return subject, err
	}
}

func (e *escapedValues) shownIn(subject string) (shown reading) {
	for i, v := range e.list() {
		if strings.Contains(strings.ToLower(subject), strings.ToLower(v.text)) {
			shown |= 1 << i
		}
	}
	return shown
}
