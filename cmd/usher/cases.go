package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/policyfile"
	"github.com/usher-authz/usher/internal/errs"
	"github.com/usher-authz/usher/internal/printable"
	"github.com/usher-authz/usher/internal/schema"
)

func (a *app) test() *cobra.Command {
	var strict bool
	c := &cobra.Command{
		Use:   "test PATH...",
		Short: "Run files of requests and expected answers",
		Long: `Test runs the cases in YAML or JSON files, or in folders of them. It explains each that fails, lists the rules
and roles that fired for no case, and exits with 1 if a case failed. Keep these files outside the policy folders.
With --schema, a case or a subject that does not fit is an error.

  subjects:                       # optional, for this file only
    - id: ana
      assignments: [{role: editor, scope: acme}]
      groups: [group:eng]
  cases:
    - name: editors update posts  # optional, as are groups, scopes, scope, environment, policy and rule
      subject: ana
      groups: [group:everyone]    # further ones, for this request
      action: update
      resource: {type: post, id: 42, attributes: {owner: ben}, scopes: [post:42, folder:7]}
      scope: acme
      environment: {now: 2030-01-31}
      expect: allow               # or deny
      rule: editor                # the rule or role that must decide`,
		Example: "  usher test -f policies tests",
		RunE: func(c *cobra.Command, paths []string) error {
			if len(paths) == 0 {
				return usage(c)
			}
			r, err := a.runSuites(c.Context(), paths)
			if err != nil {
				return err
			}
			return answer(len(r.Failures) == 0 && (!strict || len(r.Unreached) == 0), a.report(r, func() { a.printResults(r) }))
		},
	}
	c.Flags().BoolVar(&strict, "strict", false, "exit with 1 also if a rule or role fired for no case")
	return c
}

type results struct {
	Passed    int         `json:"passed"`
	Failures  []failure   `json:"failures"`
	Unreached []unreached `json:"unreached"`

	fired map[[2]string]bool // by policy and rule; false if it was only tried
}

type failure struct {
	File        string            `json:"file"`
	Line        int               `json:"line"`
	Name        string            `json:"name"`
	Expected    string            `json:"expected"`
	Explanation usher.Explanation `json:"explanation"`
}

// unreached is a rule, or a role under the policy "rbac".
type unreached struct {
	Policy string `json:"policy"`
	Rule   string `json:"rule"`
	Tried  bool   `json:"tried"` // a case matched its action and type
	File   string `json:"file,omitempty"`
	Line   int    `json:"line,omitempty"`
}

// withSubjects is a store with a suite's own subjects laid over it.
type withSubjects struct {
	usher.Adapter
	subjects map[string]usher.Subject
}

func (w *withSubjects) GetSubject(ctx context.Context, id string) (usher.Subject, error) {
	if subject, ok := w.subjects[id]; ok {
		return subject, nil
	}
	return w.Adapter.GetSubject(ctx, id)
}

// replace lays other subjects over the store. Any of the old or the new may be cached, as a group if not by a case.
func (w *withSubjects) replace(engine *usher.Engine, subjects map[string]usher.Subject) {
	old := w.subjects
	w.subjects = subjects
	for _, changed := range []map[string]usher.Subject{old, subjects} {
		for id := range changed {
			engine.InvalidateSubject(id)
		}
	}
}

func (a *app) runSuites(ctx context.Context, paths []string) (*results, error) {
	store, err := a.store(ctx)
	if err != nil {
		return nil, err
	}
	suites, err := policyfile.LoadSuites(policyfile.Disk{}, paths...)
	if err != nil {
		return nil, err
	}
	overlay := &withSubjects{Adapter: store}
	engine, err := a.engineOn(overlay)
	if err != nil {
		return nil, err
	}
	document, err := a.definitions(ctx, engine)
	if err != nil {
		return nil, err
	}

	roles := map[string]bool{}
	for _, role := range document.Roles {
		roles[role.ID] = true
	}
	r := &results{Failures: []failure{}, fired: map[[2]string]bool{}}
	var refused []error
	for _, suite := range suites {
		subjects, err := subjectsOf(suite, roles)
		if err != nil {
			return nil, err
		}
		refused = append(refused, a.misfitSubjects(ctx, suite))
		overlay.replace(engine, subjects)
		for _, c := range suite.Cases {
			x, err := engine.Explain(ctx, c.Request)
			switch err = errs.Wrap(err, "%s:%d", printable.Name(suite.File), c.Line); {
			case errors.Is(err, schema.ErrMisfit):
				refused = append(refused, err)
			case err != nil:
				return nil, err
			default:
				r.record(suite.File, c, x)
			}
		}
	}
	r.Unreached = r.unreachedIn(document, a.loaded)
	return r, errors.Join(refused...)
}

// misfitSubjects holds a suite's subjects to the schema, as saving them would.
func (a *app) misfitSubjects(ctx context.Context, suite policyfile.Suite) error {
	if a.declared == nil {
		return nil
	}
	var document usher.Document
	for _, subject := range suite.Subjects {
		document.Subjects = append(document.Subjects, usher.Subject{ID: subject.ID, Attributes: subject.Attributes})
	}
	engine, err := a.engineOn(saves{usher.NewMemoryAdapter(), skip})
	if err == nil {
		err = engine.Admin().Apply(ctx, document)
	}
	if invalid, ok := errors.AsType[*usher.ValidationError](err); ok {
		for i := range invalid.Problems {
			invalid.Problems[i].File = suite.File
		}
	}
	return err
}

// subjectsOf refuses a misspelt role, with which each case that expects a denial would pass.
func subjectsOf(suite policyfile.Suite, roles map[string]bool) (map[string]usher.Subject, error) {
	subjects := map[string]usher.Subject{}
	for _, subject := range suite.Subjects {
		subjects[subject.ID] = subject
		for _, assignment := range subject.Assignments {
			if !roles[assignment.Role] {
				return nil, fmt.Errorf("%s: subject %q: there is no role %q", printable.Name(suite.File), subject.ID, assignment.Role)
			}
		}
	}
	return subjects, nil
}

func (r *results) record(file string, c policyfile.Case, x usher.Explanation) {
	for _, policy := range x.Policies {
		for _, rule := range policy.Rules {
			key := [2]string{policy.ID, rule.ID}
			r.fired[key] = r.fired[key] || rule.Fired
		}
	}
	if d := x.Decision; d.Allowed == c.Allowed && d.Policy == cmp.Or(c.Policy, d.Policy) && d.Rule == cmp.Or(c.Rule, d.Rule) {
		r.Passed++
		return
	}
	expected := "deny"
	if c.Allowed {
		expected = "allow"
	}
	for _, by := range [][2]string{{"policy", c.Policy}, {"rule", c.Rule}} {
		if by[1] != "" {
			expected += fmt.Sprintf(", %s %q", by[0], by[1])
		}
	}
	request := c.Request
	name := cmp.Or(c.Name, request.Subject+" "+request.Action+" "+strings.TrimSuffix(request.Resource.Type+"/"+request.Resource.ID, "/"))
	r.Failures = append(r.Failures, failure{file, c.Line, name, expected, x})
}

func (r *results) unreachedIn(document usher.Document, files policyfile.Source) []unreached {
	list := []unreached{}
	note := func(policy, rule, path string) {
		if fired, tried := r.fired[[2]string{policy, rule}]; !fired {
			at := files.Locate(usher.Problem{Path: path})
			list = append(list, unreached{policy, rule, tried, at.File, at.Line})
		}
	}
	for i, policy := range document.Policies {
		for j, rule := range policy.Rules {
			note(policy.ID, rule.ID, fmt.Sprintf("policies[%d].rules[%d]", i, j))
		}
	}
	for i, role := range document.Roles {
		if len(role.Permissions) > 0 {
			note("rbac", role.ID, fmt.Sprintf("roles[%d]", i))
		}
	}
	return list
}

func (a *app) printResults(r *results) {
	for _, f := range r.Failures {
		a.line("%s %s:%d: %s\n  expected %s, but it was %s\n", a.paint(red, "FAIL"), printable.Name(f.File), f.Line, printable.Name(f.Name), f.Expected,
			strings.ReplaceAll(f.Explanation.String(), "\n", "\n  "))
	}
	for _, u := range r.Unreached {
		what := fmt.Sprintf("policy %q, rule %q", u.Policy, u.Rule)
		if u.Policy == "rbac" {
			what = fmt.Sprintf("role %q", u.Rule)
		}
		if u.File != "" {
			what = fmt.Sprintf("%s:%d: %s", printable.Name(u.File), u.Line, what)
		}
		if u.Tried {
			what += " (tried, but it never fired)"
		}
		a.line("%s %s", a.paint(yellow, "not reached:"), what)
	}
	a.line("%d passed, %d failed", r.Passed, len(r.Failures))
}
