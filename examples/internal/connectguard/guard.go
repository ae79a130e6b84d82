// Package connectguard holds the manual's interceptor for connect-go, so that it can be tested.
package connectguard

import (
	"context"
	"errors"

	"connectrpc.com/connect"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/usher-authz/usher/ushergrpc"
)

func withGuard(guard ushergrpc.Guard) connect.HandlerOption {
	return connect.WithInterceptors(interceptor{guard.Unary(), guard.Stream()})
}

type interceptor struct {
	unary  grpc.UnaryServerInterceptor
	stream grpc.StreamServerInterceptor
}

func (i interceptor) WrapUnary(next connect.UnaryFunc) connect.UnaryFunc {
	return func(ctx context.Context, r connect.AnyRequest) (connect.AnyResponse, error) {
		ctx = metadata.NewIncomingContext(ctx, metadata.MD(r.Header()))
		info := &grpc.UnaryServerInfo{FullMethod: r.Spec().Procedure}
		result, err := i.unary(ctx, r.Any(), info, func(ctx context.Context, _ any) (any, error) { return next(ctx, r) })
		response, _ := result.(connect.AnyResponse)
		return response, forConnect(err)
	}
}

func (i interceptor) WrapStreamingHandler(next connect.StreamingHandlerFunc) connect.StreamingHandlerFunc {
	return func(ctx context.Context, conn connect.StreamingHandlerConn) error {
		ctx = metadata.NewIncomingContext(ctx, metadata.MD(conn.RequestHeader()))
		info := &grpc.StreamServerInfo{
			FullMethod:     conn.Spec().Procedure,
			IsClientStream: conn.Spec().StreamType&connect.StreamTypeClient != 0,
			IsServerStream: conn.Spec().StreamType&connect.StreamTypeServer != 0,
		}
		return forConnect(i.stream(nil, asStream{ctx: ctx, conn: conn}, info, func(_ any, guarded grpc.ServerStream) error {
			return next(guarded.Context(), asConn{conn, guarded})
		}))
	}
}

func (interceptor) WrapStreamingClient(next connect.StreamingClientFunc) connect.StreamingClientFunc {
	return next
}

// asStream shows connect's stream to the guard, which calls only these three methods.
type asStream struct {
	grpc.ServerStream
	ctx  context.Context
	conn connect.StreamingHandlerConn
}

func (s asStream) Context() context.Context { return s.ctx }
func (s asStream) RecvMsg(m any) error      { return s.conn.Receive(m) }
func (s asStream) SendMsg(m any) error      { return s.conn.Send(m) }

// asConn takes the handler's messages through the guard.
type asConn struct {
	connect.StreamingHandlerConn
	guarded grpc.ServerStream
}

func (c asConn) Receive(m any) error { return forConnect(c.guarded.RecvMsg(m)) }
func (c asConn) Send(m any) error    { return forConnect(c.guarded.SendMsg(m)) }

func forConnect(err error) error {
	if refusal, ok := err.(interface{ GRPCStatus() *status.Status }); ok {
		return connect.NewError(connect.Code(refusal.GRPCStatus().Code()), errors.New(refusal.GRPCStatus().Message()))
	}
	return err
}
