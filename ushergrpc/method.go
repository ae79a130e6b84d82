package ushergrpc

import (
	"context"
	"fmt"

	"google.golang.org/grpc/codes"

	"github.com/usher-authz/usher"
)

// Method is what a call of one method needs. Make it with [Fixed], [FromMessage], [FromMessageWithScope] or [Public].
type Method struct {
	public     bool
	action     string
	ownScope   bool // the target has the scope, in place of Guard.Scope
	target     func(ctx context.Context, message any) (target, error)
	newMessage func() any // nil if the target does not depend on the message
}

// target is what a call, or one of its messages, acts on.
type target struct {
	scope    string
	resource usher.Resource
}

// Public lets anyone call the method. None of the guard's functions runs.
func Public() Method { return Method{public: true} }

// Fixed needs the action on a resource that has only a type. It panics if either is empty.
func Fixed(action, resourceType string) Method {
	if action == "" || resourceType == "" {
		panic("ushergrpc: Fixed needs an action and a resource type")
	}
	return Method{action: action, target: func(context.Context, any) (target, error) {
		return target{resource: usher.Resource{Type: resourceType}}, nil
	}}
}

// FromMessage needs the action on the resource that the client's message names. On a stream that goes for each message,
// and the handler starts once the first is allowed. It panics if the action is empty or the function is nil.
//
// The resource may have [usher.Resource.Scopes]. Read them from your own rows: a client that could name a folder would
// bring its roles there to any document.
func FromMessage[M any](action string, resource func(context.Context, *M) (usher.Resource, error)) Method {
	if resource == nil {
		panic("ushergrpc: FromMessage needs a function")
	}
	return reading(action, func(ctx context.Context, message *M) (t target, err error) {
		t.resource, err = resource(ctx, message)
		return t, err
	})
}

// FromMessageWithScope is [FromMessage] for a message that also names the scope, in place of [Guard.Scope]. An empty
// scope is InvalidArgument, since leaving it out could switch a deny off.
func FromMessageWithScope[M any](action string, read func(context.Context, *M) (scope string, resource usher.Resource, err error)) Method {
	if read == nil {
		panic("ushergrpc: FromMessageWithScope needs a function")
	}
	method := reading(action, func(ctx context.Context, message *M) (t target, err error) {
		if t.scope, t.resource, err = read(ctx, message); err == nil && t.scope == "" {
			err = fmt.Errorf("ushergrpc: %w message: it names no scope", usher.ErrInvalid)
		}
		return t, err
	})
	method.ownScope = true
	return method
}

func reading[M any](action string, read func(context.Context, *M) (target, error)) Method {
	if action == "" {
		panic("ushergrpc: a method needs an action")
	}
	return Method{action: action, newMessage: func() any { return new(M) }, target: func(ctx context.Context, message any) (target, error) {
		typed, ok := message.(*M)
		if !ok {
			return target{}, wrongType(message, typed)
		}
		return read(ctx, typed)
	}}
}

func wrongType(actual, expected any) error {
	return &refusal{codes.Internal, fmt.Errorf("ushergrpc: the method takes a %T, but its function in Guard.Methods takes a %T", actual, expected)}
}
