package store

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// A Tx is a transaction, for one goroutine until its function returns. What
// its methods return stays valid after that. Times are kept to the second,
// and come back in UTC.
//
// A change that is refused leaves the transaction as it was. Any other
// failure, of reading or writing, also fails the whole transaction, whatever
// its function returns.
type Tx struct {
	store    *Store
	db       storedriver.Tx
	format   int
	writable bool
	now      time.Time
	err      error
	dirty    bool

	head   head
	cas    map[string]*caRecord // nil until read
	deltas map[counter]int      // changes to the counts, not written yet
}

// The head is the row that counts the other rows, so that a lost one is noticed.
type head struct {
	id                           [16]byte
	certificates, cas, logLength uint64
	logHash                      digest
	movedTo                      string
}

type digest = [sha256.Size]byte

func (h *head) row() storedriver.Row {
	return storedriver.Fields{}.Int(1).Bytes(h.id[:]).Int(h.certificates).Int(h.cas).
		Int(h.logLength).Bytes(h.logHash[:]).Text(h.movedTo).Seal()
}

func (tx *Tx) readHead() error {
	rows, err := tx.get(storedriver.Head, idKey(1))
	if err != nil {
		return err
	}
	if rows[0] == nil {
		return tx.damaged("its head record is missing")
	}
	r := rows[0].Fields().Reader()
	h := &tx.head
	r.Int()
	copy(h.id[:], r.Bytes())
	h.certificates = r.Int()
	h.cas = r.Int()
	h.logLength = r.Int()
	copy(h.logHash[:], r.Bytes())
	h.movedTo = r.Text()
	return nil
}

// finish writes the counts and the head, which are kept in memory until the end.
func (tx *Tx) finish() error {
	if !tx.dirty {
		return nil
	}
	if err := tx.writeCounts(); err != nil {
		return err
	}
	return tx.put(storedriver.Head, tx.head.row())
}

func idKey(id uint64) storedriver.Key { return storedriver.Key{}.Int(id) }

var (
	errEnded    = errors.New("the transaction has ended")
	errReadOnly = errors.New("a View cannot change the store")
)

// fail remembers the first error, which keeps the transaction from committing.
func (tx *Tx) fail(err error) error {
	if tx.err == nil {
		tx.err = storedriver.Named(tx.store.name, err)
	}
	return tx.err
}

func (tx *Tx) damaged(format string, args ...any) error {
	return tx.fail(storedriver.Damaged(format, args...))
}

func conflict(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrConflict, fmt.Sprintf(format, args...))
}

func (tx *Tx) get(t *storedriver.Table, keys ...storedriver.Key) ([]storedriver.Row, error) {
	if tx.err != nil || len(keys) == 0 {
		return nil, tx.err
	}
	rows, err := tx.db.Get(t, keys...)
	return rows, tx.fail(err)
}

// scan lets visit stop it with an error without failing the transaction.
func (tx *Tx) scan(t *storedriver.Table, r storedriver.Range, visit func(storedriver.Row) error) error {
	if tx.err != nil {
		return tx.err
	}
	var stopped error
	err := tx.db.Scan(t, r, func(row storedriver.Row) error {
		stopped = visit(row)
		return stopped
	})
	if stopped != nil {
		return stopped
	}
	return tx.fail(err)
}

// write makes a change of n rows.
func (tx *Tx) write(n int, change func() error) error {
	switch {
	case tx.err != nil || n == 0:
		return tx.err
	case !tx.writable:
		return tx.fail(errReadOnly)
	}
	tx.dirty = true
	return tx.fail(change())
}

func (tx *Tx) put(t *storedriver.Table, rows ...storedriver.Row) error {
	return tx.write(len(rows), func() error { return tx.db.Put(t, rows...) })
}

func (tx *Tx) append(t *storedriver.Table, rows ...storedriver.Row) error {
	return tx.write(len(rows), func() error { return tx.db.Append(t, rows...) })
}

func (tx *Tx) delete(t *storedriver.Table, keys ...storedriver.Key) error {
	return tx.write(len(keys), func() error { return tx.db.Delete(t, keys...) })
}

// The limits on text: a name is a part of a key, and other text is not.
const (
	maxName = 512
	maxText = 64 << 10
)

func storable(s string, limit int) bool {
	return len(s) <= limit && utf8.ValidString(s) && strings.IndexByte(s, 0) < 0
}

// checkNames refuses a name that one kind of database could not store, so that
// all kinds accept the same names.
func checkNames(what string, names ...string) error {
	if i := slices.IndexFunc(names, func(s string) bool { return s == "" || !storable(s, maxName) }); i >= 0 {
		return fmt.Errorf("%s must be 1 to %d bytes of UTF-8 without NUL, not %.40q", what, maxName, names[i])
	}
	return nil
}

func checkTexts(texts ...string) error {
	if i := slices.IndexFunc(texts, func(s string) bool { return !storable(s, maxText) }); i >= 0 {
		return fmt.Errorf("the store keeps text of up to %d bytes of UTF-8 without NUL, not %.40q", maxText, texts[i])
	}
	return nil
}

var endOfTime = time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC)

func checkTimes(times ...time.Time) error {
	for _, t := range times {
		if t.Before(time.Time{}) || t.Unix() > endOfTime.Unix() {
			return fmt.Errorf("the store keeps times in the years 1 to 9999, not %v", t)
		}
	}
	return nil
}
