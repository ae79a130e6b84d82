package policyfile_test

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/policyfile"
)

// files takes names and contents in turn.
func files(pairs ...string) fstest.MapFS {
	fsys := fstest.MapFS{}
	for i := 0; i < len(pairs); i += 2 {
		fsys[pairs[i]] = &fstest.MapFile{Data: []byte(pairs[i+1])}
	}
	return fsys
}

func loadYAML(text string) (usher.Document, error) {
	return policyfile.Load(files("p.yaml", text), ".")
}

func read(t testing.TB, name string) string {
	data, err := os.ReadFile(name)
	require.NoError(t, err)
	return string(data)
}

func sample(t *testing.T) usher.Document {
	document, err := usher.ParseDocument([]byte(read(t, "testdata/document.json")))
	require.NoError(t, err)
	return document
}

func roleIDs(d usher.Document) (ids []string) {
	for _, role := range d.Roles {
		ids = append(ids, role.ID)
	}
	return ids
}

func toUTF16(text string, order binary.AppendByteOrder) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestAFileReadsTheSameHoweverItIsSaved(t *testing.T) {
	for _, name := range []string{"document.yaml", "document.json"} {
		text := read(t, "testdata/"+name)
		for how, saved := range map[string]string{
			"as it is":       text,
			"with a mark":    "\uFEFF" + text,
			"CRLF":           strings.ReplaceAll(text, "\n", "\r\n"),
			"CR":             strings.ReplaceAll(text, "\n", "\r"),
			"no last end":    strings.TrimSpace(text),
			"UTF-16LE":       toUTF16("\uFEFF"+text, binary.LittleEndian),
			"UTF-16BE":       toUTF16("\uFEFF"+text, binary.BigEndian),
			"UTF-16 no mark": toUTF16(text, binary.LittleEndian),
			"capitals":       strings.NewReplacer("priority", "PRIORITY", "value", "Value", "deny", "DENY").Replace(text),
		} {
			document, err := policyfile.Load(files(name, saved), name)
			require.NoError(t, err, "%s %s", name, how)
			assert.Equal(t, sample(t), document, "%s %s", name, how)
		}
	}
}

func TestPatternsReadEachFileOnceInOrderOfName(t *testing.T) {
	fsys := files("p/b.YML", "roles: [{id: b}]", "p/a.Json", `{"roles": [{"id": "a"}]}`, "p/sub/c.yaml", "roles: [{id: c}]",
		"p/README.md", "text", "p/..data/d.yaml", "roles: [{id: d}]", "p/.e.yaml", "roles: [{id: e}]")
	for patterns, want := range map[string]string{
		".": "abc", "./p/": "abc", "p/*": "abc", "p/sub p/b.YML p": "abc", "p/*/*.yaml": "c", "p/.e.yaml": "e",
	} {
		document, err := policyfile.Load(fsys, strings.Fields(patterns)...)
		require.NoError(t, err, patterns)
		assert.Equal(t, want, strings.Join(roleIDs(document), ""), patterns)
	}
	for patterns, want := range map[string]error{
		"": usher.ErrInvalid, "p/[": usher.ErrInvalid, "/p": usher.ErrInvalid, "p/**/*.yaml": usher.ErrInvalid,
		"p missing.yaml": fs.ErrNotExist, "*.yaml": fs.ErrNotExist, "p/README.md": fs.ErrNotExist,
	} {
		_, err := policyfile.Load(fsys, strings.Fields(patterns)...)
		assert.ErrorIs(t, err, want, patterns)
	}
}

func TestAMisspeltEndingIsNotPassedOver(t *testing.T) {
	for _, ending := range []string{".yam", ".YMAL", ".yamll", ".ylm", ".jsn", ".josn", ".jsonc", ".json5", ".yaml ", ".yml.txt"} {
		for _, pattern := range []string{".", "p/*"} {
			_, err := policyfile.Load(files("p/a.yaml", "{}", "p/deny"+ending, "{}"), pattern)
			require.ErrorIs(t, err, usher.ErrInvalid, ending)
			assert.ErrorContains(t, err, "p/deny"+ending)
		}
	}
	for _, name := range []string{"a.yaml.bak", "a.yaml~", "a.js", "a.xml", "a.jsonl", "a.jsonnet", "notes.txt", "yaml", ".a.yam"} {
		_, err := policyfile.Load(files("a.yaml", "{}", name, "not a document"), ".")
		assert.NoError(t, err, name)
	}
}

func TestALinkedFolderIsRead(t *testing.T) {
	root, elsewhere := t.TempDir(), t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(elsewhere, "a.yaml"), []byte("roles: [{id: a}]"), 0o600))
	if err := os.Symlink(elsewhere, filepath.Join(root, "link")); err != nil {
		t.Skip(err)
	}
	document, err := policyfile.Load(os.DirFS(root), ".")
	require.NoError(t, err)
	assert.Equal(t, []string{"a"}, roleIDs(document))
}

type lockedFS struct{ fstest.MapFS }

func (l lockedFS) ReadDir(name string) ([]fs.DirEntry, error) {
	if name == "locked" {
		return nil, fs.ErrPermission
	}
	return l.MapFS.ReadDir(name)
}

func TestAnUnreadableFolderIsNotPassedOver(t *testing.T) {
	for _, pattern := range []string{".", "*/*.yaml"} {
		_, err := policyfile.Load(lockedFS{files("open/a.yaml", "{}", "locked/b.yaml", "{}")}, pattern)
		assert.ErrorIs(t, err, fs.ErrPermission, pattern)
	}
}

func TestEveryProblemIsReportedWithItsPlace(t *testing.T) {
	document, err := policyfile.Load(files(
		"a.json", "{\"format\": 1, \"policies\": null,\r\n \"Roles\": [{\"ID\": \"a\", \"inherits\": [\"b\"]}]}",
		"b.yaml", "roles:\n- id: b\n  inherits: [a]\n- id: a\n---\nsubjects: [{id: s}]\n---\nsubjects: [{id: s}]",
		"c.yaml", "roles:\n  - name: é\n    inherit: []\n  - {id: é, scope: }",
		"d.json", `{"role": []}`,
	), ".")
	require.ErrorIs(t, err, usher.ErrInvalid)
	assert.Zero(t, document)
	assert.Equal(t, []string{
		`usher: c.yaml:2:5: roles[0].id: the role ID is missing`,
		`usher: c.yaml:3:5: roles[0].inherit: unknown key "inherit" (did you mean "inherits"?)`,
		`usher: c.yaml:4:19: roles[1].scope: the scope is null: leave the key out to mean everywhere`,
		`usher: d.json:1:2: role: unknown key "role" (did you mean "roles"?)`,
		`usher: b.yaml:4:7: role "a" is already defined at a.json:2:19`,
		`usher: b.yaml:8:17: subject "s" is already defined at b.yaml:6:17`,
		`usher: a.json:2:36: role "a": inheritance cycle: a -> b -> a`,
	}, strings.Split(err.Error(), "\n"))
}

func TestAFileOverTheLimitIsRefused(t *testing.T) {
	_, err := loadYAML("{}" + strings.Repeat(" ", 64<<20))
	assert.ErrorContains(t, err, "p.yaml: the file is over the limit")
}

func TestHugeYAMLIsRefusedBeforeItIsParsed(t *testing.T) {
	_, err := policyfile.Load(fstest.MapFS{"a.yaml": {Data: []byte(strings.Repeat("#\n", 8<<20) + "{}")}}, "a.yaml")
	require.ErrorContains(t, err, "16 MiB")
}

func TestLocatePointsIntoTheFiles(t *testing.T) {
	source, err := policyfile.LoadSource(fstest.MapFS{
		"a.json": {Data: []byte("\n {\"Roles\": [{\"id\": \"é\", \"inherits\": [\"b\", \"x\"]}]}")},
		"b.yaml": {Data: []byte("subjects: [{id: s}]\n---\nroles:\n  - id: b\n    inherits:\n      - y\n")},
	}, ".")
	require.NoError(t, err)
	for path, want := range map[string]string{
		"roles[0].inherits[1]": "a.json:2:43: roles[0].inherits[1]: m",
		"roles[1].inherits[0]": "b.yaml:6:9: roles[0].inherits[0]: m",
		"roles[1].scope":       "b.yaml:4:5: roles[0].scope: m",
		"roles[2]":             "roles[2]: m",
		"":                     "m",
	} {
		assert.Equal(t, want, source.Locate(usher.Problem{Path: path, Message: "m"}).String())
	}
}

func TestDiskTakesNamesAsAShellGivesThem(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "[a]")
	require.NoError(t, os.MkdirAll(filepath.Join(dir, "below"), 0o700))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "p.yaml"), []byte("role: []"), 0o600))
	t.Chdir(filepath.Join(dir, "below"))
	for pattern, want := range map[string]string{dir: filepath.ToSlash(dir) + "/p.yaml", "..": "../p.yaml", "../*.yaml": "../p.yaml"} {
		_, err := policyfile.Load(policyfile.Disk{}, pattern)
		invalid, ok := errors.AsType[*usher.ValidationError](err)
		require.True(t, ok, "%s: %v", pattern, err)
		assert.Equal(t, want, invalid.Problems[0].File)
	}
}
