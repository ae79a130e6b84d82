package sqlite_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/sqlstore/sqlite"
)

func TestOpenUsesTheVeryFileAndKeepsItsContents(t *testing.T) {
	t.Chdir(t.TempDir())
	const name = "100% odd?#.db"
	for run := range 2 {
		store, err := sqlite.Open(t.Context(), name)
		require.NoError(t, err)
		roles, err := store.ListRoles(t.Context())
		require.NoError(t, err)
		assert.Len(t, roles, run)
		require.NoError(t, store.SaveRole(t.Context(), usher.Role{ID: "r"}))

		var mode string
		require.NoError(t, store.DB().QueryRowContext(t.Context(), "PRAGMA journal_mode").Scan(&mode))
		assert.Equal(t, "wal", mode)
		require.NoError(t, store.Close())
		assert.FileExists(t, name)
	}
}

func TestOpenRefusesWhatIsNoDatabaseFile(t *testing.T) {
	_, err := sqlite.Open(t.Context(), ":memory:")
	require.ErrorIs(t, err, usher.ErrInvalid)
	_, err = sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "gone", "a.db"))
	require.ErrorIs(t, err, fs.ErrNotExist)

	notes := filepath.Join(t.TempDir(), "notes.txt")
	require.NoError(t, os.WriteFile(notes, []byte("what somebody wrote down, and wants to keep"), 0o600))
	_, err = sqlite.Open(t.Context(), notes)
	require.ErrorContains(t, err, "not a database")
}

func TestATimeInYourOwnTableReadsBack(t *testing.T) {
	store, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "a.db"))
	require.NoError(t, err)
	defer store.Close()
	want, got := time.Date(2020, 1, 1, 9, 0, 0, 1, time.FixedZone("", 9*3600)), time.Time{}
	_, err = store.DB().Exec(`CREATE TABLE events (at datetime); INSERT INTO events VALUES (?)`, want)
	require.NoError(t, err)
	require.NoError(t, store.DB().QueryRow(`SELECT at FROM events`).Scan(&got))
	require.True(t, want.Equal(got), got)
}
