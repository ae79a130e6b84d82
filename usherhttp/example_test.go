package usherhttp_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/usherhttp"
)

func Example() {
	engine, err := usher.New(usher.NewMemoryAdapter())
	if err != nil {
		log.Fatal(err)
	}
	defer engine.Close()
	err = engine.Admin().Apply(context.Background(), usher.Document{
		Roles:    []usher.Role{{ID: "viewer", Permissions: []usher.Permission{{Action: "read", Resource: "post"}}}},
		Subjects: []usher.Subject{{ID: "ana", Assignments: []usher.Assignment{{Role: "viewer", Scope: "acme"}}}},
	})
	if err != nil {
		fmt.Println(err)
	}

	guard := usherhttp.Guard{Engine: engine, Subject: usherhttp.Fixed("ana"), Scope: usherhttp.PathValue("tenant")}
	mayRead := guard.Require(usherhttp.Fixed("read"), usherhttp.Resource("post", usherhttp.PathValue("id")))
	mux := http.NewServeMux()
	mux.Handle("GET /{tenant}/posts/{id}", mayRead(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		decision, _ := usherhttp.DecisionFrom(r.Context())
		fmt.Fprintln(w, decision)
	})))

	for _, path := range []string{"/acme/posts/1", "/globex/posts/1"} {
		w := httptest.NewRecorder()
		mux.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
		fmt.Print(w.Code, " ", w.Body)
	}
	// Output:
	// 200 allowed by role "viewer"
	// 403 {"type":"about:blank","title":"Forbidden","status":403}
}
