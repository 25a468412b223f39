// Package vault keeps meters' symmetric keys in one encrypted file, by system title.
//
// Start with [Create] or [Open]. To replace a key, call [Vault.Propose] before the
// key is sent, and [Vault.Confirm] once the meter is known to hold it. No call
// ever removes a key.
//
// Any number of goroutines and processes may use one vault. Invocation counters
// are not kept here, but in [dlms.Counters].
package vault

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"os"
	"sync"

	"go.etcd.io/bbolt"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/systitle"
)

var (
	// ErrMissing means that there is no file at the vault's path.
	ErrMissing = hint.Suggest(errors.New("there is no such vault"), hint.VaultCreate)
	// ErrPassphrase means that the passphrase does not open the vault.
	ErrPassphrase = hint.Suggest(errors.New("wrong passphrase for the vault"), hint.VaultCheckPassphrase)
	// ErrUnknownMeter means that the vault has no record of a system title.
	ErrUnknownMeter = errors.New("the vault has no keys for it")
	// ErrDamaged means that the file or one of its records was altered.
	ErrDamaged = errors.New("the vault is damaged")

	errNotVault = errors.New("this is not a vault")
	errExists   = errors.New("the file exists, and a vault never overwrites one")
	errReplaced = hint.With(errors.New("the vault was replaced after it was opened"), "try again")
)

func damaged(format string, args ...any) error {
	return hint.Suggest(fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...)), hint.VaultRestore)
}

// A Vault is an open vault. It is safe for concurrent use.
type Vault struct {
	path string

	fileMu sync.Mutex
	header []byte // as it is in the file
	sealer sealer
	closed bool

	commitMu sync.Mutex // held by the goroutine that writes the queue
	queueMu  sync.Mutex
	queue    []*queuedChange
}

// Protection says what protects a vault.
type Protection struct {
	// Secret is the passphrase, or the HSM's PIN.
	Secret []byte
}

// Format implements [fmt.Formatter]. It shows nothing secret.
func (Protection) Format(f fmt.State, _ rune) { fmt.Fprint(f, "(secret)") }

// Create makes an empty vault and opens it. The file must not exist.
func Create(path string, p Protection) (*Vault, error) {
	v := &Vault{path: path}
	if _, err := os.Lstat(path); err == nil {
		return nil, v.named(errExists)
	}
	h, dataKey, err := newHeader(path, p)
	if err != nil {
		return nil, v.named(err)
	}
	defer clear(dataKey)
	v.header, err = h.encode()
	if err != nil {
		return nil, v.named(err)
	}
	v.sealer, err = newSealer(dataKey)
	if err != nil {
		return nil, v.named(err)
	}
	err = createFile(path, func(db *bbolt.DB) error { return db.Update(v.writeEmpty) })
	if err != nil {
		return nil, v.named(err)
	}
	return v, nil
}

func (v *Vault) writeEmpty(btx *bbolt.Tx) error {
	if _, err := btx.CreateBucket(metersBucket); err != nil {
		return err
	}
	bucket, err := btx.CreateBucket(vaultBucket)
	if err != nil {
		return err
	}
	if err := bucket.Put(headerKey, v.header); err != nil {
		return err
	}
	t := &tx{sealer: v.sealer, vault: bucket}
	return t.saveCount()
}

// Open opens a vault. It calls secret once: with "" for the passphrase, or with
// the PKCS#11 URI of the vault's key for the PIN of that token.
func Open(ctx context.Context, path string, secret func(hsm string) ([]byte, error)) (*Vault, error) {
	v := &Vault{path: path}
	if err := v.unlock(ctx, secret); err != nil {
		return nil, v.named(err)
	}
	return v, nil
}

func (v *Vault) unlock(ctx context.Context, secret func(hsm string) ([]byte, error)) error {
	err := transact(ctx, v.path, false, func(btx *bbolt.Tx) (err error) {
		v.header, err = readHeader(btx)
		return err
	})
	if err != nil {
		return err
	}
	h, err := decodeHeader(v.header)
	if err != nil {
		return err
	}
	given, err := secret(h.hsm)
	if err != nil {
		return err
	}
	dataKey, err := h.unwrap(v.path, given)
	if err != nil {
		return err
	}
	defer clear(dataKey)
	v.sealer, err = newSealer(dataKey)
	return err
}

// named puts the vault's path before an error.
func (v *Vault) named(err error) error { return input.FileError(v.path, err) }

// Path returns the path of the vault's file.
func (v *Vault) Path() string { return v.path }

// Close ends the use of the vault. Every change is on disk already.
func (v *Vault) Close() error {
	v.fileMu.Lock()
	defer v.fileMu.Unlock()
	v.closed = true
	v.sealer = sealer{}
	return nil
}

// Meter returns one meter. If the vault does not know it, the error matches [ErrUnknownMeter].
func (v *Vault) Meter(ctx context.Context, title systitle.Title) (m *Meter, err error) {
	err = v.transact(ctx, false, func(t *tx) (err error) {
		m, err = t.get(title)
		if err == nil && m == nil {
			return &MeterError{title, ErrUnknownMeter}
		}
		return err
	})
	return m, err
}

// metersPerRead is how many records [Vault.Meters] reads before it lets others use the file.
const metersPerRead = 4096

// Meters yields the meters of a lot, or all meters if lot is empty, in the order of
// their system titles. It stops at the first error. The loop may use the vault.
func (v *Vault) Meters(ctx context.Context, lot string) iter.Seq2[*Meter, error] {
	return func(yield func(*Meter, error) bool) {
		for from := []byte{}; from != nil; {
			var page []*Meter
			err := v.transact(ctx, false, func(t *tx) (err error) {
				page, from, err = t.readPage(from)
				if err != nil {
					return err
				}
				return ctx.Err()
			})
			if err != nil {
				yield(nil, err)
				return
			}
			for _, m := range page {
				if (lot == "" || m.Lot == lot) && !yield(m, nil) {
					return
				}
			}
		}
	}
}

// readPage returns some meters, and the key of the next one or nil.
func (t *tx) readPage(from []byte) (page []*Meter, next []byte, err error) {
	c := t.meters.Cursor()
	key, sealed := c.Seek(from)
	for ; key != nil && len(page) < metersPerRead; key, sealed = c.Next() {
		m, err := t.openMeter(key, sealed)
		if err != nil {
			return nil, nil, err
		}
		page = append(page, m)
	}
	return page, bytes.Clone(key), nil
}
