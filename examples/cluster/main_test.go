package main

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func crosses(t *testing.T, redisURL string) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), redisURL, &out))
	require.Regexp(t, `(?s)^B: allowed by role "editor".*A: revokes.*B: denied`, out.String())
}

func TestRevokeCrossesByPolling(t *testing.T) { crosses(t, "") }

func TestRevokeCrossesOverRedis(t *testing.T) {
	if os.Getenv("USHER_TEST_REDIS") == "" {
		t.Skip("USHER_TEST_REDIS is not set")
	}
	crosses(t, os.Getenv("USHER_TEST_REDIS"))
}
