package adaptertest

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/usher-authz/usher"
)

// faultyRoles is a memory adapter with a fault in GetRoles, or in how its log names roles.
type faultyRoles struct {
	*usher.MemoryAdapter
	fault string
	kept  map[string]usher.Role // for the faults of a cache
}

func withRoleFault(fault string) func(*usher.MemoryAdapter) usher.Adapter {
	return func(m *usher.MemoryAdapter) usher.Adapter { return faultyRoles{m, fault, map[string]usher.Role{}} }
}

func (f faultyRoles) GetRoles(ctx context.Context, ids []string) (roles []usher.Role, err error) {
	switch {
	case f.fault == "returns all roles", f.fault == "takes no IDs for all" && len(ids) == 0:
		return f.ListRoles(ctx)
	case f.fault == "has 65,535 parameters" && len(ids) > 65535, f.fault == "refuses a NUL" && strings.Contains(strings.Join(ids, ""), "\x00"):
		return nil, errors.New("refused")
	case f.fault == "hides a failure" && ctx.Err() != nil:
		return nil, nil //nolint:nilerr // that is the fault
	case f.fault == "repeats across chunks" && len(ids) > 1000:
		roles, _ = f.MemoryAdapter.GetRoles(ctx, ids[:1000])
		ids = ids[1000:]
	}
	for i, id := range ids {
		switch f.fault {
		case "ignores case":
			ids[i] = strings.ToLower(id)
		case "ignores trailing space":
			ids[i] = strings.TrimRight(id, " ")
		case "mends broken text":
			ids[i] = strings.ToValidUTF8(id, "\ufffd")
		}
	}
	found, err := f.MemoryAdapter.GetRoles(ctx, ids)
	for i, role := range found {
		switch old, seen := f.kept[role.ID]; {
		case f.fault == "drops the scope":
			found[i].Scope = ""
		case f.fault == "shares permissions" && seen:
			found[i].Permissions = old.Permissions
		case f.fault == "keeps a deleted parent" && seen:
			found[i].Inherits = slices.Clone(old.Inherits)
		default:
			role.Inherits = slices.Clone(role.Inherits)
			f.kept[role.ID] = role
		}
	}
	switch {
	case f.fault == "reads one page":
		found = found[:min(len(found), 1000)]
	case f.fault == "fails on a missing role" && err == nil && len(found) < len(ids):
		err = usher.ErrNotFound
	}
	return append(roles, found...), err
}

// readsOutside is a transaction that asks the store itself for roles.
type readsOutside struct {
	usher.Adapter
	usher.RoleGetter
}

func (f faultyRoles) Transact(ctx context.Context, fn func(usher.Adapter) error) error {
	if f.fault == "shows uncommitted roles" {
		return fn(f)
	}
	return f.MemoryAdapter.Transact(ctx, func(tx usher.Adapter) error {
		switch f.fault {
		case "has a plain transaction":
			tx = struct{ usher.Adapter }{tx}
		case "reads past its transaction":
			tx = readsOutside{tx, f}
		}
		return fn(tx)
	})
}

func (f faultyRoles) Changes(ctx context.Context, since usher.Revision) (told []usher.Event, _ usher.Revision, _ error) {
	events, now, err := f.MemoryAdapter.Changes(ctx, since)
	for _, event := range events {
		switch {
		case event.Kind != usher.EventRoles:
		case f.fault == "names no role", f.fault == "names only some roles" && event.RoleID == "r":
			event.RoleID = ""
		case f.fault == "names the wrong role":
			event.RoleID = strings.ToLower(event.RoleID)
		case f.fault == "names a bystander":
			told = append(told, roleEvent("bystander"))
		case f.fault == "names one role of a write" && event.RoleID != "r" && len(events) > 1, f.fault == "logs no roles":
			continue
		}
		told = append(told, event)
	}
	return told, now, err
}

const (
	namedRoles   = "GetRolesReturnsJustTheNamedRoles"
	writtenRoles = "GetRolesFollowsEveryWrite"
	rolesInside  = "GetRolesSeesATransactionOnlyFromInsideUntilTheCommit"
	toldEach     = "EachWriteIsToldAsWhatItChanged"
	toldAtTheEnd = "TransactionIsToldWholeAtItsCommit"
)

func TestLogMayNameRolesOrNot(t *testing.T) {
	for _, habit := range []string{"names each role", "names no role", "names only some roles"} {
		failed, skipped := outcome(t, withRoleFault(habit), toldEach, toldAtTheEnd, namedRoles, writtenRoles, rolesInside)
		assert.Empty(t, append(failed, skipped...), "an adapter that %s", habit)
	}
}

func TestSuiteFindsFaultsInRoles(t *testing.T) {
	for fault, names := range map[string][]string{
		"returns all roles":          {namedRoles},
		"takes no IDs for all":       {namedRoles},
		"has 65,535 parameters":      {namedRoles},
		"refuses a NUL":              {namedRoles},
		"hides a failure":            {namedRoles},
		"repeats across chunks":      {namedRoles},
		"ignores case":               {namedRoles, writtenRoles},
		"ignores trailing space":     {namedRoles},
		"shares permissions":         {namedRoles, writtenRoles},
		"fails on a missing role":    {namedRoles},
		"mends broken text":          {writtenRoles},
		"drops the scope":            {writtenRoles},
		"keeps a deleted parent":     {writtenRoles},
		"reads one page":             {writtenRoles},
		"shows uncommitted roles":    {rolesInside},
		"has a plain transaction":    {rolesInside},
		"reads past its transaction": {rolesInside},
		"names the wrong role":       {toldEach},
		"names a bystander":          {toldEach, toldAtTheEnd},
		"names one role of a write":  {toldEach, toldAtTheEnd},
		"logs no roles":              {toldEach, toldAtTheEnd},
	} {
		failed, _ := outcome(t, withRoleFault(fault), names...)
		assert.Equal(t, names, failed, "an adapter that %s", fault)
	}
}

func TestReadOnlySuiteTestsGetRoles(t *testing.T) {
	for fault, fails := range map[string]bool{"none": false, "ignores case": true} {
		store := withRoleFault(fault)(usher.NewMemoryAdapter())
		k := &kit{t, t.Context(), store, false}
		k.save(plainContents())
		k.Adapter = struct {
			usher.ReadOnly
			reader
			usher.RoleGetter
		}{reader: store, RoleGetter: store.(usher.RoleGetter)}
		assert.Equal(t, fails, slices.ContainsFunc(readOnlyCases, func(c testCase) bool { return firstFailure(k, c) != "" }), fault)
	}
}

// elsewhere keeps its roles in another store, and knows nothing of GetRoles.
type elsewhere struct {
	*usher.MemoryAdapter
	roles usher.Adapter
}

func (e elsewhere) ListRoles(ctx context.Context) ([]usher.Role, error) {
	return e.roles.ListRoles(ctx)
}

func (e elsewhere) SaveRole(ctx context.Context, role usher.Role) error {
	return e.roles.SaveRole(ctx, role)
}

func TestGetRolesThatIsOnlyEmbeddedSkipsWhereItWouldFail(t *testing.T) {
	failed, skipped := outcome(t, func(m *usher.MemoryAdapter) usher.Adapter { return elsewhere{m, usher.NewMemoryAdapter()} }, writtenRoles)
	assert.Empty(t, failed)
	assert.Equal(t, []string{writtenRoles}, skipped)
}
