package ushergrpc_test

import (
	"context"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ushergrpc"
)

func TestAServerStreamIsCheckedOnItsOneMessage(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.serve()
		fetch := func(id string) (*answer, error) {
			stream, err := r.client.StreamingOutputCall(r.as("ana"), &question{Payload: payload(id)})
			require.NoError(t, err)
			return stream.Recv()
		}
		_, err := fetch("c")
		assert.Equal(t, codes.PermissionDenied, status.Code(err))
		got, err := fetch("a")
		require.NoError(t, err)
		assert.Equal(t, "a", string(got.GetPayload().GetBody()))
		assert.Equal(t, []string{"start reader"}, r.saw())
		assert.Equal(t, "a", r.request.Resource.ID)
	})
}

func TestEachMessageThatNamesAResourceIsChecked(t *testing.T) {
	for _, after := range []time.Duration{0, time.Hour} {
		staged(t, func(t *testing.T, r *rig) {
			r.guard.RecheckAfter = after
			r.serve()
			assert.NoError(t, r.upload("ana", nil, "a", "b"))
			assert.Equal(t, codes.PermissionDenied, status.Code(r.upload("ana", nil, "b", "c", "a")))
			assert.Equal(t, []string{"start reader", "a", "b", "commit", "start reader", "b"}, r.saw())
		})
	}
}

func TestAStreamWithoutAMessageStartsNoHandler(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.serve()
		assert.Equal(t, codes.InvalidArgument, status.Code(r.upload("root", nil)))
		assert.Equal(t, codes.Unauthenticated, status.Code(r.talk("").hear()))
		assert.Empty(t, r.saw())
	})
}

func TestAHandlerThatIgnoresARefusalGetsAndSendsNothing(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.duplex = func(s grpc.BidiStreamingServer[question, answer]) error {
			for range 3 {
				var q question
				err := s.RecvMsg(&q)
				r.see(string(q.GetPayload().GetBody()) + ":" + status.Code(err).String())
			}
			r.see(status.Code(s.Send(new(answer))).String())
			r.see(status.Code(context.Cause(s.Context())).String())
			return nil
		}
		r.guard.RecheckAfter = time.Hour
		r.serve()
		stream := r.talk("ana")
		require.NoError(t, stream.Send(&question{Payload: payload("a")}))
		assert.Equal(t, codes.PermissionDenied, status.Code(stream.ask("c")))
		assert.Equal(t, []string{"start reader", "a:OK", ":PermissionDenied", ":PermissionDenied", "PermissionDenied", "PermissionDenied"}, r.saw())
	})
}

func TestAMessageThatDecodesOnlyInPartIsNotSeen(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.duplex = func(s grpc.BidiStreamingServer[question, answer]) error {
			for range 2 {
				var q question
				_ = s.RecvMsg(&q)
				r.see(string(q.GetPayload().GetBody()))
			}
			return nil
		}
		r.serve()
		stream, damaged := r.talk("ana"), &question{Payload: payload("c")}
		damaged.ProtoReflect().SetUnknown([]byte{0xff})
		require.NoError(t, stream.Send(&question{Payload: payload("a")}))
		require.NoError(t, stream.Send(damaged))
		assert.Equal(t, codes.Internal, status.Code(stream.hear()))
		assert.Equal(t, []string{"start reader", "a", ""}, r.saw())
	})
}

func TestARevokeStopsTheNextMessageFromTheClient(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.guard.Scope, r.guard.Methods[bothWays] = gives("a", nil), ushergrpc.Fixed("read", "doc")
		r.serve()
		assert.Equal(t, codes.PermissionDenied, status.Code(r.talk("ben").hear()))
		stream := r.talk("ana")
		require.NoError(t, stream.ask("before"))
		r.revoke("ana", "a") // while the handler waits in Recv
		assert.Equal(t, codes.PermissionDenied, status.Code(stream.ask("after")))
		assert.Equal(t, []string{"start reader", "before"}, r.saw())
	})
}

func TestARevokeStopsAnUploadFromEnding(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.serve()
		assert.Equal(t, codes.PermissionDenied, status.Code(r.upload("ana", func() { r.revoke("ana", "a") }, "a")))
		assert.Equal(t, []string{"start reader", "a"}, r.saw())
	})
}

// watch sends a message each second, while it receives on another goroutine.
func watch(s grpc.BidiStreamingServer[question, answer]) error {
	go func() {
		for err := error(nil); err == nil; {
			_, err = s.Recv()
		}
	}()
	for {
		select {
		case <-s.Context().Done():
			return nil
		case <-time.After(time.Second):
			_ = s.Send(new(answer))
		}
	}
}

func TestLosingAnyResourceOfAStreamStopsWhatTheServerSends(t *testing.T) {
	for _, c := range []struct {
		lost  string
		after time.Duration
		more  int // messages that still pass
	}{{"a", 0, 0}, {"b", 0, 0}, {"a", 5 * time.Second, 2}} {
		staged(t, func(t *testing.T, r *rig) {
			r.duplex, r.guard.RecheckAfter = watch, c.after
			r.serve()
			stream := r.talk("ana")
			require.NoError(t, stream.ask("a"))
			require.NoError(t, stream.ask("b"))
			r.revoke("ana", c.lost)
			for range c.more {
				require.NoError(t, stream.hear())
			}
			assert.Equal(t, codes.PermissionDenied, status.Code(stream.hear()))
		})
	}
}

func TestMessagesAboutOneResourceDoNotPutOffTheCheckOfAnother(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.guard.RecheckAfter = time.Minute
		r.serve()
		stream := r.talk("ana")
		require.NoError(t, stream.ask("a"))
		r.revoke("ana", "a")
		time.Sleep(time.Minute)
		assert.Equal(t, codes.PermissionDenied, status.Code(stream.ask("b")))
	})
}

func TestRecheckAfterSparesTheChecksInBetween(t *testing.T) {
	var checks atomic.Int32
	staged(t, func(t *testing.T, r *rig) {
		r.duplex, r.guard.RecheckAfter = watch, 5*time.Second
		r.serve()
		stream := r.talk("ana")
		require.NoError(t, stream.ask("a"))
		for range 11 {
			require.NoError(t, stream.hear())
		}
		assert.EqualValues(t, 3, checks.Load())
	}, usher.WithHooks(usher.Hooks{OnDecision: func(context.Context, usher.Request, usher.Decision, error) { checks.Add(1) }}))
}

func TestAStreamEndsWithItsCredentials(t *testing.T) {
	for _, later := range []string{"", "root"} {
		staged(t, func(t *testing.T, r *rig) {
			expiry := time.Now().Add(time.Minute)
			r.guard.Subject = func(context.Context) (string, error) {
				if time.Now().Before(expiry) {
					return "ana", nil
				}
				return later, nil
			}
			r.serve()
			busy, idle := r.talk("ana"), r.talk("ana")
			require.NoError(t, busy.ask("a"))
			time.Sleep(time.Minute)
			assert.Equal(t, codes.Unauthenticated, status.Code(busy.ask("a")))
			assert.Equal(t, codes.Unauthenticated, status.Code(idle.ask("a")))
			assert.Equal(t, []string{"start reader", "a"}, r.saw())
		})
	}
}

func TestAStreamIsCheckedAgainOnWhatItsMessageNamedAtTheTime(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		scopes := []string{"a"}
		r.guard.Methods[bothWays] = ushergrpc.FromMessage("read", func(context.Context, *question) (usher.Resource, error) {
			return usher.Resource{Type: "doc", Scopes: scopes}, nil
		})
		r.duplex = func(s grpc.BidiStreamingServer[question, answer]) error { scopes[0] = "b"; return watch(s) }
		r.serve()
		stream := r.talk("ana")
		require.NoError(t, stream.ask(""))
		r.revoke("ana", "a")
		assert.Equal(t, codes.PermissionDenied, status.Code(stream.hear()))
	})
}

func TestOnlyAStreamBothWaysHasALimitOnItsResources(t *testing.T) {
	staged(t, func(t *testing.T, r *rig) {
		r.guard.RecheckAfter = time.Hour
		r.serve()
		ids := make([]string, 1001)
		for i := range ids {
			ids[i] = strconv.Itoa(i)
		}
		require.NoError(t, r.upload("root", nil, ids...))
		stream := r.talk("root")
		for _, id := range slices.Concat(ids[:1000], ids[:2]) {
			require.NoError(t, stream.ask(id))
		}
		assert.Equal(t, codes.ResourceExhausted, status.Code(stream.ask(ids[1000])))
	})
}
