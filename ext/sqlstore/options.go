package sqlstore

import (
	"fmt"
	"regexp"

	"github.com/usher-authz/usher"
)

// Option sets up a store.
type Option func(*options)

type options struct {
	prefix, schema                    string
	hasSchema, noMigrations, readOnly bool
}

// WithTablePrefix sets what the names of tables, triggers and functions begin with: a lower-case letter, then up
// to 29 more, digits or underscores. The default is "usher_".
func WithTablePrefix(prefix string) Option { return func(o *options) { o.prefix = prefix } }

// WithPostgresSchema keeps the tables in that schema of a PostgreSQL database, whatever a connection's search_path is.
// The schema must exist, and letter case counts. By default the store uses the first tables that the search_path
// leads to, and makes them in its first schema only if there are none.
func WithPostgresSchema(name string) Option {
	return func(o *options) { o.schema, o.hasSchema = name, true }
}

// WithoutMigrations makes [New] check the schema's version and change nothing. Run [Migrations] yourself.
func WithoutMigrations() Option { return func(o *options) { o.noMigrations = true } }

// WithReadOnly makes a store that changes nothing: it runs no migration, and its writes return [usher.ErrReadOnly].
// It also opens tables whose upgrade is still due.
func WithReadOnly() Option { return func(o *options) { o.readOnly, o.noMigrations = true, true } }

var (
	validPrefix = regexp.MustCompile(`^[a-z][a-z0-9_]{0,29}$`)
	validSchema = regexp.MustCompile(`^[\pL\pN_ .-]+$`)
)

const maxSchema = 63 // bytes; PostgreSQL would cut a longer name short

func newOptions(dialect Dialect, list []Option) (options, error) {
	o := options{prefix: defaultPrefix}
	for _, option := range list {
		if option == nil {
			return o, invalid("option: it is nil")
		}
		option(&o)
	}
	switch _, known := dialects[dialect]; {
	case !known:
		return o, invalid("dialect %q: use SQLite, Postgres or MySQL", dialect)
	case !validPrefix.MatchString(o.prefix):
		return o, invalid("table prefix %q: it must match %s", o.prefix, validPrefix)
	case o.hasSchema && dialect != Postgres:
		return o, invalid("schema %q: only PostgreSQL takes one", o.schema)
	case o.hasSchema && (!validSchema.MatchString(o.schema) || len(o.schema) > maxSchema):
		return o, invalid("schema %q: use up to %d bytes of letters, digits, spaces and _.-", o.schema, maxSchema)
	}
	return o, nil
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("sqlstore: %w %s", usher.ErrInvalid, fmt.Sprintf(format, args...))
}

// quotedSchema is safe to put into SQL, since the name holds no quote.
func (o *options) quotedSchema() string { return `"` + o.schema + `"` }
