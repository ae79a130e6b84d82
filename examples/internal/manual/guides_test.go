package manual

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// shownAddress is where the programs in the manual listen.
const shownAddress = "127.0.0.1:8080"

// A reader follows one page, in a module of their own.
type reader struct {
	*testing.T
	page, dir, address string
}

// newReader makes the module, and swaps the page's address for a free one. A workspace with the checkout's modules
// stands in for the page's "go mod" commands: it needs no network, and finds every dependency in the build cache.
func newReader(t *testing.T, file string) reader {
	root, err := filepath.Abs("../../..")
	require.NoError(t, err)
	read := func(name string) string {
		text, err := os.ReadFile(filepath.Join(root, name))
		require.NoError(t, err)
		return string(text)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	require.NoError(t, listener.Close())

	r := reader{T: t, dir: t.TempDir(), address: listener.Addr().String()}
	r.page = strings.ReplaceAll(read(file), shownAddress, r.address)
	r.save("go.mod", "module example.com/reader\n\ngo 1.26\n")
	r.save("go.work.sum", read("go.work.sum"))
	r.run("go", "work", "init", ".", root, root+"/cmd/usher", root+"/examples", root+"/ext")
	return r
}

func (r reader) save(name, text string) {
	require.NoError(r, os.MkdirAll(filepath.Dir(filepath.Join(r.dir, name)), 0o700))
	require.NoError(r, os.WriteFile(filepath.Join(r.dir, name), []byte(text), 0o600))
}

// saveFiles saves each block that follows "Save this as `name`".
func (r reader) saveFiles() {
	files := regexp.MustCompile("(?s)Save this as `([^`]+)`.*?\n```[^\n]*\n(.*?)```").FindAllStringSubmatch(r.page, -1)
	require.NotEmpty(r, files)
	for _, file := range files {
		r.save(file[1], file[2])
	}
}

func (r reader) command(name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(r.Context(), name, args...)
	cmd.Dir = r.dir
	// Vet would analyse all of SQLite first.
	flags := "GOFLAGS=" + os.Getenv("GOFLAGS") + " -vet=off -buildvcs=false"
	cmd.Env = append(cmd.Environ(), "GOWORK="+filepath.Join(r.dir, "go.work"), flags, "no_proxy=127.0.0.1")
	return cmd
}

func (r reader) run(name string, args ...string) string {
	out, err := r.command(name, args...).CombinedOutput()
	require.NoError(r, err, "%s", out)
	return string(out)
}

// build compiles the page's program, and returns its path.
func (r reader) build() string {
	program := filepath.Join(r.dir, "program")
	r.run("go", "build", "-ldflags=-s -w", "-o", program)
	return program
}

// tryCalls starts the program, types the commands of the page's console blocks, and expects the answers that they show.
func (r reader) tryCalls(program string) {
	for _, tool := range []string{"bash", "curl"} {
		if _, err := exec.LookPath(tool); err != nil {
			r.Skip(err)
		}
	}
	server := r.command(program)
	require.NoError(r, server.Start())
	r.Cleanup(func() { _ = server.Wait() }) // the end of the test's context has killed it
	require.Eventually(r, func() bool {
		conn, err := net.Dial("tcp", r.address)
		return err == nil && conn.Close() == nil
	}, time.Minute, 10*time.Millisecond, "the program does not listen")

	r.typeCommands("")
}

// typeCommands types the commands of the page's console blocks after a preamble, and expects the answers that they show.
func (r reader) typeCommands(script string) {
	var want string
	for _, block := range regexp.MustCompile("(?s)```console\n(.*?)```").FindAllStringSubmatch(r.page, -1) {
		for line := range strings.Lines(block[1]) {
			if command, ok := strings.CutPrefix(line, "$ "); ok {
				script += command
			} else {
				want += line
			}
		}
	}
	require.NotEmpty(r, want)
	assert.Equal(r, want, r.run("bash", "-c", script))
}

func TestTheREADMEsServiceAnswersAsShown(t *testing.T) {
	r := newReader(t, "README.md")
	r.saveFiles()
	r.tryCalls(r.build())
}

func TestGettingStartedPassesItsOwnTest(t *testing.T) {
	r := newReader(t, "docs/getting-started.md")
	r.saveFiles()
	assert.Contains(t, r.run("go", "test", "-v"), "--- PASS: Test")
}

func TestGettingStartedAnswersAsShown(t *testing.T) {
	r := newReader(t, "docs/getting-started.md")
	r.saveFiles()
	program := r.build()
	r.run(program, "-author", "ana")
	r.tryCalls(program)
}

func TestOpeningProgramsPrintWhatIsShown(t *testing.T) {
	for _, page := range []string{"groups.md", "sharing.md", "multi-tenant.md"} {
		t.Run(page, func(t *testing.T) {
			r := newReader(t, "docs/"+page)
			r.saveFiles()
			shown := regexp.MustCompile("(?s)It prints:\n\n```text\n(.*?)```").FindStringSubmatch(r.page)
			require.NotNil(t, shown)
			assert.Equal(t, shown[1], r.run(r.build()))
		})
	}
}
