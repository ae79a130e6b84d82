// Package ushergrpc has gRPC interceptors that let a call through only if an engine allows it.
//
//	guard := ushergrpc.Guard{Engine: engine, Subject: userOf, Methods: map[string]ushergrpc.Method{
//		pb.Posts_ListPosts_FullMethodName:    ushergrpc.Fixed("list", "post"),
//		pb.Posts_GetPost_FullMethodName:      ushergrpc.FromMessage("read", postOf),
//		healthpb.Health_Check_FullMethodName: ushergrpc.Public(),
//	}}
//	server := grpc.NewServer(guard.ServerOptions()...)
//
// No subject is Unauthenticated, a denial PermissionDenied and a failing store Unavailable. None reveals a policy.
package ushergrpc

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"strings"
	"time"

	"google.golang.org/grpc"

	"github.com/usher-authz/usher"
)

// Guard is what a server's methods need, and how to find who calls them. It needs Engine, and either Subject or As.
//
// Its functions get the call's context, which has the client's metadata and what earlier interceptors have added. An
// error from one that does not authenticate refuses the call: with NotFound if it matches [usher.ErrNotFound], with
// InvalidArgument if it matches [usher.ErrInvalid], and else with Unavailable.
type Guard struct {
	Engine *usher.Engine
	// Methods says what each method needs, by its full name, such as "/blog.Posts/GetPost". Any other is denied.
	Methods map[string]Method

	// Subject authenticates. For missing or bad credentials it returns "", or an error that matches
	// [usher.ErrInvalid] or [usher.ErrNotFound]. Any other error means that it could not tell, and is Unavailable.
	Subject func(context.Context) (string, error)
	// As authenticates in place of Subject, and gives the whole subject, such as from a verified token: see
	// [usher.Request.As]. Its errors, and an empty ID, mean what they do for Subject.
	As func(context.Context) (usher.Subject, error)
	// Groups gives further groups that the subject is in for this call, such as those from single sign-on. Each
	// begins with "group:". Whoever can name a group here holds its roles, so give only what you have verified.
	Groups func(context.Context) ([]string, error)
	// Scope gives the call's scope, unless its method is [FromMessageWithScope]. If it is nil, there is none.
	Scope func(context.Context) (string, error)
	// Environment gives whatever else conditions ask about.
	Environment func(context.Context) (usher.Attributes, error)

	// RevisionKey names the metadata in which a client may send what [usher.Engine.Revision] returned after its last
	// write, in decimal. The check then sees that write. A revision that the store has not reached is InvalidArgument.
	RevisionKey string
	// RecheckAfter is how long an open stream goes on without being checked again. With zero, it is checked before
	// each message, in either direction. A message from which a resource is read is checked in any case.
	RecheckAfter time.Duration

	// Logger gets the cause of each Internal and Unavailable, and each call of a method that is not in Methods. The
	// default is [slog.Default].
	Logger *slog.Logger
}

// ServerOptions adds both interceptors to a server's chains. With only one, the other kind of method is not guarded.
func (g Guard) ServerOptions() []grpc.ServerOption {
	return []grpc.ServerOption{grpc.ChainUnaryInterceptor(g.Unary()), grpc.ChainStreamInterceptor(g.Stream())}
}

// Unary returns the interceptor for methods without streams. It panics if the guard lacks something that it needs, has
// both Subject and As, or has a key in Methods that is no full name.
func (g Guard) Unary() grpc.UnaryServerInterceptor {
	g.settle()
	return func(ctx context.Context, message any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
		method := g.Methods[info.FullMethod]
		if method.public {
			return handler(ctx, message)
		}
		allowed, err := g.checkUnary(ctx, &method, message)
		if err != nil {
			return nil, g.refuse(ctx, info.FullMethod, err)
		}
		return handler(context.WithValue(ctx, checkKey{}, allowed), message)
	}
}

// Stream returns the interceptor for methods with streams. It panics as [Guard.Unary] does.
//
// A handler starts only after a check has allowed it, and the stream is checked again as [Guard.RecheckAfter] says.
// After a refusal no message passes, the handler's context ends, and the client gets the refusal whatever the handler
// returns.
func (g Guard) Stream() grpc.StreamServerInterceptor {
	g.settle()
	return func(server any, inner grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
		method := g.Methods[info.FullMethod]
		if method.public {
			return handler(server, inner)
		}
		s := &stream{ServerStream: inner, guard: &g, method: &method, info: *info}
		return s.serve(server, handler)
	}
}

// settle makes sure that the guard is complete, and keeps later changes to the map from reaching it.
func (g *Guard) settle() {
	if g.Engine == nil || (g.Subject == nil) == (g.As == nil) {
		panic("ushergrpc: a Guard needs an Engine, and either Subject or As")
	}
	g.Methods = maps.Clone(g.Methods)
	for name, method := range g.Methods {
		if parts := strings.Split(name, "/"); len(parts) != 3 || parts[0] != "" || parts[1] == "" || parts[2] == "" || strings.Contains(name, "*") {
			panic(fmt.Sprintf(`ushergrpc: %q is not the full name of one method, such as "/blog.Posts/GetPost"`, name))
		}
		if !method.public && method.action == "" {
			panic(fmt.Sprintf("ushergrpc: the Method of %q is zero: make it with Fixed, FromMessage or Public", name))
		}
	}
}

type checkKey struct{}

// DecisionFrom returns the decision that let a handler start. A public method has none.
func DecisionFrom(ctx context.Context) (decision usher.Decision, ok bool) {
	allowed, ok := ctx.Value(checkKey{}).(check)
	return allowed.decision, ok
}

// RequestFrom returns what that decision was about, as the base of a further check or of [usher.Engine.Filter].
// A filter refuses a resource that has scopes, so clear those first.
func RequestFrom(ctx context.Context) (request usher.Request, ok bool) {
	allowed, ok := ctx.Value(checkKey{}).(check)
	return allowed.request, ok
}
