package ushergrpc_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/status"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ushergrpc"
)

func gives[T any](value T, err error) func(context.Context) (T, error) {
	return func(context.Context) (T, error) { return value, err }
}

func TestUnaryAndStreamingCallsGetTheSameCodes(t *testing.T) {
	type guard = ushergrpc.Guard
	secret := errors.New("a secret")
	resource := func(resource usher.Resource, err error) func(*guard) {
		return func(g *guard) {
			g.Methods[unary] = ushergrpc.FromMessage("read", func(context.Context, *pb.SimpleRequest) (usher.Resource, error) { return resource, err })
			g.Methods[bothWays] = ushergrpc.FromMessage("read", func(context.Context, *question) (usher.Resource, error) { return resource, err })
		}
	}
	brings := func(subject usher.Subject) func(*guard) {
		return func(g *guard) { g.Subject, g.As = nil, gives(subject, nil) }
	}
	groups := func(ids ...string) func(*guard) { return func(g *guard) { g.Groups = gives(ids, nil) } }
	fails := func(err error) func(*guard) { return func(g *guard) { g.Subject = gives("root", err) } }
	schema, err := usher.ParseSchema([]byte(`{"resources": {"doc": {"actions": ["read"]}}}`))
	require.NoError(t, err)

	for name, c := range map[string]struct {
		user   string
		change func(*guard)
		want   codes.Code
		logged string
	}{
		"allowed":               {"ana", nil, codes.OK, ""},
		"denied":                {"ben", nil, codes.PermissionDenied, ""},
		"anonymous":             {"", resource(usher.Resource{}, usher.ErrNotFound), codes.Unauthenticated, ""},
		"empty subject":         {"", func(g *guard) { g.Subject = gives("", nil) }, codes.Unauthenticated, ""},
		"long subject":          {strings.Repeat("a", 513), nil, codes.Unauthenticated, ""},
		"unknown session":       {"", fails(usher.ErrNotFound), codes.Unauthenticated, ""},
		"sessions down":         {"", fails(secret), codes.Unavailable, "a secret"},
		"another call's status": {"", fails(status.Error(codes.NotFound, "a secret")), codes.Unavailable, "a secret"},
		"store down":            {brokenOne, nil, codes.Unavailable, "secret trouble"},
		"engine closed":         {"root", func(g *guard) { _ = g.Engine.Close() }, codes.Unavailable, "closed"},
		"unlisted":              {"root", func(g *guard) { g.Methods = nil }, codes.PermissionDenied, "not in Guard.Methods"},
		"no such resource":      {"root", resource(usher.Resource{}, fmt.Errorf("a secret: %w", usher.ErrNotFound)), codes.NotFound, ""},
		"bad message":           {"root", resource(usher.Resource{}, usher.ErrInvalid), codes.InvalidArgument, ""},
		"rows down":             {"root", resource(usher.Resource{Type: "doc"}, secret), codes.Unavailable, "a secret"},
		"no type":               {"root", resource(usher.Resource{}, nil), codes.Internal, "type is empty"},
		"misfit":                {"root", resource(usher.Resource{Type: "dog"}, nil), codes.Internal, "dog"},
		"empty resource scope":  {"root", resource(usher.Resource{Type: "doc", Scopes: []string{""}}, nil), codes.InvalidArgument, ""},
		"no scope":              {"root", func(g *guard) { g.Scope = ushergrpc.Metadata("tenant") }, codes.InvalidArgument, ""},
		"environment down":      {"root", func(g *guard) { g.Environment = gives[usher.Attributes](nil, secret) }, codes.Unavailable, "a secret"},
		"group":                 {"ben", groups("group:staff"), codes.OK, ""},
		"bad group":             {"root", groups("group:"), codes.InvalidArgument, ""},
		"group without prefix":  {"root", groups("staff"), codes.Internal, "is no group"},
		"brought":               {"", brings(usher.Subject{ID: "eve", Groups: []string{"group:staff"}}), codes.OK, ""},
		"brought, not stored":   {"", brings(usher.Subject{ID: "root"}), codes.PermissionDenied, ""},
		"brought a bad group":   {"", brings(usher.Subject{ID: "eve", Groups: []string{""}}), codes.Unauthenticated, ""},
	} {
		t.Run(name, func(t *testing.T) {
			staged(t, func(t *testing.T, r *rig) {
				if c.change != nil {
					c.change(&r.guard)
				}
				r.serve()
				for _, err := range []error{r.get(r.as(c.user), "a"), r.talk(c.user).ask("a")} {
					if assert.Equal(t, c.want, status.Code(err)); err != nil {
						assert.Equal(t, c.want.String(), status.Convert(err).Message())
					}
				}
				assert.Equal(t, c.want == codes.OK, len(r.saw()) > 0, "whether a handler ran")
				if c.logged == "" {
					assert.Empty(t, r.log.String())
				} else {
					assert.Equal(t, 2, strings.Count(r.log.String(), "\n"))
					assert.Contains(t, r.log.String(), c.logged)
				}
			}, usher.WithSchema(schema))
		})
	}
}

func TestAPublicMethodNeedsNoSubject(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.guard.Methods[unary], r.guard.Methods[bothWays] = ushergrpc.Public(), ushergrpc.Public()
		r.serve()
		r.guard.Methods[empty] = ushergrpc.Public() // too late
		require.NoError(t, r.get(r.as(""), "a"))
		require.NoError(t, r.talk("").ask("a"))
		_, err := r.client.EmptyCall(r.as(""), new(pb.Empty))
		assert.Equal(t, codes.PermissionDenied, status.Code(err))
	})
}

func TestTheHandlerGetsWhatWasChecked(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.guard.Scope, r.guard.Environment = ushergrpc.Metadata("tenant"), gives(usher.Attributes{"ip": "here"}, nil)
		r.guard.Methods[unary] = ushergrpc.Fixed("read", "doc")
		r.serve()
		assert.Equal(t, codes.PermissionDenied, status.Code(r.get(r.as("ana", "tenant", "c"), "")))
		assert.Equal(t, codes.InvalidArgument, status.Code(r.get(r.as("ana", "tenant", "a", "tenant", "c"), "")))
		require.NoError(t, r.get(r.as("ana", "tenant", "a"), ""))
		assert.Equal(t, []string{"start reader"}, r.saw())
		assert.Equal(t, usher.Request{
			Subject: "ana", Action: "read", Resource: usher.Resource{Type: "doc"}, Scope: "a", Environment: usher.Attributes{"ip": "here"},
		}, r.request)
	})
}

func TestAMessagesScopeTakesThePlaceOfTheGuardsAndIsNeverEmpty(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.guard.Scope = gives("a", errors.New("not to be asked"))
		r.guard.Methods[unary] = ushergrpc.FromMessageWithScope("read", func(_ context.Context, m *pb.SimpleRequest) (string, usher.Resource, error) {
			return string(m.GetPayload().GetBody()), usher.Resource{Type: "doc"}, nil
		})
		r.serve()
		assert.NoError(t, r.get(r.as("ana"), "b"))
		assert.Equal(t, codes.PermissionDenied, status.Code(r.get(r.as("ana"), "c")))
		assert.Equal(t, codes.InvalidArgument, status.Code(r.get(r.as("root"), "")))
	})
}

func TestAFunctionForAnotherMessageTypeRefusesTheCall(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.guard.Methods[unary], r.guard.Methods[bothWays] = r.guard.Methods[upload], r.guard.Methods[unary]
		r.serve()
		assert.Equal(t, codes.Internal, status.Code(r.get(r.as("root"), "a")))
		assert.Equal(t, codes.Internal, status.Code(r.talk("root").ask("a")))
		assert.NotContains(t, r.saw(), "a")
		assert.Contains(t, r.log.String(), "takes a *grpc_testing.SimpleRequest, but")
	})
}

func TestARevisionInTheMetadataIsSeenByTheCheck(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.guard.RevisionKey = "Usher-Revision"
		r.serve()
		require.NoError(t, r.get(r.as("root"), "a"))
		require.NoError(t, r.store.RevokeRole(t.Context(), "root", usher.Assignment{Role: "reader"}))
		revision, err := r.guard.Engine.Revision(t.Context())
		require.NoError(t, err)
		code := func(revision any) codes.Code {
			return status.Code(r.get(r.as("root", "usher-revision", fmt.Sprint(revision)), "a"))
		}
		assert.Equal(t, codes.InvalidArgument, code("soon"))
		assert.Equal(t, codes.InvalidArgument, code(revision+1))
		assert.Equal(t, codes.OK, code(0))
		assert.Equal(t, codes.PermissionDenied, code(revision))
	})
}

func TestACallWhoseContextEndsGetsThatCode(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.guard.Subject = func(ctx context.Context) (string, error) { <-ctx.Done(); return "", ctx.Err() }
		code := func(ctx context.Context) codes.Code {
			_, err := r.guard.Unary()(ctx, nil, &grpc.UnaryServerInfo{FullMethod: unary}, nil)
			return status.Code(err)
		}
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		assert.Equal(t, codes.Canceled, code(ctx))
		assert.Empty(t, r.log.String())
		ctx, cancel = context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		assert.Equal(t, codes.DeadlineExceeded, code(ctx))
		assert.Contains(t, r.log.String(), "deadline exceeded")
	})
}

func TestMistakesInTheGuardPanicAtStartUp(t *testing.T) {
	named := func(name string) func(*ushergrpc.Guard) {
		return func(g *ushergrpc.Guard) { g.Methods[name] = ushergrpc.Public() }
	}
	for name, change := range map[string]func(*ushergrpc.Guard){
		"no engine":      func(g *ushergrpc.Guard) { g.Engine = nil },
		"no subject":     func(g *ushergrpc.Guard) { g.Subject = nil },
		"two subjects":   func(g *ushergrpc.Guard) { g.As = gives(usher.Subject{}, nil) },
		"zero method":    func(g *ushergrpc.Guard) { g.Methods[empty] = ushergrpc.Method{} },
		"no first slash": named("blog.Posts/Get"), "a service": named("/blog.Posts/"), "a pattern": named("/blog.Posts/*"),
	} {
		staged(t, func(t *testing.T, r *rig) {
			change(&r.guard)
			assert.Panics(t, func() { r.guard.Unary() }, name)
			assert.Panics(t, func() { r.guard.Stream() }, name)
		})
	}
	assert.Panics(t, func() { ushergrpc.Fixed("read", "") })
	assert.Panics(t, func() { ushergrpc.FromMessage("", doc[*chunk]) })
	assert.Panics(t, func() { ushergrpc.FromMessage[chunk]("read", nil) })
	assert.Panics(t, func() { ushergrpc.FromMessageWithScope[chunk]("read", nil) })
}
