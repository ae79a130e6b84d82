package usher

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/usher-authz/usher/internal/cache"
)

// source is one key of one cache, and how to read it from the adapter.
type source[V any] struct {
	cache *cache.Cache[V]
	part  part
	key   string
	read  func(c *caches, ctx context.Context, key string) (V, error)
}

func (c *caches) policySource() source[*policySet] {
	return source[*policySet]{c.policies, policiesPart, allKey, (*caches).readPolicies}
}

func (c *caches) roleSource() source[*roleSet] {
	return source[*roleSet]{c.roles, rolesPart, allKey, (*caches).readRoles}
}

func (c *caches) subjectSource(id string) source[resolved] {
	return source[resolved]{c.subjects, subjectsPart, id, (*caches).readSubject}
}

func (s *source[V]) name() string {
	switch s.part {
	case policiesPart:
		return "policies"
	case rolesPart:
		return "roles"
	}
	return "subjects"
}

func (s *source[V]) describe(err error) error {
	if s.part == subjectsPart {
		return wrap(err, "loading subject %q", s.key)
	}
	return wrap(err, "loading the %s", s.name())
}

// input is a check's share in an entry, cached or on its way. The zero input is one that is not needed.
type input[V any] struct {
	source[V]
	claim *cache.Claim[V]
	entry *cache.Entry[V]
	load  *cache.Load[V]
	own   bool // the check runs the load itself
}

// want takes the entry from the cache, or joins its load, or starts one. The caller holds the lock.
func (in *input[V]) want(ctx context.Context, c *caches, from source[V], start time.Duration) {
	in.source, in.claim, in.entry = from, from.cache.Claim(from.key), from.cache.Lookup(from.key, start)
	if in.entry != nil || ctx.Err() != nil {
		return
	}
	load, isNew := from.cache.Join(in.claim, start, c.age())
	// The memory adapter reads a subject at once. A goroutine and a timer would cost five times the read.
	in.load, in.own = load, isNew && from.part == subjectsPart && c.inMemory
	if isNew && !in.own {
		from.start(c, load, func() {})
	}
}

func (in *input[V]) wait(ctx context.Context) (*cache.Entry[V], error) {
	if in.entry != nil || in.claim == nil {
		return in.entry, nil
	}
	if in.own {
		return in.load.Entry, in.load.Err
	}
	if in.load != nil {
		select {
		case <-in.load.Done:
			return in.load.Entry, in.load.Err
		case <-ctx.Done():
		}
	}
	return nil, in.describe(ctx.Err())
}

func (in *input[V]) outdated() bool { return in.claim != nil && in.claim.Void() }

func (in *input[V]) release() {
	if in.claim != nil {
		in.cache.Release(in.claim, in.load)
	}
}

var errGoexit = errors.New("the adapter ended its goroutine")

func (c *caches) noAnswer(ctx context.Context) error {
	return fmt.Errorf("no answer within the load timeout of %v: %w", c.loadTimeout, ctx.Err())
}

// start runs a load, and then calls after. The load belongs to no caller: one that leaves does not fail the others,
// and the values in one caller's context never shape what all of them get. The caller holds the lock.
func (s source[V]) start(c *caches, load *cache.Load[V], after func()) {
	ctx, cancel := context.WithTimeout(c.ctx, c.loadTimeout)
	load.Cancel = cancel
	go func() {
		defer after()
		defer cancel()
		// An adapter that ignores its context must not keep the callers, and every later one, waiting.
		stop := context.AfterFunc(ctx, func() {
			var none V
			s.deliver(c, load, none, c.noAnswer(ctx))
		})
		s.call(ctx, c, load, stop)
	}()
}

// call reads the adapter and, if it is still inTime, delivers what came of that.
func (s *source[V]) call(ctx context.Context, c *caches, load *cache.Load[V], inTime func() bool) {
	var value V
	err := errGoexit
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("the adapter panicked: %v", r)
			c.hooks.logger.Error("usher: the adapter panicked", "panic", r, "stack", string(debug.Stack()))
		}
		if inTime() {
			s.deliver(c, load, value, err)
		}
	}()
	if !c.follows() {
		value, err = s.read(c, ctx, s.key)
		return
	}
	err = c.follower.around(ctx, func() (err error) {
		value, err = s.read(c, ctx, s.key)
		return err
	})
}

// deliver hands the result of a load to its cache and to the checks that wait for it.
func (s *source[V]) deliver(c *caches, load *cache.Load[V], value V, err error) {
	if err != nil {
		load.Err = s.describe(err)
	} else {
		load.Entry = &cache.Entry[V]{Began: load.Began, Value: value}
	}
	if c.hooks.onLoad != nil {
		defer c.hooks.loaded(s.name(), c.age()-load.Began, load.Err) // last, so that no check waits for it
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil && !load.Void() && !c.makeWayFor(s.part, s.key) {
		s.cache.Void(s.key)
	}
	if s.cache.Finish(load) && s.part != subjectsPart {
		c.publish()
	}
}

func (c *caches) readPolicies(ctx context.Context, _ string) (*policySet, error) {
	policies, err := c.adapter.ListPolicies(ctx)
	if err != nil {
		return nil, err
	}
	return compilePolicies(policies)
}

func (c *caches) readRoles(ctx context.Context, _ string) (*roleSet, error) {
	roles, err := c.adapter.ListRoles(ctx)
	if err != nil {
		return nil, err
	}
	set, err := compileRoles(roles, c.separator)
	if err != nil {
		return nil, err
	}
	set.generation = c.generations.Add(1)
	return set, nil
}

func (c *caches) readSubject(ctx context.Context, id string) (resolved, error) {
	stored, err := c.adapter.GetSubject(ctx, id)
	if err != nil {
		return resolved{}, err
	}
	subject, err := fromStore(id, stored)
	if err != nil {
		return resolved{}, err
	}
	if v := c.view.Load(); v != nil {
		subject.resolve(v.roles) // most likely the roles that the checks will use
	}
	return subject, nil
}
