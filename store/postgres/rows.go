package postgres

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// The most that one statement carries.
const (
	chunkRows  = 4096
	chunkBytes = 8 << 20
)

var sqlTypes = [...]string{storedriver.Int: "bigint", storedriver.Bool: "boolean", storedriver.Time: "timestamptz", storedriver.Text: "text", storedriver.Bytes: "bytea"}

// readableColumns is storedColumns without those that the store's format lacks.
func (t *tx) readableColumns(table *storedriver.Table) []storedriver.Column {
	columns := storedColumns(table)
	if t.format == 1 {
		return slices.Delete(columns, table.Required(), len(table.Columns))
	}
	return columns
}

// storedColumns returns a table's columns as PostgreSQL has them.
func storedColumns(table *storedriver.Table) []storedriver.Column {
	return append(slices.Clip(table.Columns), storedriver.Column{Name: "checksum", Kind: storedriver.Int})
}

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

// nextParameter reads a field as a parameter. Outside a key, no text and no time are NULL.
func nextParameter(r *storedriver.Reader, kind storedriver.Kind, inKey bool) any {
	switch kind {
	case storedriver.Int:
		return int64(r.Int())
	case storedriver.Bool:
		return r.Bool()
	case storedriver.Time:
		t := r.Time()
		return pgtype.Timestamptz{Time: t, Valid: inKey || !t.IsZero()}
	case storedriver.Text:
		s := r.Text()
		return pgtype.Text{String: s, Valid: inKey || s != ""}
	}
	return r.Bytes()
}

// arrays turns records of fields into one array for each column.
func arrays(columns []storedriver.Column, keys int, records []storedriver.Fields) []any {
	readers := make([]*storedriver.Reader, len(records))
	for i, f := range records {
		readers[i] = f.Reader()
	}
	args := make([]any, len(columns))
	for i, c := range columns {
		switch c.Kind {
		case storedriver.Int:
			args[i] = array[int64](readers, c.Kind, i < keys)
		case storedriver.Bool:
			args[i] = array[bool](readers, c.Kind, i < keys)
		case storedriver.Time:
			args[i] = array[pgtype.Timestamptz](readers, c.Kind, i < keys)
		case storedriver.Text:
			args[i] = array[pgtype.Text](readers, c.Kind, i < keys)
		case storedriver.Bytes:
			args[i] = array[[]byte](readers, c.Kind, i < keys)
		}
	}
	return args
}

func array[T any](readers []*storedriver.Reader, kind storedriver.Kind, inKey bool) pgtype.FlatArray[T] {
	values := make([]T, len(readers))
	for i, r := range readers {
		values[i] = nextParameter(r, kind, inKey).(T)
	}
	return values
}

// A cell receives a column of any kind.
type cell struct {
	number int64
	truth  bool
	time   pgtype.Timestamptz
	bytes  pgtype.DriverBytes
}

func (c *cell) isEmpty() bool { return c.number == 0 && !c.truth && !c.time.Valid && len(c.bytes) == 0 }

// read selects rows, puts each together again and verifies it.
func (t *tx) read(table *storedriver.Table, rest string, args ...any) (found []storedriver.Row, err error) {
	columns := t.readableColumns(table)
	cells := make([]cell, len(columns))
	targets := make([]any, len(columns))
	for i, c := range columns {
		targets[i] = [...]any{storedriver.Int: &cells[i].number, storedriver.Bool: &cells[i].truth,
			storedriver.Time: &cells[i].time, storedriver.Text: &cells[i].bytes, storedriver.Bytes: &cells[i].bytes}[c.Kind]
	}
	sql := "SELECT " + formatColumns(columns, asName) + " FROM " + t.db.table(table.Name) + " " + rest
	t.queue.Queue(sql, args...).Query(func(rows pgx.Rows) error {
		var f storedriver.Fields
		for rows.Next() {
			if err := rows.Scan(targets...); err != nil {
				return storedriver.Damaged("a record in %s is unreadable: %v", table.Name, err)
			}
			f = appendCells(f[:0], table, cells[:len(cells)-1])
			row := slices.Clone(f.Seal())
			if int64(row.Checksum()) != cells[len(cells)-1].number {
				return storedriver.Damaged("a record in %s does not match its checksum", table.Name)
			}
			found = append(found, row)
		}
		return nil
	})
	err = t.flush()
	return found, err
}

func appendCells(f storedriver.Fields, table *storedriver.Table, cells []cell) storedriver.Fields {
	for len(cells) > table.Required() && cells[len(cells)-1].isEmpty() {
		cells = cells[:len(cells)-1]
	}
	for i, c := range table.Columns[:len(cells)] {
		switch c.Kind {
		case storedriver.Int:
			f = f.Int(uint64(cells[i].number))
		case storedriver.Bool:
			f = f.Bool(cells[i].truth)
		case storedriver.Time:
			f = f.Time(cells[i].time.Time)
		default:
			f = f.Bytes(cells[i].bytes)
		}
	}
	return f
}

func keyColumns(table *storedriver.Table) []storedriver.Column { return table.Columns[:table.Keys] }

// whereKeyIn takes the keys as arrays.
func whereKeyIn(table *storedriver.Table) string {
	return "WHERE (" + formatColumns(keyColumns(table), asName) + ") IN (SELECT * FROM unnest(" + formatColumns(keyColumns(table), asArray) + "))"
}

func (t *tx) Get(table *storedriver.Table, keys ...storedriver.Key) ([]storedriver.Row, error) {
	rows := make([]storedriver.Row, 0, len(keys))
	for chunk := range slices.Chunk(keys, chunkRows) {
		found, err := t.read(table, whereKeyIn(table), arrays(keyColumns(table), table.Keys, chunk)...)
		if err != nil {
			return nil, err
		}
		byKey := make(map[string]storedriver.Row, len(found))
		for _, row := range found {
			byKey[string(table.Key(row))] = row
		}
		for _, key := range chunk {
			rows = append(rows, byKey[string(key)])
		}
	}
	return rows, nil
}

func (t *tx) Find(column int, values [][]byte) ([]storedriver.Row, error) {
	columns := storedriver.Certificates.Columns[column : column+1]
	records := make([]storedriver.Fields, len(values))
	for i, v := range values {
		records[i] = storedriver.Fields{}.Bytes(v)
	}
	// Sorting here keeps the planner from walking the index of IDs instead.
	rows, err := t.read(storedriver.Certificates, "WHERE "+formatColumns(columns, asName+" = ANY("+asArray+")"), arrays(columns, 1, records)...)
	slices.SortFunc(rows, func(a, b storedriver.Row) int { return cmp.Compare(a.ID(), b.ID()) })
	return rows, err
}

// Scan reads a page at a time, so that visit may use the connection.
func (t *tx) Scan(table *storedriver.Table, r storedriver.Range, visit func(storedriver.Row) error) error {
	pageSize := chunkRows
	if table == storedriver.Values {
		pageSize = 64 // a value may be a CRL
	}
	for visited := 0; r.Limit == 0 || visited < r.Limit; {
		limit := pageSize
		if r.Limit > 0 {
			limit = min(limit, r.Limit-visited)
		}
		rest, args := rangeSQL(table, r, limit)
		rows, err := t.read(table, rest, args...)
		if err != nil {
			return err
		}
		for _, row := range rows {
			if err := visit(row); err != nil {
				return err
			}
		}
		visited += len(rows)
		if len(rows) < limit {
			break
		}
		r.After = table.Key(rows[len(rows)-1])
	}
	return nil
}

var sqlOperators = [...]string{
	storedriver.Equal: "=", storedriver.NotEqual: "<>", storedriver.Below: "<", storedriver.NotBelow: ">=", storedriver.HasPrefix: "^@",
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
		// IS TRUE hides the condition from the planner, which must follow the key.
		value := param(c, storedriver.Fields{}.Bytes(w.Value).Reader())
		where = append(where, "("+column+" "+sqlOperators[w.Op]+" "+value+") IS TRUE")
	}
	args = append(args, limit)
	return fmt.Sprintf("WHERE %s ORDER BY %s LIMIT $%d", strings.Join(where, " AND "), formatColumns(keyColumns(table), order), len(args)), args
}

func (t *tx) Append(table *storedriver.Table, rows ...storedriver.Row) error {
	return t.insert(table, "", rows)
}

func (t *tx) Put(table *storedriver.Table, rows ...storedriver.Row) error {
	return t.insert(table, " ON CONFLICT ("+formatColumns(keyColumns(table), asName)+") DO UPDATE SET "+
		formatColumns(storedColumns(table)[table.Keys:], asName+" = excluded."+asName), rows)
}

func (t *tx) insert(table *storedriver.Table, onConflict string, rows []storedriver.Row) error {
	columns := storedColumns(table)
	sql := "INSERT INTO " + t.db.table(table.Name) + " (" + formatColumns(columns, asName) + ") SELECT * FROM unnest(" + formatColumns(columns, asArray) + ")" + onConflict
	records := make([]storedriver.Fields, len(rows))
	for i, row := range rows {
		records[i] = table.AllFields(row).Int(uint64(row.Checksum()))
	}
	return t.write(sql, columns, table.Keys, records)
}

func (t *tx) Delete(table *storedriver.Table, keys ...storedriver.Key) error {
	return t.write("DELETE FROM "+t.db.table(table.Name)+" "+whereKeyIn(table), keyColumns(table), table.Keys, keys)
}

func (t *tx) write(sql string, columns []storedriver.Column, keys int, records []storedriver.Fields) error {
	for chunk := range slices.Chunk(records, chunkRows) {
		t.queue.Queue(sql, arrays(columns, keys, chunk)...)
		for _, f := range chunk {
			t.queued += len(f)
		}
		if t.queued > chunkBytes {
			if err := t.flush(); err != nil {
				return err
			}
		}
	}
	return nil
}
