package fromcasbin

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/usher-authz/usher"
)

const (
	anyAllow       = "some(where (p.eft == allow))"
	noDeny         = "!some(where (p.eft == deny))"
	allowAndNoDeny = anyAllow + " && " + noDeny
	byPriority     = "priority(p.eft) || deny"
	bySubject      = "subjectPriority(p.eft) || deny"

	three = "sub, obj, act"
	same  = " && r.obj == p.obj && r.act == p.act"
)

func modelText(r, p, g, e, m string) string {
	return fmt.Sprintf("[request_definition]\nr = %s\n[policy_definition]\np = %s\n[role_definition]\n%s\n[policy_effect]\ne = %s\n[matchers]\nm = %s\n", r, p, g, e, m)
}

func matching(m string) string { return modelText(three, three, "g = _, _\ng2 = _, _", anyAllow, m) }

func withEffect(e string) string {
	return modelText(three, three+", eft", "g = _, _", e, "g(r.sub, p.sub)"+same)
}

func inDomains(m string) string {
	return modelText("sub, dom, obj, act", "sub, dom, obj, act", "g = _, _, _", anyAllow, m+same)
}

var (
	withRoles   = matching("g(r.sub, p.sub)" + same)
	withDomains = inDomains("g(r.sub, p.sub, r.dom) && r.dom == p.dom")
)

func read(t *testing.T, conf, text string) (*Model, []Row) {
	t.Helper()
	m, err := ReadModel([]byte(conf))
	require.NoError(t, err, conf)
	rows, err := ReadCSV("rows", []byte(text))
	require.NoError(t, err)
	return m, rows
}

func imported(t *testing.T, conf, text string) *Result {
	t.Helper()
	m, rows := read(t, conf, text)
	result, err := Import(t.Context(), m, rows)
	require.NoError(t, err, conf)
	return result
}

func TestRolesStayRolesAndNamesStayNames(t *testing.T) {
	got, err := json.Marshal(imported(t, withDomains, `
		p, clerk, east, till, open
		p, clerk, west, till, open
		p, keeper, east, safe, open
		g, chief, clerk, east
		g, chief, keeper, east
		g, ana, chief, west`).Document)
	require.NoError(t, err)
	assert.JSONEq(t, `{"format": 1, "roles": [
		{"id": "chief", "inherits": ["chief@east", "keeper"]},
		{"id": "chief@east", "description": "What chief inherits in east", "scope": "east", "inherits": ["clerk"]},
		{"id": "clerk", "permissions": [{"action": "open", "resource": "till", "scope": "east"}, {"action": "open", "resource": "till", "scope": "west"}]},
		{"id": "keeper", "permissions": [{"action": "open", "resource": "safe", "scope": "east"}]}
	], "subjects": [
		{"id": "ana", "assignments": [{"role": "chief", "scope": "west"}]},
		{"id": "chief", "assignments": [{"role": "chief"}]},
		{"id": "clerk", "assignments": [{"role": "clerk"}]},
		{"id": "keeper", "assignments": [{"role": "keeper"}]}]}`, string(got))
}

func TestARoleDoesNotInheritOneForEachOfManyDomains(t *testing.T) {
	rows := "p, clerk, apart, till, open\n"
	for i := range maxBridges + 1 {
		rows += fmt.Sprintf("p, clerk, d%d, till, open\ng, chief, clerk, d%[1]d\n", i)
	}
	translated, err := translate(read(t, withDomains, rows+"g, ana, chief, d1\ng, ana, chief, apart"))
	require.NoError(t, err)
	assert.Len(t, translated.document.Roles, 2)
	assert.ElementsMatch(t, []usher.Assignment{{Role: "chief", Scope: "d1"}, {Role: "clerk", Scope: "d1"}, {Role: "chief", Scope: "apart"}},
		translated.document.Subjects[0].Assignments)
}

func TestAGroupOfObjectsHasItsMembersInTheRowsDomain(t *testing.T) {
	conf := modelText("sub, dom, obj", "sub, dom, obj", "g = _, _, _", anyAllow, "r.sub == p.sub && g(r.obj, p.obj, r.dom) && r.dom == p.dom")
	d := imported(t, conf, "p, ana, east, shop\ng, till, shop, east\ng, safe, shop, west").Document
	assert.Equal(t, []usher.Permission{{Action: "*", Resource: "shop", Scope: "east"}, {Action: "*", Resource: "till", Scope: "east"}}, d.Roles[0].Permissions)
}

func TestGroupsOfObjectsCannotMultiplyWithoutEnd(t *testing.T) {
	var rows strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&rows, "g2, member%d, all\n", i)
	}
	_, err := translate(read(t, matching("g(r.sub, p.sub) && g2(r.obj, p.obj) && g2(r.act, p.act)"), rows.String()+"p, ana, all, all"))
	assert.ErrorContains(t, err, "over 1000000 grants")
}

func TestASuperuserIsOneRule(t *testing.T) {
	d := imported(t, matching("r.sub == p.sub"+same+` || r.sub == "root"`), "p, ana, till, open\np, ben, safe, open").Document
	assert.Len(t, d.Roles, 2)
	require.Len(t, d.Policies[0].Rules, 1)
	assert.Equal(t, usher.Eq("subject.id", "root"), d.Policies[0].Rules[0].Conditions)
}

func TestFieldsMayHaveOtherNamesAndAnotherOrder(t *testing.T) {
	for _, c := range [][4]string{
		{"method, path, user", "", "r.user == p.user && r.path == p.path && r.method == p.method", "Subject: user, Action: method, Resource: Resource{Type: path}"},
		{"a, b, c, d", "g = _, _, _", "g(r.d, p.d, r.a) && r.b == p.b && r.c == p.c", "Subject: d, Scope: a, Action: c, Resource: Resource{Type: b}"},
		{"sub, act", "", "r.sub == p.sub && r.act == p.act", `Subject: sub, Action: act, Resource: Resource{Type: "any"}`},
		{"obj, act", "", "r.obj == p.obj && r.act == p.act", `Subject: "any", Action: act, Resource: Resource{Type: obj}`},
	} {
		conf := modelText(c[0], c[0], c[1], anyAllow, c[2])
		m, _ := read(t, conf, "")
		assert.Equal(t, "Enforce("+c[0]+") becomes Request{"+c[3]+"}", m.Mapping())
		assert.Positive(t, imported(t, conf, "p, "+c[0]).Allowed)
	}
}

func TestAModelThatCannotBeTranslatedIsRefused(t *testing.T) {
	for conf, want := range map[string]string{
		matching("mine(r.sub, p.sub)" + same):                               "at `mine(r.sub, p.sub)`: the files do not show what mine does",
		matching("ipMatch(r.sub, p.sub)"):                                   "in_cidr",
		matching("eval(p.sub)" + same):                                      "write each row's rule by hand",
		matching("r.sub != p.sub" + same):                                   "at `r.sub != p.sub`: a negated test",
		matching("r.sub == r.obj" + same):                                   "compares two fields",
		matching("keyMatch(p.obj, r.obj)"):                                  "the first argument must be",
		matching("r.who == p.sub"):                                          `no field "who"`,
		matching("g(r.sub, p.sub, r.obj)"):                                  "g takes 2 arguments",
		matching("g(r.sub, p.sub) && g2(r.sub, p.obj)"):                     "already has its roles from g",
		matching(`r.sub == "root"`):                                         "reads no field of p",
		matching(strings.Repeat(`r.obj in (p.obj, "a") && `, 9) + same[4:]): "more than 256 ways",
		inDomains("g(r.sub, p.sub, r.dom) && g(r.sub, p.sub, r.obj)"):       "use one domain",
		withRoles + "m2 = r.sub == p.sub":                                   "m2 is chosen by the service's Go code",
		withEffect("some(where(p.eft==allow))"):                             "spaced just so",
		modelText("a, b, c, d, e", three, "", anyAllow, "r.a == p.sub"):     "has more than a subject",
		modelText("a, a", three, "", anyAllow, "r.a == p.sub"):              "a name of its own",
		modelText(three, three, "g = _, _, (_, _)", anyAllow, same[4:]):     "until",
		modelText(three, three, "", bySubject, same[4:]):                    "needs `g`",
		"p, ana, till, open":                                                "no model that Casbin can read",
	} {
		_, err := ReadModel([]byte(conf))
		assert.ErrorContains(t, err, want)
	}
}

func TestARowThatCannotBeTranslatedIsRefusedByItsLine(t *testing.T) {
	const p, inEast = "p, clerk, till, open\n", "p, clerk, east, till, open\n"
	for _, c := range [][3]string{
		{withRoles, p + "p, ana, till", "rows:2 (p, ana, till): it has 2 values, but the model gives p 3"},
		{withRoles, p + "g, ana, clerk, east", "it has 3 values"},
		{withRoles, "ptype,v0\n" + p, `no rows of the type "ptype"`},
		{withRoles, "p, ana , till, open", "ends with a space"},
		{withRoles, "p, an\xe4, till, open", "not UTF-8"},
		{withRoles, p + "g, , clerk", "a name is missing"},
		{withRoles, "p, a\tb, till, open", "control character"},
		{withRoles, "g, ana, clerk", "there is no p row"},
		{withRoles, strings.Repeat("p, ana\n", 8), "\nand 3 more like that"},
		{withDomains, inEast + "g, ana, clerk, *", "AddNamedDomainMatchingFunc"},
		{inDomains("g(r.sub, p.sub, r.dom) && keyMatch(r.dom, p.dom)"), inEast + "g, ana, clerk, e*", "cannot be a pattern"},
		{inDomains("g(r.sub, p.sub, p.dom)"), inEast, "need not be the request's"},
		{inDomains("g(r.obj, p.obj, r.dom)"), inEast, "need not be the request's"},
		{matching("regexMatch(r.act, p.act)"), "p, ana, till, *", `regexMatch with "*": a request that reaches it fails in Casbin`},
		{matching("globMatch(r.obj, p.obj)"), "p, ana, [!a], open", "rewrite the pattern"},
		{matching("r.sub == p.sub&&!(p.obj == 'x')"), p, "fails in Casbin itself"},
		{modelText(three, "priority, "+three, "", byPriority, same[4:]), "p, high, ana, till, open", "no whole number"},
		{withEffect(bySubject), "p, a, till, open, deny\ng, a, b\ng, b, a\ng, b, top", "in a cycle"},
		{withEffect(bySubject), "p, a, till, open, deny\ng, a, b\ng, b, c\ng, a, d", "at the depths [1 2]"},
	} {
		m, rows := read(t, c[0], c[1])
		_, err := Import(t.Context(), m, rows)
		assert.ErrorContains(t, err, c[2])
	}
}

func TestWhatMaySurpriseIsWarnedOf(t *testing.T) {
	const p = "p, clerk, till, open\n"
	for _, c := range [][3]string{
		{withRoles, p + "g, /users/:id, clerk", "rows:2 (g, /users/:id, clerk): this looks like a pattern"},
		{withRoles, p + "g2, till, shop", "never calls g2"},
		{withRoles, p + "g, a, b\ng, b, a", "closes a cycle"},
		{withRoles, p + "p, ana, , open", "no request can match it"},
		{withRoles, "p, ana, till, open # why", "begins no comment"},
		{withEffect(allowAndNoDeny), "p, ana, till, open, Deny", "not just allow or deny"},
		{withEffect(anyAllow), "p, ana, till, open, deny", "ignores deny rows"},
		{withEffect(noDeny), "p, ana, till, open, deny", "anybody may do"},
		{strings.TrimSpace(withEffect(allowAndNoDeny)) + ` || r.sub == "root"`, "p, ana, till, open, deny", `lets "root" match every row`},
	} {
		assert.Contains(t, strings.Join(imported(t, c[0], c[1]).Warnings, "\n"), c[2])
	}
	assert.Empty(t, imported(t, withRoles, p+"g, ana, clerk").Warnings)
}

func TestFilesAsPeopleSaveThemReadAsCleanOnes(t *testing.T) {
	const clean = "p, clerk, till, open, allow\np, ana, \"a,b\", open, deny\ng, ana, clerk\n"
	conf := withEffect(allowAndNoDeny)
	want := imported(t, conf, clean).Document
	for name, save := range map[string]func(string) string{
		"BOM":      func(s string) string { return "\uFEFF" + s },
		"CRLF":     strings.NewReplacer("\n", "\r\n").Replace,
		"CR":       strings.NewReplacer("\n", "\r").Replace,
		"comments": strings.NewReplacer("\n", "  \n\n  # a \"note\n").Replace,
		"UTF-16": func(s string) string {
			s, _ = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(s)
			return s
		},
	} {
		assert.Equal(t, want, imported(t, save(conf), save(clean)).Document, name)
	}
	sheet := "\"# who, what\",,\n\"p\",\"clerk\",\"till\",\"open\",\"allow\",\n,,,,\np,ana,\"a,b\",open,deny,,\ng,ana,clerk,,,\ng,ana,clerk"
	assert.Equal(t, want, imported(t, conf, sheet).Document)

	_, err := ReadCSV("rows", []byte("\np, ana, \"till, open"))
	assert.ErrorContains(t, err, "rows:2: ")
}

func TestRowsThatDifferOnlyInWhereTheCommasAreCountOnceAsInCasbin(t *testing.T) {
	d := imported(t, withRoles, "p, ana, \"a,b\", c\np, ana, a, \"b,c\"").Document
	assert.Equal(t, []usher.Permission{{Action: "c", Resource: "a,b"}}, d.Roles[0].Permissions)
}

func TestTheReplayCatchesAWrongTranslation(t *testing.T) {
	var many strings.Builder
	for i := range manyRows + 1 {
		fmt.Fprintf(&many, "p, clerk%d, /till/:id, open\ng, user%d, clerk%d\n", i, i, i)
	}
	conf := matching("g(r.sub, p.sub) && keyMatch2(r.obj, p.obj) && r.act == p.act")
	for name, spoil := range map[string]func(*usher.Document){
		"a wider pattern": func(d *usher.Document) {
			for i := range d.Roles {
				d.Roles[i].Permissions[0].Conditions = nil
			}
		},
		"lost grants": func(d *usher.Document) { d.Subjects = d.Subjects[:len(d.Roles)] },
	} {
		for _, rows := range []string{"p, clerk, /till/:id, open\ng, user, clerk", many.String()} {
			translated, err := translate(read(t, conf, rows))
			require.NoError(t, err)
			spoil(&translated.document)
			assert.ErrorContains(t, translated.replay(t.Context(), new(Result)), "the translation is wrong", name)
		}
	}
}

func TestAmongManyRowsCasbinTriesThoseThatCanConcernTheRequestInItsOwnOrder(t *testing.T) {
	var rows strings.Builder
	for i := range manyRows {
		fmt.Fprintf(&rows, "p, top, other%d, till, open\n", i)
	}
	rows.WriteString(`p, ben, east, till, open
		p, top, east, till, open
		p, *, east, door, open
		p, ana, *, safe, open
		g, ana, clerk, east
		g, clerk, top, west`)
	translated, err := translate(read(t, inDomains(`(g(r.sub, p.sub, r.dom) || p.sub == "*") && keyMatch(r.dom, p.dom)`), rows.String()))
	require.NoError(t, err)
	var all [][]string
	for _, r := range translated.rules {
		all = append(all, r.Values)
	}
	assert.Equal(t, append(all[:1:1], all[manyRows+1:]...), translated.narrower(all)(request{subject: "ana", scope: "east"}))
}
