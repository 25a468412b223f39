package postgres

import (
	"bytes"
	"maps"
	"slices"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// fetched holds what a transaction has read ahead. Nobody else can change those
// rows for it: a reader has a snapshot, and a writer has the lock. So only its own
// writes must be applied.
type fetched struct {
	byKey   map[*storedriver.Table]map[string]storedriver.Row // nil for a key without a row
	byValue map[int]map[string][]storedriver.Row              // certificates, by an indexed column
	pages   []*fetchedPage
}

// A fetchedPage is the first page of a scan.
type fetchedPage struct {
	storedriver.Scan
	rows []storedriver.Row
}

// queueReads queues a statement for each table, indexed column and scan. The tables
// are in a fixed order, so that all transactions take their table locks alike.
func (t *tx) queueReads(reads *storedriver.Reads) {
	t.fetched.byKey = map[*storedriver.Table]map[string]storedriver.Row{}
	t.fetched.byValue = map[int]map[string][]storedriver.Row{}
	for _, table := range storedriver.Tables {
		if keys := reads.Keys[table]; len(keys) > 0 {
			t.fetched.byKey[table] = t.queueGet(table, keys)
		}
	}
	for _, column := range slices.Sorted(maps.Keys(reads.Values)) {
		byValue := make(map[string][]storedriver.Row, len(reads.Values[column]))
		for _, value := range reads.Values[column] {
			byValue[string(value)] = nil
		}
		t.fetched.byValue[column] = byValue
		t.queueFind(column, reads.Values[column], func(row storedriver.Row) {
			value := string(row.Field(column))
			byValue[value] = append(byValue[value], row)
		})
	}
	for _, scan := range reads.Scans {
		page := &fetchedPage{Scan: scan}
		t.fetched.pages = append(t.fetched.pages, page)
		t.queuePage(scan.Table, scan.Range, pageLimit(scan.Table, scan.Range, 0), func(row storedriver.Row) {
			page.rows = append(page.rows, row)
		})
	}
}

// get returns the row of each key, if all of them were fetched.
func (f *fetched) get(table *storedriver.Table, keys []storedriver.Key) ([]storedriver.Row, bool) {
	rows := make([]storedriver.Row, len(keys))
	for i, key := range keys {
		row, ok := f.byKey[table][string(key)]
		if !ok {
			return nil, false
		}
		rows[i] = row
	}
	return rows, true
}

// find returns the rows of all values, if all of them were fetched. A value that is
// given twice has its rows returned twice.
func (f *fetched) find(column int, values [][]byte) (rows []storedriver.Row, ok bool) {
	for _, value := range values {
		found, ok := f.byValue[column][string(value)]
		if !ok {
			return nil, false
		}
		rows = append(rows, found...)
	}
	return rows, true
}

// firstPage returns the first page of a scan, if it was fetched.
func (f *fetched) firstPage(table *storedriver.Table, r storedriver.Range) ([]storedriver.Row, bool) {
	for _, page := range f.pages {
		if page.Table == table && sameRange(page.Range, r) {
			return page.rows, true
		}
	}
	return nil, false
}

func sameRange(a, b storedriver.Range) bool {
	return len(a.Where) == 0 && len(b.Where) == 0 && a.Reverse == b.Reverse && a.Limit == b.Limit &&
		bytes.Equal(a.Prefix, b.Prefix) && bytes.Equal(a.After, b.After) && bytes.Equal(a.Until, b.Until)
}

// forget drops what a write to a table makes out of date.
func (f *fetched) forget(table *storedriver.Table) {
	delete(f.byKey, table)
	if table == storedriver.Certificates {
		f.byValue = nil
	}
	f.pages = slices.DeleteFunc(f.pages, func(page *fetchedPage) bool { return page.Table == table })
}
