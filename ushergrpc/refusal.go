package ushergrpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/usher-authz/usher/internal/blame"
)

// refusal is an error whose code is settled. The client sees the cause only if it is plain.
type refusal struct {
	code  codes.Code
	cause error
}

func (r *refusal) Error() string { return r.cause.Error() }

// plain is a cause that tells nothing of the rules or the store.
type plain string

func (p plain) Error() string { return string(p) }

var (
	errDenied     = &refusal{codes.PermissionDenied, errors.New("ushergrpc: denied")}
	errUnlisted   = &refusal{codes.PermissionDenied, errors.New("ushergrpc: the method is not listed")}
	errNewSubject = &refusal{codes.Unauthenticated, errors.New("ushergrpc: the stream's subject has changed")}
	errNoRevision = &refusal{codes.InvalidArgument, plain("the metadata holds no known revision")}
	errNoMessage  = &refusal{codes.InvalidArgument, plain("the stream ended before its first message")}
	errTooMany    = &refusal{codes.ResourceExhausted, plain(fmt.Sprintf("a stream may name %d resources: open another", maxTargets))}
)

var codeOfStatus = map[int]codes.Code{
	http.StatusBadRequest:          codes.InvalidArgument,
	http.StatusUnauthorized:        codes.Unauthenticated,
	http.StatusNotFound:            codes.NotFound,
	http.StatusInternalServerError: codes.Internal,
	http.StatusServiceUnavailable:  codes.Unavailable,
}

func codeOf(httpStatus int) codes.Code { return cmp.Or(codeOfStatus[httpStatus], codes.Internal) } // never OK

// asInHTTP gives an error the code for the status with which usherhttp answers it.
func asInHTTP(httpStatus int, err error) error {
	if err == nil {
		return nil
	}
	return &refusal{codeOf(httpStatus), err}
}

// refuse returns the status for the client, and logs what only the service can mend.
func (g *Guard) refuse(ctx context.Context, fullMethod string, err error) error {
	r, settled := errors.AsType[*refusal](err)
	if !settled {
		r = &refusal{codeOf(blame.OfInput(err)), err}
	}
	logger := cmp.Or(g.Logger, slog.Default())
	switch {
	case r == errUnlisted:
		logger.WarnContext(ctx, "ushergrpc: denied a method that is not in Guard.Methods", "method", fullMethod)
	case r.code == codes.Internal, r.code == codes.Unavailable && !errors.Is(ctx.Err(), context.Canceled): // a client may hang up
		logger.ErrorContext(ctx, "ushergrpc: a call could not be checked", "method", fullMethod, "error", err)
	}
	if r.code == codes.Unavailable && ctx.Err() != nil {
		return status.FromContextError(ctx.Err()).Err()
	}
	if text, ok := errors.AsType[plain](r.cause); ok {
		return status.Error(r.code, string(text))
	}
	return status.Error(r.code, r.code.String())
}
