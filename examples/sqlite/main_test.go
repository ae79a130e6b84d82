package main

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestGrantSurvivesARestart(t *testing.T) {
	path := filepath.Join(t.TempDir(), "example.db")
	for _, want := range []string{"denied: nothing allowed it", `allowed by role "editor"`} {
		var out strings.Builder
		require.NoError(t, run(t.Context(), path, &out))
		require.Contains(t, out.String(), want)
	}
}
