package postgres

import (
	"cmp"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// The most that one statement carries.
const (
	chunkRows  = 4096
	chunkBytes = 8 << 20
)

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

// queueRead queues a statement that selects readableColumns. Each row is put together
// again, verified and given to visit.
func (t *tx) queueRead(table *storedriver.Table, sql string, args []any, visit func(storedriver.Row)) {
	columns := t.readableColumns(table)
	cells := make([]cell, len(columns))
	targets := make([]any, len(columns))
	for i, c := range columns {
		targets[i] = [...]any{storedriver.Int: &cells[i].number, storedriver.Bool: &cells[i].truth,
			storedriver.Time: &cells[i].time, storedriver.Text: &cells[i].bytes, storedriver.Bytes: &cells[i].bytes}[c.Kind]
	}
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
			visit(row)
		}
		return nil
	})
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

// queueGet queues the reading of keys. The map has their rows after the next flush,
// and nil for a key without a row.
func (t *tx) queueGet(table *storedriver.Table, keys []storedriver.Key) map[string]storedriver.Row {
	byKey := make(map[string]storedriver.Row, len(keys))
	distinct := make([]storedriver.Key, 0, len(keys))
	for _, key := range keys {
		if _, seen := byKey[string(key)]; !seen {
			byKey[string(key)] = nil
			distinct = append(distinct, key)
		}
	}
	t.queueRead(table, t.statement(getSQL, table), arrays(keyColumns(table), table.Keys, distinct), func(row storedriver.Row) {
		byKey[string(table.Key(row))] = row
	})
	return byKey
}

func (t *tx) Get(table *storedriver.Table, keys ...storedriver.Key) ([]storedriver.Row, error) {
	if rows, ok := t.fetched.get(table, keys); ok {
		return rows, nil
	}
	rows := make([]storedriver.Row, 0, len(keys))
	for chunk := range slices.Chunk(keys, chunkRows) {
		byKey := t.queueGet(table, chunk)
		if err := t.flush(); err != nil {
			return nil, err
		}
		for _, key := range chunk {
			rows = append(rows, byKey[string(key)])
		}
	}
	return rows, nil
}

func (t *tx) queueFind(column int, values [][]byte, visit func(storedriver.Row)) {
	table := storedriver.Certificates
	columns := table.Columns[column : column+1]
	records := make([]storedriver.Fields, len(values))
	for i, v := range values {
		records[i] = storedriver.Fields{}.Bytes(v)
	}
	sql := t.statement(selectSQL, table) + " WHERE " + formatColumns(columns, asName+" = ANY("+asArray+")")
	t.queueRead(table, sql, arrays(columns, 1, records), visit)
}

func (t *tx) Find(column int, values [][]byte) ([]storedriver.Row, error) {
	rows, ok := t.fetched.find(column, values)
	if !ok {
		t.queueFind(column, values, func(row storedriver.Row) { rows = append(rows, row) })
		if err := t.flush(); err != nil {
			return nil, err
		}
	}
	// Sorting here keeps the planner from walking the index of IDs instead.
	slices.SortFunc(rows, func(a, b storedriver.Row) int { return cmp.Compare(a.ID(), b.ID()) })
	return slices.CompactFunc(rows, func(a, b storedriver.Row) bool { return a.ID() == b.ID() }), nil
}

// pageLimit returns the size of a scan's next page, after some rows have been visited.
func pageLimit(table *storedriver.Table, r storedriver.Range, visited int) int {
	limit := chunkRows
	if table == storedriver.Values {
		limit = 64 // a value may be a CRL
	}
	if r.Limit > 0 {
		return min(limit, r.Limit-visited)
	}
	return limit
}

func (t *tx) queuePage(table *storedriver.Table, r storedriver.Range, limit int, visit func(storedriver.Row)) {
	rest, args := rangeSQL(table, r, limit)
	t.queueRead(table, t.statement(selectSQL, table)+" "+rest, args, visit)
}

// readPage returns the page that follows the rows which have been visited.
func (t *tx) readPage(table *storedriver.Table, r storedriver.Range, visited int) (rows []storedriver.Row, err error) {
	if rows, ok := t.fetched.firstPage(table, r); ok && visited == 0 {
		return rows, nil
	}
	t.queuePage(table, r, pageLimit(table, r, visited), func(row storedriver.Row) { rows = append(rows, row) })
	err = t.flush()
	return rows, err
}

// Scan reads a page at a time, so that visit may use the connection.
func (t *tx) Scan(table *storedriver.Table, r storedriver.Range, visit func(storedriver.Row) error) error {
	for visited := 0; r.Limit == 0 || visited < r.Limit; {
		rows, err := t.readPage(table, r, visited)
		if err != nil {
			return err
		}
		for _, row := range rows {
			if err := visit(row); err != nil {
				return err
			}
		}
		if len(rows) < pageLimit(table, r, visited) {
			break
		}
		visited += len(rows)
		r.After = table.Key(rows[len(rows)-1])
	}
	return nil
}

func (t *tx) Append(table *storedriver.Table, rows ...storedriver.Row) error {
	return t.insert(appendSQL, table, rows)
}

func (t *tx) Put(table *storedriver.Table, rows ...storedriver.Row) error {
	return t.insert(putSQL, table, rows)
}

func (t *tx) insert(kind statementKind, table *storedriver.Table, rows []storedriver.Row) error {
	records := make([]storedriver.Fields, len(rows))
	for i, row := range rows {
		records[i] = table.AllFields(row).Int(uint64(row.Checksum()))
	}
	return t.write(kind, table, storedColumns(table), records)
}

func (t *tx) Delete(table *storedriver.Table, keys ...storedriver.Key) error {
	return t.write(deleteSQL, table, keyColumns(table), keys)
}

func (t *tx) write(kind statementKind, table *storedriver.Table, columns []storedriver.Column, records []storedriver.Fields) error {
	t.fetched.forget(table)
	sql := t.statement(kind, table)
	for chunk := range slices.Chunk(records, chunkRows) {
		t.queue.Queue(sql, arrays(columns, table.Keys, chunk)...)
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
