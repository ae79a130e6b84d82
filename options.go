package usher

import (
	"log/slog"
	"reflect"
	"time"
)

// Option sets up an engine. [New] refuses one that is out of range.
type Option func(*options)

type options struct {
	ttl, loadTimeout      time.Duration
	maxSubjects, maxRoles int
	rolesOnDemand         bool
	separator             string
	refreshAhead          bool
	bus                   Bus
	pollInterval          time.Duration
	hasBus, polls, strong bool
	hooks                 hooks
	schema                *Schema // nil without one
	hasSchema             bool
}

// WithCacheTTL sets how long loaded data is used, and so how long a write that the engine is not told of can go
// unseen. The default is 60 seconds. Zero turns caching off.
func WithCacheTTL(ttl time.Duration) Option { return func(o *options) { o.ttl = ttl } }

// WithMaxCacheSize sets how many subjects are cached, groups included. The default is 1000.
func WithMaxCacheSize(subjects int) Option { return func(o *options) { o.maxSubjects = subjects } }

// WithRolesOnDemand is for a store with very many roles, such as those that customers define. A check then loads only
// the roles that it reaches, of which at most maxRoles are cached, and a write of a role clears only that role and what
// names it. Decisions are the same as without it, but [Engine.AllowedActions] knows only the subject's own roles.
//
// It needs a [RoleGetter]. Checks then never call ListRoles, so an adapter that overrides that must override GetRoles too.
func WithRolesOnDemand(maxRoles int) Option {
	return func(o *options) { o.maxRoles, o.rolesOnDemand = maxRoles, true }
}

// WithScopeSeparator makes scopes nest: with "/", the scope "acme" covers "acme/eu", but never "acme2". By
// default a scope covers only itself.
func WithScopeSeparator(separator string) Option { return func(o *options) { o.separator = separator } }

// WithLoadTimeout bounds each read of the adapter that a check needs. The default is 10 seconds.
func WithLoadTimeout(timeout time.Duration) Option {
	return func(o *options) { o.loadTimeout = timeout }
}

// WithRefreshAhead reloads an entry in the background when a check uses it in the last quarter of its TTL, so that
// subjects in steady use, and the roles and policies, never make a check wait for the store. Nothing is served
// past its TTL: if a refresh fails or is late, the entry expires as usual. At most 32 subjects, 32 groups and 32 roles
// on demand are refreshed at once.
func WithRefreshAhead() Option { return func(o *options) { o.refreshAhead = true } }

// WithBus connects the engine to the others on the same store. It publishes an event after each write through
// [Admin], and invalidates on each that it receives. A broker that is away fails and delays nothing: events are
// queued until it is back, and then the caches are emptied. Call [Engine.Close] to send what is left.
func WithBus(bus Bus) Option { return func(o *options) { o.bus, o.hasBus = bus, true } }

// WithPollInterval asks a [Versioned] adapter every interval what has changed, and clears just that. So a write is
// seen within about that time whoever made it, and no decision mixes old and new. Each load costs one more query.
func WithPollInterval(interval time.Duration) Option {
	return func(o *options) { o.pollInterval, o.polls = interval, true }
}

// WithStrongConsistency makes every check ask a [Versioned] adapter what has changed, so that it sees each write
// that committed before it began. Concurrent checks share the query. A check fails if the query does.
func WithStrongConsistency() Option { return func(o *options) { o.strong = true } }

// WithSchema holds rules, subjects and requests to a schema. [Admin] then refuses what does not fit it, and a request that
// does not is [ErrInvalid]. Stored rules apply whether they fit or not; [Engine.Preload] logs those that do not.
func WithSchema(schema *Schema) Option {
	return func(o *options) { o.schema, o.hasSchema = schema, true }
}

// WithHooks adds hooks. Given several times, they all run, in that order.
func WithHooks(h Hooks) Option { return func(o *options) { o.hooks.add(h) } }

// WithLogger sets where the engine reports what no caller is told, such as a panic in a hook. The default, also
// for nil, is [slog.Default].
func WithLogger(logger *slog.Logger) Option { return func(o *options) { o.hooks.logger = logger } }

func newOptions(list []Option) (options, error) {
	o := options{ttl: time.Minute, loadTimeout: 10 * time.Second, maxSubjects: 1000}
	for _, option := range list {
		if option == nil {
			return o, invalid("option", "it is nil")
		}
		option(&o)
	}
	if o.hooks.logger == nil {
		o.hooks.logger = slog.Default()
	}
	switch {
	case o.maxSubjects < 1:
		return o, invalid("cache size", "%d is below 1; WithCacheTTL(0) turns caching off", o.maxSubjects)
	case o.rolesOnDemand && o.maxRoles < 1:
		return o, invalid("role cache size", "%d is below 1", o.maxRoles)
	case o.ttl != 0 && o.ttl < time.Millisecond:
		return o, tooShort("cache TTL", o.ttl)
	case o.hasBus && isNil(o.bus):
		return o, invalid("bus", "it is nil")
	case o.hasSchema && (o.schema == nil || o.schema.declared == nil):
		return o, invalid("schema", "it is nil or empty; ParseSchema makes one")
	case o.polls && o.pollInterval < time.Millisecond:
		return o, tooShort("poll interval", o.pollInterval)
	case o.loadTimeout < time.Millisecond:
		return o, tooShort("load timeout", o.loadTimeout)
	}
	return o, nil
}

// follows reports whether the engine asks the store what has changed around each load.
func (o *options) follows() bool { return o.polls || o.strong }

// refreshAge is the age from which an entry in use is loaded again.
func (o *options) refreshAge() time.Duration {
	if o.refreshAhead {
		return o.ttl - o.ttl/4
	}
	return o.ttl
}

func isNil(v any) bool {
	value := reflect.ValueOf(v)
	return v == nil || value.Kind() == reflect.Pointer && value.IsNil()
}

func tooShort(what string, d time.Duration) error {
	if d <= 0 {
		return invalid(what, "%v is not positive", d)
	}
	return invalid(what, "%d ns is below 1 ms: a bare number is nanoseconds, so for seconds write %[1]d*time.Second", int64(d))
}

// AssignOption is an option of [Admin.AssignRole]: [InScope] or [Until].
type AssignOption interface {
	apply(*Assignment, *checker)
}

// RevokeOption is an option of [Admin.RevokeRole]: [InScope]. Each is an AssignOption too.
type RevokeOption interface {
	AssignOption
	selects()
}

// InScope limits an assignment to a scope, or picks the assignment to revoke. An empty scope is refused: an
// unset variable must not grant everywhere.
func InScope(scope string) RevokeOption { return inScope(scope) }

// Until ends an assignment at t. A time that is zero or past is refused: an unset variable must not grant for
// ever.
func Until(t time.Time) AssignOption { return until(t) }

type (
	inScope string
	until   time.Time
)

func (inScope) selects() {}

func (s inScope) apply(a *Assignment, c *checker) {
	if s == "" {
		c.Fail("scope", "InScope has an empty scope: leave the option out to mean everywhere")
	} else if a.Scope != "" && a.Scope != string(s) {
		c.Fail("scope", "InScope is given twice: make one call for each scope")
	}
	a.Scope = string(s)
}

func (u until) apply(a *Assignment, c *checker) {
	switch t := time.Time(u).UTC(); {
	case t.IsZero():
		c.Fail("until", "Until has the zero time: leave the option out to mean for ever")
	case !t.After(time.Now()):
		c.Fail("until", "Until is %s, which is past", t.Format(time.RFC3339))
	case !a.Until.IsZero() && !a.Until.Equal(t):
		c.Fail("until", "Until is given twice")
	default:
		a.Until = t
	}
}

func newAssignment[O AssignOption](subjectID, roleID string, options []O) (Assignment, error) {
	a := Assignment{Role: roleID}
	err := validate(func(c *checker) {
		c.identify("subject", subjectID, false)
		for _, option := range options {
			if AssignOption(option) == nil {
				c.Fail("", "an option is nil")
				continue
			}
			option.apply(&a, c)
		}
		c.assignment(a)
	})
	return a, err
}
