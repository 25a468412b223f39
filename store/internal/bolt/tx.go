package bolt

import (
	"bytes"
	"context"
	"slices"

	"go.etcd.io/bbolt"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// buildChunk is how many bytes a new file takes in before it commits them.
// bbolt keeps a transaction in memory, and nobody sees the file yet.
const buildChunk = 16 << 20

type tx struct {
	ctx  context.Context
	path string
	bolt *bbolt.Tx

	turn     *turn     // nil while building
	building *bbolt.DB // a new file that Create is filling
	unsaved  int

	outside       bool // the caller's code is running
	spoilt, stuck bool // as in turn
}

func unreadable(panicked any) error {
	return storedriver.Damaged("a page is unreadable (%v)", panicked)
}

// guard is deferred by all that calls bbolt. It turns bbolt's panics into
// errors, and names the file in them. What comes from the caller's code,
// error or panic, passes unchanged.
func (t *tx) guard(err *error) {
	outside := t.outside
	if p := recover(); p != nil {
		if _, fault := p.(interface{ Addr() uintptr }); outside && !fault {
			panic(p)
		}
		t.stuck, outside, *err = true, false, unreadable(p)
	}
	if !outside {
		*err = storedriver.Named(t.path, *err)
	}
	t.outside = true
}

// enter starts a method, which defers guard.
func (t *tx) enter() *tx {
	t.outside = false
	return t
}

// callOut runs the caller's code.
func (t *tx) callOut(fn func() error) error {
	t.outside = true
	err := fn()
	t.outside = err != nil
	return err
}

func (t *tx) commit() error {
	if t.stuck {
		return storedriver.Named(t.path, storedriver.Damaged("a page is unreadable"))
	}
	if err := t.bolt.Commit(); err != nil {
		t.spoilt = true
		return storedriver.Named(t.path, writeError(err))
	}
	return nil
}

// sync ends a transaction that wrote nothing. A process that was killed in the
// middle of its commit may have left that commit in the page cache only.
func (t *tx) sync() error {
	if err := t.turn.db.Sync(); err != nil {
		t.spoilt = true
		return storedriver.Named(t.path, writeError(err))
	}
	return nil
}

func (t *tx) bucket(table *storedriver.Table) *bbolt.Bucket { return t.bolt.Bucket([]byte(table.Name)) }

// sound checks, once, the leaves that bbolt is about to rely on.
func (t *tx) sound(bucket string, key []byte, why purpose) error {
	if t.turn == nil {
		return nil
	}
	return t.turn.pages.check(bucket, key, why)
}

// checked returns the row under a key, if both are intact.
func checked(table *storedriver.Table, key, value []byte) (storedriver.Row, error) {
	if err := table.Verify(value); err != nil {
		return nil, err
	}
	if !bytes.Equal(key, table.Sortable(table.Key(value))) {
		return nil, storedriver.Damaged("a record in %s is filed under the wrong key", table.Name)
	}
	return value, nil
}

func (t *tx) Get(table *storedriver.Table, keys ...storedriver.Key) (rows []storedriver.Row, err error) {
	defer t.enter().guard(&err)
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
			rows[i], err = checked(table, k, v)
		} else {
			err = t.checkGap(table, want)
		}
		if err != nil {
			return nil, err
		}
	}
	return rows, nil
}

// checkGap makes sure that a search ends where it should. A damaged key leads
// it astray, and a record that is there would pass for absent.
func (t *tx) checkGap(table *storedriver.Table, key []byte) error {
	c := t.bucket(table).Cursor()
	k, v := c.Seek(key)
	astray := k != nil && bytes.Compare(k, key) < 0
	if k != nil {
		if _, err := checked(table, k, v); err != nil {
			return err
		}
	}
	if k, v = before(c, k); k != nil {
		if _, err := checked(table, k, v); err != nil {
			return err
		}
		astray = astray || bytes.Compare(k, key) >= 0
	}
	if astray {
		return storedriver.Damaged("the keys of %s are out of order", table.Name)
	}
	return t.sound(table.Name, key, toSearch)
}

// before steps back from the key that a cursor has just sought.
func before(c *bbolt.Cursor, found []byte) (key, value []byte) {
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
	defer t.enter().guard(&err)
	return t.scan(table, r, func(row storedriver.Row) error {
		return t.callOut(func() error { return visit(row) })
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
	step, wrongWay := c.Next, -1
	if r.Reverse {
		step, wrongWay = c.Prev, 1
		k, v = before(c, k)
	}
	for seen, visited := 0, 0; k != nil; k, v = step() {
		row, err := checked(table, k, v)
		switch order := bytes.Compare(k, last); {
		case err != nil:
			return err
		case order == wrongWay || order == 0 && seen > 0:
			return storedriver.Damaged("the keys of %s are out of order", table.Name)
		case !bytes.HasPrefix(k, prefix):
			return nil
		case seen%1024 == 0 && t.ctx.Err() != nil:
			return t.ctx.Err()
		}
		seen, last = seen+1, k
		if slices.ContainsFunc(r.Where, func(c storedriver.Condition) bool { return !c.Holds(row) }) {
			continue
		}
		if err := visit(row); err != nil {
			return err
		}
		if visited++; visited == r.Limit {
			break
		}
	}
	return nil
}

func (t *tx) Append(table *storedriver.Table, rows ...storedriver.Row) (err error) {
	defer t.enter().guard(&err)
	if err := t.put(table, rows); err != nil {
		return err
	}
	if table == storedriver.Certificates && len(rows) > 0 {
		if err := t.extendIndex(rows); err != nil {
			return err
		}
	}
	return t.relieve()
}

func (t *tx) Put(table *storedriver.Table, rows ...storedriver.Row) (err error) {
	defer t.enter().guard(&err)
	if err := t.put(table, rows); err != nil {
		return err
	}
	return t.relieve()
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
		if err := t.sound(table.Name, p.key, toPut); err != nil {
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
	case storedriver.Log:
		return 1
	case storedriver.Certificates:
		return 0.97 // room for each record on a page to gain a revocation
	}
	return 0.8
}

// relieve commits what a new file has taken in so far.
func (t *tx) relieve() error {
	if t.building == nil || t.unsaved < buildChunk {
		return nil
	}
	if err := t.commit(); err != nil {
		return err
	}
	next, err := t.building.Begin(true)
	if err == nil {
		t.bolt, t.unsaved = next, 0
	}
	return err
}

func (t *tx) Delete(table *storedriver.Table, keys ...storedriver.Key) (err error) {
	defer t.enter().guard(&err)
	b := t.bucket(table)
	for _, key := range keys {
		k := table.Sortable(key)
		if err := t.sound(table.Name, k, toDelete); err != nil {
			return err
		}
		if err := b.Delete(k); err != nil {
			return err
		}
	}
	return nil
}

func (t *tx) Verify() (err error) {
	defer t.enter().guard(&err)
	if err := t.turn.pages.checkAll(t.ctx); err != nil {
		return err
	}
	return t.verifyIndex()
}
