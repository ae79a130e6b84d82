package sqlfilter_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/sqlfilter"
)

// What the SQL selects is tested on the real databases, in ext/internal/lists.

// filterFor returns ana's filter under one rule that allows on the condition.
func filterFor(condition *usher.Condition) usher.Filter {
	ctx := context.Background()
	engine, err := usher.New(usher.NewMemoryAdapter())
	if err == nil {
		err = engine.Admin().SavePolicy(ctx, usher.Policy{ID: "posts", Rules: []usher.Rule{
			{ID: "own", Effect: usher.Allow, Actions: []string{"read"}, Resources: []string{"post"}, Conditions: condition},
		}})
	}
	var filter usher.Filter
	if err == nil {
		filter, err = engine.Filter(ctx, usher.Request{Subject: "ana", Action: "read", Resource: usher.Resource{Type: "post"}})
	}
	if err != nil {
		log.Fatal(err)
	}
	return filter
}

const owner, due, tags = "resource.attributes.owner", "resource.attributes.due", "resource.attributes.tags"

var columns = sqlfilter.Columns{owner: sqlfilter.Text("owner_id"), due: sqlfilter.Time("due"), tags: sqlfilter.List(sqlfilter.Text("tags"))}

func ExampleWhere() {
	filter := filterFor(usher.Any(usher.Eq("resource.attributes.owner", "$subject.id"), usher.Eq("resource.attributes.public", true)))
	where, args, err := sqlfilter.Where(filter, sqlfilter.SQLite, sqlfilter.Columns{
		"resource.attributes.owner":  sqlfilter.Text("owner_id"),
		"resource.attributes.public": sqlfilter.Bool("public"),
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(`SELECT id FROM posts WHERE ` + where)
	fmt.Println(args...)
	// Output:
	// SELECT id FROM posts WHERE (((owner_id = ? AND CAST(owner_id AS BLOB) = CAST(? AS BLOB)) AND typeof(owner_id) = 'text') OR (public = ? AND typeof(public) = 'integer' AND +public IN (0, 1)))
	// ana ana true
}

func TestPostgresPlaceholdersCountFromTheFirst(t *testing.T) {
	where, args, err := sqlfilter.Where(filterFor(usher.In(owner, []string{"a", `"b\`})), sqlfilter.Postgres, columns, sqlfilter.WithFirstPlaceholder(2))
	require.NoError(t, err)
	assert.Equal(t, []string{"$2", "$3"}, regexp.MustCompile(`\$\d+`).FindAllString(where, -1))
	assert.Equal(t, []any{`{"a","\"b\\"}`, `{"a","\"b\\"}`}, args)
}

func TestColumnsTakeEveryPathAndEveryKindOfID(t *testing.T) {
	for _, id := range []sqlfilter.Column{sqlfilter.Text("id"), sqlfilter.IntegerID("id"), sqlfilter.UUID("id")} {
		_, _, err := sqlfilter.Where(filterFor(nil), sqlfilter.MySQL, sqlfilter.Columns{
			"resource.id": id, `resource.attributes["a.b"]`: id, `resource.attributes.labels["app.io/locked"]`: id,
		})
		require.NoError(t, err)
	}
}

func TestColumnIsFoundByAnySpellingOfItsPath(t *testing.T) {
	columns := sqlfilter.Columns{`resource.attributes["a"].b`: sqlfilter.Text("nested"), `resource.attributes["a.b"]`: sqlfilter.Text("dotted")}
	for field, want := range map[string]string{"resource.attributes.a.b": "(nested IS NULL)", `resource.attributes.["a.b"]`: "(dotted IS NULL)"} {
		where, _, err := sqlfilter.Where(filterFor(usher.NotExists(field)), sqlfilter.SQLite, columns)
		require.NoError(t, err)
		assert.Equal(t, want, where)
	}
}

func TestResultIsAlwaysAWholeExpression(t *testing.T) {
	for want, filter := range map[string]usher.Filter{
		"(1 = 1)": filterFor(nil), "(1 = 0)": {}, "(owner_id IS NULL)": filterFor(usher.NotExists(owner)),
	} {
		where, args, err := sqlfilter.Where(filter, sqlfilter.SQLite, columns)
		require.NoError(t, err)
		assert.Equal(t, want, where)
		assert.Empty(t, args)
	}
}

func TestWhatHasNoExactTranslationIsRefused(t *testing.T) {
	for message, condition := range map[string]*usher.Condition{
		"resource.id has no column":           usher.Eq(owner, "$resource.id"),
		owner + " is tested with matches":     usher.Matches(owner, "^a"),
		owner + " is tested with in_cidr":     usher.InCIDR(owner, "10.0.0.0/8"),
		owner + " would have to be a list":    usher.In("subject.id", "$"+owner),
		owner + " would have to be a list, w": usher.Contains(owner, "a"),
		due + " would have to be a list":      usher.SubsetOf(due, []string{"a"}),
		owner + " is compared as a time":      usher.Before(owner, "2030-01-01"),
		due + " is compared as text":          usher.Eq(due, "2030-01-01T00:00:00Z"),
		due + " is compared as text, and":     usher.In(due, "$"+tags),
		owner + " is compared with an":        usher.Eq(owner, "a\x00"),
	} {
		where, args, err := sqlfilter.Where(filterFor(usher.Any(usher.Exists(owner), condition)), sqlfilter.SQLite, columns)
		require.ErrorIs(t, err, errors.ErrUnsupported, message)
		require.ErrorContains(t, err, `policy "posts", rule "own": `+message)
		require.ErrorContains(t, err, "Filter.Match")
		assert.Equal(t, "(1 = 0)", where)
		assert.Empty(t, args)
	}
}

func TestBadSetUpIsRefusedEvenWhenAllIsAllowed(t *testing.T) {
	try := func(dialect sqlfilter.Dialect, columns sqlfilter.Columns, options ...sqlfilter.Option) error {
		where, _, err := sqlfilter.Where(filterFor(nil), dialect, columns, options...)
		assert.Equal(t, "(1 = 0)", where)
		return err
	}
	for _, err := range []error{
		try("", nil), try(sqlfilter.Postgres, nil, sqlfilter.WithFirstPlaceholder(0)),
		try(sqlfilter.MySQL, sqlfilter.Columns{"owner": sqlfilter.Text("owner")}), try(sqlfilter.MySQL, sqlfilter.Columns{owner: {}}),
		try(sqlfilter.MySQL, sqlfilter.Columns{"resource.id": sqlfilter.Number("id")}),
		try(sqlfilter.MySQL, sqlfilter.Columns{"resource.id": columns[tags]}), try(sqlfilter.MySQL, sqlfilter.Columns{tags: sqlfilter.List(columns[tags])}),
		try(sqlfilter.MySQL, sqlfilter.Columns{tags: sqlfilter.List(sqlfilter.Column{})}),
	} {
		require.ErrorIs(t, err, usher.ErrInvalid)
	}
}
