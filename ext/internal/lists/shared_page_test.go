package lists

import (
	"database/sql"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/internal/testdb"
	"github.com/usher-authz/usher/ext/sqlstore"
	"github.com/usher-authz/usher/internal/measure"
	"github.com/usher-authz/usher/sqlfilter"
)

var driveColumns = sqlfilter.Columns{"resource.scopes": sqlfilter.Scopes(map[string]sqlfilter.Column{
	"t1/doc:":    sqlfilter.IntegerID("docs.id"),
	"t1/folder:": sqlfilter.Related("ancestors a WHERE a.doc_id = docs.id", sqlfilter.IntegerID("a.folder_id")),
})}

const firstFolder = 1000 // of those that hold documents; the ones above them have lower IDs

// drive returns a database of n documents, a multiple of 10,000. They are in folders three deep, 100 to a folder.
func drive(t testing.TB, d testdb.Database, n int) *sql.DB {
	db := d.Open(t)
	divided := map[bool]string{true: "DIV", false: "/"}[d.Dialect == sqlstore.MySQL]
	testdb.Exec(t, db, `CREATE TABLE digits (d BIGINT)`, `INSERT INTO digits VALUES (0), (1), (2), (3), (4), (5), (6), (7), (8), (9)`,
		`CREATE TABLE docs (id INTEGER PRIMARY KEY, folder_id INTEGER, size INTEGER)`,
		`CREATE TABLE ancestors (doc_id INTEGER, folder_id INTEGER, PRIMARY KEY (doc_id, folder_id))`)
	for from := 0; from < n; from += 10_000 {
		testdb.Exec(t, db, fmt.Sprintf(`INSERT INTO docs SELECT i, %d + i * 7919 %% %d, i FROM
			(SELECT %d + a.d * 1000 + b.d * 100 + c.d * 10 + e.d AS i FROM digits a, digits b, digits c, digits e) numbers ORDER BY i`, firstFolder, n/100, from))
	}
	testdb.Exec(t, db, `INSERT INTO ancestors SELECT id, folder_id `+divided+` (CASE d WHEN 0 THEN 400 WHEN 1 THEN 20 ELSE 1 END)
		FROM docs, digits WHERE d < 3 ORDER BY 1, 2`,
		`CREATE INDEX by_folder ON ancestors (folder_id, doc_id)`, `CREATE INDEX docs_by_folder ON docs (folder_id)`,
		map[sqlstore.Dialect]string{
			sqlstore.SQLite: `ANALYZE`, sqlstore.Postgres: `VACUUM ANALYZE docs, ancestors`, sqlstore.MySQL: `ANALYZE TABLE docs, ancestors`,
		}[d.Dialect])
	return db
}

// shares picks from a drive of n documents. One share in ten is of a folder.
func shares(n, count int) (docs, folders []int, scopes []string) {
	r := rand.New(rand.NewPCG(1, 2))
	docs, folders = r.Perm(n)[:count-count/10], r.Perm(n / 100)[:count/10]
	for _, id := range docs {
		scopes = append(scopes, fmt.Sprint("t1/doc:", id))
	}
	for i := range folders {
		folders[i] += firstFolder
		scopes = append(scopes, fmt.Sprint("t1/folder:", folders[i]))
	}
	return docs, folders, scopes
}

func TestSharedRowsAreFoundWithoutReadingTheWholeTable(t *testing.T) {
	const n = 10_000
	_, _, scopes := shares(n, 20)
	all, subject := []string{"*"}, usher.Subject{ID: "u", Assignments: []usher.Assignment{{Role: "banned", Scope: "t1/folder:50"}}}
	for i, scope := range scopes {
		subject.Assignments = append(subject.Assignments, usher.Assignment{Role: []string{"viewer", "guest"}[i%2], Scope: scope})
	}
	mixed, err := engineWith(t, "/", usher.Document{
		Roles: []usher.Role{
			{ID: "viewer", Permissions: []usher.Permission{{Action: "*", Resource: "*"}}}, {ID: "banned"},
			{ID: "guest", Permissions: []usher.Permission{{Action: "*", Resource: "*", Conditions: usher.Lt(attribute+"size", 5000)}}},
		},
		Policies: []usher.Policy{{ID: "p", Targets: usher.Targets{Roles: []string{"banned"}}, Rules: []usher.Rule{{ID: "r", Effect: usher.Deny, Actions: all, Resources: all}}}},
		Subjects: []usher.Subject{subject},
	}).FilterAcrossScopes(t.Context(), usher.Request{Subject: "u", Action: "read", Resource: usher.Resource{Type: "doc"}})
	require.NoError(t, err)
	columns := sqlfilter.Columns{"resource.scopes": driveColumns["resource.scopes"], attribute + "size": sqlfilter.Number("docs.size")}

	testdb.Each(t, func(t *testing.T, d testdb.Database) {
		if raced && d.Dialect == sqlstore.SQLite {
			return // filling the tables would take seconds
		}
		t.Parallel()
		db := drive(t, d, n)
		for _, filter := range []usher.Filter{sharing(t, "/", usher.Allow, scopes...)(), mixed} {
			where, args, err := sqlfilter.Where(filter, sqlfilter.Dialect(d.Dialect), columns)
			require.NoError(t, err)
			got := plan(t, d, db, "docs", where+` ORDER BY id LIMIT 50`, args)
			assert.Regexp(t, map[sqlstore.Dialect]string{
				sqlstore.SQLite:   `SEARCH docs USING INTEGER PRIMARY KEY \(rowid=\?\)`,
				sqlstore.Postgres: `Index Scan (using|on) docs_pkey[^\n]*\n *Index Cond: \(id = ANY`,
				sqlstore.MySQL:    `"table_name": "docs",\s*"access_type": "eq_ref"|Single-row index lookup on docs`,
			}[d.Dialect], got)
			assert.Contains(t, got, "by_folder")
			assert.NotRegexp(t, `SCAN (docs|a)\b|Seq Scan on (docs|ancestors)|(Table|[iI]ndex) scan on (docs|a)\b`, got)
			if !strings.Contains(got, `"json_schema_version": "2`) { // in which a lookup is "index" too
				assert.NotRegexp(t, `"table_name": "(docs|a)",\s*"access_type": "(ALL|index)"`, got)
			}
		}
	})
}

// BenchmarkSharedPage counts making the filter and its SQL as well as the query. The query by hand is given its IDs.
func BenchmarkSharedPage(b *testing.B) {
	n := map[bool]int{false: 1_000_000, true: 20_000}[testing.Short()]
	docs, folders, scopes := shares(n, 1000)
	slices.Sort(docs)
	docsJSON, _ := json.Marshal(docs)
	foldersJSON, _ := json.Marshal(folders)
	for _, dialect := range testdb.Dialects {
		b.Run(string(dialect), func(b *testing.B) {
			db, filter := drive(b, testdb.New(b, dialect), n), sharing(b, "/", usher.Allow, scopes...)
			page := func(where string, args ...any) []int {
				return selected(b, db, `SELECT size FROM docs WHERE `+where+` ORDER BY id LIMIT 50`, args...)
			}
			filtered := func() []int {
				where, args, err := sqlfilter.Where(filter(), sqlfilter.Dialect(dialect), driveColumns)
				require.NoError(b, err)
				return page(where, args...)
			}
			byHand := func() []int {
				switch dialect {
				case sqlstore.Postgres:
					return page(`id = ANY (ARRAY(SELECT unnest($1::int[]) UNION ALL SELECT doc_id FROM ancestors WHERE folder_id = ANY ($2)))`, docs, folders)
				case sqlstore.SQLite:
					return page(`id IN (SELECT value FROM json_each(?) UNION ALL
						SELECT doc_id FROM ancestors WHERE folder_id IN (SELECT value FROM json_each(?)))`, string(docsJSON), string(foldersJSON))
				}
				return page(`id IN (SELECT id FROM (SELECT id FROM JSON_TABLE(?, '$[*]' COLUMNS (id INT PATH '$')) j UNION
					SELECT doc_id FROM ancestors WHERE folder_id IN (`+string(foldersJSON[1:len(foldersJSON)-1])+`) ORDER BY id LIMIT 50) ids)`, string(docsJSON))
			}
			require.Len(b, byHand(), 50)
			require.Equal(b, byHand(), filtered())
			s := measure.Race(b, measure.Each(5, func() { filtered() }), measure.Each(5, func() { byHand() }))
			b.ReportMetric(s[0].Median(time.Microsecond), "µs/filtered")
			b.ReportMetric(s[1].Median(time.Microsecond), "µs/by-hand")
			b.ReportMetric(s[0].Over(s[1]), "filtered/by-hand")
		})
	}
}
