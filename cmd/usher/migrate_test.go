package main

import (
	"database/sql"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher/ext/sqlstore"
)

func TestReadingLeavesAnOldSQLiteFileAsItIs(t *testing.T) {
	workspace(t)
	db, err := sql.Open("sqlite", "x.db")
	require.NoError(t, err)
	defer db.Close()
	migrations, err := sqlstore.Migrations(sqlstore.SQLite)
	require.NoError(t, err)
	_, err = db.Exec(migrations[0].Script + `INSERT INTO usher_subjects (id) VALUES ('zed'); DROP TRIGGER usher_roles_insert`)
	require.NoError(t, err)
	before, err := os.ReadFile("x.db")
	require.NoError(t, err)

	prints(t, 0, "export --db x.db", "format: 1\nsubjects:\n  - id: zed\n")
	exits(t, 1, "check --db x.db zed read post")
	exits(t, 0, "apply -f p --db x.db --dry-run")
	after, err := os.ReadFile("x.db")
	require.NoError(t, err)
	assert.Equal(t, before, after)

	prints(t, 0, "migrate --db x.db", "the tables are up to date, and their change log works\n")
	var found int
	require.NoError(t, db.QueryRow(`SELECT max(version) FROM usher_schema, sqlite_master WHERE name = 'usher_roles_on_insert'`).Scan(&found))
	assert.Equal(t, len(migrations), found)
}

func TestMigratePrintsTheSQLThatIsDue(t *testing.T) {
	workspace(t)
	out, _ := exits(t, 0, "migrate --sql mysql --from 1 --table-prefix authz_")
	assert.True(t, strings.HasPrefix(out, "-- Version 2\n"), out)
	assert.Contains(t, out, "DELIMITER //\nCREATE TRIGGER IF NOT EXISTS authz_subjects_on_update")
	out, _ = exits(t, 0, "migrate --sql postgres --postgres-schema authz")
	assert.Contains(t, out, "-- Version 1\nSET search_path = \"authz\";")
	for line, want := range map[string]string{
		"migrate": "either", "migrate --db x.db --sql mysql": "either", "migrate --db x.db --from 1": "either",
		"migrate --sql oracle": "dialect", "migrate --sql mysql --from 9": "--from takes", "migrate --db x.db --postgres-schema a": "only PostgreSQL",
	} {
		fails(t, line, want)
	}
}
