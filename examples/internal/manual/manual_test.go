// Package manual tests the code in the README and the docs.
package manual

import (
	"encoding/json"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"hash/crc32"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/policyfile"
)

type block struct {
	file string
	line int
	text string
}

func pages(t *testing.T) map[string]string {
	texts := map[string]string{}
	for _, pattern := range []string{"../../../*.md", "../../../docs/*.md", "../../*/*.md"} {
		files, err := filepath.Glob(pattern)
		require.NoError(t, err)
		for _, file := range files {
			text, err := os.ReadFile(file)
			require.NoError(t, err)
			file, err = filepath.Abs(file)
			require.NoError(t, err)
			texts[file] = string(text)
		}
	}
	return texts
}

func blocks(t *testing.T, language string) (found []block) {
	fence := regexp.MustCompile("(?ms)^```" + language + "\n(.*?)^```")
	for file, text := range pages(t) {
		for _, at := range fence.FindAllStringSubmatchIndex(text, -1) {
			found = append(found, block{file, 1 + strings.Count(text[:at[2]], "\n"), text[at[2]:at[3]]})
		}
	}
	require.NotEmpty(t, found)
	return found
}

// A block may use these packages without importing them, and these variables without declaring them.
var imports = []string{
	"context", "crypto/rand", "crypto/sha256", "database/sql", "embed", "encoding/json", "errors", "fmt", "log", "log/slog",
	"net/http", "os", "testing", "time",
	"github.com/usher-authz/usher", "github.com/usher-authz/usher/adaptertest", "github.com/usher-authz/usher/sqlfilter",
	"github.com/usher-authz/usher/ext/policyfile", "github.com/usher-authz/usher/ext/sqlstore", "github.com/usher-authz/usher/ext/sqlstore/sqlite",
	"github.com/usher-authz/usher/usherhttp", "github.com/usher-authz/usher/usheraudit", "github.com/usher-authz/usher/ext/usherprom",
	"github.com/usher-authz/usher/ext/redisbus", "github.com/redis/go-redis/v9", "github.com/prometheus/client_golang/prometheus",
	"github.com/go-chi/chi/v5", "github.com/gin-gonic/gin", "github.com/labstack/echo/v4",
	"github.com/usher-authz/usher/ushergrpc", "google.golang.org/grpc", "google.golang.org/grpc/metadata", "google.golang.org/grpc/status",
	"connectrpc.com/connect", "github.com/usher-authz/usher/usherotel",
	"github.com/usher-authz/usher/examples/roleeditor",
}

// packageName is the last element of a path, without a version or a "go-".
func packageName(importPath string) string {
	return strings.TrimPrefix(path.Base(regexp.MustCompile(`/v\d+$`).ReplaceAllString(importPath, "")), "go-")
}

const given = `
var (
	ctx     context.Context
	engine  *usher.Engine
	adapter usher.Adapter
	request usher.Request
	db      *sql.DB
	columns sqlfilter.Columns
	err     error
)
`

// program makes a file of a block, which is a whole file, declarations, or statements. Statements declare nothing
// outside themselves, so they can share one package, which is much quicker to compile than one each.
func program(b block) (code string, shares bool) {
	code = fmt.Sprintf("//line %s:%d\n%s", b.file, b.line, b.text)
	if strings.HasPrefix(b.text, "package ") {
		return code, false
	}
	file, err := parser.ParseFile(token.NewFileSet(), "", "package p\nfunc _() {\n"+b.text+"}", 0)
	if err != nil {
		return header(given+b.text) + given + code, false
	}
	for _, statement := range file.Decls[0].(*ast.FuncDecl).Body.List {
		if define, ok := statement.(*ast.AssignStmt); ok && define.Tok == token.DEFINE {
			for _, name := range define.Lhs {
				code += strings.Replace(fmt.Sprintf("_ = %s\n", name), "_ = _\n", "", 1)
			}
		}
	}
	return header(b.text) + "func _() error {\n{\n" + code + "}\nreturn nil\n}\n", true
}

// header is a package clause, and the imports that the code uses.
func header(code string) string {
	head := "package p\n"
	for _, name := range imports {
		if regexp.MustCompile(`(?m)^[^/"\n]*?(?:"[^"\n]*"[^/"\n]*?)*\b` + packageName(name) + `\.[A-Z]`).MatchString(code) {
			head += fmt.Sprintf("import %q\n", name)
		}
	}
	return head
}

func TestGoBlocksCompile(t *testing.T) {
	here, err := os.Getwd()
	require.NoError(t, err)
	dir, replace := t.TempDir(), map[string]string{}
	args := []string{"build", "-overlay", filepath.Join(dir, "overlay.json"), "./statements"}
	add := func(code string, shares bool) {
		// The same code gets the same name in each run, so that the build cache finds it.
		name, pkg := fmt.Sprintf("block%08x", crc32.ChecksumIEEE([]byte(code))), "statements"
		if !shares {
			pkg, args = name, append(args, "./"+name)
		}
		file := filepath.Join(dir, name+".go")
		require.NoError(t, os.WriteFile(file, []byte(code), 0o600))
		replace[filepath.Join(here, pkg, name+".go")] = file
	}
	add(header(given)+given, true)
	for _, b := range blocks(t, "go") {
		add(program(b))
	}
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": replace})
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(args[2], overlay, 0o600))
	out, err := exec.CommandContext(t.Context(), "go", args...).CombinedOutput()
	require.NoError(t, err, "%s", out)
}

func TestJSONAndYAMLBlocksAreDocumentsThatApply(t *testing.T) {
	for _, language := range []string{"json", "yaml"} {
		for _, b := range blocks(t, language) {
			document, err := policyfile.Load(fstest.MapFS{"block." + language: {Data: []byte(b.text)}}, "block.*")
			require.NoError(t, err, "%s:%d", b.file, b.line)
			engine, err := usher.New(usher.NewMemoryAdapter())
			require.NoError(t, err)
			require.NoError(t, engine.Admin().Apply(t.Context(), document), "%s:%d", b.file, b.line)
		}
	}
}

func TestBlocksOfCasesLoad(t *testing.T) {
	for _, b := range blocks(t, "yaml cases") {
		_, err := policyfile.LoadSuites(fstest.MapFS{"block.yaml": {Data: []byte(b.text)}}, "block.yaml")
		require.NoError(t, err, "%s:%d", b.file, b.line)
	}
}

func TestBlocksOfSchemasLoad(t *testing.T) {
	for _, language := range []string{"json", "yaml"} {
		for _, b := range blocks(t, language+" schema") {
			_, err := policyfile.LoadSchema(fstest.MapFS{"block." + language: {Data: []byte(b.text)}}, "block."+language)
			require.NoError(t, err, "%s:%d", b.file, b.line)
		}
	}
}

func TestLinksLeadSomewhere(t *testing.T) {
	texts := pages(t)
	for file, text := range texts {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`).FindAllStringSubmatch(text, -1) {
			target := file
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(file), link[1])
			}
			_, err := os.Stat(target)
			assert.NoError(t, err, "in %s", file)
			if link[2] != "" {
				assert.Contains(t, anchors(texts[target]), link[2], "%s in %s", link[0], file)
			}
		}
	}
}

// anchors returns the names that a page's headings get in links.
func anchors(page string) (names []string) {
	punctuation := regexp.MustCompile(`[^\w -]`)
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)$`).FindAllStringSubmatch(page, -1) {
		names = append(names, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-"))
	}
	return names
}
