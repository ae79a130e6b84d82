package main

import (
	"slices"
	"strings"
	"time"

	openfgav1 "github.com/openfga/api/proto/openfga/v1"
	"github.com/openfga/language/pkg/go/transformer"
	"github.com/openfga/openfga/pkg/server"
	"github.com/openfga/openfga/pkg/storage/memory"
)

const openFGAModel = `model
  schema 1.1
type user
type group
  relations
    define member: [user, group#member]
type folder
  relations
    define parent: [folder]
    define editor: [user, group#member] or editor from parent
    define viewer: [user, group#member] or editor or viewer from parent
type doc
  relations
    define parent: [folder]
    define editor: [user, group#member] or editor from parent
    define viewer: [user, group#member] or editor or viewer from parent
`

// partOf is a contender with the requests that it is asked.
type partOf struct {
	workload *workload
	ask      contender
}

// openFGA is the server in this process, on its memory store, with a query cache that never expires or evicts. Filling
// that cache is slow, so with few it is asked only some requests.
func (d *drive) openFGA(few bool) (part partOf, stop func()) {
	store := memory.New()
	s := must(server.NewServerWithOpts(server.WithDatastore(store), server.WithCheckQueryCacheEnabled(true),
		server.WithCheckQueryCacheTTL(time.Hour), server.WithCheckCacheLimit(1_000_000)))
	storeID := must(s.CreateStore(ctx, &openfgav1.CreateStoreRequest{Name: "drive"})).GetId()
	model := must(transformer.TransformDSLToProto(openFGAModel))
	modelID := must(s.WriteAuthorizationModel(ctx, &openfgav1.WriteAuthorizationModelRequest{
		StoreId: storeID, SchemaVersion: model.GetSchemaVersion(), TypeDefinitions: model.GetTypeDefinitions(),
	})).GetAuthorizationModelId()

	asked := *d.workload
	if few {
		asked.requests, asked.want = asked.requests[:4], asked.want[:4]
	}
	check(store.Write(ctx, storeID, nil, d.tuples(&asked)))
	var requests []*openfgav1.CheckRequest
	for _, r := range asked.requests {
		key := &openfgav1.CheckRequestTupleKey{User: r.Subject, Relation: "viewer", Object: r.Resource.Scopes[0]}
		requests = append(requests, &openfgav1.CheckRequest{StoreId: storeID, AuthorizationModelId: modelID, TupleKey: key})
	}
	return partOf{&asked, func(i int) bool { return must(s.Check(ctx, requests[i])).GetAllowed() }}, s.Close
}

// tuples returns the memberships, shares and parents. It leaves out the users and documents that are not asked about,
// since the memory store searches all tuples at each read and write. A cached check reads none.
func (d *drive) tuples(asked *workload) (tuples []*openfgav1.TupleKey) {
	named := map[string]bool{}
	for _, r := range asked.requests {
		named[r.Subject], named[r.Resource.Scopes[0]] = true, true
	}
	add := func(object, relation, user string) {
		unasked := func(id string) bool {
			return (strings.HasPrefix(id, "user:") || strings.HasPrefix(id, "doc:")) && !named[id]
		}
		if slices.ContainsFunc([]string{object, user}, unasked) {
			return
		}
		if strings.HasPrefix(user, "group:") {
			user += "#member"
		}
		tuples = append(tuples, &openfgav1.TupleKey{Object: object, Relation: relation, User: user})
	}
	for _, s := range d.Subjects {
		for _, group := range s.Groups {
			add(group, "member", s.ID)
		}
		for _, a := range s.Assignments {
			add(a.Scope, a.Role, s.ID)
		}
	}
	for document := range 10_000 {
		scopes := scopesOf(document)
		for level, every := range []int{1, 10, 100} {
			if document%every == 0 {
				add(scopes[level], "parent", scopes[level+1])
			}
		}
	}
	return tuples
}
