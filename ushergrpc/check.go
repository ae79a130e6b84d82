package ushergrpc

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/blame"
)

const vet = blame.Guard("ushergrpc")

// check is a request that was allowed.
type check struct {
	request  usher.Request
	decision usher.Decision
}

func (g *Guard) checkUnary(ctx context.Context, method *Method, message any) (check, error) {
	caller, err := g.begin(ctx, method)
	if err != nil {
		return check{}, err
	}
	t, err := method.read(ctx, message)
	if err != nil {
		return check{}, err
	}
	return g.decide(ctx, method.request(caller, t))
}

// begin does all that needs no message, so that an anonymous client learns nothing of a resource and costs no query.
func (g *Guard) begin(ctx context.Context, method *Method) (caller usher.Request, err error) {
	if method.action == "" {
		return caller, errUnlisted
	}
	if caller, err = g.identify(ctx, method); err != nil {
		return caller, err
	}
	return caller, g.sync(ctx)
}

// identify returns a request with all that the guard's own functions give.
func (g *Guard) identify(ctx context.Context, method *Method) (caller usher.Request, err error) {
	if caller, err = g.authenticate(ctx); err != nil {
		return caller, err
	}
	if g.Groups != nil {
		if caller.Groups, err = g.Groups(ctx); err == nil {
			err = asInHTTP(vet.Groups(caller.Groups))
		}
	}
	if err == nil && g.Scope != nil && !method.ownScope {
		caller.Scope, err = g.Scope(ctx)
	}
	if err == nil && g.Environment != nil {
		caller.Environment, err = g.Environment(ctx)
	}
	return caller, err
}

func (g *Guard) authenticate(ctx context.Context) (caller usher.Request, err error) {
	if g.As == nil {
		caller.Subject, err = g.Subject(ctx)
	} else {
		caller.As = new(usher.Subject)
		*caller.As, err = g.As(ctx)
		caller.Subject = caller.As.ID
	}
	if errors.Is(err, usher.ErrInvalid) || errors.Is(err, usher.ErrNotFound) {
		return caller, &refusal{codes.Unauthenticated, err}
	}
	if err == nil {
		err = asInHTTP(vet.SubjectID(caller.Subject))
	}
	if err == nil {
		err = asInHTTP(vet.Brought(caller.As))
	}
	return caller, err
}

func (g *Guard) sync(ctx context.Context) error {
	if g.RevisionKey == "" {
		return nil
	}
	for _, text := range metadata.ValueFromIncomingContext(ctx, g.RevisionKey) {
		revision, err := strconv.ParseUint(text, 10, 64)
		if err != nil {
			return errNoRevision
		}
		switch err := g.Engine.Sync(ctx, usher.Revision(revision)); {
		case errors.Is(err, usher.ErrInvalid):
			return errNoRevision
		case errors.Is(err, errors.ErrUnsupported):
			return &refusal{codes.Internal, err}
		case err != nil:
			return &refusal{codes.Unavailable, err}
		}
	}
	return nil
}

func (m *Method) read(ctx context.Context, message any) (target, error) {
	t, err := m.target(ctx, message)
	if err != nil {
		return t, err
	}
	return t, asInHTTP(vet.Target(m.action, t.resource))
}

func (m *Method) request(caller usher.Request, t target) usher.Request {
	if caller.Action, caller.Resource = m.action, t.resource; m.ownScope {
		caller.Scope = t.scope
	}
	return caller
}

// decide returns the first request's check if all are allowed.
func (g *Guard) decide(ctx context.Context, requests ...usher.Request) (check, error) {
	decisions, err := g.Engine.CheckAll(ctx, requests)
	if err != nil {
		return check{}, asInHTTP(blame.OfCheck(err), err)
	}
	for _, decision := range decisions {
		if !decision.Allowed {
			return check{}, errDenied
		}
	}
	return check{requests[0], decisions[0]}, nil
}

// Metadata reads a key of the call's metadata, which must be there once, and not empty. A client can send any metadata,
// so use it for the subject only behind a proxy that authenticates and overwrites it.
func Metadata(key string) func(context.Context) (string, error) {
	return func(ctx context.Context) (string, error) {
		values := metadata.ValueFromIncomingContext(ctx, key)
		if len(values) != 1 || values[0] == "" {
			return "", fmt.Errorf("ushergrpc: %w call: it needs one value for the metadata %q", usher.ErrInvalid, key)
		}
		return values[0], nil
	}
}
