package wire_test

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/wire"
)

// release is a commit whose events name no role.
const release = "94077785cf27b1f3dfc8f15de30e79023ccbf875"

func TestTheReleaseTakesANamedRoleForAllRoles(t *testing.T) {
	source, err := exec.CommandContext(t.Context(), "git", "show", release+":ext/internal/wire/wire.go").Output()
	if err != nil {
		t.Skip("git does not have the release; in a shallow clone, run: git fetch origin " + release)
	}
	message := wire.Encode(usher.Event{Kind: usher.EventRoles, RoleID: "r", Origin: "a"})
	source = bytes.Replace(source, []byte("\npackage wire\n"), []byte("\npackage main\n"), 1)
	source = append(source, "\nfunc main() { print(string(Encode(Decode([]byte(`"+string(message)+"`))))) }\n"...)
	file := filepath.Join(t.TempDir(), "main.go")
	require.NoError(t, os.WriteFile(file, source, 0o600))

	understood, err := exec.CommandContext(t.Context(), "go", "run", file).CombinedOutput()
	require.NoError(t, err, "%s", understood)
	assert.JSONEq(t, `{"kind":"roles","origin":"a"}`, string(understood))
}
