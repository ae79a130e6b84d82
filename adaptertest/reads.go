package adaptertest

import (
	"context"
	"strings"

	"github.com/usher-authz/usher"
)

// readCases begin with plainContents in the store.
var readCases = []testCase{
	{"ReadsReturnWhatIsStored", func(k *kit) { k.holds(plainContents()) }},
	{"UnknownSubjectIsEmpty", func(k *kit) {
		for _, id := range []string{"nobody", "%", "a_ice", "' OR ''='", "a\x00b", "\xff\xfe", strings.Repeat("x", 512)} {
			k.hasSubjects(usher.Subject{ID: id})
		}
	}},
	{"SubjectIDsMatchByteForByte", func(k *kit) {
		for _, id := range []string{"Alice", "alíce", "alice ", " alice", "alice\x00", "07", "7.0", "7x"} {
			k.hasSubjects(usher.Subject{ID: id})
		}
	}},
	{"ResultsAreNotShared", func(k *kit) {
		k.scribbleOnReads("alice")
		k.holds(plainContents())
	}},
	{"ReadsFailOnceTheContextEnds", func(k *kit) {
		ctx, cancel := context.WithCancel(k.ctx)
		cancel()
		_, err := k.ListPolicies(ctx)
		if err != nil { // a store without policies has nothing to ask
			k.fails("ListPolicies", err, context.Canceled)
		}
		_, err = k.GetSubject(ctx, "alice")
		k.fails("GetSubject", err, context.Canceled)
	}},
}

var readOnlyCases = []testCase{
	{"GetRolesIfItIsThereReturnsJustTheNamedRoles", func(k *kit) {
		for _, c := range casesOf[usher.RoleGetter](k.Adapter, nil, roleGetterReadCases, nil, nil) {
			c.run(k)
		}
	}},
	{"WritesAreRefused", func(k *kit) {
		for name, err := range k.everyWrite(k.ctx) {
			k.fails(name, err, usher.ErrReadOnly)
		}
		k.holds(plainContents())
	}},
}

func (k *kit) holds(want usher.Document) {
	k.Helper()
	k.hasRoles(want.Roles...)
	k.hasPolicies(want.Policies...)
	k.hasSubjects(want.Subjects...)
}

func (k *kit) scribbleOnReads(subjectID string) {
	k.Helper()
	roles, err := k.ListRoles(k.ctx)
	k.must(err)
	policies, err := k.ListPolicies(k.ctx)
	k.must(err)
	scribble(usher.Document{Roles: roles, Policies: policies, Subjects: []usher.Subject{k.subject(subjectID)}})
}

// everyWrite tries to change plainContents in each way.
func (k *kit) everyWrite(ctx context.Context) map[string]error {
	return map[string]error{
		"SavePolicy":    k.SavePolicy(ctx, usher.Policy{ID: "new"}),
		"DeletePolicy":  k.DeletePolicy(ctx, "new"),
		"SaveRole":      k.SaveRole(ctx, usher.Role{ID: "editor"}),
		"AssignRole":    k.AssignRole(ctx, "7", usher.Assignment{Role: "editor"}),
		"RevokeRole":    k.RevokeRole(ctx, "alice", usher.Assignment{Role: "editor"}),
		"SetAttributes": k.SetAttributes(ctx, "alice", usher.Attributes{"a": true}),
		"SaveSubject":   k.SaveSubject(ctx, usher.Subject{ID: "7"}),
		"DeleteSubject": k.DeleteSubject(ctx, "alice"),
		"DeleteRole":    k.DeleteRole(ctx, "viewer"),
	}
}
