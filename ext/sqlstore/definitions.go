package sqlstore

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/usher-authz/usher"
)

// definition is a row of the roles or the policies.
type definition struct {
	id   string
	text []byte
}

func (d *definition) fields() []any { return []any{&d.id, &d.text} }

// decode reads the definition into a value whose ID is at id. The definition may leave its ID out.
func (d *definition) decode(noun string, into json.Unmarshaler, id *string) error {
	if err := into.UnmarshalJSON(d.text); err != nil {
		return fmt.Errorf("stored %s %q: %w", noun, d.id, err)
	}
	if *id != "" && *id != d.id {
		return fmt.Errorf("stored %s %q is %w: its definition has the ID %q", noun, d.id, usher.ErrInvalid, *id)
	}
	*id = d.id
	return nil
}

// definitions reads roles or policies. In the service's transaction a write is validated against them, so they must not
// change.
func (s Store) definitions(ctx context.Context, text string, args ...any) ([]definition, error) {
	if !s.joined() || s.readOnly {
		return query(ctx, s, (*definition).fields, text, args...)
	}
	if err := s.lock(ctx); err != nil {
		return nil, err
	}
	return query(ctx, s, (*definition).fields, text+dialects[s.dialect].current, args...)
}

func list[T any](ctx context.Context, s Store, q definitionQueries, parts func(*T) (json.Unmarshaler, *string)) ([]T, error) {
	if taken := s.snapshotIn(ctx); taken != nil {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		return decodeAll(taken.definitions[q.noun], q.noun, parts)
	}
	rows, err := s.definitions(ctx, q.list)
	if err != nil {
		return nil, err
	}
	return decodeAll(rows, q.noun, parts)
}

// decodeAll returns the rows that can be read, and an UnreadableError for any others.
func decodeAll[T any](rows []definition, noun string, parts func(*T) (json.Unmarshaler, *string)) ([]T, error) {
	decoded, unreadable := make([]T, 0, len(rows)), new(UnreadableError)
	for _, row := range rows {
		var v T
		into, id := parts(&v)
		if err := row.decode(noun, into, id); err != nil {
			unreadable.Rows = append(unreadable.Rows, UnreadableRow{noun, row.id, string(row.text), err})
		} else {
			decoded = append(decoded, v)
		}
	}
	return decoded, unreadable.orNil()
}

// ListPolicies implements [usher.Adapter].
func (s Store) ListPolicies(ctx context.Context) ([]usher.Policy, error) {
	return list(ctx, s, s.sql.policies, func(p *usher.Policy) (json.Unmarshaler, *string) { return p, &p.ID })
}

func toJSON(v any) (string, error) {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(v)
	return strings.TrimSuffix(text.String(), "\n"), err
}

// maxDefinition is the most that usher reads back.
const maxDefinition = 64 << 20

func (s Store) save(ctx context.Context, q definitionQueries, id string, v any, namedRoles []string) error {
	text, err := toJSON(v)
	if err != nil {
		return fmt.Errorf("%s %q is %w: %w", q.noun, id, usher.ErrInvalid, err)
	}
	if len(text) > maxDefinition {
		return fmt.Errorf("%s %q is %w: it takes %d bytes as JSON; the limit is 64 MiB", q.noun, id, usher.ErrInvalid, len(text))
	}
	return s.writeDefinitions(ctx, func(tx Store) error {
		if tx.joined() { // Admin may have validated against an old snapshot
			if err := tx.rolesExist(ctx, namedRoles...); err != nil {
				return err
			}
		}
		_, err := tx.exec(ctx, q.save, id, text)
		return err
	})
}

// remove deletes a role or policy in the transaction, or returns ErrNotFound.
func (s Store) remove(ctx context.Context, q definitionQueries, id string) error {
	removed, err := s.exec(ctx, q.remove, id)
	if err == nil && removed == 0 {
		return cmp.Or(s.seesAllRows(ctx), fmt.Errorf("%s %w", q.noun, usher.ErrNotFound))
	}
	return err
}

// SavePolicy implements [usher.Adapter].
func (s Store) SavePolicy(ctx context.Context, policy usher.Policy) error {
	return s.save(ctx, s.sql.policies, policy.ID, policy, policy.Targets.Roles)
}

// DeletePolicy implements [usher.Adapter].
func (s Store) DeletePolicy(ctx context.Context, id string) error {
	return s.writeDefinitions(ctx, func(tx Store) error { return tx.remove(ctx, s.sql.policies, id) })
}
