package ushergrpc

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"reflect"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/usher-authz/usher"
)

// maxTargets bounds the memory of a stream, and the work of checking it again.
const maxTargets = 1000

// stream lets messages pass for as long as the engine allows.
type stream struct {
	grpc.ServerStream
	guard  *Guard
	method *Method
	info   grpc.StreamServerInfo
	ctx    context.Context // the handler's
	cancel context.CancelCauseFunc
	first  any // the message that was checked before the handler started, until the handler takes it

	mu        sync.Mutex // one goroutine may send while another receives
	caller    usher.Request
	targets   []target
	checkedAt time.Time // when the last check of the caller and all targets began
	refused   error
}

func (s *stream) serve(server any, handler grpc.StreamHandler) error {
	allowed, err := s.open()
	if err != nil {
		return err
	}
	s.ctx, s.cancel = context.WithCancelCause(context.WithValue(s.ServerStream.Context(), checkKey{}, allowed))
	defer s.cancel(nil)
	err = handler(server, s)

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.refused != nil {
		return s.refused
	}
	return err
}

// open makes the check that lets the handler start. If that needs a message, it receives the first.
func (s *stream) open() (allowed check, err error) {
	ctx := s.ServerStream.Context()
	s.checkedAt = time.Now()
	s.caller, err = s.guard.begin(ctx, s.method)
	if err == nil && s.method.newMessage != nil {
		s.first = s.method.newMessage()
		if err = s.ServerStream.RecvMsg(s.first); errors.Is(err, io.EOF) {
			err = errNoMessage
		} else if err != nil {
			return check{}, err
		} else {
			_, err = s.renew(ctx) // the client chooses how long it waits before that message
		}
	}
	if err == nil {
		allowed, err = s.checkMessage(ctx, s.first, false)
	}
	if err != nil {
		return check{}, s.guard.refuse(ctx, s.info.FullMethod, err)
	}
	return allowed, nil
}

func (s *stream) Context() context.Context { return s.ctx }

func (s *stream) SendMsg(message any) error {
	if err := s.pass(nil); err != nil {
		return err
	}
	return s.ServerStream.SendMsg(message)
}

// RecvMsg checks after it has received, since a revoke may come while it waits.
func (s *stream) RecvMsg(message any) error {
	if err := s.stopped(); err != nil {
		return err
	}
	if s.first != nil {
		return s.handOverFirst(message)
	}
	err := s.ServerStream.RecvMsg(message)
	if errors.Is(err, io.EOF) { // on which a handler commits what it was sent
		return cmp.Or(s.pass(nil), err)
	}
	if err == nil {
		err = s.pass(message)
	}
	// A handler may ignore the error, and even a message that failed to decode can be filled in part.
	if pointer := reflect.ValueOf(message); err != nil && pointer.Kind() == reflect.Pointer && !pointer.IsNil() {
		pointer.Elem().SetZero()
	}
	return err
}

// handOverFirst moves the message. Nothing uses the original afterwards, so the two may share memory.
func (s *stream) handOverFirst(message any) error {
	if reflect.TypeOf(message) != reflect.TypeOf(s.first) {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.stop(wrongType(message, s.first))
	}
	reflect.ValueOf(message).Elem().Set(reflect.ValueOf(s.first).Elem())
	s.first = nil
	return nil
}

// pass returns nil if the stream may go on, with the message that it has received, if any.
func (s *stream) pass(received any) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.refused != nil {
		return s.refused
	}
	due, err := s.renew(s.ctx)
	switch {
	case err != nil:
	case received != nil && s.method.newMessage != nil:
		_, err = s.checkMessage(s.ctx, received, due)
	case due:
		_, err = s.check(s.ctx, s.targets...)
	}
	if err != nil {
		return s.stop(err)
	}
	return nil
}

// renew authenticates again if the stream is due for that, since credentials expire. All targets must then be checked.
func (s *stream) renew(ctx context.Context) (due bool, err error) {
	now := time.Now()
	if now.Sub(s.checkedAt) < s.guard.RecheckAfter {
		return false, nil
	}
	caller, err := s.guard.identify(ctx, s.method)
	if err != nil {
		return true, err
	}
	if caller.Subject != s.caller.Subject { // the handler goes on acting for the first
		return true, errNewSubject
	}
	s.caller, s.checkedAt = caller, now
	return true, nil
}

// checkMessage checks what a message names, and with all, what the earlier ones have named too.
func (s *stream) checkMessage(ctx context.Context, message any, all bool) (check, error) {
	t, err := s.method.read(ctx, message)
	if err == nil {
		err = s.remember(t)
	}
	switch {
	case err != nil:
		return check{}, err
	case all:
		return s.check(ctx, s.targets...)
	}
	return s.check(ctx, t)
}

// remember keeps each target if the server streams, since anything that it sends later may be about any of them.
func (s *stream) remember(t target) error {
	if !s.info.IsServerStream {
		s.targets = s.targets[:0]
	}
	if slices.ContainsFunc(s.targets, func(known target) bool {
		return known.resource.ID == t.resource.ID && known.scope == t.scope && reflect.DeepEqual(known.resource, t.resource)
	}) {
		return nil
	}
	if len(s.targets) == maxTargets {
		return errTooMany
	}
	// They may be parts of the message, which the handler is free to change.
	t.resource.Scopes, t.resource.Attributes = slices.Clone(t.resource.Scopes), maps.Clone(t.resource.Attributes)
	s.targets = append(s.targets, t)
	return nil
}

func (s *stream) check(ctx context.Context, targets ...target) (check, error) {
	requests := make([]usher.Request, len(targets))
	for i, t := range targets {
		requests[i] = s.method.request(s.caller, t)
	}
	return s.guard.decide(ctx, requests...)
}

// stop refuses the stream for good. It needs the lock.
func (s *stream) stop(cause error) error {
	s.refused = s.guard.refuse(s.ctx, s.info.FullMethod, cause)
	s.cancel(s.refused)
	return s.refused
}

func (s *stream) stopped() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.refused
}
