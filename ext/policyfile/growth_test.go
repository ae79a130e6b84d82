package policyfile_test

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/policyfile"
	"github.com/usher-authz/usher/internal/measure"
)

// repeat joins n copies of a text, each with its number in place of every #.
func repeat(n int, text string) string {
	var all strings.Builder
	for i := range n {
		all.WriteString(strings.ReplaceAll(text, "#", fmt.Sprint(i)))
	}
	return all.String()
}

// A growth prepares an input of size n, and returns the work to measure.
type growth func(b *testing.B, n int) func()

// loading reads a file of head, n copies of body, and tail. It must be refused just if fault is not empty.
func loading(name, head, body, tail, fault string) growth {
	return func(b *testing.B, n int) func() {
		return load(b, files(name, head+repeat(n, body)+tail), fault)
	}
}

func load(b *testing.B, fsys fs.FS, fault string) func() {
	return func() {
		if _, err := policyfile.Load(fsys, "."); fault == "" {
			require.NoError(b, err)
		} else {
			require.ErrorContains(b, err, fault)
		}
	}
}

func locating(name, head, body, tail, path string) growth {
	return func(b *testing.B, n int) func() {
		fsys := files(name, head+repeat(n, body)+tail)
		paths := strings.Fields(repeat(n, path+" "))
		return func() {
			source, err := policyfile.LoadSource(fsys, name)
			require.NoError(b, err)
			for _, path := range paths {
				require.Equal(b, name, source.Locate(usher.Problem{Path: path}).File)
			}
		}
	}
}

func loadingSuites(name, head, body, tail string) growth {
	return func(b *testing.B, n int) func() {
		fsys := files(name, head+repeat(n, body)+tail)
		return func() {
			_, err := policyfile.LoadSuites(fsys, name)
			require.NoError(b, err)
		}
	}
}

func manyFiles(b *testing.B, n int) func() {
	dir := b.TempDir()
	for i := range n / 10 {
		text := fmt.Appendf(nil, "roles: [{id: r%d, inherits: [r%d]}]", i, i+1)
		require.NoError(b, os.WriteFile(filepath.Join(dir, fmt.Sprint(i, ".yaml")), text, 0o600))
	}
	return load(b, os.DirFS(dir), "")
}

func marshalling(b *testing.B, n int) func() {
	document, err := loadYAML("roles: [{id: r, metadata: {" + repeat(n/2, "k#: 1,") + "}}]\nsubjects: [" + repeat(n, "{id: s#},") + "]")
	require.NoError(b, err)
	return func() {
		_, err := policyfile.Marshal(document)
		require.NoError(b, err)
	}
}

// BenchmarkGrowth reports how many times the time and the allocated bytes ten times the input takes.
func BenchmarkGrowth(b *testing.B) {
	const (
		metadata = "roles:\n- id: r\n  metadata:\n"
		subject  = `{"id":"s#","assignments":[{"role":"r","scope":"t#"}],"attributes":{"team":"a","level":#}},`
		testCase = `{"subject":"s#","action":"read","resource":{"type":"post"},"expect":"deny"}`
	)
	for _, c := range []struct {
		name    string
		prepare growth
	}{
		{"keys", loading("p.yaml", metadata, "    k#: 1\n", "", "")},
		{"subjects", loading("p.yaml", "subjects:\n", "- id: s#\n  attributes:\n    team: a\n", "", "")},
		{"documents", loading("p.yaml", "", "---\nroles: [{id: r#, inherits: [base]}]\n", "", "")},
		{"files", manyFiles},
		{"one-line", loading("p.yaml", `{"subjects":[`, subject, `{"id":"z"}]}`, "")},
		{"one-line-json", loading("p.json", `{"subjects":[`, subject, `{"id":"z"}]}`, "")},
		{"long-plain-text", loading("p.yaml", "roles:\n- id: r\n  name:", " word #\n\n  ", "", "")},
		{"long-quoted-text", loading("p.yaml", "roles:\n- id: r\n  name: \"", "\\u00e9\t#\n  ", `"`, "")},
		{"long-block-text", loading("p.yaml", "roles:\n- id: r\n  name: >\n", "    line #\n", "", "")},
		{"anchors", loading("p.yaml", "roles:\n", "- &a# {id: a#, name: A}\n- {<<: *a#, id: b#}\n", "", "")},
		{"merged-sources", loading("p.yaml", metadata+"    <<:\n", "    - {k#: 1}\n", "", "")},
		{"unknown-tags", loading("p.yaml", "roles:\n- ", "!t# ", "", "unknown tag")},
		{"unknown-keys", loading("p.yaml", "roles: [", "{id: r#, x: y}, ", "]", "unknown key")},
		{"invalid-ids", loading("p.json", `{"roles":[`, `{"id":" #"},`, `{"id":"z"}]}`, "with a space")},
		{"repeated-ids", loading("p.yaml", "", "--- {roles: [{id: r, name: n#}]}\n", "", "already defined")},
		{"locate", locating("p.yaml", "roles: [", "{id: r#}, ", "]", "roles[#].id")},
		{"locate-json", locating("p.json", `{"roles":[`, `{"id":"r#"},`, `{"id":"z"}]}`, "roles[#].id")},
		{"locate-keys", locating("p.yaml", metadata, "    k#: 1\n", "", "roles[0].metadata.k#")},
		{"cases", loadingSuites("t.json", `{"cases":[`, testCase+",", testCase+"]}")},
		{"suites", loadingSuites("t.yaml", "", "---\ncases: ["+testCase+"]\nsubjects: [{id: s#}]\n", "")},
		{"marshal", marshalling},
	} {
		b.Run(c.name, func(b *testing.B) {
			measure.Growth(b, map[bool]int{false: 80_000, true: 5000}[testing.Short()], func(n int) func() { return c.prepare(b, n) })
		})
	}
}
