package sqlstore_test

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
)

// release is the commit of schema 1.
const release = "94077785cf27b1f3dfc8f15de30e79023ccbf875"

// buildReleased builds testdata/released against the release, which it takes from git.
func buildReleased(t *testing.T) (program string) {
	archive, err := exec.CommandContext(t.Context(), "git", "-C", "../..", "archive", release).Output()
	if err != nil {
		t.Skip("git does not have the release; in a shallow clone, run: git fetch origin " + release)
	}
	dir := t.TempDir()
	run := func(stdin []byte, name string, args ...string) {
		command := exec.CommandContext(t.Context(), name, args...)
		command.Dir, command.Stdin, command.Env = dir, bytes.NewReader(stdin), append(os.Environ(), "GOWORK=off")
		out, err := command.CombinedOutput()
		require.NoError(t, err, "%s", out)
	}
	run(archive, "tar", "-xf", "-")
	require.NoError(t, os.CopyFS(filepath.Join(dir, "ext", "released"), os.DirFS("testdata/released")))
	program = filepath.Join(dir, "released.exe")
	run(nil, "go", "build", "-C", "ext", "-buildvcs=false", "-o", program, "./released")
	return program
}

// startReleased returns a way to give that program a command, and get its answer.
func startReleased(t *testing.T, program string, d testdb.Database) func(command string) string {
	child := exec.CommandContext(t.Context(), program, string(d.Dialect), d.DSN)
	in, err := child.StdinPipe()
	require.NoError(t, err)
	out, err := child.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, child.Start())
	t.Cleanup(func() { _ = child.Wait() })
	answers := bufio.NewReader(out)
	return func(command string) string {
		_, _ = io.WriteString(in, command+"\n")
		answer, _ := answers.ReadString('\n')
		return strings.TrimSpace(answer)
	}
}

func TestReleasedEngineRunsOnThroughTheUpgrade(t *testing.T) {
	program := buildReleased(t)
	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		ctx, users := t.Context(), d
		answer := startReleased(t, program, d)("seed")
		if strings.Contains(answer, "MD5") { // on MySQL 9.6 it runs only on tables that were made for it
			migrations, err := sqlstore.Migrations(d.Dialect)
			require.NoError(t, err)
			testdb.Exec(t, d.Open(t), migrations[0].Statements...)
			answer = startReleased(t, program, d)("seed")
		}
		require.Equal(t, "ok", answer)
		if d.Dialect != sqlstore.SQLite {
			_, writer := grants(d.Dialect)
			users, _ = d.User(t, writer...)
		}
		watcher, writer := startReleased(t, program, users), startReleased(t, program, users)
		require.Equal(t, "true", watcher("check u"))

		// Each of its writes adds one to a count that it has just read, so none may overlap with another.
		var counted atomic.Int64
		var wg sync.WaitGroup
		stop := make(chan struct{})
		wg.Go(func() {
			for assert.Equal(t, "ok", writer("count")) {
				counted.Add(1)
				select {
				case <-stop:
					return
				case <-time.After(time.Millisecond):
				}
			}
		})
		require.Eventually(t, func() bool { return counted.Load() > 0 }, time.Minute, time.Millisecond)
		d.Store(t)
		store := users.Store(t)
		admin := newEngine(t, store).Admin()
		for until := counted.Load() + 80; counted.Load() < until; counted.Add(1) {
			require.NoError(t, admin.Batch(ctx, func(ctx context.Context, tx *usher.Admin) error {
				counter, _ := tx.Subject(ctx, "counter")
				time.Sleep(time.Millisecond)
				return tx.SetAttributes(ctx, "counter", usher.Attributes{"n": counter.Attributes["n"].(int64) + 1})
			}))
			time.Sleep(time.Millisecond)
		}
		close(stop)
		wg.Wait()
		counter, err := admin.Subject(ctx, "counter")
		require.NoError(t, err)
		assert.Equal(t, counted.Load(), counter.Attributes["n"])

		require.Equal(t, "true", watcher("check u"))
		require.NoError(t, admin.RevokeRole(ctx, "u", "editor"))
		assert.Equal(t, "false", watcher("check u"), "it hears a new instance")
		strong := newEngine(t, store, usher.WithStrongConsistency())
		require.False(t, allowed(t, strong, "u"))
		require.Equal(t, "ok", writer("assign u"))
		assert.True(t, allowed(t, strong, "u"), "and is heard")
		require.Equal(t, "true", watcher("check u"))
		testdb.Exec(t, users.Open(t), revokeU)
		assert.Equal(t, "false", watcher("check u"), "it hears plain SQL")

		require.NoError(t, admin.AssignRole(ctx, "w", "editor"))
		require.Equal(t, "true", watcher("check w"))
		require.NoError(t, admin.SaveRole(ctx, usher.Role{ID: "editor"}))
		assert.Equal(t, "false", watcher("check w"), "it hears of a role that the log names")
		newer := newEngine(t, store, onDemand, usher.WithStrongConsistency())
		require.False(t, allowed(t, newer, "w"))
		require.Equal(t, "ok", writer("permit"))
		assert.True(t, allowed(t, newer, "w"), "and its own writes of roles are heard")

		require.NoError(t, admin.AssignRole(ctx, team, "editor"))
		require.NoError(t, d.Store(t).AddMember(ctx, team, "u"))
		assert.Equal(t, "false", watcher("check u"), "it goes on, and sees no groups")
		require.Equal(t, "ok", writer("assign v"))
		assert.True(t, allowed(t, newEngine(t, d.Store(t)), "u"))
		assert.Contains(t, startReleased(t, program, users)("check u"), "upgrade usher", "but it cannot start anew")
	})
}

func TestReaderGoesOnWhereNothingMayBeWritten(t *testing.T) {
	eachServer(t, func(t *testing.T, d testdb.Database) {
		load(t, d, "format1-"+string(d.Dialect)+".sql")
		reader, _ := grants(d.Dialect)
		replica, _ := d.User(t, reader...)
		if d.Dialect == sqlstore.Postgres {
			replica.DSN += "&default_transaction_read_only=on"
		}
		early := replica.Store(t, sqlstore.WithReadOnly())
		require.ErrorIs(t, early.DeleteSubject(t.Context(), "u"), usher.ErrReadOnly)
		changes := follower(t, early)
		seeded(t, d)
		sqlstore.PassAMinute(early)
		assert.Contains(t, changes(), "all")
		assert.True(t, allowed(t, newEngine(t, replica.Store(t), usher.WithStrongConsistency()), "u"))
	})
}

func TestUpgradeThatIsRefusedLeavesSchema1Working(t *testing.T) {
	eachServer(t, func(t *testing.T, d testdb.Database) {
		load(t, d, "format1-"+string(d.Dialect)+".sql")
		db := d.Open(t)
		_, rights := grants(d.Dialect)
		if d.Dialect == sqlstore.MySQL {
			var binaryLog bool // with it, even ALL is not enough to create a trigger
			require.NoError(t, db.QueryRowContext(t.Context(), `SELECT @@log_bin AND NOT @@log_bin_trust_function_creators`).Scan(&binaryLog))
			rights = []string{map[bool]string{true: "ALL", false: "SELECT, INSERT, UPDATE, DELETE, CREATE, ALTER, DROP, CREATE ROUTINE, ALTER ROUTINE"}[binaryLog] + " ON *"}
		}
		limited, _ := d.User(t, rights...)
		_, err := sqlstore.New(t.Context(), limited.Open(t), d.Dialect)
		require.ErrorContains(t, err, "version 1, which still works")

		changes := follower(t, limited.Store(t, sqlstore.WithReadOnly()))
		testdb.Exec(t, limited.Open(t), `INSERT INTO usher_subjects (id) VALUES ('heard')`)
		assert.Equal(t, []string{"subject heard"}, changes())

		d.Store(t)
		testdb.Exec(t, db, dropTrigger[d.Dialect])
		requireBroken(t, limited.Store(t)) // nor does a mend that is refused take away what is left
		changes()
		testdb.Exec(t, limited.Open(t), `DELETE FROM usher_subjects WHERE id = 'heard'`)
		assert.Equal(t, []string{"subject heard"}, changes())
	})
}

func TestUpgradeThatWaitsForATransactionLetsReadsThrough(t *testing.T) {
	eachServer(t, func(t *testing.T, d testdb.Database) {
		load(t, d, "format1-"+string(d.Dialect)+".sql")
		reader, upgraded := d.Store(t, sqlstore.WithReadOnly()), make(chan error, 1)
		open, err := d.Open(t).BeginTx(t.Context(), nil)
		require.NoError(t, err)
		testdb.Exec(t, open, `INSERT INTO usher_assignments (subject_id, role_id) VALUES ('open', 'r')`)
		db := d.Open(t)
		go func() { _, err := sqlstore.New(t.Context(), db, d.Dialect); upgraded <- err }()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		for i := range 20 {
			_, err := reader.GetSubject(ctx, fmt.Sprint(i))
			require.NoError(t, err)
			_, _, err = reader.Changes(ctx, 0)
			require.NoError(t, err)
			time.Sleep(10 * time.Millisecond)
		}
		require.Empty(t, upgraded)
		require.NoError(t, open.Commit())
		require.NoError(t, <-upgraded)
	})
}
