package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// asCommand makes the test binary the command, for a shell to run without a build.
const asCommand = "USHER_TEST_AS_COMMAND"

func init() {
	if os.Getenv(asCommand) != "" {
		main()
	}
}

func TestRulesInGitCanBeFollowedWordForWord(t *testing.T) { follow(t, "rules-in-git.md") }

func TestFromCasbinCanBeFollowedWordForWord(t *testing.T) { follow(t, "from-casbin.md") }

// follow saves the files of a page and runs its commands, which must print what it shows.
func follow(t *testing.T, name string) {
	if _, err := exec.LookPath("bash"); err != nil {
		t.Skip(err)
	}
	page, err := os.ReadFile("../../docs/" + name)
	require.NoError(t, err)
	self, err := os.Executable()
	require.NoError(t, err)
	bin := t.TempDir()
	require.NoError(t, os.Symlink(self, filepath.Join(bin, "usher")))

	var script, want strings.Builder
	steps := regexp.MustCompile("(?s)Save this as `([^`]+)`.*?\n```[^\n]*\n(.*?)```|```console\n(.*?)```").FindAllStringSubmatch(string(page), -1)
	require.Len(t, steps, strings.Count(string(page), "```")/2-strings.Count(string(page), "```go"), "every block but those in Go")
	for _, step := range steps {
		if step[1] != "" {
			fmt.Fprintf(&script, "cat > %s <<'END'\n%sEND\n", step[1], step[2])
		}
		for line := range strings.Lines(step[3]) {
			if command, ok := strings.CutPrefix(line, "$ "); ok {
				fmt.Fprintf(&script, "%s || echo exit $?\n", strings.TrimSpace(command))
				continue
			}
			first, _, _ := strings.Cut(line, " ")
			want.WriteString(line + map[string]string{"denied:": "exit 1\n", "usher:": "exit 2\n"}[first])
		}
	}
	shell := exec.CommandContext(t.Context(), "bash", "-c", script.String())
	shell.Dir = t.TempDir()
	shell.Env = append(shell.Environ(), asCommand+"=1", dbVariable+"=", "PATH="+bin+string(os.PathListSeparator)+os.Getenv("PATH"))
	got, err := shell.CombinedOutput()
	require.NoError(t, err)
	assert.Equal(t, want.String(), string(got))
}
