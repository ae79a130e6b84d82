package sqlstore

import (
	"context"
	"encoding/json"
	"slices"
	"strings"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/gather"
)

func roleParts(r *usher.Role) (json.Unmarshaler, *string) { return r, &r.ID }

// ListRoles implements [usher.Adapter].
func (s Store) ListRoles(ctx context.Context) ([]usher.Role, error) {
	return list(ctx, s, s.sql.roles, roleParts)
}

// GetRoles implements [usher.RoleGetter] with one indexed query for each 256 IDs. Calls at the same time may share
// queries, as those of [Store.GetSubject] do.
func (s Store) GetRoles(ctx context.Context, ids []string) ([]usher.Role, error) {
	ids = slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return !storable(id) })
	if len(ids) == 0 {
		return nil, ctx.Err()
	}
	slices.Sort(ids)
	var rows []definition
	for some := range slices.Chunk(slices.Compact(ids), gather.MaxKeys) {
		found, err := load(ctx, s, &s.loads.roles, s.rolesByID, (*snapshot).rolesByID, some...)
		if err != nil {
			return nil, err
		}
		rows = append(rows, found...)
	}
	return decodeAll(rows, s.sql.roles.noun, roleParts)
}

func (s Store) rolesByID(ctx context.Context, ids []string) ([]definition, error) {
	place, args := padded(ids)
	return s.definitions(ctx, s.sql.someRoles[place](), args...)
}

// SaveRole implements [usher.Adapter].
func (s Store) SaveRole(ctx context.Context, role usher.Role) error {
	return s.save(ctx, s.sql.roles, role.ID, role, role.Inherits)
}

// DeleteRole implements [usher.Adapter].
func (s Store) DeleteRole(ctx context.Context, id string) error {
	if err := s.seesAllRows(ctx); err != nil {
		return err
	}
	return s.writeDefinitions(ctx, func(tx Store) error {
		if err := tx.remove(ctx, s.sql.roles, id); err != nil {
			return err
		}
		if err := tx.keep(ctx, s.sql.keepHolders, id); err != nil {
			return err
		}
		if _, err := tx.exec(ctx, s.sql.revokeFromEveryone, id); err != nil {
			return err
		}
		rows, err := tx.possibleHeirs(ctx, id)
		for i := 0; i < len(rows) && err == nil; i++ {
			// A role that cannot be read fails checks until it is replaced. It must not also keep others,
			// which may be just as broken, from being deleted.
			var heir usher.Role
			if rows[i].decode("role", &heir, &heir.ID) == nil && slices.Contains(heir.Inherits, id) {
				heir.Inherits = slices.DeleteFunc(heir.Inherits, func(parent string) bool { return parent == id })
				err = tx.save(ctx, s.sql.roles, heir.ID, heir, nil)
			}
		}
		return err
	})
}

// shortEscapes writes a string in the one way that JSON has for it without \u and \/.
var shortEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\b", `\b`, "\f", `\f`, "\n", `\n`, "\r", `\r`, "\t", `\t`)

// possibleHeirs returns every role that inherits from the ID, however another program has spelled its JSON, and a few
// more. One that was missed would inherit from a later role of that name.
//
// PostgreSQL has an index of parents. The others search the text.
func (s Store) possibleHeirs(ctx context.Context, id string) ([]definition, error) {
	if s.dialect == Postgres {
		return s.definitions(ctx, s.sql.heirs, id)
	}
	return s.definitions(ctx, s.sql.heirs, `"`+shortEscapes.Replace(id)+`"`, `\u`, `\/`)
}
