// Command grpc guards a gRPC server, calls it as two users, and prints each decision from the call's span.
package main

import (
	"context"
	"fmt"
	"log"
	"net"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ushergrpc"
	"github.com/usher-authz/usher/usherotel"
)

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	telemetry, err := usherotel.New()
	if err != nil {
		return err
	}
	engine, err := usher.New(usher.NewMemoryAdapter(), usher.WithHooks(telemetry.Hooks()))
	if err != nil {
		return err
	}
	defer engine.Close()
	err = engine.Admin().Apply(ctx, usher.Document{
		Roles:    []usher.Role{{ID: "operator", Permissions: []usher.Permission{{Action: "inspect", Resource: "service"}}}},
		Subjects: []usher.Subject{{ID: "ana", Assignments: []usher.Assignment{{Role: "operator"}}}},
	})
	if err != nil {
		return err
	}

	// The health service stands for one of yours, and the metadata "user" for your authentication.
	guard := ushergrpc.Guard{Engine: engine, Subject: ushergrpc.Metadata("user"), Methods: map[string]ushergrpc.Method{
		healthpb.Health_Check_FullMethodName: ushergrpc.FromMessage("inspect", serviceOf),
	}}
	spans := tracetest.NewInMemoryExporter()
	server := grpc.NewServer(append([]grpc.ServerOption{tracing(spans)}, guard.ServerOptions()...)...)
	healthpb.RegisterHealthServer(server, health.NewServer())
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()

	conn, err := grpc.NewClient("passthrough:///"+listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return err
	}
	defer conn.Close()
	for _, user := range []string{"ana", "ben"} {
		spans.Reset()
		_, err := healthpb.NewHealthClient(conn).Check(metadata.AppendToOutgoingContext(ctx, "user", user), &healthpb.HealthCheckRequest{})
		fmt.Printf("%s: %v\n", user, status.Code(err))
		printResults(spans.GetSpans())
	}
	return nil
}

func serviceOf(_ context.Context, message *healthpb.HealthCheckRequest) (usher.Resource, error) {
	return usher.Resource{Type: "service", ID: message.GetService()}, nil
}

// tracing stands for otelgrpc. It starts a span for each call.
func tracing(exporter sdktrace.SpanExporter) grpc.ServerOption {
	tracer := sdktrace.NewTracerProvider(sdktrace.WithSyncer(exporter)).Tracer("example")
	return grpc.ChainUnaryInterceptor(func(ctx context.Context, message any, info *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
		ctx, span := tracer.Start(ctx, info.FullMethod)
		defer span.End()
		return next(ctx, message)
	})
}

func printResults(spans tracetest.SpanStubs) {
	for _, span := range spans {
		for _, event := range span.Events {
			for _, attribute := range event.Attributes {
				if attribute.Key == "usher.result" {
					fmt.Printf("  span %s: %s\n", span.Name, attribute.Value.AsString())
				}
			}
		}
	}
}
