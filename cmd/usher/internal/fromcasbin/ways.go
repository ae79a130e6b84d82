package fromcasbin

import (
	"errors"
	"fmt"
	"slices"

	"github.com/usher-authz/usher/cmd/usher/internal/fromcasbin/matcher"
	"github.com/usher-authz/usher/cmd/usher/internal/fromcasbin/pattern"
	"github.com/usher-authz/usher/internal/problems"
)

// way is tests that a request must all pass. One without tests lets every request pass.
type way []test

// test asks whether a field is in a set, or whether the subject has the one role in the set.
type test struct {
	field field
	pattern.Set
	role    bool
	written string // the value in the row or the matcher
	fixed   bool   // it is in the matcher

	link   string  // the hierarchy, for a call of g or the like
	domain *string // that the call names, unless it is the request's
}

// finder puts rows into the matcher. It remembers what patterns and groups stand for, since rows repeat them.
type finder struct {
	*translation
	patterns map[[2]string][]pattern.Set
	members  map[[3]string][]string
}

func (t *translation) findWays() {
	f := finder{t, map[[2]string][]pattern.Set{}, map[[3]string][]string{}}
	for i := range t.rules {
		r := &t.rules[i]
		ways, err := f.ways(t.matcher, r.Values)
		for _, w := range ways {
			if err == nil {
				err = f.settle(w)
			}
		}
		if err != nil {
			t.refusals.add(r, "%v", err)
		} else if r.ways = slices.DeleteFunc(ways, impossible); len(r.ways) == 0 {
			t.warnings.add(r, "no request can match it, so it was left out")
		}
	}
}

// impossible reports whether a way needs an empty field, which usher refuses in any request.
func impossible(w way) bool {
	return slices.ContainsFunc(w, func(t test) bool { return t.field != scope && slices.Equal(t.Names, []string{""}) })
}

func certain(ways []way) bool {
	return slices.ContainsFunc(ways, func(w way) bool { return len(w) == 0 })
}

func when(truth bool) []way {
	if truth {
		return []way{nil}
	}
	return nil
}

// ways stops at a part that settles && or ||, as Casbin does: a pattern after it may not be valid for this row.
func (f *finder) ways(e *matcher.Expr, row []string) (ways []way, err error) {
	if e.Op == matcher.Equal || e.Op == matcher.Call {
		return f.tests(e, row)
	}
	ways = when(e.Op == matcher.And)
	for _, part := range e.Parts {
		more, err := f.ways(part, row)
		switch {
		case err != nil:
			return nil, err
		case e.Op == matcher.Not:
			return when(!certain(more)), nil
		case e.Op == matcher.Or && certain(more):
			return when(true), nil
		case e.Op == matcher.Or:
			ways = append(ways, more...)
		case len(more) == 0:
			return nil, nil
		default:
			var both []way
			for _, first := range ways {
				for _, second := range more {
					both = append(both, slices.Concat(first, second))
				}
			}
			ways = both
		}
	}
	return ways, nil
}

func (f *finder) tests(e *matcher.Expr, row []string) (ways []way, err error) {
	value := func(o matcher.Operand) string {
		if o.Source == matcher.Row {
			return row[slices.Index(f.columns, o.Text)]
		}
		return o.Text
	}
	asked, given := e.Operands[0], e.Operands[1]
	if given.Source == matcher.Request {
		asked, given = given, asked
	}
	if asked.Source != matcher.Request {
		return when(value(asked) == value(given)), nil
	}
	t := test{field: f.fields[asked.Text], written: value(given), fixed: given.Source == matcher.Literal}
	if size, isLink := f.links[e.Function]; isLink || e.Op == matcher.Equal {
		if size == 3 && e.Operands[2].Source != matcher.Request {
			t.domain = new(value(e.Operands[2]))
		}
		t.Names, t.link, t.role = []string{t.written}, e.Function, isLink && t.field == subject
		return []way{{t}}, nil
	}
	key := [2]string{e.Function, t.written}
	if f.patterns[key] == nil {
		if f.patterns[key], err = pattern.Functions[e.Function](t.written); err != nil {
			return nil, fmt.Errorf("%s with %q: %w", e.Function, t.written, err)
		}
	}
	for _, t.Set = range f.patterns[key] {
		if t.All() {
			return when(true), nil
		}
		ways = append(ways, way{t})
	}
	return ways, nil
}

// onlyScope returns the one scope in which a way can be passed, if there is such a one.
func (w way) onlyScope() (string, bool) {
	for _, t := range w {
		if t.field == scope && t.link == "" && len(t.Names) == 1 {
			return t.Names[0], true
		}
	}
	return everywhere, false
}

var errDomain = errors.New("the matcher looks up roles in a domain that need not be the request's; pass r's domain to g, " +
	"and for a g on objects also require it to equal p's")

// settle checks the calls of g and the like, and puts its members in the place of each group of objects or actions.
func (f *finder) settle(w way) error {
	only, isOnly := w.onlyScope()
	for i, t := range w {
		domain := everywhere
		if t.domain != nil {
			domain = *t.domain
		} else if f.links[t.link] == 3 {
			domain = only
		}
		switch fault := problems.NameFault(t.written); {
		case t.link == "":
		case t.role && fault != "" && t.written != "":
			return fmt.Errorf("the role %s; rename it", fault)
		case t.role && t.domain != nil && (!isOnly || domain != only), !t.role && t.domain == nil && f.links[t.link] == 3 && !isOnly:
			return errDomain
		case !t.role:
			key := [3]string{t.link, t.written, domain}
			if f.members[key] == nil {
				f.members[key] = reach(f.graphs[t.link].down, t.written, domain, nil)
			}
			w[i].Names = f.members[key]
		}
	}
	return nil
}
