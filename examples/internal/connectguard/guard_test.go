package connectguard

import (
	"context"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"connectrpc.com/connect"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ushergrpc"
)

type text = wrapperspb.StringValue

func TestTheManualShowsThisCode(t *testing.T) {
	source, err := os.ReadFile("guard.go")
	require.NoError(t, err)
	page, err := os.ReadFile("../../../docs/grpc.md")
	require.NoError(t, err)
	_, code, found := strings.Cut(string(source), "\n)\n\n")
	require.True(t, found)
	assert.Contains(t, string(page), code)
}

func TestConnectHandlersAreGuarded(t *testing.T) {
	engine, err := usher.New(usher.NewMemoryAdapter())
	require.NoError(t, err)
	defer engine.Close()
	require.NoError(t, engine.Admin().Apply(t.Context(), usher.Document{
		Roles:    []usher.Role{{ID: "reader", Permissions: []usher.Permission{{Action: "read", Resource: "post"}}}},
		Subjects: []usher.Subject{{ID: "ana", Assignments: []usher.Assignment{{Role: "reader", Scope: "acme"}}}},
	}))
	inTenant := ushergrpc.FromMessageWithScope("read", func(_ context.Context, tenant *text) (string, usher.Resource, error) {
		return tenant.GetValue(), usher.Resource{Type: "post"}, nil
	})
	guarded := withGuard(ushergrpc.Guard{Engine: engine, Subject: ushergrpc.Metadata("user"), Methods: map[string]ushergrpc.Method{
		"/blog.Posts/Get": inTenant, "/blog.Posts/Upload": inTenant, "/blog.Posts/Watch": inTenant,
	}})

	mux := http.NewServeMux()
	for _, method := range []string{"/blog.Posts/Get", "/blog.Posts/Unlisted"} {
		mux.Handle(method, connect.NewUnaryHandlerSimple(method, func(ctx context.Context, _ *text) (*text, error) {
			request, _ := ushergrpc.RequestFrom(ctx)
			return wrapperspb.String(request.Subject), nil
		}, guarded))
	}
	uploaded := make(chan string, 3)
	mux.Handle("/blog.Posts/Upload", connect.NewClientStreamHandlerSimple("/blog.Posts/Upload", func(_ context.Context, s *connect.ClientStream[text]) (*text, error) {
		for s.Receive() {
			uploaded <- s.Msg().GetValue()
		}
		return new(text), nil
	}, guarded))
	mux.Handle("/blog.Posts/Watch", connect.NewServerStreamHandlerSimple("/blog.Posts/Watch", func(ctx context.Context, tenant *text, s *connect.ServerStream[text]) error {
		assert.NoError(t, s.Send(tenant))
		assert.NoError(t, engine.Admin().RevokeRole(ctx, "ana", "reader", usher.InScope("acme")))
		return s.Send(tenant)
	}, guarded))
	server := httptest.NewServer(mux)
	defer server.Close()

	client := func(method string) *connect.Client[text, text] {
		return connect.NewClient[text, text](server.Client(), server.URL+"/blog.Posts/"+method)
	}
	from := func(user, tenant string) *connect.Request[text] {
		r := connect.NewRequest(wrapperspb.String(tenant))
		r.Header().Set("User", user)
		return r
	}
	response, err := client("Get").CallUnary(t.Context(), from("ana", "acme"))
	require.NoError(t, err)
	assert.Equal(t, "ana", response.Msg.GetValue())
	_, err = client("Get").CallUnary(t.Context(), from("ana", "other"))
	assert.Equal(t, connect.CodePermissionDenied, connect.CodeOf(err))
	_, err = client("Get").CallUnary(t.Context(), from("", "acme"))
	assert.Equal(t, connect.CodeUnauthenticated, connect.CodeOf(err))
	_, err = client("Unlisted").CallUnary(t.Context(), from("ana", "acme"))
	assert.Equal(t, connect.CodePermissionDenied, connect.CodeOf(err))

	upload := client("Upload").CallClientStream(t.Context())
	upload.RequestHeader().Set("User", "ana")
	for _, tenant := range []string{"acme", "other", "acme"} {
		_ = upload.Send(wrapperspb.String(tenant)) // the refusal comes with the response
	}
	_, err = upload.CloseAndReceive()
	assert.Equal(t, connect.CodePermissionDenied, connect.CodeOf(err))
	require.Len(t, uploaded, 1)
	assert.Equal(t, "acme", <-uploaded)

	watch, err := client("Watch").CallServerStream(t.Context(), from("ana", "acme"))
	require.NoError(t, err)
	defer watch.Close()
	require.True(t, watch.Receive())
	assert.Equal(t, "acme", watch.Msg().GetValue())
	assert.False(t, watch.Receive())
	assert.Equal(t, connect.CodePermissionDenied, connect.CodeOf(watch.Err()))
}
