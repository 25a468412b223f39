package bolt

import (
	"bytes"
	"context"
	"slices"

	"go.etcd.io/bbolt"

	"github.com/dlmsca/dlmsca/internal/boltfile"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// buildChunk is how many bytes are written to a new file before they are committed.
// bbolt keeps a transaction in memory, and nobody sees the file yet.
const buildChunk = 16 << 20

type tx struct {
	ctx  context.Context
	path string
	bolt *bbolt.Tx

	handle   *handle   // nil while building
	building *bbolt.DB // a new file that Create is filling
	unsaved  int

	inCallback      bool // the caller's code is running
	stale, panicked bool // as in handle
}

func unreadable(panicked any) error {
	return storedriver.Damaged("a page is unreadable (%v)", panicked)
}

// finishCall is deferred by all that calls bbolt. It turns bbolt's panics into
// errors, and names the file in them. What comes from the caller's code,
// error or panic, passes unchanged.
func (t *tx) finishCall(err *error) {
	outside := t.inCallback
	if p := recover(); p != nil {
		if _, fault := p.(interface{ Addr() uintptr }); outside && !fault {
			panic(p)
		}
		t.panicked = true
		outside = false
		*err = unreadable(p)
	}
	if !outside {
		*err = storedriver.Named(t.path, *err)
	}
	t.inCallback = true
}

// startCall starts a method, which defers finishCall.
func (t *tx) startCall() *tx {
	t.inCallback = false
	return t
}

// runCallback runs the caller's code.
func (t *tx) runCallback(fn func() error) error {
	t.inCallback = true
	err := fn()
	t.inCallback = err != nil
	return err
}

func (t *tx) commit() error {
	if t.panicked {
		return storedriver.Named(t.path, storedriver.Damaged("a page is unreadable"))
	}
	if err := t.bolt.Commit(); err != nil {
		t.stale = true
		return storedriver.Named(t.path, writeError(err))
	}
	return nil
}

// sync ends a transaction that wrote nothing. A process that was killed in the
// middle of its commit may have left that commit in the page cache only.
func (t *tx) sync() error {
	if err := t.handle.db.Sync(); err != nil {
		t.stale = true
		return storedriver.Named(t.path, writeError(err))
	}
	return nil
}

func (t *tx) bucket(table *storedriver.Table) *bbolt.Bucket { return t.bolt.Bucket([]byte(table.Name)) }

// checkLeaves checks, once, the leaves that bbolt is about to rely on.
func (t *tx) checkLeaves(bucket string, key []byte, why boltfile.Purpose) error {
	if t.handle == nil {
		return nil
	}
	return t.handle.pages.Check(bucket, key, why)
}

// verifyRow returns the row under a key, if both are intact.
func verifyRow(table *storedriver.Table, key, value []byte) (storedriver.Row, error) {
	if err := table.Verify(value); err != nil {
		return nil, err
	}
	if !bytes.Equal(key, table.Sortable(table.Key(value))) {
		return nil, storedriver.Damaged("a record in %s is filed under the wrong key", table.Name)
	}
	return value, nil
}

func (t *tx) Get(table *storedriver.Table, keys ...storedriver.Key) (rows []storedriver.Row, err error) {
	defer t.startCall().finishCall(&err)
	return t.get(table, keys)
}

func (t *tx) get(table *storedriver.Table, keys []storedriver.Key) ([]storedriver.Row, error) {
	rows := make([]storedriver.Row, len(keys))
	c := t.bucket(table).Cursor()
	for i, key := range keys {
		want := table.Sortable(key)
		k, v := c.Seek(want)
		var err error
		if bytes.Equal(k, want) {
			rows[i], err = verifyRow(table, k, v)
		} else {
			err = t.checkGap(table, want)
		}
		if err != nil {
			return nil, err
		}
	}
	return rows, nil
}

// checkGap makes sure that a search ends where it should. A damaged key can
// misdirect it, and an existing record would then seem to be absent.
func (t *tx) checkGap(table *storedriver.Table, key []byte) error {
	c := t.bucket(table).Cursor()
	k, v := c.Seek(key)
	misordered := k != nil && bytes.Compare(k, key) < 0
	if k != nil {
		if _, err := verifyRow(table, k, v); err != nil {
			return err
		}
	}
	k, v = previous(c, k)
	if k != nil {
		if _, err := verifyRow(table, k, v); err != nil {
			return err
		}
		misordered = misordered || bytes.Compare(k, key) >= 0
	}
	if misordered {
		return storedriver.Damaged("the keys of %s are out of order", table.Name)
	}
	return t.checkLeaves(table.Name, key, boltfile.ToSearch)
}

// previous steps back from the key that a cursor has just sought.
func previous(c *bbolt.Cursor, found []byte) (key, value []byte) {
	if found != nil {
		return c.Prev()
	}
	// Last never returns from a bucket that this transaction has emptied.
	if first, _ := c.First(); first == nil {
		return nil, nil
	}
	return c.Last()
}

func (t *tx) Scan(table *storedriver.Table, r storedriver.Range, visit func(storedriver.Row) error) (err error) {
	defer t.startCall().finishCall(&err)
	return t.scan(table, r, func(row storedriver.Row) error {
		return t.runCallback(func() error { return visit(row) })
	})
}

func (t *tx) scan(table *storedriver.Table, r storedriver.Range, visit func(storedriver.Row) error) error {
	// The scan starts at a point between keys: no key equals it.
	prefix := table.Sortable(r.Prefix)
	last := prefix
	switch {
	case r.After != nil && r.Reverse:
		last = table.Sortable(r.After)
	case r.After != nil:
		last = append(table.Sortable(r.After), 0)
	case r.Reverse:
		last = append(slices.Clip(prefix), 0xFF) // above every number and all UTF-8
	}
	if err := t.checkGap(table, last); err != nil {
		return err
	}
	c := t.bucket(table).Cursor()
	k, v := c.Seek(last)
	step := c.Next
	wrongWay := -1
	if r.Reverse {
		step = c.Prev
		wrongWay = 1
		k, v = previous(c, k)
	}
	until := table.Sortable(r.Until)
	seen := 0
	visited := 0
	for ; k != nil; k, v = step() {
		row, err := verifyRow(table, k, v)
		switch order := bytes.Compare(k, last); {
		case err != nil:
			return err
		case order == wrongWay || order == 0 && seen > 0:
			return storedriver.Damaged("the keys of %s are out of order", table.Name)
		case !bytes.HasPrefix(k, prefix), r.Until != nil && bytes.Compare(until, k) == wrongWay:
			return nil
		case seen%1024 == 0 && t.ctx.Err() != nil:
			return t.ctx.Err()
		}
		seen++
		last = k
		if !storedriver.MatchesAll(r.Where, row) {
			continue
		}
		if err := visit(row); err != nil {
			return err
		}
		visited++
		if visited == r.Limit {
			break
		}
	}
	return nil
}

func (t *tx) Append(table *storedriver.Table, rows ...storedriver.Row) (err error) {
	defer t.startCall().finishCall(&err)
	if err := t.put(table, rows); err != nil {
		return err
	}
	if table == storedriver.Certificates && len(rows) > 0 {
		if err := t.extendIndex(rows); err != nil {
			return err
		}
	}
	return t.commitChunk()
}

func (t *tx) Put(table *storedriver.Table, rows ...storedriver.Row) (err error) {
	defer t.startCall().finishCall(&err)
	if err := t.put(table, rows); err != nil {
		return err
	}
	return t.commitChunk()
}

func (t *tx) put(table *storedriver.Table, rows []storedriver.Row) error {
	type pair struct{ key, value []byte }
	pairs := make([]pair, len(rows))
	for i, row := range rows {
		pairs[i] = pair{table.Sortable(table.Key(row)), row}
		t.unsaved += len(row)
	}
	// bbolt splits pages only when it commits, so any other order is quadratic.
	slices.SortStableFunc(pairs, func(a, b pair) int { return bytes.Compare(a.key, b.key) })
	b := t.bucket(table)
	b.FillPercent = fillPercent(table)
	for _, p := range pairs {
		if err := t.checkLeaves(table.Name, p.key, boltfile.ToPut); err != nil {
			return err
		}
		if err := b.Put(p.key, p.value); err != nil {
			return err
		}
	}
	return nil
}

func fillPercent(table *storedriver.Table) float64 {
	switch table {
	case storedriver.Log, storedriver.SearchChunks:
		return 1
	case storedriver.Certificates:
		return 0.97 // room for each record on a page to gain a revocation
	}
	return 0.8
}

// commitChunk commits what was written to a new file so far, once that is buildChunk bytes.
func (t *tx) commitChunk() error {
	if t.building == nil || t.unsaved < buildChunk {
		return nil
	}
	if err := t.commit(); err != nil {
		return err
	}
	next, err := t.building.Begin(true)
	if err == nil {
		t.bolt = next
		t.unsaved = 0
	}
	return err
}

func (t *tx) Delete(table *storedriver.Table, keys ...storedriver.Key) (err error) {
	defer t.startCall().finishCall(&err)
	b := t.bucket(table)
	for _, key := range keys {
		k := table.Sortable(key)
		if err := t.checkLeaves(table.Name, k, boltfile.ToDelete); err != nil {
			return err
		}
		if err := b.Delete(k); err != nil {
			return err
		}
	}
	return nil
}

func (t *tx) Verify() (err error) {
	defer t.startCall().finishCall(&err)
	if err := t.handle.pages.CheckAll(t.ctx); err != nil {
		return err
	}
	return t.verifyIndex()
}
