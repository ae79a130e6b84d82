package fromcasbin

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

var tableName = regexp.MustCompile(`^[\w-]+(\.[\w-]+)?$`)

// Table is one in which an adapter of Casbin's keeps rows.
type Table struct {
	DB    *sql.DB
	Name  string // with or without a schema
	Quote string // what the database puts round a name
}

// Read returns the rows by their IDs, and the names of any columns that it does not know. If ordered is set, it
// refuses a table without IDs.
func (t Table) Read(ctx context.Context, ordered bool) (rows []Row, unknown []string, err error) {
	if !tableName.MatchString(t.Name) {
		return nil, nil, errors.New("a table's name is letters, digits, _ and -, with or without a schema and a dot before it")
	}
	query := "SELECT * FROM " + t.Quote + strings.ReplaceAll(t.Name, ".", t.Quote+"."+t.Quote) + t.Quote
	columns, err := t.scan(ctx, query+" WHERE 1 = 0", nil)
	if err != nil {
		return nil, nil, err
	}
	id, kind := slices.Index(columns, "id"), max(slices.Index(columns, "ptype"), slices.Index(columns, "p_type"))
	var values []int
	for i := slices.Index(columns, "v0"); i >= 0; i = slices.Index(columns, "v"+strconv.Itoa(len(values))) {
		values = append(values, i)
	}
	switch {
	case kind < 0 || values == nil:
		return nil, nil, fmt.Errorf("it has the columns %s, where Casbin's have ptype, v0, v1 and so on", strings.Join(columns, ", "))
	case id >= 0:
		query += " ORDER BY id"
	case ordered:
		return nil, nil, errors.New("the model goes by the order of the rows, but there is no id to order them by; save them as CSV from your service")
	}
	for i, name := range columns {
		if i != id && i != kind && !slices.Contains(values, i) {
			unknown = append(unknown, name)
		}
	}
	_, err = t.scan(ctx, query, func(cells []sql.NullString) {
		row := Row{Place: fmt.Sprintf("%s, row %d", t.Name, len(rows)+1), Type: cells[kind].String}
		if id >= 0 {
			row.Place = t.Name + ", id " + cells[id].String
		}
		for _, i := range values {
			row.Values = append(row.Values, cells[i].String)
		}
		if row.Values = trimmed(row.Values, 0); row.Type != "" || len(row.Values) > 0 {
			rows = append(rows, row)
		}
	})
	return rows, unknown, err
}

// scan calls each with the cells of each row, and returns the columns' names in lower case.
func (t Table) scan(ctx context.Context, query string, each func([]sql.NullString)) ([]string, error) {
	rows, err := t.DB.QueryContext(ctx, query)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	columns, err := rows.Columns()
	if err != nil {
		return nil, err
	}
	cells, targets := make([]sql.NullString, len(columns)), make([]any, len(columns))
	for i := range columns {
		columns[i], targets[i] = strings.ToLower(columns[i]), &cells[i]
	}
	for rows.Next() {
		if err := rows.Scan(targets...); err != nil {
			return nil, err
		}
		each(cells)
	}
	return columns, rows.Err()
}
