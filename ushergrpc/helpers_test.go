package ushergrpc_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/test/bufconn"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ushergrpc"
)

// gRPC's own test service has a method of each kind.
const (
	empty     = pb.TestService_EmptyCall_FullMethodName
	unary     = pb.TestService_UnaryCall_FullMethodName
	download  = pb.TestService_StreamingOutputCall_FullMethodName
	upload    = pb.TestService_StreamingInputCall_FullMethodName
	bothWays  = pb.TestService_FullDuplexCall_FullMethodName
	brokenOne = "broken" // a subject that the store cannot read
)

type (
	question = pb.StreamingOutputCallRequest
	answer   = pb.StreamingOutputCallResponse
	chunk    = pb.StreamingInputCallRequest
)

func payload(text string) *pb.Payload { return &pb.Payload{Body: []byte(text)} }

// doc is the document that a message's payload names. It is in a scope of the same name.
func doc[M interface{ GetPayload() *pb.Payload }](_ context.Context, message M) (usher.Resource, error) {
	id := string(message.GetPayload().GetBody())
	return usher.Resource{Type: "doc", ID: id, Scopes: []string{id}}, nil
}

type store struct{ *usher.MemoryAdapter }

func (s store) GetSubject(ctx context.Context, id string) (usher.Subject, error) {
	if id == brokenOne {
		return usher.Subject{}, errors.New("the store's secret trouble")
	}
	return s.MemoryAdapter.GetSubject(ctx, id)
}

// rig is a server and its client. "ana" may read the documents "a" and "b", and "root" may read any.
type rig struct {
	pb.UnimplementedTestServiceServer
	t      *testing.T
	guard  ushergrpc.Guard
	store  store
	log    bytes.Buffer
	client pb.TestServiceClient
	duplex func(grpc.BidiStreamingServer[question, answer]) error // the handler of bothWays, if not an echo

	mu      sync.Mutex
	seen    []string // by the handlers
	request usher.Request
}

// staged runs a test on a fake clock. It changes the guard as it needs, and then calls serve.
func staged(t *testing.T, test func(t *testing.T, r *rig), options ...usher.Option) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, store: store{usher.NewMemoryAdapter()}}
		engine, err := usher.New(r.store, options...)
		require.NoError(t, err)
		t.Cleanup(func() { _ = engine.Close() })
		require.NoError(t, engine.Admin().Apply(t.Context(), usher.Document{
			Roles: []usher.Role{{ID: "reader", Permissions: []usher.Permission{{Action: "read", Resource: "doc"}}}},
			Subjects: []usher.Subject{
				{ID: "ana", Assignments: []usher.Assignment{{Role: "reader", Scope: "a"}, {Role: "reader", Scope: "b"}}},
				{ID: "root", Assignments: []usher.Assignment{{Role: "reader"}}},
				{ID: "group:staff", Assignments: []usher.Assignment{{Role: "reader"}}},
			},
		}))
		r.guard = ushergrpc.Guard{
			Engine: engine, Subject: ushergrpc.Metadata("user"), Logger: slog.New(slog.NewTextHandler(&r.log, nil)),
			Methods: map[string]ushergrpc.Method{
				unary:    ushergrpc.FromMessage("read", doc[*pb.SimpleRequest]),
				download: ushergrpc.FromMessage("read", doc[*question]),
				upload:   ushergrpc.FromMessage("read", doc[*chunk]),
				bothWays: ushergrpc.FromMessage("read", doc[*question]),
			},
		}
		test(t, r)
	})
}

func (r *rig) serve() {
	listener := bufconn.Listen(1 << 16)
	server := grpc.NewServer(append(r.guard.ServerOptions(), grpc.WaitForHandlers(true))...)
	pb.RegisterTestServiceServer(server, r)
	go func() { _ = server.Serve(listener) }()
	conn, err := grpc.NewClient("passthrough:///memory", grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return listener.DialContext(ctx) }))
	require.NoError(r.t, err)
	r.t.Cleanup(func() { _ = conn.Close(); server.Stop() })
	r.client = pb.NewTestServiceClient(conn)
}

func (r *rig) as(user string, pairs ...string) context.Context {
	if user != "" {
		pairs = append(pairs, "user", user)
	}
	return metadata.AppendToOutgoingContext(r.t.Context(), pairs...)
}

func (r *rig) get(ctx context.Context, id string) error {
	_, err := r.client.UnaryCall(ctx, &pb.SimpleRequest{Payload: payload(id)})
	return err
}

func (r *rig) revoke(user, scope string) {
	synctest.Wait()
	require.NoError(r.t, r.guard.Engine.Admin().RevokeRole(r.t.Context(), user, "reader", usher.InScope(scope)))
}

func (r *rig) see(what string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.seen = append(r.seen, what)
}

func (r *rig) saw() []string {
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.seen
}

func (r *rig) start(ctx context.Context) {
	request, _ := ushergrpc.RequestFrom(ctx)
	decision, _ := ushergrpc.DecisionFrom(ctx)
	r.see("start " + decision.Rule)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.request = request
}

func (r *rig) EmptyCall(ctx context.Context, _ *pb.Empty) (*pb.Empty, error) {
	r.start(ctx)
	return new(pb.Empty), nil
}

func (r *rig) UnaryCall(ctx context.Context, _ *pb.SimpleRequest) (*pb.SimpleResponse, error) {
	r.start(ctx)
	return new(pb.SimpleResponse), nil
}

func (r *rig) StreamingOutputCall(q *question, s grpc.ServerStreamingServer[answer]) error {
	r.start(s.Context())
	return s.Send(&answer{Payload: q.GetPayload()})
}

func (r *rig) StreamingInputCall(s grpc.ClientStreamingServer[chunk, pb.StreamingInputCallResponse]) error {
	for r.start(s.Context()); ; {
		c, err := s.Recv()
		if errors.Is(err, io.EOF) {
			r.see("commit")
			return s.SendAndClose(new(pb.StreamingInputCallResponse))
		} else if err != nil {
			return err
		}
		r.see(string(c.GetPayload().GetBody()))
	}
}

func (r *rig) FullDuplexCall(s grpc.BidiStreamingServer[question, answer]) error {
	if r.start(s.Context()); r.duplex != nil {
		return r.duplex(s)
	}
	for {
		q, err := s.Recv()
		if err != nil {
			return err
		}
		r.see(string(q.GetPayload().GetBody()))
		if err := s.Send(&answer{Payload: q.GetPayload()}); err != nil {
			return err
		}
	}
}

// talk is the client's end of bothWays.
type talk struct {
	grpc.BidiStreamingClient[question, answer]
}

func (r *rig) talk(user string) talk {
	stream, err := r.client.FullDuplexCall(r.as(user))
	require.NoError(r.t, err)
	return talk{stream}
}

// ask sends a message and waits for one. A Send that fails leaves the stream's status to Recv.
func (t talk) ask(id string) error {
	_ = t.Send(&question{Payload: payload(id)})
	return t.hear()
}

func (t talk) hear() error {
	_, err := t.Recv()
	return err
}

func (r *rig) upload(user string, beforeTheEnd func(), ids ...string) error {
	stream, err := r.client.StreamingInputCall(r.as(user))
	require.NoError(r.t, err)
	for _, id := range ids {
		_ = stream.Send(&chunk{Payload: payload(id)})
	}
	if beforeTheEnd != nil {
		beforeTheEnd()
	}
	_, err = stream.CloseAndRecv()
	return err
}
