package fromcasbin

import (
	"fmt"
	"slices"
	"strings"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/cmd/usher/internal/fromcasbin/matcher"
)

// field is a part of usher's request.
type field int

const (
	subject field = iota
	scope
	resource
	action
	fieldCount
)

// request has a text for each field.
type request [fieldCount]string

// filler stands for a field that usher requires and the model lacks.
const filler = "any"

var usualNames = [fieldCount][]string{
	subject:  {"sub", "subject", "user", "usr", "uid", "userid", "username", "principal", "who", "role"},
	scope:    {"dom", "domain", "tenant", "tenantid", "org", "orgid", "organization", "workspace", "project", "namespace", "scope"},
	resource: {"obj", "object", "res", "resource", "path", "url", "uri", "route", "endpoint"},
	action:   {"act", "action", "method", "verb", "op", "operation", "perm", "permission"},
}

// placeFields goes by the matcher's call of g, then by the fields' names, and last by their order. The choice changes
// how the document looks, but no decision.
func (m *Model) placeFields() error {
	if len(m.request) > int(fieldCount) {
		return fmt.Errorf("`r = %s` has more than a subject, a domain, an object and an action; take the others out, "+
			"and test them by hand in conditions on the environment", strings.Join(m.request, ", "))
	}
	m.fields = map[string]field{}
	var taken [fieldCount]bool
	put := func(name string, f field) {
		if _, placed := m.fields[name]; !placed && !taken[f] && slices.Contains(m.request, name) {
			m.fields[name], taken[f] = f, true
		}
	}
	argument := func(f field, n int, of func(string) bool) {
		m.matcher.Walk(func(e *matcher.Expr) {
			if of(e.Function) && n < len(e.Operands) && e.Operands[n].Source == matcher.Request {
				put(e.Operands[n].Text, f)
			}
		})
	}
	argument(scope, 2, func(function string) bool { return m.links[function] == 3 })
	for f, usual := range usualNames {
		for _, word := range usual {
			for _, name := range m.request {
				if strings.EqualFold(strings.ReplaceAll(name, "_", ""), word) {
					put(name, field(f))
				}
			}
		}
	}
	argument(subject, 0, func(function string) bool { return function == "g" })
	for _, name := range m.request {
		for f := range fieldCount {
			if f != scope || len(m.request) == int(fieldCount) {
				put(name, f)
			}
		}
	}
	return nil
}

// Mapping shows a call of Enforce, and the request that takes its place.
func (m *Model) Mapping() string {
	r := request{`"` + filler + `"`, "", `"` + filler + `"`, `"` + filler + `"`}
	for name, f := range m.fields {
		r[f] = name
	}
	if r[scope] != "" {
		r[scope] = " Scope: " + r[scope] + ","
	}
	return fmt.Sprintf("Enforce(%s) becomes Request{Subject: %s,%s Action: %s, Resource: Resource{Type: %s}}",
		strings.Join(m.request, ", "), r[subject], r[scope], r[action], r[resource])
}

// both returns a request as the arguments of Enforce and as Mapping says.
func (m *Model) both(r request) (args []any, mapped usher.Request) {
	sent := request{filler, "", filler, filler}
	for _, name := range m.request {
		f := m.fields[name]
		args, sent[f] = append(args, r[f]), r[f]
	}
	return args, usher.Request{Subject: sent[subject], Scope: sent[scope], Action: sent[action], Resource: usher.Resource{Type: sent[resource]}}
}
