package main

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/internal/gcp"
)

func TestRunAnswersFromItsArguments(t *testing.T) {
	file := filepath.Join(t.TempDir(), "roles.jsonl")
	text := "\uFEFF" + `{"name": "roles/reader", "includedPermissions": ["shop.orders.get"]}` + "\r\n\r\n" + `{"name": "roles/idle"}`
	require.NoError(t, os.WriteFile(file, []byte(text), 0o600))

	var out strings.Builder
	allowed, err := run(t.Context(), []string{file, "roles/idle,roles/reader", "shop.orders.delete", "shop.orders.get"}, &out)
	require.NoError(t, err)
	assert.False(t, allowed)
	assert.Equal(t, "shop.orders.delete: denied: nothing allowed it\nshop.orders.get: allowed by role \"roles/reader\"\n", out.String())

	_, err = run(t.Context(), []string{file, "roles/raeder", "shop.orders.get"}, &out)
	require.ErrorContains(t, err, `did you mean "roles/reader"?`)
	require.NoError(t, os.WriteFile(file, []byte(text+"\n{"), 0o600))
	_, err = run(t.Context(), []string{file, "roles/reader", "shop.orders.get"}, &out)
	require.ErrorContains(t, err, "line 4")
}

func TestEveryGoogleGrantIsAllowedAndOthersAreDenied(t *testing.T) {
	path := os.Getenv("USHER_GCP_ROLES")
	if path == "" {
		t.Skip("USHER_GCP_ROLES is not set")
	}
	roles, err := gcp.Load(path)
	require.NoError(t, err)
	document := usher.Document{Roles: roles}
	var grants []usher.Permission
	for _, role := range roles {
		document.Subjects = append(document.Subjects, usher.Subject{ID: role.ID, Assignments: []usher.Assignment{{Role: role.ID}}})
		grants = append(grants, role.Permissions...)
	}
	require.Equal(t, []int{2461, 165179}, []int{len(roles), len(grants)})
	engine, err := usher.New(usher.NewMemoryAdapter())
	require.NoError(t, err)
	defer engine.Close()
	require.NoError(t, engine.Admin().Apply(t.Context(), document))

	random, denied := rand.New(rand.NewPCG(1, 0)), 0
	for _, role := range roles {
		check := func(p usher.Permission, want usher.Decision) {
			if got, err := engine.Check(t.Context(), request(role.ID, p)); err != nil || got != want {
				t.Fatalf("%s, %s.%s: got %v, %v; want %v", role.ID, p.Resource, p.Action, got, err, want)
			}
		}
		for _, p := range role.Permissions {
			check(p, usher.Decision{Allowed: true, Reason: usher.AllowedByRule, Policy: "rbac", Rule: role.ID})
		}
		for i := range 40 {
			p := grants[random.IntN(len(grants))]
			if i%2 == 0 && len(role.Permissions) > 0 { // another action on a type that the role knows
				p.Resource = role.Permissions[random.IntN(len(role.Permissions))].Resource
			}
			if !slices.Contains(role.Permissions, p) {
				check(p, usher.Decision{})
				denied++
			}
		}
	}
	t.Logf("%d allowed, %d denied", len(grants), denied)
	assert.Greater(t, denied, 50_000)
}
