package usheraudit_test

import (
	"context"
	"log/slog"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/usheraudit"
)

func TestADecisionTellsOfGroupsScopesAndASubjectThatWasBrought(t *testing.T) {
	engine, lines := audited(t)
	r := request("read")
	r.Groups, r.Resource.Scopes = []string{"group:all"}, []string{"post:1", "folder:7"}
	_, err := engine.Check(t.Context(), r)
	require.NoError(t, err)
	r.Subject, r.As = "", &usher.Subject{ID: "ben", Groups: []string{"group:eng"}, Attributes: usher.Attributes{"age": 40}}
	_, err = engine.Check(t.Context(), r)
	require.NoError(t, err)

	const start, about = `{"level":"INFO","msg":"usher decision",`,
		`"action":"read","resourceType":"post","resourceId":"1","scope":"acme","resourceScopes":["post:1","folder:7"],`
	assert.Equal(t, []string{
		start + `"allowed":true,"subject":"ana",` + about + `"groups":["group:all"],"reason":"allowed","policy":"rbac","rule":"viewer"}`,
		start + `"allowed":false,"subject":"ben",` + about + `"groups":["group:eng","group:all"],"brought":true,"reason":"nothing-allowed"}`,
	}, lines())
}

func TestAChangeOfMembersNamesTheGroup(t *testing.T) {
	engine, lines := audited(t)
	require.NoError(t, engine.Admin().AddMember(t.Context(), "group:eng", "ana"))
	require.NoError(t, engine.Admin().RemoveMember(t.Context(), "group:eng", "ana"))
	assert.Equal(t, []string{
		`{"level":"INFO","msg":"usher change","kind":"add-member","subject":"ana","group":"group:eng"}`,
		`{"level":"INFO","msg":"usher change","kind":"remove-member","subject":"ana","group":"group:eng"}`,
	}, lines())
}

// keeping holds on to the values of its records, as a handler that writes in the background does.
type keeping struct {
	slog.Handler
	values map[string]any
}

func (keeping) Enabled(context.Context, slog.Level) bool { return true }

func (k keeping) Handle(_ context.Context, record slog.Record) error {
	for attr := range record.Attrs {
		k.values[attr.Key] = attr.Value.Any()
	}
	return nil
}

func TestARecordDoesNotChangeWithTheCallersLists(t *testing.T) {
	kept, list := keeping{values: map[string]any{}}, []string{"group:eng"}
	r := usher.Request{Groups: list, Resource: usher.Resource{Scopes: list}}
	usheraudit.Hooks(slog.New(kept)).OnDecision(t.Context(), r, usher.Decision{}, nil)
	list[0] = "changed"
	assert.Equal(t, []string{"group:eng"}, kept.values["groups"])
	assert.Equal(t, []string{"group:eng"}, kept.values["resourceScopes"])
}
