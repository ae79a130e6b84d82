package main

import (
	"database/sql"
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const importShop = "import casbin --model shop.conf "

// casbinShop makes a workspace with a model in which the first row that matches wins.
func casbinShop(t *testing.T) {
	workspace(t)
	write(t, "shop.conf", `[request_definition]
r = user, thing, verb
[policy_definition]
p = user, thing, verb, eft
[role_definition]
g = _, _
[policy_effect]
e = priority(p.eft) || deny
[matchers]
m = r.verb == p.verb && r.thing == p.thing && g(r.user, p.user)`)
	write(t, "shop.csv", "p, ben, till, open, deny\np, clerk, till, open, allow\ng, ana, clerk\ng, ben, clerk\n")
}

func TestImportWritesTheDocumentAndReportsBesideIt(t *testing.T) {
	casbinShop(t)
	yaml, report := exits(t, 0, importShop+"--policy shop.csv")
	assert.Contains(t, report, "Request{Subject: user, Action: verb, Resource: Resource{Type: thing}}")
	assert.Regexp(t, `agreed on all [1-9]\d+ requests`, report)
	out, _ := exits(t, 0, importShop+"--policy shop.csv --json")
	assert.True(t, json.Valid([]byte(out)))
	for _, file := range []string{"out.yaml", "out.json"} {
		out, _ = exits(t, 0, importShop+"--policy shop.csv -o "+file)
		assert.Empty(t, out)
		exits(t, 0, "check ana open till -f "+file)
		exits(t, 1, "check ben open till -f "+file)
	}

	write(t, "bad.csv", "p, ana\n")
	fails(t, importShop+"--policy bad.csv -o out.yaml", "bad.csv:1 (p, ana)")
	kept, err := os.ReadFile("out.yaml")
	require.NoError(t, err)
	assert.Equal(t, yaml, string(kept))
}

func TestImportRefusesFlagsThatItCannotHeed(t *testing.T) {
	casbinShop(t)
	for line, want := range map[string]string{
		"import":                          "usher import casbin",
		"import casbin --policy shop.csv": "usage:",
		"import casbin --model shop.csv --policy shop.conf": "shop.csv: it is no model",
		importShop: "--policy or --db",
		importShop + "--policy shop.csv --db x.db":           "not both",
		importShop + "--policy shop.csv --table x":           "not both",
		importShop + "-f shop.csv":                           "no -f",
		importShop + "--policy shop.csv -o shop.csv":         "must end in",
		importShop + "--policy shop.csv --scope-separator /": "do not nest",
		importShop + "--db x.db --postgres-schema app":       "SCHEMA.NAME",
		importShop + "--db x.db":                             "x.db",
	} {
		fails(t, line, want)
	}
	assert.NoFileExists(t, "x.db")
}

func TestImportReadsATableAsItDoesAFile(t *testing.T) {
	for _, kind := range []string{"sqlite", "postgres", "mysql"} {
		t.Run(kind, func(t *testing.T) {
			casbinShop(t)
			address := newDatabase(t, kind)
			db, _, err := connect(address)
			if kind == "sqlite" {
				db, err = sql.Open("sqlite", address)
			}
			require.NoError(t, err)
			defer db.Close()
			for statement := range strings.SplitSeq(`
				CREATE TABLE casbin_rule (id INT, ptype TEXT, v0 TEXT, v1 TEXT, v2 TEXT, v3 TEXT, v4 TEXT, v5 TEXT);
				INSERT INTO casbin_rule VALUES (10, 'p', 'clerk', 'till', 'open', 'allow', '', ''), (9, 'p', 'ben', 'till', 'open', 'deny', NULL, NULL),
					(11, 'g', 'ana', 'clerk', '', NULL, '', NULL), (12, 'g', 'ben', 'clerk', NULL, NULL, NULL, NULL);
				CREATE TABLE older AS SELECT id, ptype AS p_type, v0, v1, v2, v3, v4 AS deleted FROM casbin_rule;
				CREATE TABLE short AS SELECT id, ptype, v0, v1, v2 FROM casbin_rule;
				CREATE TABLE unordered AS SELECT ptype, v0, v1, v2, v3 FROM casbin_rule;
				CREATE TABLE other (name TEXT)`, ";") {
				_, err := db.Exec(statement)
				require.NoError(t, err)
			}
			want, _ := exits(t, 0, importShop+"--policy shop.csv")
			got, _ := exits(t, 0, importShop+"--db "+address)
			assert.Equal(t, want, got)

			t.Setenv(dbVariable, address)
			got, report := exits(t, 0, importShop+"--table older")
			assert.Equal(t, want, got)
			assert.Contains(t, report, "whatever it has in deleted")
			for table, want := range map[string]string{
				"short": "short, id 9 (p, ben, till, open)", "unordered": "no id to order them by", "other": "it has the columns name",
				"absent": "reading the table absent", "a;b": "a table's name is",
			} {
				fails(t, importShop+"--table "+table, want)
			}
		})
	}
}
