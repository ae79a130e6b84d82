package sqlfilter_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/sqlfilter"
)

// sharedIn returns the filter of ana, who may read in the scopes.
func sharedIn(separator string, scopes ...string) usher.Filter {
	ctx, ana := context.Background(), usher.Subject{ID: "ana"}
	for _, scope := range scopes {
		ana.Assignments = append(ana.Assignments, usher.Assignment{Role: "viewer", Scope: scope})
	}
	engine, err := usher.New(usher.NewMemoryAdapter(), usher.WithScopeSeparator(separator))
	if err == nil {
		err = engine.Admin().Apply(ctx, usher.Document{
			Roles: []usher.Role{{ID: "viewer", Permissions: []usher.Permission{{Action: "read", Resource: "doc"}}}}, Subjects: []usher.Subject{ana},
		})
	}
	var filter usher.Filter
	if err == nil {
		filter, err = engine.FilterAcrossScopes(ctx, usher.Request{Subject: "ana", Action: "read", Resource: usher.Resource{Type: "doc"}})
	}
	if err != nil {
		log.Fatal(err)
	}
	return filter
}

type byKey = map[string]sqlfilter.Column

func scoped(keys byKey) sqlfilter.Columns {
	return sqlfilter.Columns{"resource.scopes": sqlfilter.Scopes(keys)}
}

func ExampleScopes() {
	filter := sharedIn("/", "doc:42", "folder:7", "folder:8") // from Engine.FilterAcrossScopes
	where, args, err := sqlfilter.Where(filter, sqlfilter.SQLite, sqlfilter.Columns{
		"resource.scopes": sqlfilter.Scopes(map[string]sqlfilter.Column{
			"doc:":    sqlfilter.IntegerID("id"),
			"folder:": sqlfilter.IntegerID("folder_id"),
		}),
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(where)
	fmt.Println(args...)
	// Output:
	// ((id = ? AND (typeof(id) = 'integer') IS TRUE) OR (folder_id IN (?, ?) AND (typeof(folder_id) = 'integer') IS TRUE))
	// 42 7 8
}

func TestRowsWithScopesNeedAFilterAcrossScopes(t *testing.T) {
	columns := scoped(byKey{"doc:": sqlfilter.IntegerID("id")})
	for _, plain := range []usher.Filter{filterFor(nil), filterFor(usher.Exists(owner)), {}} {
		where, _, err := sqlfilter.Where(plain, sqlfilter.SQLite, columns)
		require.ErrorIs(t, err, usher.ErrInvalid)
		require.ErrorContains(t, err, "FilterAcrossScopes")
		assert.Equal(t, "(1 = 0)", where)
	}
	for want, filter := range map[string]usher.Filter{"(1 = 1)": sharedIn("", ""), "(1 = 0)": sharedIn("")} {
		where, _, err := sqlfilter.Where(filter, sqlfilter.SQLite, columns)
		require.NoError(t, err)
		assert.Equal(t, want, where)
	}
}

func TestScopesWithNoExactTranslationAreRefused(t *testing.T) {
	for _, c := range []struct {
		separator string
		columns   sqlfilter.Columns
		message   string
	}{
		{"/", columns, "has no column"},
		{"\xc3", scoped(byKey{"": sqlfilter.Text("path")}), "has a key or a separator"},
		{"/", scoped(byKey{"\x00": sqlfilter.Text("path")}), "has a key or a separator"},
	} {
		where, _, err := sqlfilter.Where(sharedIn(c.separator, "a"), sqlfilter.Postgres, c.columns)
		require.ErrorIs(t, err, errors.ErrUnsupported)
		require.ErrorContains(t, err, `rule "viewer": resource.scopes `+c.message)
		assert.Equal(t, "(1 = 0)", where)
	}
}

func TestBadScopesAndRelatedAreRefused(t *testing.T) {
	id := sqlfilter.IntegerID("a.id")
	good, related := sqlfilter.Scopes(byKey{"": id}), sqlfilter.Related("a WHERE a.id = docs.id", id)
	bad := []sqlfilter.Columns{{"resource.scopes": id}, {"resource.scopes": sqlfilter.List(good)}, {tags: good}, {"resource.id": related}, scoped(nil)}
	for _, column := range []sqlfilter.Column{
		{}, good, sqlfilter.Number("n"), sqlfilter.List(related), sqlfilter.Related("a WHERE true", sqlfilter.List(id)),
		sqlfilter.Related("a LEFT JOIN b ON b.id = docs.id", id), sqlfilter.Related("(SELECT * FROM b WHERE true) a", id),
		sqlfilter.Related("WHERE true", id), sqlfilter.Related("a WHERE ", id),
		sqlfilter.Related("places a WHERE a.item = id", id), sqlfilter.Related(`places "A" WHERE item = "A".id`, id),
	} {
		bad = append(bad, scoped(byKey{"doc:": column}))
	}
	for i, columns := range bad {
		where, _, err := sqlfilter.Where(sharedIn("", ""), sqlfilter.SQLite, columns)
		require.ErrorIs(t, err, usher.ErrInvalid, i)
		assert.Equal(t, "(1 = 0)", where)
	}
}

func TestRelatedIsNotComparedWithAColumnThatItCouldHide(t *testing.T) {
	related := sqlfilter.Related("tags t WHERE t.doc_id = docs.id", sqlfilter.Text("t.name"))
	for other, refused := range map[sqlfilter.Column]bool{ // a Column is comparable
		sqlfilter.Text("docs.name"): false, sqlfilter.Related("labels l WHERE l.doc_id = docs.id", sqlfilter.Text("l.name")): false,
		sqlfilter.Text("name"): true, sqlfilter.Text(`"T".name`): true, sqlfilter.List(sqlfilter.Text("names")): true,
		sqlfilter.Related("labels t WHERE t.doc_id = docs.id", sqlfilter.Text("t.name")):                   true,
		sqlfilter.Related("labels l WHERE l.doc_id = docs.id AND l.kind = kind", sqlfilter.Text("l.name")): true,
	} {
		_, _, err := sqlfilter.Where(filterFor(usher.In(owner, "$"+tags)), sqlfilter.MySQL, sqlfilter.Columns{tags: related, owner: other})
		assert.Equal(t, refused, errors.Is(err, errors.ErrUnsupported), "%v: %v", other, err)
	}
}
