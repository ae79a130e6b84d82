package sqlfilter

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math/big"
	"math/bits"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const uuidShape = "xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx"

var isUUID = regexp.MustCompile("^" + strings.ReplaceAll(uuidShape, "x", "[0-9a-f]") + "$").MatchString

// member translates "s equals one of the values". Its negation holds only if every value is known to differ.
func (t *translator) member(s scalar, values []any, negated bool) expr {
	if !negated {
		return and(t.equalsAny(s, t.candidates(s.kind, values)), s.known)
	}
	if slices.ContainsFunc(values, func(v any) bool { return kindOf(v) != s.kind.inRules() }) {
		return no
	}
	s.indexed = false
	return and(not(t.equalsAny(s, t.candidates(s.kind, values))), s.known)
}

// candidates returns those of the values that a column of the kind can hold, as it would.
func (t *translator) candidates(k kind, values []any) []any {
	candidates := make([]any, 0, len(values))
	for _, v := range values {
		if stored, possible := t.stored(k, v); possible && kindOf(v) == k.inRules() {
			candidates = append(candidates, stored)
		}
	}
	return candidates
}

// stored returns v as a column of the kind would hold it, if one can.
func (t *translator) stored(k kind, v any) (stored any, possible bool) {
	switch written, _ := v.(string); k {
	case uuid:
		return v, isUUID(written)
	case integerID:
		if n, err := strconv.ParseInt(written, 10, 64); err == nil {
			return n, strconv.FormatInt(n, 10) == written
		}
		n, err := strconv.ParseUint(written, 10, 64)
		return n, err == nil && strconv.FormatUint(n, 10) == written && t.dialect == MySQL
	}
	return v, true
}

func (t *translator) equalsAny(s scalar, values []any) expr {
	switch {
	case s.kind == number || s.kind == integerID:
		return t.notAsYear(s, values, func(s scalar) expr { return t.equalsAnyNumber(s, values) })
	case s.kind == boolean:
		return t.in(s.sql, asColumn, distinct(values))
	case s.kind == uuid && t.dialect == Postgres:
		return t.in(s.sql, asUUID, values)
	}
	exact := t.in(t.exact(s), asBytes, values)
	if !s.indexed || t.dialect == MySQL && len(values) >= t.packFrom { // packed, they would not take the column's collation
		return exact
	}
	// The first test can use the column's index. The second drops what only its collation takes for equal. PostgreSQL
	// would multiply their odds, expect one row, and sort all of an owner's rows for a first page; it takes "<> 0"
	// to be nearly always true.
	return and(t.in(s.sql, asColumn, values), format(t.pick("{0}", "CAST({0} AS int) <> 0", "{0}"), exact))
}

// equalsAnyNumber keeps each type of value apart, since a database would bring a mixed list to floats.
func (t *translator) equalsAnyNumber(s scalar, values []any) expr {
	var fitting, rounded [asFloat + 1][]any // integers that a float cannot hold are rounded
	for _, v := range values {
		as, magnitude := asFloat, uint64(0)
		switch n := v.(type) {
		case int64:
			as, magnitude = asInteger, uint64(max(n, -n))
		case uint64:
			as, magnitude = asDecimal, n
		}
		fits := bits.Len64(magnitude)-bits.TrailingZeros64(magnitude) <= 53
		switch {
		case t.dialect == SQLite && as == asDecimal: // only a float is that large there
			if fits {
				fitting[asFloat] = append(fitting[asFloat], float64(magnitude))
			}
		case fits || t.dialect == SQLite || s.kind == integerID:
			fitting[as] = append(fitting[as], v)
		default:
			rounded[as] = append(rounded[as], v)
		}
	}
	in := func(as binding, values []any) expr {
		if t.dialect == Postgres && !s.indexed && len(values) > 100 { // ANY hashes only an array of the column's own type
			return format("{0} IN (SELECT unnest(CAST({1} AS "+postgresBindings[as]+"[])))", s.sql, bind(arrayLiteral(values)))
		}
		return t.in(s.sql, as, values)
	}
	var tests []expr
	for as := asInteger; as <= asFloat; as++ {
		if fitting[as] != nil {
			tests = append(tests, in(as, fitting[as]))
		}
		if rounded[as] != nil { // they equal no float, and only a float takes these two for the same
			tests = append(tests, and(in(as, rounded[as]), format("{0} * 0 + 9007199254740993 <> 9007199254740992", s.sql)))
		}
	}
	return or(tests...)
}

// binding is the type that values are given in SQL.
type binding uint8

const (
	asInteger binding = iota
	asDecimal
	asFloat
	asUUID
	asBytes
	asBytea  // in PostgreSQL, where asBytes is text
	asColumn // whatever they are compared with
)

var postgresBindings = [...]string{asInteger: "bigint", asDecimal: "numeric", asFloat: "float8", asUUID: "uuid", asBytea: "bytea", asColumn: ""}

// in translates "e IN (values)".
func (t *translator) in(e expr, as binding, values []any) expr {
	switch {
	case len(values) == 0:
		return no
	case len(values) == 1:
		return format("{0} = {1}", e, t.param(as, values[0]))
	case t.dialect == Postgres && postgresBindings[as] != "":
		return format("{0} = ANY (CAST({1} AS "+postgresBindings[as]+"[]))", e, bind(arrayLiteral(values)))
	case t.dialect == Postgres:
		return format("{0} = ANY ({1})", e, bind(arrayLiteral(values)))
	case len(values) >= t.packFrom && kindOf(values[0]) != boolean:
		return format("{0} IN ({1})", e, t.packed(as, values))
	}
	t.longest = max(t.longest, len(values))
	params := make([]expr, len(values))
	for i, v := range values {
		params[i] = t.param(as, v)
	}
	return format("{0} IN {1}", e, list(", ", params))
}

func (t *translator) param(as binding, v any) expr {
	switch {
	case as == asDecimal:
		return t.integer(new(big.Int).SetUint64(v.(uint64)))
	case t.dialect == Postgres && postgresBindings[as] != "":
		return format("CAST({0} AS "+postgresBindings[as]+")", bind(v))
	case t.dialect != Postgres && as == asBytes:
		return t.bytes(scalar{sql: bind(v), value: v})
	}
	return bind(v)
}

var arrayEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// arrayLiteral returns a PostgreSQL array as text, which every driver can send.
func arrayLiteral(values []any) string {
	literal := []byte{'{'}
	for i, v := range values {
		if i > 0 {
			literal = append(literal, ',')
		}
		if n, isInteger := v.(int64); isInteger {
			literal = strconv.AppendInt(literal, n, 10)
		} else {
			literal = append(literal, `"`+arrayEscapes.Replace(fmt.Sprint(v))+`"`...)
		}
	}
	return string(literal) + "}"
}

// packed returns a query for the values, which it takes from one parameter of JSON.
func (t *translator) packed(as binding, values []any) expr {
	query := "SELECT value FROM json_each({0})"
	switch {
	case t.dialect == SQLite && as == asBytes:
		query = "SELECT CAST(value AS BLOB) FROM json_each({0})"
	case t.dialect == MySQL && as == asBytes: // in hexadecimal, which no character set of the connection changes
		encoded, longest := make([]any, len(values)), 1
		for i, v := range values {
			encoded[i], longest = hex.EncodeToString([]byte(v.(string))), max(longest, 2*len(v.(string)))
		}
		column := "VARCHAR(" + strconv.Itoa(longest) + ")" // MySQL indexes only short values
		if longest > 1024 {
			column = "LONGTEXT"
		}
		query, values = mysqlValues("UNHEX(v)", column+" CHARACTER SET ascii"), encoded
	case t.dialect == MySQL:
		query = mysqlValues("v", [...]string{asInteger: "BIGINT", asDecimal: "DECIMAL(20, 0)", asFloat: "DOUBLE"}[as])
	}
	document, _ := json.Marshal(values) // text and finite numbers cannot fail
	return format(query, bind(string(document)))
}

func mysqlValues(selected, column string) string {
	return "SELECT " + selected + " FROM JSON_TABLE({0}, '$[*]' COLUMNS (v " + column + " PATH '$')) usher_values"
}

func distinct(values []any) (result []any) {
	seen := make(map[any]bool)
	for _, v := range values {
		if !seen[v] {
			seen[v], result = true, append(result, v)
		}
	}
	return result
}
