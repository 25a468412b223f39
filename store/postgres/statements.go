package postgres

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// A statementKind is a statement that every table has. Keys and rows are given as
// one array for each column, so that one plan serves any number of them.
type statementKind uint8

const (
	selectSQL statementKind = iota // without a WHERE clause
	getSQL
	appendSQL
	putSQL
	deleteSQL
)

type statementKey struct {
	kind   statementKind
	table  *storedriver.Table
	format int
}

// statement returns the SQL of a statement, which is built only once.
func (t *tx) statement(kind statementKind, table *storedriver.Table) string {
	key := statementKey{kind, table, t.format}
	if sql, ok := t.db.statements.Load(key); ok {
		return sql.(string)
	}
	sql := t.buildStatement(kind, table)
	t.db.statements.Store(key, sql)
	return sql
}

func (t *tx) buildStatement(kind statementKind, table *storedriver.Table) string {
	name := t.db.table(table.Name)
	keys := formatColumns(keyColumns(table), asName)
	columns := storedColumns(table)
	insert := "INSERT INTO " + name + " (" + formatColumns(columns, asName) + ") SELECT * FROM unnest(" + formatColumns(columns, asArray) + ")"

	// Each key is looked up in a subquery of its own. A join would let the planner
	// read the whole index, if the table was small when the plan was made.
	wanted := "unnest(" + formatColumns(keyColumns(table), asArray) + ") AS wanted (" + keys + ")"
	isWanted := " WHERE (" + keys + ") = (" + formatColumns(keyColumns(table), "wanted."+asName) + ")"

	switch kind {
	case getSQL:
		return "SELECT found.* FROM " + wanted + ", LATERAL (" + t.statement(selectSQL, table) + isWanted + " LIMIT 1) AS found"
	case appendSQL:
		return insert
	case putSQL:
		return insert + " ON CONFLICT (" + keys + ") DO UPDATE SET " + formatColumns(columns[table.Keys:], asName+" = excluded."+asName)
	case deleteSQL:
		return "DELETE FROM " + name + " WHERE ctid = ANY (ARRAY(SELECT (SELECT ctid FROM " + name + isWanted + ") FROM " + wanted + "))"
	}
	return "SELECT " + formatColumns(t.readableColumns(table), asName) + " FROM " + name
}

var sqlTypes = [...]string{storedriver.Int: "bigint", storedriver.Bool: "boolean", storedriver.Time: "timestamptz", storedriver.Text: "text", storedriver.Bytes: "bytea"}

// formatColumns formats each column's name, position from 1 and type, with commas between.
func formatColumns(columns []storedriver.Column, format string) string {
	parts := make([]string, len(columns))
	for i, c := range columns {
		parts[i] = fmt.Sprintf(format, c.Name, i+1, sqlTypes[c.Kind])
	}
	return strings.Join(parts, ", ")
}

const (
	asName  = `"%[1]s"`
	asArray = `$%[2]d::%[3]s[]`
)

var sqlOperators = [...]string{
	storedriver.Equal: "=", storedriver.NotEqual: "<>", storedriver.Below: "<", storedriver.NotBelow: ">=", storedriver.HasPrefix: "^@",
	storedriver.HasSuffix: "=",
}

// rangeSQL returns the SQL of a range. All values travel as parameters.
func rangeSQL(table *storedriver.Table, r storedriver.Range, limit int) (sql string, args []any) {
	param := func(c storedriver.Column, from *storedriver.Reader) string {
		args = append(args, nextParameter(from, c.Kind, true))
		return fmt.Sprintf("$%d::%s", len(args), sqlTypes[c.Kind])
	}
	where := []string{"true"}
	free := keyColumns(table)
	for prefix := r.Prefix.Reader(); prefix.More(); free = free[1:] {
		where = append(where, formatColumns(free[:1], asName)+" = "+param(free[0], prefix))
	}
	compareKey := func(operator string, key storedriver.Key) {
		if key == nil {
			return
		}
		fields := key[len(r.Prefix):].Reader()
		var params []string
		for _, c := range free {
			params = append(params, param(c, fields))
		}
		where = append(where, "("+formatColumns(free, asName)+") "+operator+" ("+strings.Join(params, ", ")+")")
	}
	order := asName
	if r.Reverse {
		order += " DESC"
		compareKey("<", r.After)
		compareKey(">=", r.Until)
	} else {
		compareKey(">", r.After)
		compareKey("<=", r.Until)
	}
	for _, w := range r.Where {
		c := table.Columns[w.Column]
		column := formatColumns([]storedriver.Column{c}, asName)
		if c.Kind == storedriver.Time {
			column = "coalesce(" + column + ", '0001-01-01Z')"
		}
		if w.Op == storedriver.HasSuffix {
			column = fmt.Sprintf("right(%s, %d)", column, utf8.RuneCount(w.Value))
		}
		// IS TRUE hides the condition from the planner, which must follow the key.
		value := param(c, storedriver.Fields{}.Bytes(w.Value).Reader())
		where = append(where, "("+column+" "+sqlOperators[w.Op]+" "+value+") IS TRUE")
	}
	args = append(args, limit)
	return fmt.Sprintf("WHERE %s ORDER BY %s LIMIT $%d", strings.Join(where, " AND "), formatColumns(keyColumns(table), order), len(args)), args
}
