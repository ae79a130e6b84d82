package fromcasbin

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/casbin/casbin/v2"
	"github.com/casbin/casbin/v2/model"
	fileadapter "github.com/casbin/casbin/v2/persist/file-adapter"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
)

var seeds = flag.Int("seeds", 100, "how many models to generate")

var (
	people  = []string{"ana", "ben", "root", "staff", "$boss", "group:ops", "*", "staff@east"}
	domains = []string{"east", "west", "$north"}
	things  = []string{"shelf", "/a/1", "/a/1/b", "/a/", "/a", "a.b", "axb", "$x", "*", "/a/*", "/a/\n"}
	deeds   = []string{"get", "put", "forget", "*"}
)

// generate returns a model with the fields sub, dom, obj and act in some order, and rows for it.
func generate(random *rand.Rand) (conf, rows string, fields []string) {
	one := func(items ...string) string { return pick(items, random) }
	shuffled := func(items ...string) []string {
		random.Shuffle(len(items), func(i, j int) { items[i], items[j] = items[j], items[i] })
		return items
	}
	fields, links := []string{"sub", "obj", "act"}, "g = _, _\ng2 = _, _"
	tests := []string{
		one("g(r.sub, p.sub)", "g(r.sub,p.sub)", "p.sub == r.sub", `(g(r.sub, p.sub) || p.sub == "*")`, "keyMatch(r.sub, p.sub)"),
		one("r.obj == p.obj", "keyMatch(r.obj, p.obj)", "keyMatch2(r.obj, p.obj)", "keyMatch3(r.obj, p.obj)", "globMatch(r.obj, p.obj)",
			"g2(r.obj, p.obj)", `(r.obj == p.obj || keyMatch(r.obj, p.obj) && p.act != "put")`),
		one("r.act == p.act", `(r.act == p.act || p.act == "*")`, `(p.act == '*' || regexMatch(r.act, p.act))`, `r.act in ("get", p.act)`),
	}
	linkDomains, objectDomains := []string{""}, []string{""}
	if random.IntN(2) == 0 {
		within := one("r.dom == p.dom", "r.dom == p.dom", "keyMatch(r.dom, p.dom)", "keyMatch(r.dom,p.dom)", `(p.dom == "*" || r.dom == p.dom)`)
		fields, tests = append(fields, "dom"), append(tests, within)
		if random.IntN(4) > 0 {
			links, linkDomains = "g = _, _, _\ng2 = _, _", []string{", east", ", east", ", west", ", $north"}
			if tests[0] = "g(r.sub, p.sub, r.dom)"; within == "keyMatch(r.dom, p.dom)" {
				linkDomains = append(linkDomains, ", *", ", *")
			} else if within == "r.dom == p.dom" && random.IntN(3) == 0 {
				tests[0], tests[1] = "g(r.sub, p.sub, p.dom)", "g2(r.obj, p.obj, r.dom)"
				links, objectDomains = links+", _", linkDomains
			}
		}
	}
	test := strings.Join(shuffled(tests...), one(" && ", "&&")) + one("", "", "", ` || r.sub == "root"`, ` || r.obj == "shelf" && r.act == "get"`)
	if strings.HasPrefix(links, "g = _, _\n") && random.IntN(8) == 0 {
		test = `g(r.sub, "staff") || (` + test + `) # staff may do all`
	}
	effect, columns := one(anyAllow, anyAllow, noDeny, allowAndNoDeny, byPriority, bySubject), slices.Clone(fields)
	if effect != anyAllow || random.IntN(3) == 0 {
		columns = append(columns, "eft")
	}
	if random.IntN(3) == 0 {
		columns = shuffled(append(columns, "priority")...)
	}
	values := map[string][]string{
		"sub": append([]string{"n11", "n12"}, people...), "dom": append([]string{"east", "*", "we*", ""}, domains...),
		"obj": {"shelf", "shelf", "/a/1", "/a/*", "/a/*", "/a/:id", "/a/{id}/b", "a.b", "a*", "$x", "*"},
		"act": {"get", "get", "put", "*", "^(get|put)$"}, "eft": {"allow", "allow", "allow", "deny", "deny", "Deny"}, "priority": {"1", "2", "10", "-1"},
	}
	var lines []string
	for range 2 + random.IntN(10) {
		line := "p"
		for _, column := range columns {
			line += ", " + one(values[column]...)
		}
		lines = append(lines, line)
	}
	for range random.IntN(10) {
		child, parent := random.IntN(len(people)), random.IntN(len(people))
		if effect != bySubject || child < parent {
			lines = append(lines, "g, "+people[child]+", "+people[parent]+one(linkDomains...))
		}
		lines = append(lines, "g2, "+one(things[:9]...)+", "+one(things[:3]...)+one(objectDomains...))
	}
	if domain := one(linkDomains...); random.IntN(3) == 0 { // a chain that is longer than Casbin follows
		lines = append(lines, "g, ana, n1"+one(linkDomains...), "g, ben, n2"+domain)
		for i := 1; i < 12; i++ {
			lines = append(lines, fmt.Sprintf("g, n%d, n%d%s", i, i+1, domain))
		}
	}
	fields = shuffled(fields...)
	return modelText(strings.Join(fields, ", "), strings.Join(columns, ", "), links, effect, test), strings.Join(shuffled(lines...), "\n"), fields
}

// The requests here owe nothing to the translation, and Casbin reads the rows from a file by itself.
func TestGeneratedModelsDecideAsInCasbin(t *testing.T) {
	file, refused, answers := filepath.Join(t.TempDir(), "rows.csv"), 0, map[bool]int{}
	for seed := range *seeds {
		random := rand.New(rand.NewPCG(uint64(seed), 0))
		conf, text, fields := generate(random)
		about := fmt.Sprintf("seed %d\n%s\n%s", seed, conf, text)
		translated, err := translate(read(t, conf, text))
		if err != nil {
			require.ErrorContains(t, err, "picks one at random", about)
			refused++
			continue
		}
		if seed%20 == 0 {
			require.NoError(t, translated.replay(t.Context(), new(Result)), about)
		}
		require.NoError(t, os.WriteFile(file, []byte(text), 0o600))
		loaded, err := model.NewModelFromString(conf)
		require.NoError(t, err)
		enforcer, err := casbin.NewEnforcer(loaded, fileadapter.NewAdapter(file))
		require.NoError(t, err)
		engine, err := usher.New(usher.NewMemoryAdapter())
		require.NoError(t, err)
		require.NoError(t, engine.Admin().Apply(t.Context(), translated.document), about)

		for range 120 {
			r := map[string]string{"sub": pick(append([]string{"ana", "n1", "n2", "zoe"}, people...), random),
				"obj": pick(append([]string{"shelf", "/a/1"}, things...), random), "act": pick(append([]string{"get"}, deeds...), random)}
			if len(fields) == 4 {
				r["dom"] = pick(append([]string{"east", "", "*", "wes"}, domains...), random)
			}
			var args []any
			for _, name := range fields {
				args = append(args, r[name])
			}
			want, err := enforcer.Enforce(args...)
			require.NoError(t, err, about)
			got, err := engine.Check(t.Context(), usher.Request{Subject: r["sub"], Scope: r["dom"], Action: r["act"], Resource: usher.Resource{Type: r["obj"]}})
			require.NoError(t, err, about)
			require.Equal(t, want, got.Allowed, "%q: %s\n%s", r, got, about)
			answers[want]++
		}
		require.NoError(t, engine.Close())
	}
	assert.Less(t, refused, *seeds/8)
	assert.Greater(t, min(answers[true], answers[false]), *seeds*15)
}

// Each name has a row of its own in each domain, so every link that is followed or not shows in an answer.
func TestGeneratedHierarchiesReachWhatCasbinsDo(t *testing.T) {
	conf := modelText("sub, dom, obj", "sub, dom, obj", "g = _, _, _", anyAllow, "r.obj == p.obj && keyMatch(r.dom, p.dom) && g(r.sub, p.sub, r.dom)")
	for seed := range *seeds / 10 {
		random, text := rand.New(rand.NewPCG(uint64(seed), 1)), ""
		const names = 14
		for i := range names {
			text += fmt.Sprintf("p, n%d, %s, of%d\n", i, pick([]string{"east", "east", "west", "*"}, random), i)
			for _, domain := range pick([][]string{{"east"}, {"east", "west"}, {"*"}}, random) {
				text += fmt.Sprintf("g, n%d, n%d, %s\n", i, i+1, domain)
			}
		}
		for range random.IntN(4) {
			text += fmt.Sprintf("g, n%d, n%d, %s\n", random.IntN(names), random.IntN(names), pick([]string{"east", "west", "*"}, random))
		}
		translated, err := translate(read(t, conf, text))
		require.NoError(t, err)
		j, err := translated.newJudge(t.Context())
		require.NoError(t, err, text)
		for i := range names * names * 2 {
			_, err := j.compare(t.Context(), request{fmt.Sprint("n", i/2%names), domains[i%2], fmt.Sprint("of", i/2/names)})
			require.NoError(t, err, text)
		}
		require.NoError(t, j.engine.Close())
	}
}
