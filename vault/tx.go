package vault

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"

	"go.etcd.io/bbolt"

	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/systitle"
)

// The file's buckets, and the keys of the first. They never change.
var (
	vaultBucket  = []byte("dlmsca vault")
	metersBucket = []byte("meters")

	headerKey = []byte("header")
	countKey  = []byte("count")
)

// A tx reads and writes meters in one transaction.
type tx struct {
	sealer
	vault, meters *bbolt.Bucket
	count         uint64 // how many meters the vault must hold
}

// readHeader returns a copy of the encoded header.
func readHeader(btx *bbolt.Tx) ([]byte, error) {
	bucket := btx.Bucket(vaultBucket)
	if bucket == nil {
		return nil, errNotVault
	}
	return bytes.Clone(bucket.Get(headerKey)), nil
}

// transact runs fn in a transaction, and names the file in its errors.
func (v *Vault) transact(ctx context.Context, write bool, fn func(*tx) error) error {
	v.fileMu.Lock()
	defer v.fileMu.Unlock()
	if v.closed {
		return input.FileError(v.path, errors.New("the vault is closed"))
	}
	err := transact(ctx, v.path, write, func(btx *bbolt.Tx) error {
		t, err := v.begin(btx)
		if err != nil {
			return err
		}
		if err := fn(t); err != nil || !write {
			return err
		}
		return t.saveCount()
	})
	return input.FileError(v.path, err)
}

func (v *Vault) begin(btx *bbolt.Tx) (*tx, error) {
	header, err := readHeader(btx)
	if err != nil {
		return nil, err
	}
	// Records that are written under another vault's key could never be read.
	if !bytes.Equal(header, v.header) {
		return nil, errReplaced
	}
	t := &tx{sealer: v.sealer, vault: btx.Bucket(vaultBucket), meters: btx.Bucket(metersBucket)}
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
	sealed := t.meters.Get(title[:])
	if sealed == nil {
		return nil, nil
	}
	return t.openMeter(title[:], sealed)
}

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
