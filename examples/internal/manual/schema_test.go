package manual

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTheSchemaPageAnswersAsShown(t *testing.T) {
	if _, err := exec.LookPath("bash"); err != nil {
		t.Skip(err)
	}
	r := newReader(t, "docs/schema.md")
	// The page makes its own module, beside a clone. A workspace stands in only for "go mod tidy".
	setup := regexp.MustCompile("(?s)```sh\n(.*?)```").FindStringSubmatch(r.page)
	require.NotNil(t, setup)
	root, err := filepath.Abs("../../..")
	require.NoError(t, err)
	require.NoError(t, os.Symlink(root, filepath.Join(r.dir, "usher")))
	r.run("bash", "-ec", "export GOWORK=off\n"+setup[1]+"cp ../go.work.sum .")
	r.dir = filepath.Join(r.dir, "documents")
	r.run("go", "work", "init", ".", "../usher", "../usher/cmd/usher", "../usher/examples", "../usher/ext")

	r.saveFiles()
	r.run("go", "build", "-ldflags=-s -w", "-o", filepath.Join(r.dir, "bin", "usher"), "github.com/usher-authz/usher/cmd/usher")
	r.typeCommands("PATH=$PWD/bin:$PATH\n")
}
