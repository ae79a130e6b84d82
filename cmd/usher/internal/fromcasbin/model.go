package fromcasbin

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/casbin/casbin/v2/constant"
	"github.com/casbin/casbin/v2/model"

	"github.com/usher-authz/usher/cmd/usher/internal/fromcasbin/matcher"
	"github.com/usher-authz/usher/cmd/usher/internal/fromcasbin/pattern"
)

// Model is a Casbin model that can be translated.
type Model struct {
	text             string
	request, columns []string        // the names of the fields of r and of p
	links            map[string]int  // how many values each of g, g2 and so on takes
	called           map[string]bool // the functions in the matcher
	effect           string
	matcher          *matcher.Expr
	fields           map[string]field // by their names in r
	roles            string           // the one of links that the subject is tested with, if any
	// Casbin matches the domains of g rows with keyMatch if the matcher has that call, spelt in just one way.
	starDomains bool
}

// ReadModel reads a model with Casbin's own loader, and refuses one that cannot be translated.
func ReadModel(data []byte) (*Model, error) {
	text, err := decode(data)
	if err != nil {
		return nil, err
	}
	loaded, err := load(text)
	if err != nil {
		return nil, err
	}
	m := &Model{text: text, links: map[string]int{}, called: map[string]bool{}, effect: loaded["e"]["e"].Value}
	for _, section := range []string{"r", "p", "e", "m"} {
		if len(loaded[section]) > 1 {
			return nil, fmt.Errorf("%s2 is chosen by the service's Go code; import each of its sets as a model of its own", section)
		}
	}
	if m.request, err = names(loaded["r"]["r"]); err != nil {
		return nil, err
	}
	if m.columns, err = names(loaded["p"]["p"]); err != nil {
		return nil, err
	}
	for name, link := range loaded["g"] {
		if shape := strings.Join(strings.Fields(link.Value), ""); shape != "_,_" && shape != "_,_,_" {
			return nil, fmt.Errorf("`%s = %s` is not translated, only `_, _` and `_, _, _`; for a role that ends, "+
				"write an assignment with until by hand", name, link.Value)
		}
		m.links[name] = len(link.Tokens)
	}
	if err := m.checkEffect(); err != nil {
		return nil, err
	}
	source := loaded["m"]["m"].Value
	m.starDomains = strings.Contains(source, "keyMatch(r_dom, p_dom)")
	if m.matcher, err = matcher.Parse(source); err != nil {
		return nil, err
	}
	if err := m.placeFields(); err != nil {
		return nil, err
	}
	if err := m.checkMatcher(); err != nil {
		return nil, err
	}
	return m, nil
}

func load(text string) (loaded model.Model, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%v", cause)
		}
		if err != nil {
			err = fmt.Errorf("it is no model that Casbin can read: %w", err)
		}
	}()
	return model.NewModelFromString(text)
}

func names(definition *model.Assertion) (names []string, err error) {
	for _, token := range definition.Tokens {
		name := token[len("r_"):]
		if name == "" || slices.Contains(names, name) {
			return nil, fmt.Errorf("`%s = %s`: give each field a name of its own", definition.Key, definition.Value)
		}
		names = append(names, name)
	}
	return names, nil
}

func (m *Model) checkEffect() error {
	known := []string{constant.AllowOverrideEffect, constant.DenyOverrideEffect, constant.AllowAndDenyEffect,
		constant.PriorityEffect, constant.SubjectPriorityEffect}
	if !slices.Contains(known, m.effect) {
		return errors.New(strings.ReplaceAll(fmt.Sprintf("Casbin fails every request with the effect `%s`; it takes only these, "+
			"spaced just so:\n  %s", m.effect, strings.Join(known, "\n  ")), "p_eft", "p.eft"))
	}
	if m.effect == constant.SubjectPriorityEffect && m.links["g"] == 0 {
		return errors.New("subjectPriority needs `g` under [role_definition]")
	}
	return nil
}

// Ordered reports whether the order of the rows can change a decision.
func (m *Model) Ordered() bool {
	return m.effect == constant.PriorityEffect || m.effect == constant.SubjectPriorityEffect
}

// maxWays keeps a matcher with many || inside && from multiplying each row without end.
const maxWays = 256

func (m *Model) checkMatcher() error {
	var faults []error
	m.matcher.Walk(func(e *matcher.Expr) {
		m.called[e.Function] = true
		if fault := m.fault(e); fault != "" {
			faults = append(faults, fmt.Errorf("the matcher, at `%s`: %s", e.Text, fault))
		}
	})
	if !reads(m.matcher, matcher.Row) {
		faults = append(faults, errors.New("the matcher reads no field of p, so there are no rows to import; write it by hand as a policy"))
	}
	if mostWays(m.matcher) > maxWays {
		faults = append(faults, fmt.Errorf("the matcher has more than %d ways to match a row; take some || out", maxWays))
	}
	return errors.Join(faults...)
}

func mostWays(e *matcher.Expr) int {
	n := 1
	for i, part := range e.Parts {
		if e.Op == matcher.Or && i > 0 {
			n += mostWays(part)
		} else {
			n = min(n*mostWays(part), maxWays+1)
		}
	}
	return n
}

func reads(e *matcher.Expr, source matcher.Source) (found bool) {
	e.Walk(func(e *matcher.Expr) {
		found = found || slices.ContainsFunc(e.Operands, func(o matcher.Operand) bool { return o.Source == source })
	})
	return found
}

// byHand says what to write for those of Casbin's functions that are not translated.
var byHand = map[string]string{
	"ipMatch":   "take it out, and write an in_cidr condition by hand",
	"eval":      "write each row's rule by hand, as a condition",
	"keyMatch4": "use keyMatch3 if no pattern repeats a name, or else compare the parts in a condition by hand",
	"keyMatch5": "cut the query off the path in your service, and use keyMatch3",
}

// fault says why a part of the matcher cannot be translated, or returns "".
func (m *Model) fault(e *matcher.Expr) string {
	for _, o := range e.Operands {
		if o.Source == matcher.Request && !slices.Contains(m.request, o.Text) || o.Source == matcher.Row && !slices.Contains(m.columns, o.Text) {
			return fmt.Sprintf("the model defines no field %q there", o.Text)
		}
	}
	switch e.Op {
	case matcher.Not:
		if reads(e, matcher.Request) {
			return "a negated test of the request is not translated; take it out, and write a deny rule by hand"
		}
	case matcher.Equal:
		if e.Operands[0].Source == matcher.Request && e.Operands[1].Source == matcher.Request {
			return `it compares two fields of the request; take it out, and write a condition with a reference such as "$subject.id" by hand`
		}
	case matcher.Call:
		return m.callFault(e)
	}
	return ""
}

func (m *Model) callFault(e *matcher.Expr) string {
	size, isLink := m.links[e.Function]
	switch {
	case byHand[e.Function] != "":
		return e.Function + " is not translated; " + byHand[e.Function]
	case !isLink && pattern.Functions[e.Function] == nil:
		return "the files do not show what " + e.Function + " does; take it out, and write it by hand as a condition"
	case len(e.Operands) != max(size, 2):
		return fmt.Sprintf("%s takes %d arguments", e.Function, max(size, 2))
	case e.Operands[0].Source != matcher.Request || e.Operands[1].Source == matcher.Request:
		return "the first argument must be a field of r, and the second a field of p or a text; write any other test by hand"
	case size == 3 && e.Operands[2].Source == matcher.Request && m.fields[e.Operands[2].Text] != scope:
		return "its third argument is not the field that became the scope; use one domain throughout"
	case !isLink || m.fields[e.Operands[0].Text] != subject:
		return ""
	case m.roles != "" && m.roles != e.Function:
		return "the subject already has its roles from " + m.roles + "; merge the two kinds of row"
	}
	m.roles = e.Function
	return ""
}
