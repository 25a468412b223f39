package vault

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"time"

	"go.etcd.io/bbolt"

	"github.com/dlmsca/dlmsca/internal/boltfile"
	"github.com/dlmsca/dlmsca/systitle"
)

// The file's buckets, and the keys of the first. They never change.
var (
	vaultBucket  = []byte("dlmsca vault")
	metersBucket = []byte("meters")

	headerKey = []byte("header")
	countKey  = []byte("count")
)

// A busy process leaves the file alone for pauseLength once in every
// pauseInterval, so that a process that polls for the lock gets its turn.
const (
	pauseInterval = 100 * time.Millisecond
	pauseLength   = 2 * pollInterval
)

// errUnchanged ends a writing transaction that has nothing to commit.
var errUnchanged = errors.New("nothing to commit")

// A tx reads and writes meters in one transaction.
type tx struct {
	sealer
	pages         *boltfile.Pages
	vault, meters *bbolt.Bucket
	count         uint64 // how many meters the vault must hold
}

// readHeader returns a copy of the encoded header.
func readHeader(ftx fileTx) ([]byte, error) {
	bucket := ftx.bolt.Bucket(vaultBucket)
	if bucket == nil {
		return nil, errNotVault
	}
	return bytes.Clone(bucket.Get(headerKey)), nil
}

// transact runs fn in a transaction.
func (v *Vault) transact(ctx context.Context, write bool, fn func(*tx) error) error {
	v.fileMu.Lock()
	defer v.fileMu.Unlock()
	if v.closed {
		return errors.New("the vault is closed")
	}
	if time.Since(v.lastPause) > pauseInterval {
		time.Sleep(pauseLength - time.Since(v.lastUse))
		v.lastPause = time.Now()
	}
	defer func() { v.lastUse = time.Now() }()
	err := transact(ctx, v.path, write, func(ftx fileTx) error {
		t, err := v.begin(ftx)
		if err != nil {
			return err
		}
		if err := fn(t); err != nil || !write {
			return err
		}
		return t.saveCount()
	})
	if errors.Is(err, errUnchanged) {
		return nil
	}
	return err
}

func (v *Vault) begin(ftx fileTx) (*tx, error) {
	header, err := readHeader(ftx)
	if err != nil {
		return nil, err
	}
	// Records that are written under another vault's key could never be read.
	if !bytes.Equal(header, v.header) {
		return nil, errReplaced
	}
	t := &tx{sealer: v.sealer, pages: ftx.pages, vault: ftx.bolt.Bucket(vaultBucket), meters: ftx.bolt.Bucket(metersBucket)}
	count, ok := t.open(vaultBucket, countKey, t.vault.Get(countKey))
	if !ok || len(count) != 8 || t.meters == nil {
		return nil, damaged("its table of meters or their count is unreadable")
	}
	t.count = binary.BigEndian.Uint64(count)
	return t, nil
}

func (t *tx) saveCount() error {
	return t.vault.Put(countKey, t.seal(vaultBucket, countKey, binary.BigEndian.AppendUint64(nil, t.count)))
}

// get returns nil if the vault does not know the meter.
func (t *tx) get(title systitle.Title) (*Meter, error) {
	if err := t.pages.Check(string(metersBucket), title[:], boltfile.ToSearch); err != nil {
		return nil, pageError(err)
	}
	c := t.meters.Cursor()
	key, sealed := c.Seek(title[:])
	if bytes.Equal(key, title[:]) {
		return t.openMeter(key, sealed)
	}
	// A record whose system title is damaged would seem to be absent, but the search ends beside it.
	if key == nil {
		return nil, t.checkNeighbour(c.Last())
	}
	if err := t.checkNeighbour(key, sealed); err != nil {
		return nil, err
	}
	return nil, t.checkNeighbour(c.Prev())
}

func (t *tx) checkNeighbour(key, sealed []byte) error {
	if key == nil {
		return nil
	}
	_, err := t.openMeter(key, sealed)
	return err
}

// put writes a meter. Unless the file is new, get must have been called for it.
func (t *tx) put(m *Meter) error {
	plain, err := encodeMeter(m)
	if err != nil {
		return &MeterError{m.Title, err}
	}
	defer clear(plain)
	key := m.Title[:]
	if t.meters.Get(key) == nil {
		t.count++
	}
	return t.meters.Put(key, t.seal(metersBucket, key, plain))
}

// readPage returns some meters from a key on, and the key of the next one or nil.
func (t *tx) readPage(from []byte) (page []*Meter, next []byte, err error) {
	c := t.meters.Cursor()
	key, sealed := c.Seek(from)
	for ; key != nil && len(page) < metersPerPage; key, sealed = c.Next() {
		m, err := t.openMeter(key, sealed)
		if err != nil {
			return nil, nil, err
		}
		page = append(page, m)
	}
	if key != nil && bytes.Compare(key, page[len(page)-1].Title[:]) <= 0 {
		return nil, nil, damaged("its records are out of order")
	}
	return page, bytes.Clone(key), nil
}
